"""Moving data past the page cache, which belongs to the VMs that are running."""

from __future__ import annotations

import contextlib
import os
import resource
from collections.abc import Sequence

from ..._protocol.patches import Copy
from ..._protocol.units import MIB
from ..storage.files import File

SYNC_FILE_RANGE_WRITE = 2

_WRITE_BACK = 8 * MIB
_DROP = 64 * MIB
_READ_AHEAD = 16 * MIB
_SHORT = 2 * MIB


def start_writeback(fd: int) -> None:
    """It does not wait, and promises nothing."""
    from ..._protocol.libc import libc  # Not at the top: a host without cffi must get as far as saying so.

    libc.sync_file_range(fd, 0, 0, SYNC_FILE_RANGE_WRITE)


class PageCache:
    """All of this is advice to the kernel. An error in writing back shows at the next sync."""

    def __init__(self, files: Sequence[File]) -> None:
        self._files = files
        self._written = 0
        self._places: dict[File, int] = {}
        self._fetched = _fetched()
        self._at_last_batch = self._fetched, 0

    def expect(self, copies: Sequence[Copy]) -> None:
        """Have scattered sources read all at once and in file order, if the last batch had to wait for the disk.

        That is never so for sources that are cached, or that the filesystem shares by reflink.
        """
        (fetched, written), self._at_last_batch = self._at_last_batch, (_fetched(), self._written)
        if 4 * (_fetched() - fetched) <= self._written - written:
            return
        if _fetched() - self._fetched >= _DROP - _READ_AHEAD:
            self._drop_used()  # Now, and not in the midst of the batch.
        short = [copy for copy in copies if 0 < copy.length <= _SHORT and copy.source < len(self._files)]
        for copy in sorted(short, key=lambda copy: (copy.source, copy.source_offset)):
            source = self._files[copy.source]
            _advise(source.fd, source.position_of(copy.source_offset), copy.length, os.POSIX_FADV_WILLNEED)

    def reading(self, file: File, offset: int) -> None:
        """What lies around here has been read ahead, and is yet to be used."""
        self._places[file] = file.position_of(offset)

    def wrote(self, fd: int, length: int) -> None:
        """Keep the disk busy, so that the next sync has little to wait for, and drop what has reached it.

        Sources that were cached already displace nothing, so they are dropped only as more comes in from the disk.
        """
        before, self._written = self._written, self._written + length
        if before // _WRITE_BACK == self._written // _WRITE_BACK:
            return
        start_writeback(fd)
        if _fetched() - self._fetched >= _DROP:
            self._drop_used()
        elif before // _DROP != self._written // _DROP:
            _drop(fd)

    def drop_all(self) -> None:
        self._places.clear()
        self._drop_used()

    def _drop_used(self) -> None:
        """A template that VMs have open is left cached."""
        self._fetched = _fetched()
        for file in list(self._files):
            if file.in_use:
                continue
            place = self._places.get(file)
            if place is None:
                _drop(file.fd)
                continue
            if place > _DROP:
                _advise(file.fd, 0, place - _DROP, os.POSIX_FADV_DONTNEED)
            _advise(file.fd, place + _DROP, 0, os.POSIX_FADV_DONTNEED)


def _fetched() -> int:
    """The bytes that this process has had read from storage."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_inblock * 512


def _drop(fd: int) -> None:
    _advise(fd, 0, 0, os.POSIX_FADV_DONTNEED)


def _advise(fd: int, offset: int, length: int, advice: int) -> None:
    with contextlib.suppress(OSError, OverflowError):
        os.posix_fadvise(fd, offset, length, advice)
