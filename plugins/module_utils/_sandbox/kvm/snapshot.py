"""A consistent copy of this process's memory, for the guest to continue from."""

from __future__ import annotations

import errno
import os
from typing import NamedTuple

from ..._protocol.libc import checked, libc
from ..._protocol.native import ffi
from ..._protocol.units import MIB

IOV_MAX = 1024
_ATTEMPTS = 50
_LARGE = 4 * MIB


class Area(NamedTuple):
    """A line of /proc/self/maps."""

    start: int
    end: int
    mode: bytes
    name: bytes

    @property
    def length(self) -> int:
        return self.end - self.start

    @property
    def is_clock(self) -> bool:
        """The vDSO's data. It cannot be copied; zeros in its place make the vDSO use system calls."""
        return self.name.startswith(b"[vvar")


def take(fd: int) -> list[Area]:
    """Write every area but the clock's to `fd`, end to end, and return all areas.

    One C call does the copying, so that the interpreter is at rest in the copy. The allocator may map or drop an
    arena between the listing and that call, so the copy only counts if a second listing agrees.
    """
    vectors = ffi.new("struct iovec[]", IOV_MAX)
    unreadable: set[Area] = set()
    for _attempt in range(_ATTEMPTS):
        areas = _areas(unreadable)
        copied = [area for area in areas if not area.is_clock]
        if len(copied) > IOV_MAX:
            break
        vectors[0 : len(copied)] = [(area.start, area.length) for area in copied]
        os.ftruncate(fd, 0)
        written = checked(libc.pwritev(fd, vectors, len(copied), 0))
        if _areas(unreadable) != areas:
            continue
        for area in copied:
            written -= area.length
            if written < 0:  # Such as a mapping that is longer than its file.
                unreadable.add(area)
                break
        else:
            return areas
    raise OSError(errno.EAGAIN, "the interpreter's memory cannot be copied")


def _areas(unreadable: set[Area]) -> list[Area]:
    areas = []
    with open("/proc/self/maps", "rb") as maps:
        for line in maps.read().splitlines():
            span, mode, _offset, _device, _inode, *name = line.split(maxsplit=5)
            start, end = span.split(b"-")
            areas.append(Area(int(start, 16), int(end, 16), mode, b"".join(name)))
    programs = {area.name for area in areas if b"x" in area.mode}

    def wanted(area: Area) -> bool:
        is_archive = area.name.startswith(b"/") and area.name not in programs and area.length > _LARGE
        return area.mode.startswith(b"r") and area.name != b"[vsyscall]" and not is_archive and area not in unreadable

    return [area for area in areas if wanted(area)]
