"""Which layer each part of a disk comes from, in the terms of `qemu-img map`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .._protocol.content import MapEntry
from .device import Device
from .extents import DATA, UNALLOCATED, Extent, Layer, Source
from .image import Image
from .packed import Compressed
from .stack import Stack


def map_of(chain: Sequence[Image]) -> Iterator[MapEntry]:
    """Neighbours that are alike are joined."""
    last, last_file = None, None
    for entry, file in _entries(chain):
        if last and file is last_file and _continues(last, entry):
            last = last._replace(length=last.length + entry.length)
            continue
        if last:
            yield last
        last, last_file = entry, file
    if last:
        yield last


def _continues(last: MapEntry, entry: MapEntry) -> bool:
    offset = None if last.offset is None else last.offset + last.length
    return entry == last._replace(start=entry.start, length=entry.length, offset=offset)


def _entries(chain: Sequence[Image]) -> Iterator[tuple[MapEntry, Device | None]]:
    view = Stack([_Labelled(image, depth) for depth, image in enumerate(chain)])
    for extent in view.extents(0, view.size):
        origin = extent.source
        if not isinstance(origin, _Origin):
            depth = _last_to_reach(chain, extent.start)
            yield MapEntry(extent.start, extent.length, depth, False, zero=True, data=False, compressed=False), None
            continue
        file = origin.source if isinstance(origin.source, Device) else None
        is_data, is_compressed = extent.kind is DATA, isinstance(origin.source, Compressed)
        offset = extent.offset if file else None
        yield (
            MapEntry(extent.start, extent.length, origin.depth, True, not is_data, is_data, is_compressed, offset),
            file,
        )


def _last_to_reach(chain: Sequence[Image], position: int) -> int:
    """A layer that ends before the position hides all below it."""
    return next((depth for depth, image in enumerate(chain) if image.size <= position), len(chain)) - 1


class _Origin(NamedTuple):
    """It takes the place of an extent's source on the way through a stack."""

    depth: int
    source: Source | None

    def read(self, offset: int, length: int) -> bytes:
        return self.source.read(offset, length) if self.source else bytes(length)


class _Labelled:
    def __init__(self, layer: Layer, depth: int) -> None:
        self.size = layer.size
        self._layer = layer
        self._depth = depth

    def extents(self, start: int, end: int) -> Iterator[Extent]:
        for extent in self._layer.extents(start, end):
            yield extent if extent.kind is UNALLOCATED else extent._replace(source=_Origin(self._depth, extent.source))
