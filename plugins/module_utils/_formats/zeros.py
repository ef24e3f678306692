"""Leaving out data that is nothing but zeros."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from .._protocol.units import MIB, div_up, round_up
from .._protocol.wire import zero_flags
from .device import Device
from .extents import DATA, Extent, split, without_holes
from .runs import equal_runs

_PIECE = 2 * MIB
_BATCH = 8 * MIB
_MOST_RANGES = 1024


class Held(NamedTuple):
    """Data that has been decoded already."""

    data: bytes

    def read(self, offset: int, length: int) -> bytes:
        return self.data[offset : offset + length]


def without_zeros(extents: Iterable[Extent], grain: int) -> Iterator[Extent]:
    """The data among `extents`, less each part of a `grain` that is all zeros. The host looks through plain data."""
    grain = min(grain, _PIECE)
    data = (extent for extent in without_holes(extents) if extent.kind is DATA)
    for source, pieces in itertools.groupby(_aligned(split(data, _PIECE), grain), lambda piece: piece.source):
        if isinstance(source, Device):
            for batch in _batches(pieces):
                flags = source.scan([(piece.offset, piece.length) for piece in batch], grain)
                yield from _joined(_flagged(batch, flags, grain))
        else:
            for piece in pieces:
                held = Held(piece.read())
                yield from _flagged([piece._replace(source=held, offset=0)], zero_flags(held.data, grain), grain)


def _aligned(pieces: Iterable[Extent], grain: int) -> Iterator[Extent]:
    """Each starts a grain, or ends within the one that it starts in."""
    for piece in pieces:
        edge = round_up(piece.start, grain)
        if piece.start < edge < piece.end:
            yield from (piece.clip(piece.start, edge), piece.clip(edge, piece.end))
        else:
            yield piece


def _batches(pieces: Iterable[Extent]) -> Iterator[list[Extent]]:
    batch, weight = [], 0
    for piece in pieces:
        batch.append(piece)
        weight += piece.length
        if weight >= _BATCH or len(batch) >= _MOST_RANGES:
            yield batch
            batch, weight = [], 0
    if batch:
        yield batch


def _flagged(pieces: Iterable[Extent], flags: bytes, grain: int) -> Iterator[Extent]:
    """`flags` has a byte for each grain of each piece, which is 1 for zeros."""
    used = 0
    for piece in pieces:
        position, count = piece.start, div_up(piece.length, grain)
        for grains, is_zero in equal_runs(bytearray(flags[used : used + count])):
            if not is_zero:
                yield piece.clip(position, position + grains * grain)
            position += grains * grain
        used += count


def _joined(extents: Iterable[Extent]) -> Iterator[Extent]:
    """For extents of one source."""
    last = None
    for extent in extents:
        if last and (last.end, last.offset + last.length) == (extent.start, extent.offset):
            last = last._replace(end=extent.end)
            continue
        if last:
            yield last
        last = extent
    if last:
        yield last
