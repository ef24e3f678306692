"""A new image on a block device. The planner takes it for an empty file, as with any other draft.

There is no rename here. So the image's first MiB is held back in memory, while the device starts with a mark that says
that it is unfinished. The last write replaces that one sector.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import NoReturn

from ..._protocol.patches import Copy, Fill, Patch, Sync, Truncate, Write, Zero, end_of
from ..._protocol.sources import UNFINISHED
from ..._protocol.units import MIB, SECTOR
from .. import log
from ..session.executor import Executor
from ..storage.files import File, identity_of
from ..storage.uncached import UncachedFile
from ..task.progress import Progress

_HEAD = MIB
"""It holds the signatures of partition tables, filesystems and volume managers."""
_SHORT_GAP = MIB


class DeviceDraft(File):
    """As a chain, it is one layer. Its own descriptor is that of the head."""

    def __init__(self, device: File) -> None:
        from ..._protocol import libc  # Not at the top: a host without cffi must get as far as saying so.

        self.name, self.real = device.name, device.real
        self.parts, self.is_block = [], False
        self.fd = libc.memfd_create("head")
        self.write_fd = os.dup(self.fd)
        self.identity = identity_of(os.fstat(self.fd))
        self.layers: list[File] = [self]
        self.device = device
        self.head = min(_HEAD, device.length)
        self.image_length = 0
        self.written_to = self.head
        """Past this, the device still holds its old data."""

    @property
    def length(self) -> int:
        return self.image_length

    def follow(self, owner: File, reference: str, role: str) -> NoReturn:
        raise ValueError("a request to open a file out of turn")

    def read_into(self, buffer: memoryview, offset: int) -> None:
        in_head, known = max(self.head - offset, 0), max(self.written_to - offset, 0)
        super().read_into(buffer[:in_head], offset)
        self.device.read_into(buffer[in_head:known], offset + in_head)
        buffer[known:] = bytes(len(buffer[known:]))

    def stored(self, start: int) -> tuple[int, int] | None:
        return (start, self.length) if start < self.length else None


class AsIfPublished(UncachedFile):
    """The device as its storage has it, but with the image's first sector in place of the mark."""

    def __init__(self, draft: DeviceDraft) -> None:
        super().__init__(draft.device)
        self._first_sector = draft.read(0, SECTOR)

    def read_into(self, buffer: memoryview, offset: int) -> None:
        super().read_into(buffer, offset)
        own = self._first_sector[offset : offset + len(buffer)]
        buffer[: len(own)] = own


class DeviceWriter(Executor):
    """Unless the device `is_blank`, whatever the planner leaves out is made zeros."""

    def __init__(self, files: Sequence[File], draft: DeviceDraft, progress: Progress, *, is_blank: bool) -> None:
        super().__init__([*files, draft.device], {draft: draft.head, draft.device: draft.device.length}, progress)
        self._draft, self._own, self._device = draft, files.index(draft), len(files)
        self._is_blank = is_blank

    def begin(self) -> None:
        log.line(f"overwriting {self._draft.real}")
        self._put(self._mark, Sync())
        self._put(Write(self._device, SECTOR, bytes(self._draft.head - SECTOR)), Sync())

    def apply(self, patch: Patch) -> None:
        draft = self._draft
        if isinstance(patch, Sync):
            self._put(patch)
            return
        if patch.device != self._own or (isinstance(patch, Copy) and patch.source in (self._own, self._device)):
            raise ValueError("a patch that no new image needs")
        if end_of(patch) > draft.device.length:
            raise ValueError(f"a write past the end of {draft.name}")
        if isinstance(patch, (Write, Copy, Fill, Truncate)):
            draft.image_length = patch.length if isinstance(patch, Truncate) else max(draft.length, end_of(patch))
        if not isinstance(patch, (Write, Copy, Fill, Zero)):
            return  # A device's space is not ours to manage.
        start, end = patch.offset, end_of(patch)
        if isinstance(patch, Zero):
            end = min(end, draft.written_to)
        if start < min(end, draft.head):
            self._put(_part(patch, self._own, start, min(end, draft.head)))
        if (start := max(start, draft.head)) < end:
            self._clear_to(start)
            self._put(_part(patch, self._device, start, end))
            draft.written_to = max(draft.written_to, end)

    def complete(self, end: int) -> None:
        """The device reads as the image up to `end`, but for its first sector."""
        try:
            self.drain()
            head = self._draft.read(0, self._draft.head)
            self._clear_to(end)
            self._put(Write(self._device, SECTOR, head[SECTOR:]), Sync())
        finally:
            self.stop()

    def publish(self) -> None:
        self._put_last(Write(self._device, 0, self._draft.read(0, SECTOR)))

    def retract(self) -> None:
        self._put_last(self._mark)

    @property
    def _mark(self) -> Write:
        return Write(self._device, 0, UNFINISHED.ljust(SECTOR, b"\0"))

    def _put_last(self, sector: Write) -> None:
        try:
            self._put(sector, Sync())
        finally:
            self.stop()

    def _clear_to(self, end: int) -> None:
        """A short gap is written with its neighbours, which is faster than a call of its own."""
        start = self._draft.written_to
        if start < end and not self._is_blank:
            is_short = end - start <= _SHORT_GAP
            self._put(
                Write(self._device, start, bytes(end - start)) if is_short else Zero(self._device, start, end - start)
            )
        self._draft.written_to = max(start, end)

    def _put(self, *patches: Patch) -> None:
        for patch in patches:
            super().apply(patch)


def _part(patch: Write | Copy | Fill | Zero, device: int, start: int, end: int) -> Patch:
    skipped = start - patch.offset
    if isinstance(patch, Write):
        return Write(device, start, memoryview(patch.data)[skipped : end - patch.offset])
    if isinstance(patch, Copy):
        return Copy(device, start, end - start, patch.source, patch.source_offset + skipped)
    return type(patch)(device, start, end - start)
