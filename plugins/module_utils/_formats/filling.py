"""Filling space that reads as zeros: a new file, or what has been added to one."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from .._protocol.patches import Allocate, Fill, Patch
from .._protocol.units import KIB, div_up
from .device import Device
from .extents import DATA, Extent, store
from .image import Changes, with_zeros

HOLE = 64 * KIB
"""So many zeros within a unit are left as a hole in the file."""
FLAT_HOLE = 4 * KIB
"""The same, for a file that has no units."""


def slotted(extents: Iterable[Extent], unit: int) -> Iterator[tuple[Extent, int, range]]:
    """Each extent, how many stored units come before its first, and the units that it is the first to touch.

    For a file that stores its units (grains or blocks) in the order of the disk, with none in between.
    """
    stored = beyond = 0
    for extent in extents:
        first = extent.start // unit
        added = range(max(first, beyond), div_up(extent.end, unit))
        yield extent, stored - (added.start - first), added
        stored, beyond = stored + len(added), added.stop


def put(extent: Extent, device: Device, offset: int, preallocation: str) -> Iterator[Patch]:
    if extent.kind is DATA:
        yield from store(extent, device, offset)
    elif preallocation == "full":
        yield Fill(device.number, offset, extent.length)


def fill_flat(device: Device, content: Changes, size: int, preallocation: str) -> Iterator[Patch]:
    """For a new file whose first `size` bytes are the disk."""
    if preallocation == "falloc":
        yield Allocate(device.number, 0, size)
    for extent in with_zeros(content, 0, size):
        yield from put(extent, device, extent.start, preallocation)


def preallocate(device: Device, offset: int, length: int, preallocation: str) -> Iterator[Patch]:
    """Never for a range that holds data, which `full` would wipe."""
    if preallocation != "off":
        yield (Fill if preallocation == "full" else Allocate)(device.number, offset, length)
