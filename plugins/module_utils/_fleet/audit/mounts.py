"""The filesystems of this host, and telling a file apart from those of other hosts."""

from __future__ import annotations

import contextlib
import os
import re
import stat
from pathlib import Path
from typing import NamedTuple

from ..lvm.lvm import device_attribute

_LOCAL = ("ext2", "ext3", "ext4", "xfs", "btrfs", "zfs", "f2fs", "bcachefs", "tmpfs", "overlay")
_WITH_COMMON_INODES = ("nfs", "nfs4", "ceph", "gfs2", "ocfs2", "fuse.glusterfs", "fuse.ceph-fuse", "lustre")
_ESCAPE = re.compile(r"\\([0-7]{3})")


class Mount(NamedTuple):
    path: str
    kind: str
    source: str


class FileId(NamedTuple):
    """As much as is sure of a file, wherever a host has it mounted.

    name    its own, without a folder. For a device, the id that all hosts see.
    inode   None unless all hosts see the same number
    origin  the running kernel and its device, if the filesystem is a local one
    """

    name: str
    inode: int | None
    origin: str | None


class Mounts:
    def __init__(self) -> None:
        self._boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        self._by_path: dict[str, Mount] = {}
        for line in Path("/proc/self/mountinfo").read_text(errors="surrogateescape").split("\n")[:-1]:
            own, _, rest = line.partition(" - ")
            path, (kind, source) = _unescaped(own.split(" ")[4]), rest.split(" ")[:2]
            self._by_path[path] = Mount(path, kind, _unescaped(source))

    def of(self, real: str) -> Mount:
        """For a path without links."""
        while real not in self._by_path and real != "/":
            real = os.path.dirname(real)
        return self._by_path.get(real, Mount("/", "", ""))

    def id_of(self, path: str) -> FileId:
        real = os.path.realpath(path)
        try:
            status = os.stat(real)
        except OSError:
            return FileId(os.path.basename(real), None, None)
        if stat.S_ISBLK(status.st_mode):
            ids = (device_attribute(real, name) for name in ("dm/uuid", "wwid", "device/wwid"))
            return FileId(next(filter(None, ids), real), None, None)
        kind = self.of(real).kind
        inode = status.st_ino if kind in (*_LOCAL, *_WITH_COMMON_INODES) else None
        return FileId(os.path.basename(real), inode, f"{self._boot}/{status.st_dev}" if kind in _LOCAL else None)

    def is_the_hosts(self, status: os.stat_result) -> bool:
        """Whether a block device is mounted, is swap space, or has another device on top of it."""
        sources = [mount.source for mount in self._by_path.values()]
        with contextlib.suppress(OSError):
            sources += [line.split()[0] for line in Path("/proc/swaps").read_text().splitlines()[1:]]
        for source in sources:
            with contextlib.suppress(OSError):
                if source.startswith("/") and os.stat(source).st_rdev == status.st_rdev:
                    return True
        holders = Path(f"/sys/dev/block/{os.major(status.st_rdev)}:{os.minor(status.st_rdev)}/holders")
        return holders.is_dir() and any(holders.iterdir())


def behind_loop_devices() -> list[str]:
    files = []
    for attribute in Path("/sys/block").glob("loop*/loop/backing_file"):
        with contextlib.suppress(OSError):
            files.append(attribute.read_text(errors="surrogateescape").removesuffix("\n"))
    return files


def _unescaped(text: str) -> str:
    return _ESCAPE.sub(lambda match: chr(int(match[1], 8)), text)
