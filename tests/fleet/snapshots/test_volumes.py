"""With loop devices in place of logical volumes. `make test-lvm` has the real ones."""

import tempfile
from pathlib import Path

import pytest
from fleet.hypervisor import disk_xml
from fleet.snapshots.machine import LONG, at_each_step
from fleet.test_interruptions import Killed
from fleet.volumes import Group, length_of
from support.qemu import Disk, M


@pytest.fixture
def group(libvirt, loop_device, monkeypatch):
    with tempfile.TemporaryDirectory(dir=libvirt.home) as folder:
        Path(folder).chmod(0o755)
        yield Group(Path(folder, "dev/vms"), loop_device, monkeypatch)
        libvirt.clear()


@pytest.fixture
def kept(tmp_path):
    return {"state_dir": tmp_path / "state"}


def volumes(base):
    return sorted(path.name for path in base.path.parent.iterdir())


@pytest.mark.parametrize(("state", "format"), [("paused", "raw"), *([("off", "qcow2")] if LONG else [])])
def test_overlays_are_volumes_that_go_with_their_snapshots(machine, group, kept, state, format):
    base = group.volume("disk", 4 * M if format == "raw" else 6 * M, format)
    web = machine(bases=[base if format == "raw" else base.create(4 * M)], state=state)

    web.take("a", **kept)
    web.take("b", lvm_headroom="1M", **kept)
    assert (volumes(base), length_of(web.top())) == (["disk", "web-vda.a", "web-vda.b"], 3 * M)
    removed = web.note_removed(web.settled(name="a", state="absent", **kept)).disks[0]["removed"]
    web.revert("b", **kept)
    assert (removed, volumes(base)) == ([str(base.path.with_name("web-vda.a"))], ["disk", "web-vda.b-2"])
    web.write()
    web.assert_sound()
    web.delete("b", **kept)

    assert volumes(base) == ["disk"]
    web.assert_sound()


def test_a_volume_that_someone_else_made_is_only_reported(machine, group, kept):
    base, theirs = group.volume("disk", 4 * M, "raw"), group.volume("theirs", 6 * M)
    web = machine(bases=[base])
    theirs.create(backing_file=base, backing_fmt="raw")
    disk = f"<disk name='vda' type='block'><source dev='{theirs}'/></disk>"
    xml = f"<domainsnapshot><name>a</name><disks>{disk}</disks></domainsnapshot>"
    web.libvirt.virsh("snapshot-create", "web", "/dev/stdin", "--disk-only", "--reuse-external", stdin=xml)
    web.write()

    result = web.delete("a", **kept)

    assert (result.disks[0]["obsolete"], volumes(base)) == ([str(theirs)], ["disk", "theirs"])
    web.assert_sound()


def interrupt(web, step, **options):
    """By an exception, since the stand-in for LVM lives in the test's process."""

    def stop(name):
        if name == step:
            raise Killed

    with at_each_step(stop), pytest.raises(Killed):
        web.task(**options)


def test_no_volume_is_left_by_a_kill(machine, group, kept):
    base = group.volume("disk", 4 * M, "raw")
    web = machine(bases=[base])

    interrupt(web, "define", name="never", **kept)
    web.take("a", **kept)
    assert volumes(base) == ["disk", "web-vda.a"]
    interrupt(web, "lvremove", name="a", state="absent", **kept)
    web.delete("a", **kept)

    assert volumes(base) == ["disk"]
    web.assert_sound()


def test_a_device_that_is_no_volume_is_left_out(machine, loop_device, tmp_path):
    (tmp_path / "lun").write_bytes(bytes(M))
    web = machine(devices=[disk_xml(Disk(loop_device(tmp_path / "lun"), "raw"), "vdc")])

    assert "no logical volume" in web.take("a").warnings[0]
