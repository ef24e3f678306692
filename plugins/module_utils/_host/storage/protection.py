"""How an administrator marks a file as not to be changed."""

from __future__ import annotations

import fcntl
import os
import stat
import struct
from pathlib import Path

_READS = 1 << 30 if os.uname().machine.startswith(("ppc", "mips", "sparc", "alpha")) else 1 << 31
_FS_IOC_GETFLAGS = _READS | struct.calcsize("l") << 16 | ord("f") << 8 | 1
_FS_IMMUTABLE_FL, _FS_APPEND_FL = 0x10, 0x20


def is_write_protected(status: os.stat_result) -> bool:
    """It has no write permission bits, or is a read-only device."""
    if not status.st_mode & (stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH):
        return True
    if not stat.S_ISBLK(status.st_mode):
        return False
    flag = Path(f"/sys/dev/block/{os.major(status.st_rdev)}:{os.minor(status.st_rdev)}/ro")
    return flag.exists() and flag.read_text().strip() == "1"


def is_immutable(path: str) -> bool:
    """Whether a file or folder has `chattr +i` or `+a`. Not even root can then rewrite it, or delete it or from it."""
    try:
        if not os.path.isfile(path) and not os.path.isdir(path):
            return False  # A device would take the call for one of its own.
        fd = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        try:
            (flags,) = struct.unpack_from("i", fcntl.ioctl(fd, _FS_IOC_GETFLAGS, bytes(8)))
        finally:
            os.close(fd)
    except OSError:
        return False  # The filesystem has no such flags.
    return bool(flags & (_FS_IMMUTABLE_FL | _FS_APPEND_FL))


def is_mount_point(path: str) -> bool:
    """For a file, as a container is often given one. It cannot be deleted or replaced."""
    return _mount_of(path) != _mount_of(os.path.dirname(path))


def _mount_of(path: str) -> list[str]:
    fd = os.open(path, os.O_PATH)
    try:
        return [line for line in Path(f"/proc/self/fdinfo/{fd}").read_text().splitlines() if line.startswith("mnt_id")]
    finally:
        os.close(fd)
