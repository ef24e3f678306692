"""Every way in which a planner can ask for a file to be changed.

Patches take effect in order. After a power failure, any sector of any patch since the last `Sync` may be missing.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple, Union

from .pieces import Decoded, Stream


class Write(NamedTuple):
    device: int
    offset: int
    data: bytes | memoryview

    @property
    def length(self) -> int:
        return len(self.data)


class Copy(NamedTuple):
    """Holes in the source, and whatever lies past its end, arrive as a `Zero` would."""

    device: int
    offset: int
    length: int
    source: int
    source_offset: int


class Unpack(NamedTuple):
    """Write a part of what a stream decompresses to. The fields from `source` on are those of a `Stream`.

    Like a read, it may see its source as it was at the last `Sync`.
    """

    device: int
    offset: int
    length: int
    start: int
    source: int
    source_offset: int
    source_length: int
    size: int
    codec: int
    mark: int

    @property
    def stream(self) -> Stream:
        return Stream._make(self[4:])

    @property
    def piece(self) -> Decoded:
        return Decoded(self.stream, self.start, self.length)


class Zero(NamedTuple):
    """Make a range read as zeros, without allocating it or lengthening the file."""

    device: int
    offset: int
    length: int


class Fill(NamedTuple):
    """Write real zeros."""

    device: int
    offset: int
    length: int


class Allocate(NamedTuple):
    """Reserve space for a range, leaving its content alone."""

    device: int
    offset: int
    length: int


class Discard(NamedTuple):
    """Nothing needs this range: give its space back if the filesystem can."""

    device: int
    offset: int
    length: int


class Truncate(NamedTuple):
    """Set a file's length. A block device only has to be that long."""

    device: int
    length: int


class Delete(NamedTuple):
    """Remove a file that is part of an image, durably. An image itself is only ever deleted by the host."""

    device: int


class Sync(NamedTuple):
    """All earlier patches, on all devices, are durable before any later one starts."""


Patch = Union[Write, Copy, Zero, Fill, Allocate, Discard, Truncate, Delete, Sync, Unpack]

_KINDS: tuple[type[Patch], ...] = (Write, Copy, Zero, Fill, Allocate, Discard, Truncate, Delete, Sync, Unpack)


def end_of(patch: Patch) -> int:
    """How far into its device a patch reaches."""
    if isinstance(patch, (Sync, Delete)):
        return 0
    return patch.length if isinstance(patch, Truncate) else patch.offset + patch.length


def encode(patches: Iterable[Patch]) -> tuple[list[list[int]], bytes]:
    """Rows of integers, and the data of all writes end to end."""
    rows, data = [], []
    for patch in patches:
        if isinstance(patch, Write):
            rows.append([_KINDS.index(Write), patch.device, patch.offset, patch.length])
            data.append(patch.data)
        else:
            rows.append([_KINDS.index(type(patch)), *patch])
    return rows, b"".join(data)


def decode(rows: list[list[int]], data: bytes) -> list[Patch]:
    """The reverse of `encode`, for rows of non-negative integers. Raises ValueError for a malformed batch."""
    patches: list[Patch] = []
    used = 0
    for number, *fields in rows:
        if number >= len(_KINDS) or len(fields) != len(_KINDS[number]._fields):
            raise ValueError("an unknown patch")
        kind = _KINDS[number]
        if issubclass(kind, Write):
            device, offset, length = fields
            patches.append(Write(device, offset, data[used : used + length]))
            used += length
        else:
            patches.append(kind._make(fields))
    if used != len(data):
        raise ValueError("writes that do not match their data")
    return patches
