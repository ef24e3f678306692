"""VHDX, one behaviour at a time."""

import random

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._formats.vhdx.checksum import crc32c
from support import libvhdi, vhdx
from support.operations import predicted_and_run
from support.qemu import Disk, G, K, M, T, assert_same, fingerprint, pattern
from support.vhdx import BAT, FULL, PARTIAL, Vhdx, log_entry

LOG = b"0123456789abcdef"


@pytest.fixture
def disk(tmp_path):
    return Vhdx(tmp_path / "disk.vhdx").build(4 * M).store(0, pattern(1, 64 * K))


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (b"", 0),
        (b"123456789", 0xE3069283),
        (bytes(32), 0x8A9136AA),
        (b"\xff" * 32, 0x62A8AB43),
        (bytes(range(32)), 0x46DD794E),
        (bytes(range(31, -1, -1)), 0x113FDB5C),
    ],
)
def test_crc32c_known_vectors(data, expected):
    assert crc32c(data) == vhdx.crc32c(data) == expected


def test_crc32c_at_every_kind_of_length():
    for length in (*range(70), 4095, 4096, 4097, 64 * K, 100_001):
        data = random.Random(length).randbytes(length)
        assert crc32c(data) == vhdx.crc32c(data)


def test_every_operation_in_the_real_sandbox(run, tmp_path):
    base = Vhdx(tmp_path / "bäse 盘.vhdx").build(2 * M, sector=4 * K).store(0, pattern(1, M))
    middle = base.child("middle.avhdx").store(4 * K, pattern(2, 8 * K))
    top = middle.child("top.avhdx").store(M, pattern(3, 4 * K))
    top.open_log(LOG, {0: log_entry(LOG, 1, 0, top.length, [(3 * M + 4 * K, 4 * K)])})
    content = top.content()

    (info,) = run("image_info", path=top).images
    assert (info["subformat"], info["dirty"], info["cluster_size"]) == ("differencing", True, M)
    assert [layer["path"] for layer in info["chain"]] == [str(middle), str(base)]
    assert info["details"]["logical_sector_size"] == 4 * K
    assert info["details"]["parent_linkage"] == vhdx.braced(middle.guid)
    assert run("image_measure", path=top, target_format="vhdx").allocated_bytes == M + 4 * K
    assert run("image_merge", path=top).changed
    assert run("image_resize", path=top, size="3M").changed
    assert run("image_commit", path=top).changed
    assert run("image_check", path=base).clean
    assert_same(libvhdi.content(top, base), content + bytes(M))
    assert set(top.locator) == {"parent_linkage", "relative_path"}


