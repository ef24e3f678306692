"""Layers on top of each other, and where two such stacks differ."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence

from .._protocol.units import KIB, SECTOR, round_down
from .._protocol.wire import same_flags
from . import bulk
from .device import Device, Host
from .extents import UNALLOCATED, ZERO, Extent, Layer, aligned, split, without_holes
from .packed import Compressed

_GRAIN = 64 * KIB
_SKIPS = 32
"""Past so many hidden extents, starting afresh is cheaper than stepping on."""


class Stack:
    """What is seen through `layers`, newest first. Past the end of a layer there are only zeros.

    Where every layer is unallocated, a `see_through` stack is too. Any other reads as zeros there.
    """

    def __init__(self, layers: Sequence[Layer], *, see_through: bool = False) -> None:
        self.layers = layers
        self.size = layers[0].size if layers else 0
        self._bottom = UNALLOCATED if see_through else ZERO

    def extents(self, start: int, end: int) -> Iterator[Extent]:
        """Each layer that is reached is walked once, from left to right."""
        if len(self.layers) == 1 and self._bottom is UNALLOCATED and start < end <= self.layers[0].size:
            return self.layers[0].extents(start, end)
        return self._composed(start, end)

    def _composed(self, start: int, end: int) -> Iterator[Extent]:
        cursors: list[_Cursor] = []
        while start < end:
            stop, found = end, None
            for depth, layer in enumerate(self.layers):
                if depth == len(cursors):
                    cursors.append(_Cursor(layer, start, end))
                extent = cursors[depth].at(start)
                if extent.end < stop:
                    stop = extent.end
                if extent.kind is not UNALLOCATED:
                    found = extent.clip(start, stop)
                    break
            yield found or Extent(start, stop, self._bottom)
            start = stop

    def read(self, start: int, length: int) -> bytes:
        return b"".join(extent.read() for extent in self.extents(start, start + length))


class _Cursor:
    """A place among a layer's extents, which only moves forward."""

    _current: Extent
    _rest: Iterator[Extent]

    def __init__(self, layer: Layer, start: int, end: int) -> None:
        self._layer = layer
        self._end = end
        self._seek(start)

    def at(self, position: int) -> Extent:
        skipped = 0
        while self._current.end <= position:
            skipped += 1
            if skipped > _SKIPS or position >= self._layer.size:
                self._seek(position)
            else:
                self._current = next(self._rest)
        return self._current

    def _seek(self, position: int) -> None:
        if position >= self._layer.size:
            self._current = Extent(position, self._end, ZERO)
        else:
            self._rest = self._layer.extents(position, min(self._end, self._layer.size))
            self._current = next(self._rest)


NOTHING = Stack([])


class Resized:
    """A layer with another size. To be made larger, it must answer for ranges past its own end."""

    def __init__(self, layer: Layer, size: int) -> None:
        self.size = size
        self._layer = layer

    def extents(self, start: int, end: int) -> Iterator[Extent]:
        return self._layer.extents(start, end)


def differences(extents: Iterable[Extent], view: Stack) -> Iterator[Extent]:
    """The parts of `extents` whose bytes `view` does not hold, to a precision of 64 KiB."""
    for piece, flags in compared_with(extents, view, _GRAIN):
        if 0 in flags:
            yield from (grain for grain, is_same in zip(split([piece], _GRAIN), flags) if not is_same)


def compared_with(extents: Iterable[Extent], view: Stack, grain: int) -> Iterator[tuple[Extent, bytes]]:
    """The pieces of `extents` that may differ, with a byte for each `grain` of them: 1 if `view` is the same there."""
    pairs = _to_compare(extents, view, grain)
    for first in pairs:
        yield from bulk.compared(_host_of(first), itertools.chain([first], pairs), grain)


def _to_compare(extents: Iterable[Extent], view: Stack, grain: int) -> Iterator[tuple[Extent, Extent]]:
    """Pairs of which one has data. Each starts a grain, or ends within the one that it starts in."""
    for extent in extents:
        for theirs in view.extents(extent.start, extent.end):
            ours = extent.clip(theirs.start, theirs.end)
            if ours.source is theirs.source and (ours.source is None or ours.offset == theirs.offset):
                continue
            for part in without_holes([ours]):
                for other in without_holes([theirs.clip(part.start, part.end)]):
                    if part.source or other.source:
                        for piece in aligned(split([part.clip(other.start, other.end)], bulk.JOB), grain):
                            yield piece, other.clip(piece.start, piece.end)


def _host_of(pair: tuple[Extent, Extent]) -> Host | None:
    """None if neither lies in a file."""
    for extent in pair:
        if isinstance(extent.source, Device):
            return extent.source.host
        if isinstance(extent.source, Compressed):
            return extent.source.device.host
    return None


def first_difference(one: Stack, other: Stack, start: int, end: int) -> int | None:
    return next((extent.start for extent in differences(one.extents(start, end), other)), None)


def first_differing_sector(extents: Iterable[Extent], view: Stack) -> int | None:
    """As `first_difference`, but to the sector."""
    piece = next(differences(extents, view), None)
    if piece is None:
        return None
    start = round_down(piece.start, SECTOR)
    ours = bytes(piece.start - start) + piece.read()
    theirs = bytes(piece.start - start) + view.read(piece.start, piece.length)
    # Failing storage may give other bytes at a second reading. The piece has differed all the same.
    return start + SECTOR * max(same_flags(ours, SECTOR, 0, memoryview(theirs)).find(0), 0)
