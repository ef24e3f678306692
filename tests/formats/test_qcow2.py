"""qcow2 features that random chains do not reach."""

import hashlib
import os
from unittest import mock

import pytest
from support import qcow2
from support.qcow2 import word
from support.qemu import Disk, K, M, assert_same, fingerprint, pattern

EXTENSION = b"\x12\x34\x56\x78\0\0\0\5hello\0\0\0"
SAME_DISK = "3c86a52ad19ebbe34acffb812d276817ddca56522eb72de2b984d70ffb20582f"


def with_foreign_header(disk):
    """A longer header with a field of the future in it, an unknown extension, and unknown feature bits."""
    cluster = disk.path.read_bytes()[: 4 * K]
    disk.poke(112, b"future!!" + EXTENSION + cluster[112:]).poke(100, (120).to_bytes(4, "big"))
    if name := disk.peek(8):
        disk.poke(8, word(name + 24))
    return disk.poke(80, word(1 << 40) + word(1 << 41 | disk.peek(88)))


def test_what_is_unknown_is_kept_and_autoclear_bits_are_cleared(qemu, engine):
    base, _middle, top = qemu.chain(3)
    for disk in (base, top):
        with_foreign_header(disk)
    content = top.content()

    engine("image_merge", path=top)

    for disk in (base, top):
        assert disk.path.read_bytes()[112:136] == b"future!!" + EXTENSION
        assert (disk.peek(80), disk.peek(88), disk.peek(100, 4)) == (1 << 40, 0, 120)
        assert disk.check().clean
    assert_same(top.content(), content)


def test_what_an_unknown_extension_may_own_is_not_reused(qemu, engine):
    base = with_foreign_header(qcow2.leak(qemu.create("base", M).write(0, K, 1)))
    owned = base.length - 64 * K

    engine("image_commit", path=base.overlay("top").write(512 * K, 64 * K, 2))

    assert base.path.read_bytes()[owned : owned + 64 * K] == b"L" * 64 * K
    assert base.check()[:2] == (0, 1)


def test_an_unknown_incompatible_feature_is_refused(qemu, engine):
    assert "0x100" in engine.refused("unsupported", "image_info", path=qemu.create("disk", M).poke(78, b"\1")).msg


def test_bitmaps_that_an_older_writer_invalidated_are_not_revived(qemu, engine):
    disk = qemu.create("disk", M).add_bitmap("stale").write(0, K, 1).poke(88, word(0))

    assert engine("image_info", path=disk).images[0]["bitmaps"] == []
    engine("image_resize", path=disk, size="64G")
    assert disk.check().clean
    assert "bitmaps" not in disk.details()


def test_a_bitmap_in_use_stays_so(qemu, engine):
    base = qemu.create("base", M).add_bitmap("lost").crash_after("write 0 1k")

    engine("image_commit", path=base.overlay("top", "64G").write(M, K, 2))

    assert "in-use" in base.details()["bitmaps"][0]["flags"]
    assert base.check().clean
    assert base.holds(M, K, 2)


def test_exactly_the_committed_ranges_are_marked(qemu, engine):
    base = qemu.create("base", 2 * M).write(0, 2 * M, 1).add_bitmap("on", 4 * K).add_bitmap("off", enabled=False)
    top = base.overlay("top", 4 * M, cluster_size=4 * K).write(8 * K, 4 * K, 2).zero(M, 8 * K).write(3 * M, 4 * K, 3)

    engine("image_commit", path=top)

    assert base.dirty_ranges("on") == [(8 * K, 12 * K), (M, M + 8 * K), (3 * M, 3 * M + 4 * K)]
    assert base.dirty_ranges("off") == []


def test_a_bitmap_does_not_keep_a_shrunk_file_long(qemu, engine):
    disk = qemu.create("disk", 8 * M, preallocation="metadata").add_bitmap("backup").write(0, 8 * M, 1)

    engine("image_resize", path=disk, size="1M", shrink=True, discard_data=True)

    assert disk.length < 2 * M
    assert disk.dirty_ranges("backup") == [(0, M)]


def test_a_refcount_table_with_a_hole(qemu, engine):
    base = qemu.create("base", 4 * M, cluster_size=512)
    table = qcow2.refcount_table(base)
    far = 10 * 256 * 512  # The first cluster of the eleventh block, which describes itself.
    base.poke(far, b"\0\1".ljust(512, b"\0")).poke(table + 80, word(far))
    assert base.check().clean
    assert not base.peek(table + 72)
    top = base.overlay("top").put(0, pattern(1, 2 * M))

    engine("image_commit", path=top)

    assert base.peek(table + 72)
    assert base.check().clean
    assert_same(base.content()[: 2 * M], pattern(1, 2 * M))


