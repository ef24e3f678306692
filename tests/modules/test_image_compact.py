"""image_compact, judged by qemu-img and by the filesystem."""

import errno
import os
import random
import subprocess
from unittest import mock

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._formats import compaction
from ansible_collections.hermetic.disk.plugins.module_utils._formats.qcow2.compaction import relocation, streams
from ansible_collections.hermetic.disk.plugins.module_utils._host.session import plan
from ansible_collections.hermetic.disk.plugins.module_utils._host.storage import space
from support import luks, qcow2
from support.compaction import free_clusters, fresh_copy_length
from support.operations import assert_settled, predicted_and_run
from support.qemu import Disk, G, K, M, Qemu, assert_same, fingerprint, pattern
from support.vhd import Vhd

C = 64 * K


def wasteful(disk, clusters=64, share=0.3, seed=1):
    """The guest has filled so many clusters, and then written zeros to some at random."""
    zeroed = random.Random(seed).sample(range(clusters), int(clusters * share))
    return disk.put(0, pattern(seed, clusters * C)).io(*(f"write -P 0 {number * C} {C}" for number in zeroed))


def compacted(engine, disk, **options):
    """With all that must hold for any image."""
    content, folder = disk.content(), disk.path.parent
    result = predicted_and_run(engine, folder, "image_compact", path=disk, **options)
    assert result.changed, result
    assert_same(disk.content(), content)
    assert disk.check().clean
    assert_settled(engine, folder, "image_compact", path=disk, **options)
    return result


