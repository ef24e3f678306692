"""What a format offers for an image that does not exist yet: measuring it, and making it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from .._protocol.errors import Code
from .._protocol.patches import Patch
from .._protocol.units import div_up
from .device import Device
from .extents import DATA, Extent
from .image import Changes, Image
from .options import Options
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
    ancestors: Sequence[Image] = ()

    def require_fit(self, child: Device, format: str, preallocation: str) -> None:
        """For a format that rests only on its own."""
        if self.image.format != format:
            raise child.error(
                Code.UNSUPPORTED, f"would be {format}, which cannot rest on a {self.image.format} image. Choose qcow2."
            )
        if preallocation != "off":
            raise child.error(Code.UNSUPPORTED, "cannot be preallocated, as that would hide its backing file.")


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

    def take_after(self, model: Image) -> None:  # noqa: B027
        """Let the source or the parent decide what the options have left open."""

    def size_over(self, parent: Image) -> int:
        """The size of an overlay that is not asked to have one."""
        return parent.widest

    def size_for(self, size: int) -> int:
        """The size that an image gets if it is asked to have `size`, which is whole sectors of 512 bytes."""
        return size

    @abstractmethod
    def measure(self, size: int, usage: Usage, source: Image | None) -> Measurement:
        """All the files of an image that is made from so much data are together no longer than `required`."""

    @abstractmethod
    def blank(self, device: Device, size: int, parent: Parent | None) -> Iterator[Patch]:
        """Turn an empty file into an empty image, with `Write` and `Truncate` alone. This raises every refusal.

        Further files are opened here, as `NEW_PART`, under the names that `wire.PART_NAME` allows.
        """

    @abstractmethod
    def fill(self, image: Image, content: Changes, below: Stack, *, compress: bool) -> Iterator[Patch]:
        """`content` has only data. Asking for it reads the source, so ask once for each range, and in order."""

    def agreement(self, image: Image) -> Mapping[str, bool]:
        """For each option that can be told from an image of this format, whether `image` has our value."""
        return {}


def subformat_of(options: Options) -> str:
    """Of a VHD or a VHDX. With a backing file, `dynamic` and `differencing` are the same."""
    subformat = options.choice("subformat", ("dynamic", "fixed", "differencing"))
    if subformat == ("fixed" if options.text("backing_file") else "differencing"):
        raise options.invalid("subformat", f"{'rules out' if subformat == 'fixed' else 'needs'} a backing_file")
    return subformat


def usage_of(extents: Iterable[Extent], unit: int) -> Usage:
    data_bytes = units = counted = 0
    for extent in extents:
        if extent.kind is DATA:
            data_bytes += extent.length
            beyond = div_up(extent.end, unit)
            units += beyond - max(extent.start // unit, counted)
            counted = beyond
    return Usage(data_bytes, units)