@pytest.mark.parametrize(("subformat", "size"), [("dynamic", 300 * G), ("fixed", 130 * G)])
def test_growth_past_the_old_bat(engine, tmp_path, subformat, size):
    disk = Vhdx(tmp_path / "disk.vhdx").create(4 * M + K, block_size=M, subformat=subformat).write(4 * M, K, 7)
    old = disk.region(BAT)
    engine("image_resize", path=disk, size=size)

    assert disk.region(BAT)[0] != old[0]
    assert disk.info()["virtual-size"] == libvhdi.size(disk) == size
    assert disk.holds(4 * M + K, 2 * M, 0) and disk.holds(size - M, M, 0)
    assert (disk.entry(size // M - 1) & 7 == FULL) == (subformat == "fixed")
    disk.write(size - K, K, 9)
    assert disk.holds(4 * M, K, 7) and disk.holds(size - K, K, 9)
    if subformat == "dynamic":  # In a fixed disk, libvhdi does not skip the BAT's bitmap slots.
        assert libvhdi.content(disk, offset=size - K) == b"\x09" * K
    assert engine("image_check", path=disk).clean


def test_the_largest_disk(run, engine, tmp_path):
    disk = Vhdx(tmp_path / "disk.vhdx").create(G, block_size=32 * M).write(0, K, 7)
    engine.refused("limit_exceeded", "image_resize", path=disk, size=64 * T + 512)
    run("image_resize", path=disk, size=64 * T)
    assert disk.write(64 * T - K, K, 9).holds(64 * T - K, K, 9) and disk.holds(0, K, 7)


@pytest.mark.parametrize("sector", [512, 4 * K])
def test_commit_on_both_sides_of_a_bitmap_slot(engine, tmp_path, sector):
    edge = sector << 23
    root = Vhdx(tmp_path / "root.vhdx").build(edge + 2 * M, sector=sector).store(edge - M, pattern(1, 2 * M))
    base = root.child("base.avhdx", block=2 * M)
    top = base.child("top.avhdx").store(edge - 8 * K, pattern(2, 16 * K))
    engine("image_commit", path=top)

    expected = pattern(1, 2 * M)[: M - 8 * K] + pattern(2, 16 * K) + pattern(1, 2 * M)[M + 8 * K :]
    assert_same(libvhdi.content(top, base, root, offset=edge - M, length=2 * M), expected)
    assert [base.entry(base.ratio + step) & 7 for step in (-1, 0)] == [PARTIAL, PARTIAL]
    base.assert_sound()


def test_a_commit_of_many_transactions(engine, tmp_path):
    base = Vhdx(tmp_path / "base.vhdx").create(130 * G, block_size=M)
    top = base.overlay("top.qcow2")
    places = range(0, 130 * G, 600 * M)
    top.io(*(f"write -P {number + 1} {offset} 512" for number, offset in enumerate(places)))
    engine("image_commit", path=top)
    assert base.number(M + 16) == 3  # The sequence number of the last entry in the first half of the log.
    base.io(*(f"read -P {number + 1} {offset} 512" for number, offset in enumerate(places)))


@pytest.mark.parametrize("mode", ["off", "falloc", "full"])
@pytest.mark.parametrize("fixed", [False, True])
def test_preallocation_covers_the_added_range(engine, tmp_path, mode, fixed):
    disk = Vhdx(tmp_path / "disk.vhdx").build(M + 512 * K, fixed=fixed)
    usage = disk.usage
    engine("image_resize", path=disk, size=8 * M, preallocation=mode)
    added = disk.usage - usage
    assert added < 256 * K if mode == "off" else 6 * M + 512 * K <= added < 7 * M
    assert disk.states()[1:] == [FULL if fixed or mode != "off" else 0] * 7
    assert disk.content() == bytes(8 * M)


def test_shrinking_gives_space_back_and_hides_the_tail(engine, tmp_path):
    disk = Vhdx(tmp_path / "disk.vhdx").build(4 * M)
    for index in (3, 0, 2):
        disk.store(index * M, pattern(index, M))
    engine("image_resize", path=disk, size=K, shrink=True, discard_data=True)
    assert (disk.length, disk.usage < M + 512 * K) == (6 * M, True)
    engine("image_resize", path=disk, size=4 * M, preallocation="falloc")
    assert_same(disk.content(), pattern(0, K).ljust(4 * M, b"\0"))


def test_a_shrunk_fixed_disk_keeps_room_for_every_block(engine, tmp_path):
    disk = Vhdx(tmp_path / "disk.vhdx").create(64 * M, block_size=M, subformat="fixed")
    assert FULL not in disk.states()
    engine("image_resize", path=disk, size=32 * M, shrink=True)
    assert disk.length == 4 * M + 32 * M
    assert disk.holds(0, 32 * M, 0)


def test_on_a_block_device_with_old_content(engine, disk, tmp_path, loop_device):
    content = disk.poke(disk.length, b"\xee" * 3 * M).content()
    device = loop_device(disk.path)
    top = Disk(tmp_path / "top.qcow2").create(6 * M, backing_file=device, backing_fmt="vhdx").write(5 * M, K, 3)
    engine("image_commit", path=top, base=device)
    assert_same(Disk(device, "vhdx").content(), (content + bytes(M) + b"\3" * K).ljust(6 * M, b"\0"))
    engine.refused("no_space", "image_resize", path=device, size=16 * M, preallocation="full")
    engine("image_resize", path=device, size=M, shrink=True, discard_data=True)
    assert_same(Disk(device, "vhdx").content(), content[:M])


def test_unknown_optional_structures_survive(engine, tmp_path):
    disk = Vhdx(tmp_path / "disk.vhdx").build(M, items=[(b"i" * 16, 1, b"note")], regions=[(b"r" * 16, 0)])
    disk.poke(4 * M, b"region")
    engine("image_resize", path=disk, size=200 * G)
    engine("image_resize", path=disk, size=M, shrink=True)
    assert disk.read(disk.region(b"r" * 16)[0], 6) + disk.read(*disk.item(b"i" * 16)) == b"regionnote"
    assert disk.content() == bytes(M)


def test_a_longer_locator_moves_past_its_neighbour(engine, tmp_path):
    base = Vhdx(tmp_path / f"{'long' * 50}.vhdx").build(M).store(0, pattern(1, K))
    top = base.child("m.avhdx").child("top.avhdx", items=[(b"i" * 16, 1, b"note")])
    engine("image_merge", path=top)
    assert top.read(*top.item(b"i" * 16)) == b"note"
    assert_same(top.content(), base.content())


class TestPendingLog:
    @pytest.fixture
    def logged(self, disk):
        """A run of two entries that wraps around the ring, an older one, a torn one, and one of another log."""
        disk.store(M, pattern(2, M)).store(2 * M, pattern(3, M)).poke(3 * M + 8, bytes(16))

        def bat(*places):
            return 3 * M, b"".join((place * M | FULL).to_bytes(8, "little") for place in places).ljust(4 * K, b"\0")

        def entry(number, tail, *updates, guid=LOG):
            return log_entry(guid, number, tail, disk.length, updates)

        first = M - 16 * K
        entries = {
            512 * K: entry(2, 512 * K, bat(6, 5, 4)),
            first: entry(5, first, bat(4, 5), (5 * M, b"p" * 4 * K)),
            M - 4 * K: entry(6, first, (5 * M + 4 * K, M - 4 * K), bat(4, 5, 6)),
            600 * K: entry(9, 600 * K, bat(5))[:-1] + b"!",
            700 * K: entry(10, 700 * K, bat(6), guid=b"x" * 16),
        }
        self.expected = b"".join(
            part.ljust(M, b"\0") for part in (pattern(1, 64 * K), b"p" * 4 * K, pattern(3, M), b"")
        )
        return disk.open_log(LOG, entries)

    def test_reading_replays_it_in_memory(self, engine, logged, tmp_path):
        before = fingerprint(tmp_path)
        assert engine("image_measure", path=logged).allocated_bytes == 3 * M
        engine("image_resize", path=logged, size=3 * M, shrink=True, check_mode=True)
        engine.refused("would_lose_data", "image_resize", path=logged, size=2 * M, shrink=True)
        assert not engine("image_resize", path=logged, size=4 * M).changed
        result = engine("image_check", path=logged)
        assert (result.clean, result.corruptions) == (False, 0)
        assert fingerprint(tmp_path) == before

    def test_writing_replays_it_on_disk(self, engine, logged, tmp_path):
        predicted_and_run(engine, tmp_path, "image_resize", path=logged, size=5 * M)
        logged.assert_sound()
        assert_same(logged.content(), self.expected + bytes(M))

    def test_a_repair_keeps_the_children(self, engine, logged):
        child = logged.child("child.avhdx")
        assert engine("image_check", path=logged, repair="leaks").clean
        assert_same(child.content(), self.expected)

    def test_an_overlays_logged_data_is_committed(self, engine, disk):
        top = disk.child("top.avhdx").store(0, pattern(2, M))
        top.open_log(LOG, {0: log_entry(LOG, 1, 0, top.length, [(4 * M, 8 * K), (4 * M + 4 * K, b"p" * 4 * K)])})
        engine("image_commit", path=top, overlay="delete")
        assert_same(disk.content()[:M], bytes(4 * K) + b"p" * 4 * K + pattern(2, M)[8 * K :])

    def test_an_update_past_the_end_lengthens_the_file(self, engine, disk, tmp_path):
        """The newest entry's own idea of the length does not cover it."""
        content, end = disk.content(), disk.length
        disk.open_log(LOG, {0: log_entry(LOG, 1, 0, end, [(end + M - 4 * K, b"p" * 4 * K)])})
        theirs = disk.replayed(tmp_path)
        assert predicted_and_run(engine, tmp_path, "image_check", path=disk, repair="all").clean
        assert disk.read(end, 2 * M) == theirs.read(end, 2 * M) == bytes(M - 4 * K) + b"p" * 4 * K
        assert_same(disk.content(), content)

    def test_one_without_entries_is_closed(self, engine, disk):
        content = disk.content()
        engine("image_resize", path=disk.open_log(LOG, {}), size=5 * M)
        disk.assert_sound()
        assert_same(disk.content(), content + bytes(M))


class TestParents:
    @pytest.mark.parametrize("size", [8 * M, 2 * M])
    def test_a_resize_that_would_break_a_child_is_refused(self, engine, disk, size):
        child = disk.child("child.avhdx")
        options = {"path": disk, "size": size, "shrink": True}
        assert "child.avhdx" in engine.refused("has_dependents", "image_resize", **options).msg
        engine("image_resize", ignore_dependents=True, **options)
        assert "DataWriteGuid" in engine.refused("corrupt", "image_measure", path=child).msg

    def test_a_qcow2_child_does_not_hinder_growth(self, engine, disk):
        child = disk.overlay("child.qcow2")
        content = child.content()
        engine("image_resize", path=disk, size=8 * M)
        assert_same(child.content(), content)

    def test_a_sibling_that_would_read_the_same_still_loses_its_link(self, engine, disk):
        top, _ = (disk.child(name).store(0, b"x" * K) for name in ("top.avhdx", "sibling.avhdx"))
        assert "sibling.avhdx" in engine.refused("has_dependents", "image_commit", path=top).msg

    @pytest.mark.parametrize("key", ["absolute_win32_path", "volume_path", "relative_path"])
    def test_a_windows_path_leads_to_the_file_beside_the_child(self, engine, disk, key):
        paths = {"absolute_win32_path": "\\\\?\\D:\\VMs", "volume_path": "\\\\?\\Volume{1}", "relative_path": ".\\gone"}
        child = disk.child("child.avhdx", paths={key: f"{paths[key]}\\disk.vhdx"}).store(0, b"x" * K)
        engine("image_commit", path=child)
        assert libvhdi.content(child, disk, length=K) == b"x" * K
        assert {name: path for name, path in child.locator.items() if "path" in name} == {
            "relative_path": ".\\disk.vhdx"
        }

    def test_a_name_that_no_file_can_have_is_passed_over(self, engine, disk):
        paths = {"relative_path": "di\0k.vhdx", "absolute_win32_path": "C:\\VMs\\disk.vhdx"}
        engine("image_commit", path=disk.child("child.avhdx", paths=paths).store(0, b"x" * K))
        assert libvhdi.content(disk, length=K) == b"x" * K

    def test_a_parent_elsewhere_falls_under_the_path_policy(self, engine, disk, tmp_path):
        (tmp_path / "sub").mkdir()
        child = disk.child("sub/child.avhdx", paths={"relative_path": "..\\disk.vhdx"})
        engine.refused("not_allowed", "image_measure", path=child)
        assert engine("image_measure", path=child, allowed_paths=[".."]).allocated_bytes == M


def test_a_fixed_disk_is_measured_by_what_it_stores(engine, tmp_path):
    disk = Vhdx(tmp_path / "disk.vhdx").build(8 * M, fixed=True).store(M, pattern(1, 64 * K))
    assert engine("image_measure", path=disk).allocated_bytes == 64 * K


@pytest.mark.parametrize(
    ("code", "options"),
    [
        ("invalid_argument", {"size": G, "target_options": {"block_size": "3M"}}),
        ("invalid_argument", {"size": G, "target_options": {"log_size": "4G"}}),
        ("invalid_argument", {"size": G, "target_options": {"subformat": "differencing"}}),
        ("limit_exceeded", {"size": 65 * T}),
    ],
)
def test_impossible_targets(engine, code, options):
    engine.refused(code, "image_measure", target_format="vhdx", **options)
