"""Leaving out data that is nothing but zeros."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from .._protocol.units import div_up
from . import bulk
from .device import Device, Host
from .extents import DATA, Extent, aligned, split, without_holes
from .runs import equal_runs


def without_zeros(host: Host, extents: Iterable[Extent], grain: int) -> Iterator[Extent]:
    """The data among `extents`, less each part of a `grain` that is all zeros."""
    grain = min(grain, bulk.JOB)
    data = (extent for extent in without_holes(extents) if extent.kind is DATA)
    for batch, flags in bulk.scanned(host, aligned(split(data, bulk.JOB), grain), grain):
        yield from _joined(_flagged(batch, flags, grain) if 1 in flags else batch)


def _flagged(pieces: Iterable[Extent], flags: bytes, grain: int) -> Iterator[Extent]:
    """`flags` has a byte for each grain of each piece, which is 1 for zeros."""
    used = 0
    for piece in pieces:
        position, own = piece.start, flags[used : used + div_up(piece.length, grain)]
        used += len(own)
        if 1 not in own:
            yield piece
            continue
        for grains, is_zero in equal_runs(bytearray(own)):
            if not is_zero:
                yield piece.clip(position, position + grains * grain)
            position += grains * grain


def _joined(extents: Iterable[Extent]) -> Iterator[Extent]:
    last = None
    for extent in extents:
        is_same_file = last is not None and last.source is extent.source and isinstance(extent.source, Device)
        if last and is_same_file and (last.end, last.offset + last.length) == (extent.start, extent.offset):
            last = last._replace(end=extent.end)
            continue
        if last:
            yield last
        last = extent
    if last:
        yield last
