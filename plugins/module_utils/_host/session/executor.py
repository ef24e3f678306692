"""The one place where images are written."""

from __future__ import annotations

import errno
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

from ..._protocol.patches import (
    Allocate,
    Copy,
    Delete,
    Discard,
    Fill,
    Patch,
    Sync,
    Truncate,
    Write,
    Zero,
    end_of,
)
from ..._protocol.pieces import Decoded, Piece, Zeros
from ..._protocol.units import MIB, round_down
from ..storage.files import File, os_errors_as
from ..storage.holes import FALLOC_FL_KEEP_SIZE, FALLOC_FL_PUNCH_HOLE, FALLOC_FL_ZERO_RANGE
from ..task.progress import Progress
from . import direct
from .direct import Gathered
from .page_cache import PageCache

if TYPE_CHECKING:
    from .write_behind import WriteBehind

_REFUSALS = (errno.EXDEV, errno.EINVAL, errno.EOPNOTSUPP, errno.ENOSYS, errno.EPERM, errno.ENODEV)
"""How a filesystem, a device or a container says that it does not do a call."""
_WRITTEN_AT_ONCE = 16 * MIB
"""So much takes less time to write than a thread and its buffers take to set up."""


class Executor:
    """Applies patches to `files`, by device number. Only those in `allowances` are writable, up to that offset.

    It `keeps_cached` what is about to be read again and thrown away.
    """

    def __init__(
        self, files: Sequence[File], allowances: Mapping[File, int], progress: Progress, *, keeps_cached: bool = False
    ) -> None:
        from ..._protocol import libc  # Not at the top: a host without cffi must get as far as saying so.

        self._c = libc
        self._files = files
        self._allowances = allowances
        self._progress = progress
        self._unsynced: set[File] = set()
        self._cache = PageCache(files)
        self._known_data: dict[File, tuple[int, int]] = {}
        self._behind: WriteBehind | None = None
        self._direct = direct.DirectWrites()
        self._may_share: dict[tuple[File, File], bool] = {}
        self._moved = 0
        self._keeps_cached = keeps_cached
        self.has_written = False

    def expect(self, batch: Sequence[Patch]) -> None:
        """These are about to be applied."""
        self._cache.expect([patch for patch in batch if isinstance(patch, Copy)])

    def note_reading(self, pieces: Sequence[Piece]) -> None:
        """These are being read ahead."""
        for piece in pieces[:1]:
            place = piece.stream if isinstance(piece, Decoded) else piece
            if not isinstance(place, Zeros):
                self._cache.reading(self._files[place.source], place.offset)

    def apply(self, patch: Patch) -> None:
        """Raises ValueError for a patch that oversteps what was granted."""
        if isinstance(patch, Sync):
            self.sync()
            return
        file = self._files[patch.device] if patch.device < len(self._files) else None
        if file is None or file.write_fd is None or file not in self._allowances:
            raise ValueError("a write to a read-only file")
        if end_of(patch) > self._allowances[file]:
            raise ValueError(f"a write past the allowance of {file.name}")
        if isinstance(patch, Copy) and (patch.source >= len(self._files) or patch.source_offset + patch.length >> 63):
            raise ValueError("a copy from nowhere")
        if isinstance(patch, Delete) and not any(file in layer.parts for layer in self._files):
            raise ValueError("the deletion of a file that is not a part of the image")
        self._unsynced.add(file)
        wants_thread = self._moved >= _WRITTEN_AT_ONCE and not self._progress.is_limited and not self._keeps_cached
        if wants_thread and not self._behind:
            from .write_behind import WriteBehind  # Not at the top: a small task starts faster without it.

            self._behind = WriteBehind(self._perform)
        if self._behind:
            self._hand_over(self._behind, patch, file)
        else:
            self._moved += patch.length if isinstance(patch, (Write, Copy)) else 0
            self._perform(patch)

    def drain(self) -> None:
        """Wait until all patches are applied, and raise the error of one that has failed."""
        if self._behind:
            self._behind.drain()

    def stop(self) -> None:
        """Give up the patches that are not applied yet, as a crash would."""
        behind, self._behind = self._behind, None
        if behind:
            behind.close()
        self._direct.close()

    def sync(self) -> None:
        self.drain()
        while self._unsynced:
            self._unsynced.pop().sync()

    def drop_cache(self) -> None:
        """Only what is synced can be dropped."""
        self._cache.drop_all()

    def _hand_over(self, behind: WriteBehind, patch: Patch, file: File) -> None:
        """Data is put into the thread's buffers now. All else is left to it."""
        done = 0
        if isinstance(patch, Write):
            data = memoryview(patch.data)
            while done < len(data):
                room = behind.room(patch.device, patch.offset + done, len(data) - done)
                room[:] = data[done : done + len(room)]
                done += len(room)
        elif isinstance(patch, Copy) and self._can_read_early(patch, file):
            while done < patch.length:
                room = behind.room(patch.device, patch.offset + done, patch.length - done)
                self._files[patch.source].read_into(room, patch.source_offset + done)
                done += len(room)
        else:
            behind.put(patch)

    def _can_read_early(self, patch: Copy, file: File) -> bool:
        """Not if an earlier patch may change its source, nor if that would cost a hole or a reflink."""
        source, end = self._files[patch.source], patch.source_offset + patch.length
        if (source, file) not in self._may_share:
            self._may_share[source, file] = direct.may_share_extents(source, file)
        if source in self._unsynced or self._may_share[source, file]:
            return False
        return next(self._stored(source, patch.source_offset, end), None) == (patch.source_offset, end)

    def _perform(self, patch: Patch) -> None:
        if isinstance(patch, Sync):
            return
        file = self._files[patch.device]
        self.has_written |= not isinstance(patch, Truncate)  # Only a truncation fails without leaving a trace.
        with os_errors_as(f"{file.name} cannot be written"):
            self._apply(patch, file, -1 if file.write_fd is None else file.write_fd)
        self.has_written = True

    def _apply(self, patch: Patch, file: File, fd: int) -> None:
        if isinstance(patch, Gathered) and patch.length >= direct.SHORTEST:
            self._write_directly(file, fd, patch.offset, memoryview(patch.data))
        elif isinstance(patch, Write):
            for at in range(0, patch.length, step := self._progress.step):
                self._write(fd, patch.offset + at, patch.data[at : at + step])
        elif isinstance(patch, Copy):
            self._copy(patch, file, fd)
        elif isinstance(patch, Zero):
            self._zero(file, fd, patch.offset, patch.offset + patch.length)
        elif isinstance(patch, Fill):
            self._fill(fd, patch.offset, patch.offset + patch.length)
        elif file.is_block:
            return  # Its length was checked beforehand, and its space is not ours to manage.
        elif isinstance(patch, Delete):
            file.delete()
        elif isinstance(patch, Allocate):
            if not self._fallocate(fd, 0, patch.offset, patch.length):
                os.posix_fallocate(fd, patch.offset, patch.length)
        elif isinstance(patch, Discard):
            self._fallocate(fd, FALLOC_FL_PUNCH_HOLE, patch.offset, patch.length)
        elif isinstance(patch, Truncate):
            self._known_data.pop(file, None)
            os.ftruncate(fd, patch.length)

    def _copy(self, patch: Copy, file: File, fd: int) -> None:
        source, shift = self._files[patch.source], patch.offset - patch.source_offset
        position, end = patch.offset, patch.offset + patch.length
        for low, high in self._stored(source, patch.source_offset, end - shift):
            if position < low + shift:
                self._copy_hole(file, fd, position, low + shift)
            while low < high:
                low += self._copy_some(source, low, fd, low + shift, min(high - low, self._progress.step))
            position = high + shift
        if position < end:
            self._copy_hole(file, fd, position, end)
            if file.length < end:
                os.ftruncate(fd, end)

    def _copy_hole(self, file: File, fd: int, start: int, end: int) -> None:
        self._zero(file, fd, start, end)
        self._progress.advance(end - start, is_free=True)

    def _copy_some(self, source: File, source_offset: int, fd: int, offset: int, length: int) -> int:
        """The kernel may copy less than it was asked to, or nothing."""
        try:
            if copied := self._c.copy_file_range(source.fd, fd, length, source.position_of(source_offset), offset):
                self._wrote(fd, copied)
                return copied
        except OSError as error:
            if error.errno not in _REFUSALS:
                raise
        self._write(fd, offset, source.read(source_offset, length))
        return length

    def _zero(self, file: File, fd: int, start: int, end: int) -> None:
        """Holes stay holes, and allocated space stays allocated if the filesystem can do that."""
        for low, high in self._stored(file, start, end):
            if not any(
                self._fallocate(fd, mode, low, high - low) for mode in (FALLOC_FL_ZERO_RANGE, FALLOC_FL_PUNCH_HOLE)
            ):
                self._fill(fd, low, high)

    def _fill(self, fd: int, start: int, end: int) -> None:
        zeros = bytes(min(end - start, self._progress.step))
        for offset in range(start, end, self._progress.step):
            self._write(fd, offset, zeros[: end - offset])

    def _write_directly(self, file: File, fd: int, offset: int, data: memoryview) -> None:
        """Its ragged ends go through the page cache. In order, since a file's length may say what it holds."""
        head = -offset % direct.ALIGNMENT
        if head:
            self._write(fd, offset, data[:head])
        written = self._direct.write(
            file, offset + head, data[head : head + round_down(len(data) - head, direct.ALIGNMENT)]
        )
        self._wrote(fd, written)
        if head + written < len(data):
            self._write(fd, offset + head + written, data[head + written :])

    def _write(self, fd: int, offset: int, data: bytes | memoryview) -> None:
        rest = memoryview(data)
        while rest:
            rest = rest[os.pwrite(fd, rest, offset + len(data) - len(rest)) :]
        self._wrote(fd, len(data))

    def _wrote(self, fd: int, written: int) -> None:
        if not self._keeps_cached:
            self._cache.wrote(fd, written)
        self._progress.advance(written)

    def _fallocate(self, fd: int, mode: int, offset: int, length: int) -> bool:
        """False if this kind of call is not to be had here."""
        try:
            self._c.checked(self._c.libc.fallocate64(fd, mode | FALLOC_FL_KEEP_SIZE, offset, length))
        except OSError as error:
            if error.errno not in _REFUSALS:
                raise
            return False
        return True

    def _stored(self, file: File, start: int, end: int) -> Iterator[tuple[int, int]]:
        """The parts of a range that are not holes.

        Finding the end of a long run of data is slow, so the last one is remembered.
        That can only mistake a hole for data, which does no harm.
        """
        while start < end:
            found: tuple[int, int] | None = self._known_data.get(file, (0, 0))
            if found and not found[0] <= start < found[1]:
                found = file.stored(start)
            if not found or found[0] >= end:
                return
            self._known_data[file] = found
            yield max(start, found[0]), min(end, found[1])
            start = found[1]
