"""image_snapshot, judged by qemu-img."""

import json
import subprocess
import time
from unittest import mock

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._formats import limits
from support import qcow2
from support.chains import assert_covers
from support.operations import assert_settled, predicted_and_run
from support.qemu import K, M, assert_same, fingerprint, pattern

REVERT = {"state": "reverted", "discard_data": True}


def listed(disk):
    return [(snapshot["id"], snapshot["name"]) for snapshot in disk.info().get("snapshots", [])]


def edit(engine, disk, **options):
    result = predicted_and_run(engine, disk.path.parent, "image_snapshot", path=disk, **options)
    assert result.changed, result
    assert disk.check().clean
    assert [(snapshot["id"], snapshot["name"]) for snapshot in result.snapshots] == listed(disk)
    assert_settled(engine, disk.path.parent, "image_snapshot", path=disk, **options)
    return result


def refused(engine, code, disk, **options):
    before = fingerprint(disk.path.parent)
    result = engine.refused(code, "image_snapshot", path=disk, **options)
    assert fingerprint(disk.path.parent) == before
    return result.msg


def tell_qemu(disk, command_line):
    """A monitor command to a VM that has not started."""
    commands = [
        {"execute": "qmp_capabilities"},
        {"execute": "human-monitor-command", "arguments": {"command-line": command_line}},
        {"execute": "quit"},
    ]
    machine = ["qemu-system-x86_64", "-S", "-nodefaults", "-display", "none", "-m", "8", "-qmp", "stdio"]
    text = "".join(json.dumps(command) for command in commands)
    done = subprocess.run([*machine, "-drive", f"file={disk},format=qcow2"], input=text, capture_output=True, text=True)
    assert '{"return": ""}' in done.stdout, done


def test_a_snapshot_keeps_what_qemu_overwrites_later(qemu, engine):
    disk = qemu.create("disk.qcow2", M).put(0, pattern(1, 200 * K)).put(512 * K, pattern(2, 64 * K), "-c")
    content = disk.content()

    result = edit(engine, disk, name="before")
    disk.write(0, M, 9)

    assert result.snapshots == [{"id": "1", "name": "before", "virtual_size": M, "vm_state_size": 0}]
    assert abs(disk.info()["snapshots"][0]["date-sec"] - time.time()) < 600
    assert_same(disk.at_snapshot("before"), content)
    disk.img("snapshot", "-d", "before", disk)
    assert disk.check().clean


def test_deleting_gives_the_space_back_and_spares_the_others(qemu, engine):
    disk = qemu.create("disk.qcow2", 4 * M).write(0, 2 * M, 1).snapshot("old").write(0, 2 * M, 2).snapshot("kept")
    kept, usage = disk.content(), disk.usage
    disk.write(0, K, 3)
    content = disk.content()

    edit(engine, disk, name="old", state="absent")

    assert disk.usage < usage - M
    assert_same(disk.content(), content)
    assert_same(disk.at_snapshot("kept"), kept)


def test_a_revert_needs_discard_data_only_if_the_disk_has_changed(qemu, engine):
    disk = qemu.create("disk.qcow2", M).put(0, pattern(1, 200 * K)).snapshot("before")
    content = disk.content()
    assert_settled(engine, qemu.folder, "image_snapshot", path=disk, name="before", state="reverted")
    disk.write(100 * K, 500 * K, 2).snapshot("later")
    later = disk.content()

    assert "discard_data" in refused(engine, "would_lose_data", disk, name="before", state="reverted")
    edit(engine, disk, name="before", **REVERT)

    assert_same(disk.content(), content)
    disk.write(0, M, 3)
    assert_same(disk.at_snapshot("before"), content)
    assert_same(disk.at_snapshot("later"), later)


