"""VHD: sizes, growth, preallocation and refusals."""

import os
import struct

import pytest
from support import libvhdi
from support.chains import fitted
from support.operations import assert_settled, predicted_and_run
from support.qemu import G, K, M, T, assert_same, fingerprint, pattern
from support.vhd import Vhd, build, model

KINDS = ["fixed", "dynamic"]
CHS = 68 * K


def created(folder, size, **options):
    return Vhd(folder / "disk.vhd").create(size, **options)


def disputed(folder, kind, writes=()):
    """As Virtual PC makes them: 68 KiB to qemu, and 100 KiB to Hyper-V."""
    return build(folder / "disk.vhd", 100 * K, writes, kind=kind, creator=b"vpc ", geometry=(2, 4, 17))


def info(runner, disk):
    return runner("image_info", path=disk).images[0]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("size", [100 * M, 30 * G + 512, 200 * G, 2040 * G])
def test_qemu_writes_at_the_new_end(engine, tmp_path, kind, size):
    disk = created(tmp_path, 3 * M, subformat=kind).write(M, 64 * K, 7)
    old = disk.size

    engine("image_resize", path=disk, size=size)

    assert disk.size == libvhdi.size(disk) == size
    assert disk.usage < 8 * M
    disk.write(size - K, K, 9).assert_tidy()
    assert disk.holds(size - K, K, 9) and disk.holds(M, 64 * K, 7) and disk.holds(old, 4 * M, 0)
    assert libvhdi.content(disk, offset=size - 2 * K) == bytes(K) + b"\x09" * K
    assert engine("image_check", path=disk).clean


def test_the_table_moves_only_when_it_meets_data(engine, tmp_path):
    disk = created(tmp_path, 3 * M)
    engine("image_resize", path=disk, size=G)
    assert (disk.table_offset, disk.length) == (1536, 1536 + 2048 + 512)
    disk.write(0, K, 1)
    engine("image_resize", path=disk, size=2 * G)
    assert disk.table_offset > disk.blocks()[0]


def test_a_shrink_shortens_the_file(engine, tmp_path):
    disk = created(tmp_path, 8 * M).write(0, 8 * M, 1)
    engine("image_resize", path=disk, size=G)
    engine("image_resize", path=disk, size=2 * M, shrink=True, discard_data=True)
    assert disk.length < 2 * M + 8 * K
    assert_same(disk.content(), b"\1" * (2 * M))


@pytest.mark.parametrize("kind", [*KINDS, "differencing"])
@pytest.mark.parametrize("mode", ["falloc", "full"])
def test_preallocation_covers_the_added_range(engine, tmp_path, kind, mode):
    chain = [created(tmp_path, 8 * M, subformat=kind.replace("differencing", "dynamic"), force_size=True)]
    if kind == "differencing":
        chain.insert(0, build(tmp_path / "top.vhd", 8 * M, parent=chain[0], block=2 * M))

    engine("image_resize", path=chain[0], size=14 * M, preallocation=mode)

    assert 6 * M <= chain[0].usage < 7 * M
    assert_same(libvhdi.content(*chain), bytes(14 * M))


