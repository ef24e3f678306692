"""Writes that go past the page cache. They cost a quarter of the processor's time, and push no VM's pages out."""

from __future__ import annotations

import contextlib
import errno
import os

from ..._protocol.patches import Write
from ..._protocol.units import KIB, MIB
from ..storage.files import File

ALIGNMENT = 4 * KIB
SHORTEST = MIB
"""Each waits for the disk, so shorter ones are better left to the page cache."""

_EXT4, _XFS = 0xEF53, 0x58465342


class Gathered(Write):
    """A write whose data has the same alignment in memory as in the file."""


class DirectWrites:
    """Only to devices, ext4 and XFS. Elsewhere they may bypass compression, or be slower."""

    def __init__(self) -> None:
        self._fds: dict[File, int | None] = {}

    def write(self, file: File, offset: int, data: memoryview) -> int:
        """All three are aligned. Returns how much it has written, which is nothing if it cannot be done this way."""
        if file not in self._fds:
            self._fds[file] = _open(file)
        fd = self._fds[file]
        if fd is None:
            return 0
        try:
            return os.pwrite(fd, data, offset)
        except OSError as error:
            if error.errno != errno.EINVAL:  # As for a device with larger sectors.
                raise
        self._fds[file] = None
        os.close(fd)
        return 0

    def close(self) -> None:
        while self._fds:
            if (fd := self._fds.popitem()[1]) is not None:
                os.close(fd)


def may_share_extents(source: File, target: File) -> bool:
    """Whether the filesystem may copy between the two without moving data, by reflink or on its server."""
    if source.is_block or target.is_block:
        return False
    kind = _filesystem_of(target)
    return kind != _EXT4 and kind == _filesystem_of(source)


def _open(file: File) -> int | None:
    if file.is_block or _filesystem_of(file) in (_EXT4, _XFS):
        with contextlib.suppress(OSError):
            return os.open(f"/proc/self/fd/{file.write_fd}", os.O_WRONLY | os.O_DIRECT)
    return None


def _filesystem_of(file: File) -> int:
    from ..._protocol.libc import libc  # Not at the top: a host without cffi must get as far as saying so.
    from ..._protocol.native import ffi

    status = ffi.new("long[32]")
    return 0 if libc.fstatfs(file.fd, status) else int(status[0])