def half_random(seed, length):
    """It compresses to about 40%, as a system disk does."""
    dice = random.Random(seed)
    return b"".join(dice.randbytes(size := dice.randrange(200, 600)) + b"x" * (K - size) for _ in range(length // K))


def test_in_a_real_sandbox(qemu, run):
    disk = wasteful(qemu.create("disk.qcow2", G), clusters=400)
    content, usage, length = disk.path.read_bytes(), disk.usage, disk.length
    original = Disk(qemu.folder / "original")
    original.path.write_bytes(content)

    result = run("image_compact", path=disk, diff=True)

    disk.img("compare", disk, original)
    assert disk.check().clean
    assert disk.length == result.new_file_size == result.image_end_offset == fresh_copy_length(disk)
    assert result.bytes_freed == 120 * C == pytest.approx(usage - disk.usage, abs=2 * C)
    assert (result.diff["before"]["file_size"], result.diff["after"]["file_size"]) == (length, disk.length)
    assert not run("image_compact", path=disk).changed


@pytest.mark.parametrize(
    "options",
    [
        {"compat": "0.10"},
        {"cluster_size": 512, "refcount_bits": 64},
        {"cluster_size": 4 * K, "preallocation": "metadata"},
        {"preallocation": "falloc"},
        {"preallocation": "full", "refcount_bits": 1},
        {"extended_l2": True},
    ],
    ids=str,
)
def test_the_result_is_within_two_percent_of_a_fresh_copy(qemu, engine, options):
    disk = wasteful(qemu.create("disk.qcow2", 16 * M, **options), clusters=32, share=0.6)
    layout = ",".join(f"{key}={value}" for key, value in options.items() if key != "preallocation").replace(
        "True", "on"
    )
    usage = disk.usage

    result = compacted(engine, disk)

    assert disk.length <= 1.02 * fresh_copy_length(disk, *(["-o", layout] if layout else []))
    assert result.bytes_freed == pytest.approx(usage - disk.usage, abs=256 * K)


def test_a_huge_preallocated_image_keeps_no_table_that_it_does_not_need(qemu, engine):
    disk = qemu.create("disk.qcow2", 64 * G, preallocation="metadata")
    places = range(5 * C, 64 * G, 7 * G)
    disk.io(*(f"write -P {number + 1} {place} 4k" for number, place in enumerate(places)))

    engine("image_compact", path=disk)

    assert all(disk.holds(place, 4 * K, number + 1) for number, place in enumerate(places))
    assert disk.check().clean
    assert disk.length == fresh_copy_length(disk)


def test_the_tables_that_fstrim_has_filled_with_zero_flags_go(qemu, engine):
    disk = qemu.create("disk.qcow2", 64 * M, cluster_size=4 * K).put(0, pattern(1, 8 * M)).zero(4 * K, 63 * M)

    compacted(engine, disk)

    assert disk.length == fresh_copy_length(disk, "-o", "cluster_size=4k")


@pytest.mark.parametrize("options", [{}, {"extended_l2": True}, {"compat": "0.10"}], ids=str)
def test_an_overlay_keeps_only_what_differs_from_its_parent(qemu, engine, options):
    base = qemu.create("base.qcow2", M).put(0, pattern(1, 4 * C))
    top = base.overlay("top.qcow2", 2 * M, **options).put(0, pattern(1, C)).write(C, C, 0).write(2 * C, C, 7)
    top.write(8 * C, C, 0).write(20 * C, C, 0)
    before = base.path.read_bytes()

    compacted(engine, top)

    hides_with_data = "compat" in options  # It has no zero flags.
    stored = [
        at for each in top.own_map() if each["data"] for at in range(each["start"], each["start"] + each["length"], C)
    ]
    assert stored == ([C, 2 * C] if hides_with_data else [2 * C])
    assert base.path.read_bytes() == before


def test_one_byte_keeps_a_cluster(qemu, engine):
    disk = qemu.create("disk.qcow2", M).write(0, 4 * C, 0).write(C - 1, 1, 1).write(2 * C, 1, 1)

    compacted(engine, disk)

    assert [each["start"] for each in disk.own_map()] == [0, 2 * C]


def test_nothing_is_left_to_a_parent_that_qemu_misreads(tmp_path, engine):
    """qemu shows zeros where a differencing VHD leaves the data to its own parent."""
    base = Vhd(tmp_path / "base.vhd").create(4 * M).put(0, pattern(1, C))
    engine("image_create", path=tmp_path / "child.vhd", format="vhd", backing_file="base.vhd", backing_format="vhd")
    top = Disk(tmp_path / "child.vhd", "vpc").overlay("top.qcow2").put(0, base.content()[:C]).write(C, C, 0)

    compacted(engine, top)

    assert_same(top.content()[:C], pattern(1, C))


def test_snapshots_and_bitmaps_move_with_the_tail_and_stay_as_they_are(qemu, engine):
    disk = qemu.create("disk.qcow2", 8 * M).put(0, pattern(1, 2 * M)).snapshot("gone").put(0, pattern(2, 2 * M))
    disk.snapshot("one").add_bitmap("backup", 512).write(C, K, 3).snapshot("two").write(5 * M, C, 0).write(6 * M, K, 4)
    disk.img("snapshot", "-d", "gone", disk.path)
    expected = {name: disk.at_snapshot(name) for name in ("one", "two")}
    listed, dirty, length = disk.info()["snapshots"], disk.dirty_ranges("backup"), disk.length

    compacted(engine, disk)

    assert (free_clusters(disk), disk.info()["snapshots"], disk.dirty_ranges("backup")) == (0, listed, dirty)
    assert disk.length < length - 2 * M
    for name, content in expected.items():
        assert_same(disk.at_snapshot(name), content, name)


@pytest.mark.parametrize("codec", ["zlib", "zstd"])
def test_compressed_clusters_move_down_and_stay_compressed(qemu, engine, codec):
    disk = qemu.create("disk.qcow2", 8 * M, compression_type=codec).write(0, 3 * M, 0)
    disk.put(4 * M, half_random(1, 4 * M), "-c")

    compacted(engine, disk)

    assert disk.length <= 1.02 * fresh_copy_length(disk, "-c", "-o", f"compression_type={codec}")


def test_thinly_spread_compressed_clusters_are_gathered(qemu, engine):
    disk = qemu.create("disk.qcow2", 16 * M).put(0, half_random(1, 16 * M), "-c")
    disk.io(*(f"write -z -u {number * C} {C}" for number in random.Random(1).sample(range(256), 220)))

    compacted(engine, disk)

    assert disk.length <= 0.75 * fresh_copy_length(disk)


def test_many_small_rounds_and_coarse_ranges_give_the_same(qemu, engine):
    disk = wasteful(qemu.create("disk.qcow2", 8 * M), share=0.5)

    with mock.patch.object(relocation, "_WIDEST", 3), mock.patch.object(compaction, "_MOST_EDGES", 4):
        compacted(engine, disk)

    assert disk.length == fresh_copy_length(disk)


@pytest.mark.parametrize("format", ["qcow2", "raw"])
def test_a_range_is_read_again_before_it_is_freed(qemu, engine, format):
    """A writer that ignores the locks gets in between the rehearsal and the performance."""
    disk = qemu.create(f"disk.{format}", M, format).write(0, 2 * C, 0).write(2 * C, C, 1)
    place, perform = qcow2.data(disk) if format == "qcow2" else 0, plan.Plan.perform

    def write_first(*arguments, **options):
        disk.poke(place, b"late")
        perform(*arguments, **options)

    with mock.patch.object(plan.Plan, "perform", write_first):
        engine("image_compact", path=disk)

    assert disk.content()[:4] == b"late"


def test_raw_gets_holes_and_keeps_its_length(qemu, engine):
    disk = Disk(qemu.folder / "disk.raw", "raw")
    disk.path.write_bytes(pattern(1, 5000) + bytes(M) + pattern(2, 100) + bytes(M + 7))
    usage = disk.usage

    result = compacted(engine, disk)

    assert result.new_file_size == disk.length == 2 * M + 5107
    assert disk.usage == usage - result.bytes_freed == 16 * K


def test_reserved_space_is_given_back(qemu, engine):
    disk = qemu.create("disk.raw", 8 * M, "raw", preallocation="falloc").write(M, 4 * K, 1)

    result = engine("image_compact", path=disk, format="raw")

    assert (disk.usage, result.bytes_freed) == (4 * K, 8 * M - 4 * K)
    assert_same(disk.content(), (bytes(M) + b"\1" * 4 * K).ljust(8 * M, b"\0"))
    assert_settled(engine, qemu.folder, "image_compact", path=disk)


@pytest.mark.parametrize("is_raw", [False, True])
def test_a_data_file_gets_holes(qemu, engine, is_raw):
    disk = wasteful(qemu.create("disk.qcow2", 4 * M, data_file="disk.data", data_file_raw=is_raw), share=0.5)

    compacted(engine, disk)

    assert Disk(qemu.folder / "disk.data").usage == pytest.approx(2 * M, abs=16 * K)


def fill(folder):
    with (folder / "filler").open("wb", buffering=0) as filler:
        for size in (M, K):
            with pytest.raises(OSError, match="No space"):
                while True:
                    filler.write(bytes(size))
        os.fsync(filler.fileno())


@pytest.mark.parametrize("kind", ["ext4", "tmpfs"])
def test_a_full_filesystem_is_enough(filesystem, engine, kind):
    """Most gaps are holes already, and two clusters of zeros pay for filling them."""
    disk = Qemu(filesystem(kind, 16 * M)).create("disk.qcow2", 4 * M).put(0, pattern(1, 4 * M))
    disk.io("write -P 0 0 128k", "discard 128k 1M")
    content = disk.content()
    fill(disk.path.parent)

    result = engine("image_compact", path=disk)

    assert not result.warnings
    assert_same(disk.content(), content)
    assert (free_clusters(disk), disk.check().clean) == (0, True)


def test_with_nothing_to_free_and_no_room_the_tail_stays(qemu, engine):
    disk = qemu.create("disk.qcow2", 4 * M).put(0, pattern(1, 4 * M)).io("discard 0 1M")
    length = disk.length

    with mock.patch.object(space, "free_in", return_value=0):
        result = engine("image_compact", path=disk)

    assert disk.length == length
    assert "too full" in result.warnings[0]


def test_a_table_that_is_larger_than_the_room_stays_with_a_warning(qemu, engine):
    disk = qemu.create("disk.qcow2", 8 * M).write(0, 8 * M, 1)
    disk.img("resize", disk, "16T")
    disk.io("discard 0 6M")

    with mock.patch.object(space, "free_in", return_value=256 * K):
        assert "too full" in engine("image_compact", path=disk).warnings[0]
    assert not engine("image_compact", path=disk).warnings

    assert disk.length < 3 * M
    assert disk.holds(6 * M, 2 * M, 1)


def test_a_gap_that_no_table_fits_is_no_reason_to_run_again(qemu, engine):
    """The L1 table takes two clusters, and each cluster of data has reserved space in it."""
    disk = qemu.create("disk.qcow2", 2 * M, preallocation="falloc")
    disk.io(*(f"write -P 1 {number * C} 4k" for number in range(32)), cache="none").img("resize", disk, "5T")
    engine("image_compact", path=disk)

    assert free_clusters(disk) == 1
    assert_settled(engine, qemu.folder, "image_compact", path=disk)


def test_an_image_whose_cut_has_failed_is_not_taken_for_a_forged_one(qemu, engine):
    """It is a whole number of MiB long, and no mark says what its format is."""
    disk = qemu.create("web1.snap3", 64 * M).write(0, 8 * M, 0).put(8 * M, pattern(1, 4 * M - 5 * C))
    with mock.patch.object(os, "ftruncate", side_effect=OSError(errno.EIO, "I/O error")):
        engine.refused("io_error", "image_compact", path=disk, format="qcow2")

    assert disk.length == 12 * M
    compacted(engine, disk)


def test_a_logical_volume_can_be_reduced_afterwards(tmp_path, loop_device, engine):
    (tmp_path / "volume").write_bytes(b"\xee" * 8 * M)
    disk = wasteful(Disk(loop_device(tmp_path / "volume")).create(8 * M), share=0.5)
    content, end = disk.content(), disk.check().image_end_offset

    result = engine("image_compact", path=disk)

    assert (result.bytes_freed, result.new_file_size) == (2 * M, 8 * M)
    assert disk.check() == (0, 0, result.image_end_offset) == (0, 0, end - 2 * M)
    assert not engine("image_compact", path=disk).changed
    os.truncate(tmp_path / "volume", result.image_end_offset)
    subprocess.run(["losetup", "--set-capacity", disk], check=True)
    assert_same(disk.content(), content)
    assert "fstrim" in engine.refused("unsupported", "image_compact", path=disk, format="raw").msg


def test_an_overlay_is_no_obstacle_and_reads_the_same(qemu, engine):
    base = wasteful(qemu.create("base.qcow2", 4 * M))
    top = base.overlay("top.qcow2").write(K, K, 9)
    content = top.content()

    compacted(engine, base)

    assert_same(top.content(), content)


def test_other_formats_are_pointed_to_the_repack_which_works(qemu, engine):
    disk = wasteful(qemu.create("disk.vmdk", 4 * M, "vmdk"), share=0.5)
    content, length = disk.content(), disk.length

    refusal = engine.refused("unsupported", "image_compact", path=disk)
    engine("image_convert", path=disk, dest=disk, target_format="vmdk", force=True)

    assert "image_convert: give it as both path and dest, with target_format: vmdk and force: true" in refusal.msg
    assert_same(disk.content(), content)
    assert disk.length <= length - 2 * M


def with_unknown_extension(qemu):
    disk = wasteful(qemu.create("disk.qcow2", 4 * M))
    return disk.poke(disk.peek(100, 4), b"ODD!")


def with_low_refcount(qemu):
    disk = wasteful(qemu.create("disk.qcow2", 4 * M))
    return qcow2.set_refcount(disk, qcow2.data(disk), 0)


def with_damaged_stream(qemu):
    disk = qemu.create("disk.qcow2", 4 * M).write(0, C, 0).put(C, pattern(1, C), "-c")
    return disk.poke(qcow2.data(disk, 1) % (1 << 54), b"\xff" * 64)


def with_lost_parent(qemu):
    top = wasteful(qemu.create("base.qcow2", 4 * M).overlay("top.qcow2"))
    (qemu.folder / "base.qcow2").unlink()
    return top


def protected(qemu):
    disk = wasteful(qemu.create("disk.qcow2", 4 * M))
    disk.path.chmod(0o444)
    return disk


def read_as_raw_by_an_overlay(qemu):
    disk = wasteful(qemu.create("disk.qcow2", 4 * M))
    Disk(disk.path, "raw").overlay("top.qcow2")
    return disk


def raw_with_a_forged_header(qemu):
    disk = wasteful(qemu.create("disk.raw", 4 * M))
    os.truncate(disk, 16 * M)
    return disk.poke(12 * M, b"data")


@pytest.mark.parametrize(
    ("make", "code", "cause"),
    [
        (with_unknown_extension, "unsupported", "header extension"),
        (with_low_refcount, "corrupt", "wrong refcounts"),
        (with_damaged_stream, "corrupt", "cannot be decompressed"),
        (with_lost_parent, "not_found", "base.qcow2"),
        (protected, "not_allowed", "write permission"),
        (read_as_raw_by_an_overlay, "has_dependents", "top.qcow2"),
        (raw_with_a_forged_header, "not_allowed", "raw disk"),
        (lambda qemu: luks.encrypt(qemu.create("disk.qcow2", 4 * M)), "unsupported", "needs the key"),
        (lambda qemu: qemu.create("disk.vdi", 4 * M, "vdi"), "unsupported", "can only be read"),
    ],
)
def test_refusals_come_before_the_first_write(qemu, engine, make, code, cause):
    disk = make(qemu)
    before = fingerprint(qemu.folder)

    assert cause in engine.refused(code, "image_compact", path=disk).msg

    assert fingerprint(qemu.folder) == before


def test_too_many_compressed_clusters(qemu, engine):
    disk = qemu.create("disk.qcow2", M).put(0, pattern(1, 3 * C), "-c")

    with mock.patch.object(streams, "MOST_ENTRIES", 2):
        assert "image_convert" in engine.refused("limit_exceeded", "image_compact", path=disk).msg


def test_the_parent_of_a_running_vm_is_in_use(qemu, engine):
    base = wasteful(qemu.create("base.qcow2", 4 * M))

    with base.overlay("top.qcow2").served():
        engine.refused("in_use", "image_compact", path=base)


def test_a_filesystem_without_holes_refuses_raw_and_takes_qcow2(tmp_path, engine):
    if os.geteuid():
        pytest.skip("mounting needs root")
    subprocess.run(["mount", "-t", "ramfs", "ramfs", tmp_path], check=True)
    try:
        raw = Qemu(tmp_path).create("disk.raw", M, "raw")
        disk = wasteful(Qemu(tmp_path).create("disk.qcow2", 4 * M))

        assert "cannot punch holes" in engine.refused("unsupported", "image_compact", path=raw).msg
        compacted(engine, disk)

        assert disk.length == fresh_copy_length(disk)
    finally:
        subprocess.run(["umount", tmp_path], check=True)
