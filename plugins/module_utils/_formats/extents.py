"""The vocabulary in which formats say what is where."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from enum import Enum
from typing import NamedTuple, Protocol

from .._protocol.patches import Copy, Patch, Unpack, Write, Zero
from .._protocol.units import MIB, round_up
from .device import Device
from .packed import Compressed


class Source(Protocol):
    """Where data is: a device, or something that has to be decoded first."""

    def read(self, offset: int, length: int) -> bytes: ...


class Kind(Enum):
    DATA = "data"
    ZERO = "zero"
    """Reads as zeros, and hides the layers below."""
    UNALLOCATED = "unallocated"
    """Reads as the layers below do."""


DATA, ZERO, UNALLOCATED = Kind.DATA, Kind.ZERO, Kind.UNALLOCATED


class Extent(NamedTuple):
    """A range of the virtual disk. Data starts at `offset` in `source`; the other kinds have no source."""

    start: int
    end: int
    kind: Kind
    source: Source | None = None
    offset: int = 0

    @property
    def length(self) -> int:
        return self.end - self.start

    def clip(self, start: int, end: int) -> Extent:
        """The part within a range that it overlaps."""
        if start <= self.start and self.end <= end:
            return self
        start = max(start, self.start)
        return Extent(start, min(end, self.end), self.kind, self.source, self.offset + start - self.start)

    def read(self) -> bytes:
        return self.source.read(self.offset, self.length) if self.source else bytes(self.length)


class Layer(Protocol):
    @property
    def size(self) -> int: ...

    def extents(self, start: int, end: int) -> Iterator[Extent]:
        """Extents that cover a range within `size`: in order, with no gaps, and none empty."""
        ...


def split(extents: Iterable[Extent], unit: int) -> Iterator[Extent]:
    """Cut extents so that none crosses a multiple of `unit`."""
    for extent in extents:
        first = extent.start - extent.start % unit
        if extent.end <= first + unit:
            yield extent
        else:
            for start in range(first, extent.end, unit):
                yield extent.clip(start, start + unit)


def aligned(pieces: Iterable[Extent], grain: int) -> Iterator[Extent]:
    """Cut so that each starts a grain, or ends within the one that it starts in."""
    for piece in pieces:
        if piece.start % grain and (edge := round_up(piece.start, grain)) < piece.end:
            yield from (piece.clip(piece.start, edge), piece.clip(edge, piece.end))
        else:
            yield piece


def in_whole_units(extents: Iterable[Extent], unit: int) -> Iterator[list[Extent]]:
    """Each unit that the extents touch, with zero extents in its gaps."""
    for number, pieces in itertools.groupby(split(extents, unit), lambda piece: piece.start // unit):
        position, parts = number * unit, []
        for piece in pieces:
            if position < piece.start:
                parts.append(Extent(position, piece.start, ZERO))
            parts.append(piece)
            position = piece.end
        if position < (number + 1) * unit:
            parts.append(Extent(position, (number + 1) * unit, ZERO))
        yield parts


def within(extents: Iterable[Extent], start: int, end: int) -> Iterator[Extent]:
    return (extent.clip(start, end) for extent in extents if extent.start < end and extent.end > start)


def without_holes(extents: Iterable[Extent]) -> Iterator[Extent]:
    """Turn data that is a hole in its file into zero extents."""
    for extent in extents:
        if not isinstance(extent.source, Device):
            yield extent
            continue
        position, shift = extent.start, extent.start - extent.offset
        for start, end in extent.source.stored(extent.offset, extent.offset + extent.length):
            if position < start + shift:
                yield Extent(position, start + shift, ZERO)
            position = end + shift
            yield extent.clip(start + shift, position)
        if position < extent.end:
            yield Extent(position, extent.end, ZERO)


def store(extent: Extent, target: Device, offset: int) -> Iterator[Patch]:
    """Put an extent's bytes at `offset` in `target`. Only data that must be decoded passes through the sandbox."""
    source, length = extent.source, extent.end - extent.start
    if source is None:
        yield Zero(target.number, offset, length)
    elif isinstance(source, Device):
        yield Copy(target.number, offset, length, source.number, extent.offset)
    elif isinstance(source, Compressed) and source.stream and target.host.delegates(length):
        yield Unpack(target.number, offset, length, extent.offset, *source.stream)
    else:
        for piece in split([extent], 2 * MIB):
            yield Write(target.number, offset + piece.start - extent.start, piece.read())
