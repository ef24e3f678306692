"""What a format offers for an image that does not exist yet: measuring it, and making it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from .._protocol.patches import Patch
from .._protocol.units import div_up
from .device import Device
from .extents import DATA, Extent
from .image import Changes, Image
from .stack import Stack


class Usage(NamedTuple):
    data_bytes: int
    units: int
    """How many of the target's allocation units hold some of that data."""


class Measurement(NamedTuple):
    required: int
    fully_allocated: int
    bitmaps: int = 0


class Parent(NamedTuple):
    """What a new image is to rest on, and the name to record for it."""

    name: str
    image: Image


class Target(ABC):
    """Constructed from `Options`, which it validates.

    An image is made in two steps: `blank` lays out an empty one, which is then opened like any other, and `fill` gives
    it its content. Nobody sees it until it is complete and synced, so neither step has to be safe to interrupt.
    """

    unit: int
    """The size in which it allocates: a cluster, grain or block."""
    preallocation = "off"
    can_compress = False

    @property
    def grain(self) -> int:
        """The size of the aligned runs of zeros that are worth leaving out."""
        return self.unit

    def size_for(self, size: int) -> int:
        """The size that an image gets if it is asked to have `size`, which is whole sectors of 512 bytes."""
        return size

    @abstractmethod
    def measure(self, size: int, usage: Usage, source: Image | None) -> Measurement:
        """All the files of an image that is made from so much data are together no longer than `required`."""

    def blank(self, device: Device, size: int, parent: Parent | None) -> Iterator[Patch]:
        """Turn an empty file into an empty image, with `Write` and `Truncate` alone. This raises every refusal.

        Further files are opened here, as `NEW_PART`, under the names that `wire.PART_NAME` allows.
        """
        raise NotImplementedError

    def fill(self, image: Image, content: Changes, below: Stack, *, compress: bool) -> Iterator[Patch]:
        """`content` has only data. Asking for it reads the source, so ask once for each range, and in order."""
        return image.absorb(content, image.size, below)

    def agreement(self, image: Image) -> Mapping[str, bool]:
        """For each option that can be told from an image of this format, whether `image` has our value."""
        return {}


def usage_of(extents: Iterable[Extent], unit: int) -> Usage:
    data_bytes = units = counted = 0
    for extent in extents:
        if extent.kind is DATA:
            data_bytes += extent.length
            beyond = div_up(extent.end, unit)
            units += beyond - max(extent.start // unit, counted)
            counted = beyond
    return Usage(data_bytes, units)
