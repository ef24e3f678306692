"""Layers on top of each other, and where two such stacks differ."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

from .._protocol.units import KIB, MIB
from .extents import UNALLOCATED, ZERO, Extent, Layer, split, without_holes

_COMPARED_AT_ONCE = 1 * MIB
_GRAIN = 64 * KIB


class Stack:
    """What is seen through `layers`, newest first. Past the end of a layer there are only zeros.

    Where every layer is unallocated, a `see_through` stack is too. Any other reads as zeros there.
    """

    def __init__(self, layers: Sequence[Layer], *, see_through: bool = False) -> None:
        self.layers = layers
        self.size = layers[0].size if layers else 0
        self._bottom = UNALLOCATED if see_through else ZERO

    def extents(self, start: int, end: int) -> Iterator[Extent]:
        walks = [self._walk(0, start, end)] if start < end else []  # Not recursion: chains can be very deep.
        while walks:
            for extent in walks[-1]:
                if extent.kind is UNALLOCATED and len(walks) <= len(self.layers):
                    walks.append(self._walk(len(walks), extent.start, extent.end))
                    break
                yield extent
            else:
                walks.pop()

    def read(self, start: int, length: int) -> bytes:
        return b"".join(extent.read() for extent in self.extents(start, start + length))

    def _walk(self, depth: int, start: int, end: int) -> Iterator[Extent]:
        if depth == len(self.layers):
            yield Extent(start, end, self._bottom)
            return
        layer = self.layers[depth]
        if start < layer.size:
            yield from layer.extents(start, min(end, layer.size))
        if end > layer.size:
            yield Extent(max(start, layer.size), end, ZERO)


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
    for extent in extents:
        for theirs in view.extents(extent.start, extent.end):
            ours = extent.clip(theirs.start, theirs.end)
            if ours.source is theirs.source and (ours.source is None or ours.offset == theirs.offset):
                continue
            for part in without_holes([ours]):
                for other in without_holes([theirs.clip(part.start, part.end)]):
                    if part.source or other.source:
                        yield from _compare(part.clip(other.start, other.end), other)


def _compare(ours: Extent, theirs: Extent) -> Iterator[Extent]:
    for piece in split([ours], _COMPARED_AT_ONCE):
        left, right = piece.read(), theirs.clip(piece.start, piece.end).read()
        if left != right:
            for grain in split([piece], _GRAIN):
                span = slice(grain.start - piece.start, grain.end - piece.start)
                if left[span] != right[span]:
                    yield grain


def first_difference(one: Stack, other: Stack, start: int, end: int) -> int | None:
    return next((extent.start for extent in differences(one.extents(start, end), other)), None)
