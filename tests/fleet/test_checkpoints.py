"""After a merge or a resize, a real incremental backup is whole or fails. It is never short."""

import os

import pytest
from fleet.guests import checkpoints, incremental_backup, snapshot, with_live_snapshots, write
from fleet.test_interruptions import killed
from support.qemu import K, M

LONG = bool(os.environ.get("LONG"))
SINCE = {"early": {M, M + 64 * K, 2 * M, 3 * M}, "late": {3 * M}}


def with_checkpoints(libvirt, pool, format):
    """`early` starts in the lower overlay, and `late` in the upper one. The domain is left running."""
    web = with_live_snapshots(libvirt, pool, names=("s1",), format=format)
    web.virsh("checkpoint-create-as", "early")
    write(web, M, 1)
    write(web, M + 64 * K, 2)
    web.layers.append(snapshot(web, "s2"))
    write(web, 2 * M, 3)
    web.virsh("checkpoint-create-as", "late")
    write(web, 3 * M, 4)
    return web


def assert_whole_or_failing(web, usable):
    assert checkpoints(web) == usable
    web.virsh("start", "--paused")
    for name, written in SINCE.items():
        backup = incremental_backup(web, name)
        assert backup == written if name in usable else f"'{name}'" in backup


@pytest.mark.parametrize(
    ("format", "keep", "usable"),
    [("raw", 1, ["late"]), *([("raw", 0, [])] if LONG else [])],
)
def test_a_checkpoint_is_whole_or_gone(libvirt, pool, engine, format, keep, usable):
    web = with_checkpoints(libvirt, pool, format)
    web.virsh("destroy")

    forecast = engine("disk_merge", domain="web", keep=keep, check_mode=True)
    assert checkpoints(web) == ["early", "late"]
    result = engine("disk_merge", domain="web", keep=keep)

    assert result.disks == forecast.disks
    assert result.disks[0]["checkpoints_removed"] == sorted(SINCE.keys() - usable)
    assert_whole_or_failing(web, usable)


def test_a_checkpoint_goes_before_the_first_write(libvirt, pool, engine):
    web = with_checkpoints(libvirt, pool, "raw")
    estimate = engine("disk_merge", domain="web", if_running="restart", check_mode=True)
    web.virsh("destroy")

    assert killed(engine, lambda _, name: name == "save journal", domain="web")

    assert estimate.disks[0]["checkpoints_removed"] == ["early"]
    assert_whole_or_failing(web, ["late"])


def test_checkpoints_outlive_a_kill_while_a_snapshot_is_redefined(libvirt, pool, engine):
    """libvirt 9.0 makes the task set them aside for that, and the kill comes before it can put them back."""
    web = with_checkpoints(libvirt, pool, "qcow2")
    web.virsh("destroy")

    assert killed(engine, lambda _, name: name in ("checkpoint-create", "snapshot-delete"), domain="web")
    engine("disk_merge", domain="web")

    assert (web.snapshots, "hermetic" in web.xml) == (["s2"], False)
    assert web.virsh("checkpoint-parent", "late").strip() == "early"
    assert_whole_or_failing(web, ["early", "late"])


def test_a_checkpoint_whose_bitmap_a_merge_by_path_has_dropped_goes_too(libvirt, pool, engine):
    web = with_checkpoints(libvirt, pool, "raw")
    web.virsh("destroy")
    engine("image_merge", path=web.layers[2])

    assert engine("disk_merge", domain="web").disks[0]["checkpoints_removed"] == ["early"]

    assert_whole_or_failing(web, ["late"])


def test_growing_an_overlay_warns_of_the_backup_that_will_fail_and_a_merge_mends_it(libvirt, pool, engine):
    web = with_checkpoints(libvirt, pool, "qcow2")
    options = {"domain": "web", "target": "vda", "size": "8M"}
    estimate = engine("disk_resize", **options, if_running="restart", check_mode=True)
    web.virsh("destroy")

    result = engine("disk_resize", **options)

    assert [warning.startswith("The bitmaps 'early' of") for warning in result.warnings] == [True]
    assert estimate.warnings == result.warnings
    web.virsh("start", "--paused")
    assert "different sizes" in incremental_backup(web, "early")
    assert incremental_backup(web, "late") == SINCE["late"]
    web.virsh("destroy")
    engine("disk_merge", domain="web", keep=0)
    assert_whole_or_failing(web, ["early", "late"])
