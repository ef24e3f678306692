"""The flags of a file that chattr sets. That for no copy-on-write can be changed only while the file is empty."""

from __future__ import annotations

import contextlib
import fcntl
import os
import struct

IMMUTABLE, APPEND_ONLY, NOCOW = 0x10, 0x20, 0x0080_0000
_BY_LETTER = {"s": 0x1, "u": 0x2, "c": 0x4, "S": 0x8, "d": 0x40, "A": 0x80, "m": 0x400, "j": 0x4000, "t": 0x8000}
_COPIED = (*_BY_LETTER.values(), NOCOW)
"""Not immutable or append-only, with which a new file could be neither written nor renamed."""

_READ, _WRITE = (1 << 30, 1 << 31) if os.uname().machine.startswith(("ppc", "mips", "sparc")) else (1 << 31, 1 << 30)
_FS_IOC_GETFLAGS = _READ | struct.calcsize("l") << 16 | ord("f") << 8 | 1
_FS_IOC_SETFLAGS = _WRITE | struct.calcsize("l") << 16 | ord("f") << 8 | 2
_WITH_NOCOW = ("btrfs", "bcachefs")


def read(fd: int) -> int:
    """None are set on a filesystem that has none."""
    try:
        return int(struct.unpack_from("I", fcntl.ioctl(fd, _FS_IOC_GETFLAGS, bytes(8)))[0])
    except OSError:
        return 0


def set_nocow(fd: int) -> None:
    """It rules out the compression that a folder may have passed on."""
    _write(fd, read(fd) & ~_BY_LETTER["c"])
    _write(fd, read(fd) & ~_BY_LETTER["m"] | NOCOW)


def copy(source: int, target: int, *, exactly: bool) -> None:
    """As far as this user and the filesystem allow. Unless `exactly`, the target keeps those of its folder."""
    wanted, present = read(source), read(target)
    for flag in _COPIED:
        if exactly and present & flag and not wanted & flag:
            with contextlib.suppress(OSError):
                _write(target, read(target) & ~flag)
    for flag in _COPIED:
        if wanted & flag and not present & flag:
            with contextlib.suppress(OSError):
                _write(target, read(target) | flag)


def mount_of(path: str) -> str:
    """The kernel's id of the mount that a file or folder lies in."""
    fd = os.open(path, os.O_PATH)
    try:
        with open(f"/proc/self/fdinfo/{fd}", encoding="ascii") as lines:
            return next(line.split()[1] for line in lines if line.startswith("mnt_id:"))
    finally:
        os.close(fd)


def has_nocow(folder: str) -> bool:
    """Whether the filesystem of a folder knows the flag."""
    mount = mount_of(folder)
    with open("/proc/self/mountinfo", encoding="ascii", errors="replace") as lines:
        kinds = [line.partition(" - ")[2].split()[0] for line in lines if line.startswith(mount + " ")]
    return not kinds or kinds[0] in _WITH_NOCOW  # A chroot hides the mount that it lies in, so there it is tried.


def _write(fd: int, flags: int) -> None:
    fcntl.ioctl(fd, _FS_IOC_SETFLAGS, struct.pack("II", flags, 0))
