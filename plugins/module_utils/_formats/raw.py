"""Raw images: the file is the disk."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from .._protocol.errors import Code
from .._protocol.patches import Allocate, Fill, Patch, Sync, Truncate
from .._protocol.units import SECTOR, round_up
from .compaction import Compaction
from .device import Device
from .extents import DATA, Extent, store, without_holes
from .filling import FLAT_HOLE, fill_flat
from .image import Changes, Image
from .options import Options
from .stack import Stack
from .target import Measurement, Parent, Target, Usage


class Raw(Image):
    format = "raw"
    starts_with_data = True

    def __init__(self, device: Device) -> None:
        super().__init__(device, round_up(device.length, SECTOR))

    def is_shorter_than(self, size: int) -> bool:
        """qemu pads a last sector that is not whole. A loop device, or dd into a volume, does not."""
        return self.device.length < size

    def extents(self, start: int, end: int) -> Iterator[Extent]:
        return without_holes([Extent(start, end, DATA, self.device, start)])

    def grow(self, size: int, below: Stack, preallocation: str) -> Iterator[Patch]:
        number, old = self.device.number, self.device.length
        if preallocation != "off":
            yield Allocate(number, old, size - old)
            yield Sync()  # Once the size has changed nothing is retried, so the space comes first.
        yield Truncate(number, size)
        if preallocation == "full":
            yield Sync()  # Or some of the zeros could land alone, and give the disk a size in between.
            yield Fill(number, old, size - old)
        yield Sync()

    def shrink(self, size: int) -> Iterator[Patch]:
        if size == self.size:
            return
        if self.device.is_block:
            raise self.device.error(Code.UNSUPPORTED, "is a raw block device. Reduce the volume itself instead.")
        yield Truncate(self.device.number, size)
        yield Sync()

    def absorb(self, changes: Changes, size: int, below: Stack) -> Iterator[Patch]:
        if size > self.size or self.device.is_block:
            yield Truncate(self.device.number, size)
        for extent in changes(0, size):
            yield from store(extent, self.device, extent.start)
        yield Sync()

    def compact(self, compaction: Compaction, parents: Sequence[Image]) -> Iterator[Patch]:
        if self.device.is_block:
            raise self.device.error(
                Code.UNSUPPORTED, "is a raw block device, which has no holes to punch. Run fstrim in its guest instead."
            )
        compaction.used_length = self.device.length
        return compaction.punch_zeros(self.device)


class RawTarget(Target):
    unit = SECTOR
    grain = FLAT_HOLE

    def __init__(self, options: Options) -> None:
        self.preallocation = options.choice("preallocation", Raw.preallocations)

    def measure(self, size: int, usage: Usage, source: Image | None) -> Measurement:
        return Measurement(size, size)

    def blank(self, device: Device, size: int, parent: Parent | None) -> Iterator[Patch]:
        if parent:
            raise device.error(Code.UNSUPPORTED, "would be raw, which has no backing file. Choose qcow2.")
        yield Truncate(device.number, size)

    def fill(self, image: Image, content: Changes, below: Stack, *, compress: bool) -> Iterator[Patch]:
        return fill_flat(image.device, content, image.size, self.preallocation)
