"""A stand-in for LVM, which needs no device-mapper. It works only for modules that run in the test's own process."""

import os
import subprocess
from pathlib import Path

from ansible_collections.hermetic.disk.plugins.module_utils._fleet import programs
from ansible_collections.hermetic.disk.plugins.module_utils._fleet.lvm import lvm
from support.qemu import Disk, M


class Group:
    """Thin volumes in a pool that zeroes. Each is a loop device with a link in `folder`."""

    def __init__(self, folder, loop_device, monkeypatch):
        self._folder, self._loop_device, self._output = folder, loop_device, programs.output
        self._files, self._tagged = {}, set()
        folder.mkdir(parents=True)
        monkeypatch.setattr(lvm, "volume_at", self._volume_at)
        monkeypatch.setattr(lvm, "names_in", lambda _group: {link.name for link in folder.iterdir()})
        monkeypatch.setattr(lvm, "DEVICES", str(folder.parent))
        monkeypatch.setattr(programs, "output", self._run)

    def volume(self, name, length, format="qcow2"):
        file = self._folder.with_name(f"{name}.extents")
        file.write_bytes(bytes(length))
        device = self._loop_device(file)
        self._files[str(device)] = file
        (self._folder / name).symlink_to(device)
        return Disk(self._folder / name, format)

    def _volume_at(self, path):
        device = os.path.realpath(path)
        if device not in self._files:
            return None
        size, is_tagged = self._files[device].stat().st_size, device in self._tagged
        return lvm.LogicalVolume("vms", device, size, M, 0, "thin", 1, True, "scratch", False, "pool", is_tagged)

    def _run(self, program, *arguments, **options):
        if program != "lvm":
            return self._output(program, *arguments, **options)
        if arguments[0] == "lvcreate":
            name, size = (arguments[arguments.index(option) + 1] for option in ("--name", "--virtualsize"))
            self._tagged.add(os.path.realpath(self.volume(name, int(size.removesuffix("b")))))
            return ""
        if arguments[0] == "lvremove":
            self._tagged.remove(arguments[-1])
            next(link for link in self._folder.iterdir() if os.path.realpath(link) == arguments[-1]).unlink()
            return ""
        command, *_, size, _, device = arguments
        old, new = self._files[device].stat().st_size, int(size.removesuffix("b"))
        assert command == ("lvextend" if new > old else "lvreduce")
        os.truncate(self._files[device], new)
        subprocess.run(["losetup", "--set-capacity", device], check=True)
        return ""


def length_of(volume):
    with Path(volume).open("rb") as device:
        return device.seek(0, os.SEEK_END)
