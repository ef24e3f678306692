"""Whenever the power fails in an edit, qemu finds the image as before or as after, with no leak and no wrong flag."""

import tempfile

import pytest
from support.chains import assert_covers, scratch
from support.crashes import LONG, survive
from support.qemu import K, M, Qemu, pattern

REVERT = {"state": "reverted", "discard_data": True}


def state_of(disk):
    """All that qemu tells of an image."""
    info = disk.info()
    snapshots = []
    for snapshot in info.get("snapshots", []):
        del snapshot["date-sec"], snapshot["date-nsec"]
        with tempfile.NamedTemporaryFile() as flat:
            disk.img("convert", "-l", snapshot["name"], disk, flat.name)
            snapshots.append(flat.read())
    return {
        "check": disk.check()[:2],
        "info": {key: info.get(key) for key in ("snapshots", "format-specific", "dirty-flag", "backing-filename")},
        "content": disk.content(),
        "snapshots": snapshots,
    }


def take_a_snapshot(qemu):
    disk = qemu.create("disk.qcow2", M, cluster_size=4 * K).put(0, pattern(1, 20 * K))
    return disk, "image_snapshot", {"name": "new"}


def delete_a_snapshot(qemu):
    disk = qemu.create("disk.qcow2", M, cluster_size=4 * K).put(0, pattern(1, 20 * K)).snapshot("old").write(0, K, 2)
    return disk, "image_snapshot", {"name": "old", "state": "absent"}


def revert_to_another_size_with_a_bitmap(qemu):
    disk = qemu.create("disk.qcow2", 40 * K, cluster_size=4 * K).put(0, pattern(1, 20 * K)).snapshot("old")
    disk.img("resize", "--shrink", disk, 12 * K)
    disk.write(0, K, 2).add_bitmap("backup", 512).write(8 * K, K, 3)
    return disk, "image_snapshot", {"name": "old", **REVERT}


def add_a_bitmap_to_a_dirty_image(qemu):
    disk = qemu.create("disk.qcow2", M, cluster_size=4 * K, lazy_refcounts=True).crash_after("write -P 1 0 16k")
    return disk, "image_bitmap", {"name": "new"}


def remove_a_bitmap(qemu):
    disk = qemu.create("disk.qcow2", M, cluster_size=4 * K).add_bitmap("old").write(0, K, 1)
    return disk, "image_bitmap", {"name": "old", "state": "absent"}


def downgrade_an_overlay_with_a_long_header(qemu):
    base = qemu.create(f"{'a' * 250}/{'b' * 250}", 64 * K, "raw").write(0, 64 * K, 1)
    disk = qemu.create("disk.qcow2", None, backing_file=base, backing_fmt="raw", cluster_size=4 * K, refcount_bits=64)
    disk.write(0, 8 * K, 2).zero(4 * K, 8 * K)
    return disk, "image_amend", {"options": {"compat": "0.10", "refcount_bits": 16}}


@pytest.mark.power_failure
@pytest.mark.parametrize(
    "make",
    [
        take_a_snapshot,
        delete_a_snapshot,
        revert_to_another_size_with_a_bitmap,
        *([downgrade_an_overlay_with_a_long_header, remove_a_bitmap, add_a_bitmap_to_a_dirty_image] if LONG else []),
    ],
)
def test_every_crash_state(engine, make, record_states):
    with scratch() as folder:
        disk, module, options = make(Qemu(folder))
        before, content, after = state_of(disk), disk.content(), []
        has_bitmap = make is revert_to_another_size_with_a_bitmap

        def intact():
            assert state_of(disk) in (before, *after), "it is neither as before nor as after"

        def finished():
            """The undisturbed run is the first to ask."""
            now = state_of(disk)
            after[:] = after or [now]
            assert now == after[0] != before and now["check"] == (0, 0), "it is not as after"
            if has_bitmap:
                assert_covers(disk.dirty_ranges("backup"), content, disk.content())

        record_states(survive(folder, lambda: engine(module, path=disk, **options), intact=intact, finished=finished))
