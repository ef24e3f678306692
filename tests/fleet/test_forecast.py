"""What needs neither libvirt nor device-mapper. The tests under lvm/ extend and reduce real volumes."""

from unittest import mock

from ansible_collections.hermetic.disk.plugins.filter.disk_table import disk_table
from ansible_collections.hermetic.disk.plugins.module_utils._fleet.lvm import lvm
from support.qemu import Disk, M, pattern


def test_a_volume_that_would_be_extended_is_forecast_as_image_merge_would(qemu, engine, loop_device):
    base = Disk(loop_device(qemu.create("device", M, "raw").path)).create(4 * M)
    top = base.overlay(qemu.folder / "top", absolute=True).add_bitmap("backup").put(0, pattern(1, 2 * M))
    options = {"path": top, "base": base, "keep": 0, "check_mode": True}
    volume = lvm.LogicalVolume("vg", "vg/base", M, M, 8 * M, "linear", 1, False, "scratch", False)

    refusal = engine.refused("no_space", "disk_merge", **options)
    with mock.patch.object(lvm, "volume_at", return_value=volume):
        forecast = engine("disk_merge", **options)
        roomy = engine("disk_merge", **options, lvm_headroom="1M")
        engine.refused("no_space", "disk_merge", **options, lvm_headroom="7M")
        engine.refused("no_space", "disk_merge", **options, lvm_extend=False)

    assert (forecast.changed, forecast.chain, forecast.removed) == (True, [str(base)], [str(top)])
    assert (forecast.required_size, forecast.bytes_committed) == (refusal.required_size, 2 * M)
    assert (forecast.bytes_extended, roomy.bytes_extended) == (2 * M, 3 * M)
    assert (["It pauses" in warning for warning in forecast.warnings], roomy.warnings) == ([True], [])


def test_the_forecast_of_an_extension_counts_a_data_file_as_freed(qemu, engine, group):
    base = group.volume("base", M).create(4 * M)
    top = base.overlay(qemu.folder / "top", absolute=True, data_file="data").put(0, pattern(1, 2 * M))
    options = {"path": top, "base": base, "keep": 0, "state_dir": qemu.folder / "state"}
    usage = top.usage + Disk(qemu.folder / "data").usage

    freed = [engine("disk_merge", **options, check_mode=check_mode).bytes_freed for check_mode in (True, False)]

    assert freed == [usage, usage]


def test_a_volume_that_the_vm_writes_to_is_reduced_only_with_a_stated_headroom(qemu, engine, loop_device):
    base = Disk(loop_device(qemu.create("device", 8 * M, "raw").path)).create(64 * M)
    options = {"path": base, "base": base, "format": "qcow2", "lvm_reduce": True, "check_mode": True}
    volume = lvm.LogicalVolume("vg", "vg/base", 8 * M, M, 0, "linear", 1, False, "scratch", False)

    with mock.patch.object(lvm, "volume_at", return_value=volume):
        unstated = engine("disk_merge", **options)
        freed = [engine("disk_merge", **options, lvm_headroom=room).bytes_freed for room in (0, "2M")]

    assert not unstated.changed
    assert "Set lvm_headroom" in unstated.warnings[0]
    assert freed == [7 * M, 5 * M]


def test_the_table_lines_up_and_keeps_control_characters_off_the_terminal():
    merged = {"disk": "a\n", "status": "merged", "chain_before": ["c", "b", "a"], "chain": ["a"], "estimated": True}
    merged.update(bytes_committed=3 * M // 2, bytes_freed=2 * M, shared=[{"path": "t", "user": "b (vda)"}])
    killed = {"changed": True, "msg": "Killed.", "ansible_loop_var": "entry", "entry": {"name": "磁盘"}}

    assert disk_table([{"disks": [merged], "sandbox": "kvm"}, killed]) == [
        "DISK   LAYERS  MOVED     FREED   RESULT",
        "a\\n    3 -> 1  ~1.5 MiB  ~2 MiB  merged",
        "磁盘   -       -         -       FAILED (unexpected)",
        "total          1.5 MiB   2 MiB",
        "a\\n - the VM must use a from now on",
        "a\\n - t and all below it are shared with b (vda)",
        "磁盘 - Killed.",
        "磁盘 - something was changed before the failure",
        "Images were parsed in the kvm sandbox.",
    ]