def test_the_refcount_table_grows_several_times(qemu, engine):
    base = qemu.create("base", 32 * M, cluster_size=512, refcount_bits=64)
    top = base.overlay("top").put(0, pattern(1, 20 * M))

    engine("image_commit", path=top)

    assert base.peek(56, 4) > 10
    assert base.check().clean
    assert_same(base.content()[: 20 * M], pattern(1, 20 * M))


def test_more_users_of_a_cluster_than_a_byte_can_count(qemu, engine):
    base = qemu.create("base", 48 * M).put(0, b"\1" * 48 * M, "-c").snapshot("old")
    top = base.overlay("top").write(0, M, 2)

    engine("image_commit", path=top)

    assert base.check().clean
    assert_same(base.at_snapshot("old"), b"\1" * 48 * M)


def test_a_broken_compressed_cluster_is_found_before_the_first_write(qemu, engine):
    top = qemu.create("base", M).overlay("top").write(0, 64 * K, 1).put(512 * K, pattern(1, 64 * K), "-c")
    top.poke(top.peek(qcow2.l2(top) + 64) & (1 << 40) - 1, b"\xff" * 16)
    before = fingerprint(qemu.folder)

    assert "cannot be decompressed" in engine.refused("corrupt", "image_commit", path=top).msg
    assert fingerprint(qemu.folder) == before


def test_a_raw_data_file_stays_readable_by_itself(qemu, engine):
    base = qemu.create("base", M, data_file="data", data_file_raw=True).write(0, M, 1)
    top = base.overlay("top", 2 * M + 512).zero(0, 128 * K).write(2 * M, 512, 2)

    engine("image_commit", path=top)

    assert_same((qemu.folder / "data").read_bytes(), top.content())


def test_a_cut_off_data_file_is_refused(qemu, engine):
    disk = qemu.create("disk", M, data_file="data").write(0, M, 1)
    os.truncate(qemu.folder / "data", 64 * K)

    assert "cut off" in engine.refused("corrupt", "image_resize", path=disk, size="2M").msg


@pytest.mark.parametrize(
    ("names", "digest"),
    [
        (["dissect/basic.qcow2"], SAME_DISK),
        (["dissect/basic-zstd.qcow2"], SAME_DISK),
        (["dissect/data-file.qcow2", "dissect/data-file.bin"], SAME_DISK),
        (["dfvfs/image.qcow2"], "a9c0220b1dadd1812fc4bbe137f495d2c3b88c7b33b5a4de545d201fd31b3bc0"),
        (["dfvfs/lvmtest.qcow2"], "1028bec589fb8bdce75271522a028c6bb805610301593fbc86ff123dd0deb969"),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_the_corpus(qemu, engine, corpus, names, digest):
    disk = Disk(corpus(*names))
    size = disk.size
    assert engine("image_measure", path=disk).required == disk.measure()[0]
    flat = qemu.create("flat", 512, "raw")
    disk.img("rebase", "-u", "-b", "flat", "-F", "raw", disk)

    engine("image_resize", path=disk, size="+1T")
    assert disk.check().clean
    engine("image_resize", path=disk, size=size, shrink=True)
    engine("image_commit", path=disk)

    hashed = hashlib.sha256()
    with flat.path.open("rb") as file:
        while chunk := file.read(M):
            hashed.update(chunk)
    assert hashed.hexdigest() == digest


def test_a_table_that_many_snapshots_claim_is_read_once(qemu, engine):
    disk, count = qemu.create("disk", M), 200
    disk.poke(M, (word(2 * M) + (4 * M).to_bytes(4, "big")).ljust(40, b"\0") * count)
    os.truncate(disk.poke(60, count.to_bytes(4, "big") + word(M)), 34 * M)

    with mock.patch.object(os, "preadv", wraps=os.preadv) as reads:
        assert "overlaps" in engine.refused("corrupt", "image_resize", path=disk, size="2M").msg

    assert sum(len(call.args[1][0]) for call in reads.call_args_list) < 40 * M


def test_a_header_that_cannot_change_atomically_is_left_alone(qemu, engine):
    qemu.create("base", M)
    disk = qemu.create("disk", M, cluster_size=K)

    engine.refused("limit_exceeded", "image_rebase", path=disk, backing_file="./" * 250 + "base")


def test_growth_from_within_a_compressed_cluster_lets_qemu_revert(qemu, engine):
    disk = qemu.create("base", M).overlay("top", extended_l2=True).put(0, pattern(1, 128 * K), "-c")
    content = disk.content()
    disk.snapshot("whole")

    engine("image_resize", path=disk, size=65 * K, shrink=True, discard_data=True)
    assert_same(disk.at_snapshot("whole"), content)
    engine("image_resize", path=disk, size=M)

    assert_same(disk.content(), content[: 65 * K].ljust(M, b"\0"))
    disk.img("snapshot", "-a", "whole", disk.path)
    assert_same(disk.content(), content)