@pytest.mark.parametrize("size", [100 * K, 6 * M])
def test_a_revert_restores_the_size_and_no_backup_is_short(qemu, engine, size):
    disk = qemu.create("disk.qcow2", 3 * M, cluster_size=512).put(0, pattern(1, 9 * K)).put(2 * M, pattern(2, K))
    content = disk.snapshot("before").content()
    disk.img("resize", "--shrink", disk, size)
    disk.write(K, K, 3).zero(4 * K, K).add_bitmap("backup", 512).add_bitmap("idle", enabled=False).write(50 * K, K, 4)
    old = disk.content()

    assert edit(engine, disk, name="before", **REVERT).virtual_size == 3 * M

    assert_same(disk.content(), content)
    added = [(size, 3 * M)] if size < 3 * M else []
    assert disk.dirty_ranges("backup") == [(K, 2 * K), (4 * K, 5 * K), (50 * K, 51 * K), *added]
    assert_covers(disk.dirty_ranges("backup"), old, content)
    assert disk.dirty_ranges("idle") == []


def test_a_revert_keeps_a_bitmap_flagged_in_use_and_warns_of_uneven_parts(qemu, engine):
    base = qemu.create("base.qcow2", 2 * M).add_bitmap("backup")
    top = base.overlay("top.qcow2", M).snapshot("small")
    top.img("resize", top, 2 * M)
    top.add_bitmap("broken").crash_after("write 0 1k").add_bitmap("backup")

    (warning,) = edit(engine, top, name="small", **REVERT).warnings

    assert "'backup'" in warning and "another size" in warning
    assert {b["name"]: b["flags"] for b in top.details()["bitmaps"]} == {
        "broken": ["in-use", "auto"],
        "backup": ["auto"],
    }


def test_a_revert_is_refused_under_an_overlay_that_would_notice(qemu, engine):
    base = qemu.create("base.qcow2", M).write(0, 64 * K, 1).snapshot("before").write(0, 64 * K, 2)
    top = base.overlay("top.qcow2")
    edit(engine, base, name="harmless")
    edit(engine, base, name="harmless", state="absent")

    assert str(top) in refused(engine, "has_dependents", base, name="before", **REVERT)
    content = top.write(0, 64 * K, 3).content()
    edit(engine, base, name="before", **REVERT)

    assert_same(top.content(), content)


def test_a_revert_to_a_smaller_size_counts_as_a_change_for_overlays(qemu, engine):
    base = qemu.create("base.qcow2", M).snapshot("small")
    base.img("resize", base, 2 * M)
    top = base.write(M, K, 1).overlay("top.qcow2")

    refused(engine, "has_dependents", base, name="small", **REVERT)
    edit(engine, base, name="small", ignore_dependents=True, **REVERT)

    assert (base.size, top.holds(M, K, 0)) == (M, True)


def test_vm_state_stays_with_its_snapshot(qemu, engine):
    disk = qemu.create("disk.qcow2", M).write(0, K, 1)
    tell_qemu(disk, "savevm running")
    disk.write(0, K, 2)

    edit(engine, disk, name="cold")
    result = edit(engine, disk, name="running", **REVERT)

    assert disk.holds(0, K, 1)
    assert "Only the disk is reverted" in result.warnings[0]
    assert result.snapshots[0]["vm_state_size"] == disk.info()["snapshots"][0]["vm-state-size"] > 0
    tell_qemu(disk, "loadvm running")
    edit(engine, disk, name="running", state="absent")


@pytest.mark.parametrize("bits", [1, 2])
def test_a_refcount_never_overflows(qemu, engine, bits):
    disk = qemu.create("disk.qcow2", M, refcount_bits=bits).write(0, K, 1)
    for number in range(2**bits - 2):
        edit(engine, disk, name=f"s{number}")

    assert "image_amend" in refused(engine, "limit_exceeded", disk, name="last")
    engine("image_amend", path=disk, options={"refcount_bits": 4})
    edit(engine, disk, name="last")


def test_a_revert_needs_no_reference_to_spare(qemu, engine):
    disk = qemu.create("disk.qcow2", M, refcount_bits=2).write(0, 128 * K, 1).snapshot("one").snapshot("two")

    edit(engine, disk.write(0, K, 2), name="one", **REVERT)

    assert disk.holds(0, 128 * K, 1)


