"""Filling a new file that stores its units (grains or blocks) in the order of the disk, with none in between."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from .._protocol.patches import Fill, Patch
from .._protocol.units import KIB, div_up
from .device import Device
from .extents import DATA, Extent, store

HOLE = 64 * KIB
"""So many zeros within a unit are left as a hole in the file."""


def slotted(extents: Iterable[Extent], unit: int) -> Iterator[tuple[Extent, int, range]]:
    """Each extent, how many stored units come before its first, and the units that it is the first to touch."""
    stored = beyond = 0
    for extent in extents:
        first = extent.start // unit
        added = range(max(first, beyond), div_up(extent.end, unit))
        yield extent, stored - (added.start - first), added
        stored, beyond = stored + len(added), added.stop


def put(extent: Extent, device: Device, offset: int, preallocation: str) -> Iterator[Patch]:
    """Into a range that reads as zeros."""
    if extent.kind is DATA:
        yield from store(extent, device, offset)
    elif preallocation == "full":
        yield Fill(device.number, offset, extent.length)
