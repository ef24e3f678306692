"""VDI, QED, Parallels and ESXi's deltas: what is read of them, and that nothing is written to them."""

import os
import random
import struct

import pytest
from support import esxi, parallels, vmdk
from support.qemu import Disk, G, K, M, assert_same, fingerprint, pattern

SIZE = 5 * M + 12 * K
WRITES = [(3 * M, pattern(1, 72 * K)), (2 * M - 8 * K, pattern(2, 20 * K)), (SIZE - 4 * K, pattern(3, 4 * K))]


def filled(disk, writes=WRITES):
    for offset, data in writes:
        disk.put(offset, data)
    return disk


def by_qemu(format, **options):
    return lambda folder: filled(Disk(folder / "disk", format).create(SIZE, **options))


def old_parallels(sectors):
    clusters = {number: pattern(number, sectors * 512) for number in (9, 2, 3, 4, SIZE // (sectors * 512) - 1)}
    return lambda folder: parallels.build_old(folder / "disk", SIZE, clusters, sectors)


def flat_base(folder, size=SIZE):
    base = vmdk.build(folder / "base.vmdk", "vmfs", size)
    Disk(base.lines[0][2], "raw").poke(0, pattern(9, min(size, SIZE)))
    return base


def qed_on(format):
    def make(folder):
        base = Disk(folder / "base", format).create(4 * M).put(0, pattern(9, 4 * M))
        top = base.overlay("disk", SIZE, format="qed", cluster_size=4 * K, table_size=2)
        return filled(top).zero(64 * K, 128 * K)

    return make


def delta(subformat, *special, **options):
    return lambda folder: esxi.delta(
        folder / "disk", subformat, SIZE, [*WRITES, *special], flat_base(folder), **options
    )


KINDS = {
    "dynamic vdi": by_qemu("vdi"),
    "static vdi": by_qemu("vdi", static=True),
    "qed": by_qemu("qed"),
    "qed on raw": qed_on("raw"),
    "qed on qed": qed_on("qed"),
    "parallels": by_qemu("parallels", cluster_size=64 * K),
    "old parallels": old_parallels(63),
    "old parallels of 256 KiB": old_parallels(512),
    "seSparse": delta("seSparse", (8 * K, esxi.ZERO), (12 * K, esxi.UNMAPPED), first_grain=4090),
    "vmfsSparse": delta("vmfsSparse", (512, pattern(4, 512))),
    "vmfsSparse of 4 KiB": delta("vmfsSparse", grain=4 * K),
}
EACH = ["dynamic vdi", "qed on raw", "parallels", "seSparse", "vmfsSparse"]


def converted(runner, disk, **options):
    copy = disk.path.with_name("copy.raw")
    runner("image_convert", path=disk, dest=copy, target_format="raw", **options)
    return Disk(copy, "raw")


def require_read_as_by_qemu(runner, disk, **options):
    copy = converted(runner, disk, **options)
    assert copy.length == disk.size
    disk.img("compare", "-f", disk.format, "-F", "raw", disk, copy)
    copy.path.unlink()


def refused(engine, folder, module, **options):
    before = fingerprint(folder)
    result = engine.refused("unsupported", module, **options)
    assert "can only be read" in result.msg
    assert "image_convert" in result.msg
    assert not result.changed
    assert fingerprint(folder) == before


@pytest.mark.parametrize("kind", KINDS)
def test_it_is_described_measured_and_converted_as_by_qemu(engine, tmp_path, kind):
    disk = KINDS[kind](tmp_path)
    theirs, ours = disk.info(), engine("image_info", path=disk).images[0]

    assert (ours["format"], ours["virtual_size"]) == (theirs["format"], theirs["virtual-size"])
    assert ours["backing_file"] == theirs.get("backing-filename")
    assert ours["cluster_size"] == theirs.get("cluster-size", ours["cluster_size"])  # It tells none for Parallels.
    assert engine("image_measure", path=disk).required == disk.measure()[0]
    assert engine("image_check", path=disk).corruptions == 0
    require_read_as_by_qemu(engine, disk)


@pytest.mark.parametrize("kind", EACH)
def test_it_is_a_lower_layer(engine, tmp_path, kind):
    disk, middle = KINDS[kind](tmp_path), Disk(tmp_path / "middle.qcow2")
    before = fingerprint(tmp_path)
    engine("image_create", path=middle, backing_file="disk", backing_format=disk.format)
    top = middle.write(3 * M + K, K, 7).overlay("top.qcow2").write(K, K, 8)
    content = top.content()

    engine("image_commit", path=top)
    assert_same(middle.content(), content)
    engine("image_rebase", path=middle, backing_file="")

    assert "backing-filename" not in middle.info()
    assert_same(middle.content(), content)
    assert before.items() <= fingerprint(tmp_path).items()


def test_a_real_sandbox_reads_them(run, tmp_path):
    require_read_as_by_qemu(run, KINDS["seSparse"](tmp_path).overlay("top.qed", format="qed"))


@pytest.mark.parametrize("kind", EACH)
def test_nothing_writes_to_it(engine, tmp_path, kind):
    disk = KINDS[kind](tmp_path)
    refused(engine, tmp_path, "image_resize", path=disk, size=8 * M)
    refused(engine, tmp_path, "image_resize", path=disk, size=M, shrink=True, discard_data=True)
    refused(engine, tmp_path, "image_check", path=disk, repair="all")
    refused(engine, tmp_path, "image_rebase", path=disk, backing_file="", unsafe=True)
    assert not engine("image_resize", path=disk, min_size=M).changed

    top = disk.overlay("top.qcow2").write(0, K, 1)
    refused(engine, tmp_path, "image_commit", path=top)
    refused(engine, tmp_path, "image_merge", path=top, top=top, base=disk)


@pytest.mark.parametrize("kind", ["qed on raw", "seSparse", "vmfsSparse"])
def test_it_is_not_committed_or_merged_into_its_parent(engine, tmp_path, kind):
    disk = KINDS[kind](tmp_path)
    for overlay in ("empty", "keep", "delete"):
        refused(engine, tmp_path, "image_commit", path=disk, overlay=overlay)
    refused(engine, tmp_path, "image_merge", path=disk.overlay("top.qcow2"), keep=1)


def test_a_merge_never_deletes_one(engine, qemu):
    top = qemu.chain(2)[1].overlay("between.qed", format="qed").overlay("top.qcow2")
    refused(engine, qemu.folder, "image_merge", path=top, keep=1)


def test_the_layers_below_a_qed_are_not_merged_as_it_would_have_to_be_relinked(engine, qemu):
    top = qemu.chain(2)[1].overlay("top.qed", format="qed")
    refused(engine, qemu.folder, "image_merge", path=top, keep=1)


@pytest.mark.parametrize("kind", ["qed on raw", "seSparse", "vmfsSparse"])
def test_its_parent_is_not_changed_under_it(engine, tmp_path, kind):
    disk = KINDS[kind](tmp_path)
    base = Disk(tmp_path / disk.info()["backing-filename"], "raw" if disk.format == "qed" else "vmdk")
    sibling = base.overlay("sibling.qcow2").write(M, K, 1)
    assert str(disk) in engine.refused("has_dependents", "image_commit", path=sibling).msg


@pytest.mark.parametrize("format", ["vdi", "qed", "parallels"])
def test_it_is_no_target(engine, qemu, format):
    disk, new = qemu.create("disk.qcow2", M), qemu.folder / "new"
    for module, options in {
        "image_create": {"path": new, "size": M, "format": format},
        "image_convert": {"path": disk, "dest": new, "target_format": format},
        "image_measure": {"path": disk, "target_format": format},
    }.items():
        assert f"{format} can only be read" in engine.refused("unsupported", module, **options).msg
    assert list(qemu.folder.iterdir()) == [disk.path]


@pytest.mark.parametrize("format", ["vdi", "qed", "parallels"])
def test_a_header_that_a_guest_wrote_is_doubted(engine, qemu, format):
    header, disk = qemu.create("header", M, format), qemu.create("disk.img", 16 * M, "raw")
    disk.poke(0, header.path.read_bytes()).poke(12 * M, pattern(1, 64 * K))

    refusal = engine.refused("not_allowed", "image_convert", path=disk, dest=qemu.folder / "copy")

    assert "none of its tables accounts for" in refusal.msg
    require_read_as_by_qemu(engine, disk, format="raw")


def test_a_qed_says_whether_its_parent_is_raw(engine, qemu):
    base = Disk(qemu.create("base.raw", M).write(0, K, 1).path, "raw")
    top = base.overlay("top.qed", format="qed")
    assert engine("image_info", path=top).images[0]["backing_format"] == "raw"
    require_read_as_by_qemu(engine, top)

    top.poke(16, b"\1")
    assert "qemu-img rebase" in engine.refused("not_allowed", "image_convert", path=top, dest=qemu.folder / "copy").msg


def test_a_vdi_may_have_discarded_blocks_and_an_odd_size(engine, tmp_path):
    disk = KINDS["dynamic vdi"](tmp_path).poke(512 + 3 * 4, b"\xfe\xff\xff\xff").poke(368, struct.pack("<Q", SIZE - 9))
    assert disk.holds(3 * M, M, 0)
    require_read_as_by_qemu(engine, disk)


def test_a_differencing_vdi_is_described_and_not_read(engine, tmp_path):
    disk = KINDS["dynamic vdi"](tmp_path).poke(76, b"\4").poke(424, bytes(range(16)))
    parent = "03020100-0504-0706-0809-0a0b0c0d0e0f"

    described = engine("image_info", path=disk).images[0]

    assert (described["subformat"], described["details"]["parent_uuid"]) == ("differencing", parent)
    assert parent in engine.refused("unsupported", "image_convert", path=disk, dest=tmp_path / "copy").msg
    engine.refused("unsupported", "image_create", path=tmp_path / "top.qcow2", backing_file="disk")


def test_a_file_of_a_parallels_bundle_gets_a_warning(engine, qemu):
    disk = qemu.create("a.hdd.0.{5fbaabe3-6958-40ff-92a7-860e329aab41}.hds", M, "parallels")
    (warning,) = engine("image_convert", path=disk, dest=qemu.folder / "copy").warnings
    assert "DiskDescriptor.xml" in warning


@pytest.mark.parametrize(
    ("kind", "name", "offset", "flag"),
    [("qed", "disk", 16, b"\2"), ("parallels", "disk", 44, b"Ynot"), ("vmfsSparse", "disk-delta.vmdk", 1648, b"\1")],
)
def test_one_that_was_not_closed_is_dirty_and_still_read(engine, tmp_path, kind, name, offset, flag):
    disk = KINDS[kind](tmp_path)
    assert not engine("image_info", path=disk).images[0]["dirty"]
    Disk(tmp_path / name).poke(offset, flag)
    assert engine("image_info", path=disk).images[0]["dirty"]
    require_read_as_by_qemu(engine, disk)


def test_deltas_that_were_copied_from_a_datastore_find_their_parents(engine, tmp_path):
    older = KINDS["vmfsSparse"](tmp_path)
    newer = esxi.delta(tmp_path / "newer.vmdk", "seSparse", SIZE, [(3 * M, esxi.ZERO), (M, pattern(5, 8 * K))], older)
    content = newer.content()
    older.edit(b'"base.vmdk"', b'"/vmfs/volumes/datastore1/web1/base.vmdk"')

    assert_same(converted(engine, newer).content(), content)

    older.edit(b"\nCID=0", b"\nCID=1")
    assert "parentCID" in engine.refused("corrupt", "image_measure", path=newer).msg


def test_the_se_sparse_extent_that_esxi_wrote(engine, corpus):
    extent = corpus("dissect/sesparse.vmdk")
    assert "descriptor" in engine.refused("unsupported", "image_measure", path=extent).msg
    disk = esxi.describe(extent.with_name("disk.vmdk"), "seSparse", G // 2, extent, flat_base(extent.parent, G // 2))

    assert engine("image_info", path=disk).images[0]["subformat"] == "seSparse"
    assert engine("image_measure", path=disk).required == disk.measure()[0]
    require_read_as_by_qemu(engine, disk)


@pytest.mark.parametrize("seed", range(40 if os.environ.get("LONG") else 1))
@pytest.mark.parametrize("kind", ["vdi", "qed", "parallels", "seSparse", "vmfsSparse"])
def test_scattered_writes_are_read_through_an_overlay(engine, tmp_path, kind, seed):
    """The overlay makes the reader start and stop within clusters and tables."""
    draw, size = random.Random(seed), 40 * M

    def ranges(unit):
        return [(draw.randrange(0, size - M, unit), draw.randrange(unit, 200 * K, unit)) for _ in range(25)]

    def written(disk):
        flags = (draw.choice(["-z", f"-P {draw.randrange(1, 256)}", "-P 1"]) for _ in range(25))
        return disk.io(*(f"write {flag} {offset} {length}" for flag, (offset, length) in zip(flags, ranges(512))))

    if kind in esxi.GRAINS:
        writes = [(offset, pattern(offset, length)) for offset, length in ranges(esxi.GRAINS[kind])]
        disk = esxi.delta(tmp_path / "disk", kind, size, writes, flat_base(tmp_path, size))
    else:
        options = {} if kind == "vdi" else {"cluster_size": 4 * K << seed % 5}
        disk = written(Disk(tmp_path / "disk", kind).create(size, **options))

    require_read_as_by_qemu(engine, written(disk.overlay("top.qcow2", cluster_size=512)))
