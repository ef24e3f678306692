"""Whenever the power fails during image_compact, qemu sees the same disk, and the same task finishes the job."""

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from support.chains import draw_chain, scratch
from support.compaction import add_waste, assert_tight
from support.crashes import LONG, survive
from support.qemu import K, Qemu, assert_same, pattern

C = 4 * K


def survived(engine, disk):
    content, was_sound = disk.content(), not disk.check().corruptions
    snapshots = {each["name"]: disk.at_snapshot(each["name"]) for each in disk.info().get("snapshots", [])}
    bitmaps = [each["name"] for each in disk.details().get("bitmaps", []) if "in-use" not in each["flags"]]
    dirty = {name: disk.dirty_ranges(name) for name in bitmaps}

    def intact():
        assert_same(disk.content(), content)
        assert not was_sound or not disk.check().corruptions, "it is corrupt"
        for name, expected in snapshots.items():
            assert_same(disk.at_snapshot(name), expected, f"snapshot {name}")
        assert {name: disk.dirty_ranges(name) for name in bitmaps} == dirty

    def finished():
        assert_same(disk.content(), content)
        assert disk.check().clean
        if disk.format == "qcow2":
            assert_tight(disk)

    return survive(disk.path.parent, lambda: engine("image_compact", path=disk), intact=intact, finished=finished)


def an_overlay_with_a_table_in_its_tail(qemu):
    base = qemu.create("base.qcow2", 4096 * K, cluster_size=C).put(0, pattern(1, 3 * C))
    top = base.overlay("top.qcow2", cluster_size=C).put(0, pattern(1, 2 * C)).write(2 * C, 2 * C, 0)
    return top.put(4 * C, pattern(2, C)).put(3000 * K, pattern(3, 2 * C))


def a_snapshot_in_the_tail(qemu):
    """It shares one cluster with the disk, and has another to itself."""
    disk = qemu.create("disk.qcow2", 64 * K, cluster_size=C).write(0, 7 * C, 1).snapshot("gone")
    disk.io(f"discard 0 {7 * C}").put(8 * C, pattern(1, 2 * C)).snapshot("kept").write(9 * C, K, 2)
    disk.img("snapshot", "-d", "gone", disk.path)
    return disk


def a_bitmap_in_the_tail(qemu):
    return qemu.create("disk.qcow2", 64 * K, cluster_size=C).write(0, 6 * C, 0).add_bitmap("backup", 512).write(K, K, 1)


def compressed_clusters_in_the_tail(qemu):
    disk = qemu.create("disk.qcow2", 64 * K, cluster_size=C).write(0, 3 * C, 0)
    return disk.put(4 * C, pattern(1, 3 * C), "-c")


def refcount_blocks_in_the_tail(qemu):
    """A block covers 32 KiB. qemu puts the one that a larger L1 table needs behind that table."""
    disk = qemu.create("disk.qcow2", 64 * K, cluster_size=512, refcount_bits=64).write(0, 28 * K, 0)
    disk.img("resize", disk.path, "8M")
    return disk.put(28 * K, pattern(1, 30 * K))


def refcount_blocks_that_count_each_other(qemu):
    """A new refcount width puts all blocks at the end of the file."""
    disk = qemu.create("disk.qcow2", 128 * K, cluster_size=512, refcount_bits=32).put(0, pattern(1, 70 * K))
    disk.img("amend", "-o", "refcount_bits=64", disk.path)
    return disk.io("discard 40k 1k")


def raw(qemu):
    return qemu.create("disk.raw", 64 * K, "raw").write(0, 64 * K, 0).write(5 * K, 1, 1).write(40 * K, K, 2)


@pytest.mark.power_failure
@pytest.mark.parametrize(
    "make",
    [
        an_overlay_with_a_table_in_its_tail,
        a_snapshot_in_the_tail,
        a_bitmap_in_the_tail,
        compressed_clusters_in_the_tail,
        refcount_blocks_in_the_tail,
        refcount_blocks_that_count_each_other,
        raw,
    ],
)
def test_every_crash_state(engine, make, record_states):
    with scratch() as folder:
        record_states(survived(engine, make(Qemu(folder))))


@pytest.mark.power_failure
@settings(max_examples=40 if LONG else 2)
@given(st.data())
@pytest.mark.long
def test_random_chains(engine, record_states, data):
    with scratch() as folder:
        *parents, top = draw_chain(data.draw, folder, data.draw(st.integers(1, 2)), largest=256 * K)
        add_waste(data.draw, top, parents)
        assume(engine("image_compact", path=top.disk, check_mode=True).changed)
        record_states(survived(engine, top.disk))