def test_a_fixed_disk_for_azure(run, tmp_path):
    disk = created(tmp_path, 10 * M, subformat="fixed").write(0, M, 5)
    size = -(-info(run, disk)["virtual_size"] // M) * M

    assert run("image_resize", path=disk, size=size).format == "vhd"

    assert (size, disk.length, disk.size) == (11 * M, size + 512, size)
    assert_same(disk.content(), fitted(b"\5" * M, size))


@pytest.mark.parametrize(("creator", "after"), [(b"win ", "win"), (b"wa\0\0", "qem2"), (b"vpc ", "qem2")])
def test_the_creator_changes_only_if_qemu_would_go_by_the_geometry(engine, tmp_path, creator, after):
    disk = build(tmp_path / "disk.vhd", 34 * K, creator=creator)
    uuid = disk.tail[68:84]
    engine("image_resize", path=disk, size=CHS)
    assert disk.tail[28:32] == creator
    engine("image_resize", path=disk, size=M)
    assert (info(engine, disk)["details"]["creator"], disk.size, disk.tail[68:84]) == (after, M, uuid)


@pytest.mark.parametrize("kind", KINDS)
class TestTwoSizes:
    WRITES = ((0, pattern(1, 4 * K)), (90 * K, pattern(2, K)))

    def test_info_reports_both(self, engine, tmp_path, kind):
        entry = info(engine, disk := disputed(tmp_path, kind))
        assert entry["virtual_size"] == entry["details"]["chs_size"] == disk.size == CHS
        assert entry["details"]["current_size"] == libvhdi.size(disk) == 100 * K
        assert entry["details"]["size_is_ambiguous"]

    def test_a_copy_never_drops_what_only_some_readers_see(self, engine, tmp_path, kind):
        disk, dest = disputed(tmp_path, kind, self.WRITES), tmp_path / "copy"
        task = {"path": disk, "dest": dest, "target_format": "raw"}
        assert f"size: {100 * K}" in engine.refused("would_lose_data", "image_convert", **task).msg
        engine("image_resize", path=disk, size=100 * K)
        engine("image_convert", **task)
        assert_same(dest.read_bytes(), model(100 * K, self.WRITES))

    @pytest.mark.parametrize("size", [8 * K, CHS, 80 * K])
    def test_the_guards_go_by_the_larger(self, engine, tmp_path, kind, size):
        disk = disputed(tmp_path, kind, self.WRITES)
        assert "to some readers" in engine.refused("shrink_refused", "image_resize", path=disk, size=size).msg
        engine.refused("would_lose_data", "image_resize", path=disk, size=size, shrink=True)
        options = {"path": disk, "size": size, "shrink": True, "discard_data": True}
        assert predicted_and_run(engine, tmp_path, "image_resize", **options).changed
        assert_same(disk.content(), model(100 * K, self.WRITES)[:size])
        assert_settled(engine, tmp_path, "image_resize", **options)

    @pytest.mark.parametrize("wanted", [{"size": 100 * K}, {"size": M}, {"min_size": 80 * K}])
    def test_growth_keeps_what_only_one_reader_saw(self, engine, tmp_path, kind, wanted):
        disk = disputed(tmp_path, kind, self.WRITES)
        assert_settled(engine, tmp_path, "image_resize", path=disk, min_size=CHS)
        engine("image_resize", path=disk, **wanted)
        assert_same(disk.content(), model(wanted.get("size", 100 * K), self.WRITES))

    def test_a_qcow2_overlay_leaves_both_alone(self, engine, tmp_path, kind):
        disk = disputed(tmp_path, kind, self.WRITES)
        engine("image_commit", path=disk.overlay("top.qcow2").write(K, K, 3))
        after = model(100 * K, [*self.WRITES, (K, b"\3" * K)])
        assert disk.views() == [after, after[:CHS]]

    def test_a_larger_overlay_does_not_wipe_hidden_data(self, engine, tmp_path, kind):
        top = disputed(tmp_path, kind, self.WRITES).overlay("top.qcow2", M)
        assert "size: 102400 first" in engine.refused("would_lose_data", "image_commit", path=top).msg

    def test_a_larger_overlay_never_reduces_a_reading(self, engine, tmp_path, kind):
        disk = disputed(tmp_path, kind, self.WRITES)
        engine("image_commit", path=disk.overlay("top.qcow2", 80 * K, cluster_size=K).write(70 * K, K, 3))
        assert_same(disk.content(), model(100 * K, [*self.WRITES, (70 * K, b"\3" * K)]))

    def test_a_differencing_child_sees_all_of_it(self, engine, tmp_path, kind):
        disk, own = disputed(tmp_path, kind, self.WRITES), [(96 * K, pattern(3, 4 * K))]
        top = build(tmp_path / "top.vhd", 100 * K, own, parent=disk, creator=b"vpc ", geometry=(2, 4, 17))
        engine("image_commit", path=top)
        engine.refused("would_lose_data", "image_resize", path=top, size=CHS, shrink=True)
        assert_same(top.content(), model(100 * K, [*self.WRITES, *own]))

    def test_settling_on_the_smaller_would_break_a_differencing_child(self, engine, tmp_path, kind):
        top = build(tmp_path / "top.vhd", 100 * K, parent=(disk := disputed(tmp_path, kind)))
        assert str(top) in engine.refused("has_dependents", "image_resize", path=disk, size=CHS, shrink=True).msg
        assert engine("image_resize", path=disk, size=100 * K).changed

    def test_growth_would_show_hidden_data_to_a_longer_qcow2_child(self, engine, tmp_path, kind):
        top = (disk := disputed(tmp_path, kind, self.WRITES)).overlay("top.qcow2", M)
        before = top.content()
        assert str(top) in engine.refused("has_dependents", "image_resize", path=disk, size=M).msg
        engine("image_resize", path=disk, size=M, ignore_dependents=True)
        assert top.content() != before


def test_a_geometry_that_reaches_over_the_footer(engine, tmp_path):
    disk = build(tmp_path / "old.vhd", 60 * K, kind="fixed", creator=b"qemu", geometry=(2, 4, 17))
    assert b"conectix" in disk.by_qemu()
    engine("image_resize", path=disk, size=CHS)
    assert_same(disk.content(), bytes(CHS))


@pytest.mark.parametrize("kind", KINDS)
def test_a_footer_of_511_bytes(engine, tmp_path, kind):
    disk = build(tmp_path / "disk.vhd", 64 * K, [(0, pattern(1, 64 * K))], kind=kind)
    os.truncate(disk, disk.length - 1)
    assert engine("image_check", path=disk).clean
    engine("image_resize", path=disk, size=G // 128)
    assert_same(disk.content(), fitted(pattern(1, 64 * K), G // 128))


def test_a_guest_that_stores_a_vhd_on_its_fixed_disk(engine, tmp_path):
    inner = build(tmp_path / "inner", 8 * K).path.read_bytes()
    disk = build(tmp_path / "disk.vhd", 64 * K, [(0, inner)], kind="fixed")
    engine("image_resize", path=disk, size=M)
    assert_same(disk.by_libvhdi(), fitted(inner, M))


@pytest.mark.parametrize("kind", KINDS)
def test_a_commit_does_not_turn_a_fixed_disk_into_another_format(qemu, engine, kind):
    header = qemu.create("elsewhere/image", M).path.read_bytes()[: 64 * K]
    base = build(qemu.folder / "base.vhd", M, kind=kind)
    top = base.overlay("top.qcow2").put(0, header)
    extension = top.path.read_bytes().index(backing_format := bytes.fromhex("e2792aca"))
    top.poke(extension, b"\0\0\0\1")

    if kind == "fixed":
        before = fingerprint(qemu.folder)
        assert "look like a qcow2" in engine.refused("not_allowed", "image_commit", path=top).msg
        assert fingerprint(qemu.folder) == before
        top.poke(extension, backing_format)

    engine("image_commit", path=top)
    assert_same(base.content(), fitted(header, M))


def test_a_raw_disk_that_holds_a_fixed_vhd_stays_raw(engine, tmp_path):
    disk = build(tmp_path / "disk", 64 * K, [(0, pattern(1, K))], kind="fixed")
    os.truncate(disk, M)
    assert info(engine, disk)["format"] == "raw"
    engine("image_resize", path=disk, format="vpc", size=2 * M)
    assert_same(disk.content(), fitted(pattern(1, K), 2 * M))


def test_limits_and_refusals(engine, tmp_path):
    disk = build(tmp_path / "disk.vhd", M, block=4 * K)

    def refusal(code, **options):
        before = fingerprint(tmp_path)
        message = engine.refused(code, "image_resize", path=disk, **options).msg
        assert fingerprint(tmp_path) == before
        return message

    assert "2190433320960" in refusal("limit_exceeded", size=2041 * G)
    assert "blocks" in refusal("limit_exceeded", size=T)
    assert "metadata" in refusal("unsupported", size=G, preallocation="metadata")
    disk.poke(disk.length - 512, b"tdbatmap".ljust(512, b"\0") + disk.tail)
    assert "batmap" in refusal("unsupported", size=G)
    disk.edit_footers(84, b"\1")
    assert "saved state" in refusal("unsupported", size=G)
    disk.edit_footers(60, struct.pack(">I", 5))
    assert "disk type 5" in refusal("unsupported", size=G)


def test_block_devices(engine, tmp_path, loop_device):
    fixed = Vhd(loop_device(build(tmp_path / "fixed.vhd", M, kind="fixed").path))
    dynamic = loop_device(build(tmp_path / "dynamic.vhd", M, [(0, pattern(1, K))]).path)
    for device in (fixed, dynamic):
        assert engine("image_check", path=device).clean
        assert "block device" in engine.refused("unsupported", "image_resize", path=device, size=2 * M).msg
    top = fixed.overlay(tmp_path / "top.qcow2", absolute=True).write(0, K, 4)
    engine("image_commit", path=top, base=fixed)
    assert_same(fixed.by_qemu(), fitted(b"\4" * K, M))


def test_target_options(engine):
    def measured(size, **options):
        return engine.attempt("image_measure", size=size, target_format="vhd", target_options=options)

    small = measured(G, block_size="512K", force_size=True)
    assert (small.required, small.fully_allocated) == (2048 + 8 * K, 2048 + 8 * K + G + 2048 * 512)
    assert measured(2041 * G).error_code == measured(T, block_size="4K").error_code == "limit_exceeded"
    assert measured(G, subformat="differencing").error_code == "invalid_argument"