def test_snapshots_of_one_name_are_told_apart_by_id(qemu, engine):
    disk = qemu.create("disk.qcow2", M).write(0, K, 1).snapshot("twin").write(0, K, 2).snapshot("twin").write(0, K, 3)

    assert_settled(engine, qemu.folder, "image_snapshot", path=disk, name="twin")
    assert "'1', '2'" in refused(engine, "invalid_argument", disk, name="twin", state="absent")
    refused(engine, "invalid_argument", disk, name="twin", **REVERT)
    refused(engine, "not_found", disk, name="twin", id="3", **REVERT)
    edit(engine, disk, name="twin", id="2", **REVERT)
    edit(engine, disk, name="twin", id="1", state="absent")

    assert disk.holds(0, K, 2)
    assert listed(disk) == [("2", "twin")]


def test_a_name_is_never_taken_for_an_id(qemu, engine):
    disk = qemu.create("disk.qcow2", M).write(0, K, 1).snapshot("2").write(0, K, 2)

    assert "is the id of" in refused(engine, "not_found", disk, name="1", **REVERT)
    result = engine("image_snapshot", path=disk, name="1", state="absent")
    assert not result.changed and "Nothing was deleted" in result.warnings[0]
    assert "also the id" in edit(engine, disk, name="1").warnings[0]
    edit(engine, disk.write(0, K, 3), name="1", **REVERT)

    assert listed(disk) == [("1", "2"), ("3", "1")]
    assert disk.holds(0, K, 2)


def test_other_entries_are_kept_byte_for_byte(qemu, engine):
    disk = qemu.create("disk.qcow2", M).write(0, K, 1).snapshot("first").snapshot("second").snapshot("x")
    qcow2.set_extra_data(disk, lambda extra: extra + b"not known")
    disk.poke(qcow2.snapshot_entries(disk)[2][0] + 40 + 33 + 1, b"\xff")
    _first, *others = (entry for _offset, entry in qcow2.snapshot_entries(disk))

    engine("image_snapshot", path=disk, name="new")
    engine("image_snapshot", path=disk, name="first", state="absent")

    assert [entry for _offset, entry in qcow2.snapshot_entries(disk)][:-1] == others


def test_a_dirty_image_is_repaired_in_the_same_step(qemu, engine):
    disk = qemu.create("disk.qcow2", M, lazy_refcounts=True).crash_after("write -P 1 0 128k")
    assert disk.check().corruptions

    edit(engine, disk, name="before")

    assert not disk.info()["dirty-flag"]
    assert disk.at_snapshot("before")[: 128 * K] == b"\1" * 128 * K


def test_scattered_clusters(qemu, engine):
    disk = qemu.create("disk.qcow2", M, cluster_size=4 * K)
    disk.io(*(f"write -P {n} {n * 37 % 100 * 8 * K} 4k" for n in range(1, 100)))
    content = disk.content()

    edit(engine, disk, name="before")
    edit(engine, disk.write(0, 300 * K, 200), name="before", **REVERT)
    edit(engine, disk, name="before", state="absent")

    assert_same(disk.content(), content)


def test_a_disk_of_no_size(qemu, engine):
    disk = qemu.create("disk.qcow2", 0)
    edit(engine, disk, name="empty")
    disk.img("resize", disk, M)

    refused(engine, "unsupported", disk.write(0, K, 1).add_bitmap("backup"), name="empty", **REVERT)
    disk.img("bitmap", "--remove", disk, "backup")
    edit(engine, disk, name="empty", **REVERT)

    assert disk.size == 0


def test_no_snapshot_is_added_that_would_leave_the_image_unopenable(qemu, engine):
    top = qemu.create("base.qcow2", M).snapshot("one").overlay("top.qcow2").snapshot("two")

    with mock.patch.object(limits, "SNAPSHOTS", limits.SNAPSHOTS._replace(most=1)):
        assert "would have more than 1 internal" in refused(engine, "limit_exceeded", top, name="three")
        edit(engine, top, name="two", state="absent")


def test_mistakes(qemu, engine):
    disk = qemu.create("disk.qcow2", M)

    for options in ({"name": ""}, {"name": "a\0b"}, {"name": "é" * 128}, {"id": "1"}, {"discard_data": True}):
        refused(engine, "invalid_argument", disk, **{"name": "new", **options})
    assert "data file" in refused(engine, "unsupported", qemu.create("split", M, data_file="data"), name="new")
