"""Moving data past the page cache, which belongs to the VMs that are running."""

from __future__ import annotations

import contextlib
import os

from .._protocol.units import MIB
from .files import File

SYNC_FILE_RANGE_WRITE = 2

_WRITE_BACK = 8 * MIB
_DROP = 64 * MIB


class PageCache:
    """All of this is advice to the kernel. An error in writing back shows at the next sync."""

    def __init__(self) -> None:
        from .._protocol.libc import libc  # Not at the top: a host without cffi must get as far as saying so.

        self._libc = libc
        self._written = 0
        self._is_ours: dict[File, bool] = {}

    def wrote(self, fd: int, length: int) -> None:
        """Keep the disk busy, so that the next sync has little to wait for, and drop what has reached it."""
        before, self._written = self._written, self._written + length
        if before // _DROP != self._written // _DROP:
            _drop(fd)
        elif before // _WRITE_BACK != self._written // _WRITE_BACK:
            self._libc.sync_file_range(fd, 0, 0, SYNC_FILE_RANGE_WRITE)

    def done_with(self, file: File, offset: int = 0, length: int = 0) -> None:
        """A range, or by default all of the file. A template that VMs have open is left cached."""
        if file not in self._is_ours:
            self._is_ours[file] = not file.in_use
        if self._is_ours[file]:
            _drop(file.fd, offset, length)


def _drop(fd: int, offset: int = 0, length: int = 0) -> None:
    with contextlib.suppress(OSError):
        os.posix_fadvise(fd, offset, length, os.POSIX_FADV_DONTNEED)
