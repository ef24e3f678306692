"""What a format offers as the target of a measurement."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple, Protocol

from .._protocol.units import div_up
from .extents import DATA, Extent
from .image import Image


class Usage(NamedTuple):
    data_bytes: int
    units: int
    """How many of the target's allocation units hold some of that data."""


class Measurement(NamedTuple):
    required: int
    fully_allocated: int
    bitmaps: int = 0


class Target(Protocol):
    """Constructed from `Options`, which it validates."""

    @property
    def unit(self) -> int:
        """The size in which it allocates: a cluster, grain or block."""
        ...

    def measure(self, size: int, usage: Usage, source: Image | None) -> Measurement: ...


def usage_of(extents: Iterable[Extent], unit: int) -> Usage:
    data_bytes = units = counted = 0
    for extent in extents:
        if extent.kind is DATA:
            data_bytes += extent.length
            beyond = div_up(extent.end, unit)
            units += beyond - max(extent.start // unit, counted)
            counted = beyond
    return Usage(data_bytes, units)
