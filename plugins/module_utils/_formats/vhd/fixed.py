"""Fixed disks: the data, and then the only footer.

Readers look for it in the last sector, and do not mind a gap before it. So a resize keeps a valid footer there,
prepares the new one at its final place inside the file, and ends with a truncation.

Lengthening the file is the exception: some filesystems may record the new length and lose the sector. The file is
therefore lengthened to a telltale length, by which it is known for a VHD even then.
"""

from __future__ import annotations

from collections.abc import Iterator

from ..._protocol.errors import Code
from ..._protocol.patches import Patch, Sync, Truncate, Write, Zero
from ..._protocol.units import KIB, MIB, SECTOR, round_down, round_up
from ..device import Device
from ..extents import DATA, ZERO, Extent, store, without_holes
from ..filling import preallocate
from ..image import Changes, Report, may_repair
from ..signatures import GROWING_VHD, may_be_growing_vhd
from ..stack import Stack
from .disk import Disk, last_sector
from .footer import Footer

_UNTRUSTED = 64 * KIB
"""The largest filesystem block: this much may be stale where a write was lost."""


def is_interrupted_growth(device: Device) -> bool:
    """Whether a file that seems to be raw is a fixed VHD whose last sector was lost."""
    return may_be_growing_vhd(device) and lost_footer(device) is not None


def lost_footer(device: Device) -> Footer | None:
    """The footer of a fixed disk that only zeros follow."""
    is_ours = may_be_growing_vhd(device)
    for start, end in reversed(list(device.stored(0, device.length - (_UNTRUSTED if is_ours else 0)))):
        for high in range(end, start, -MIB):
            low = max(start, high - MIB)
            if (data := device.read(low, high - low)) != bytes(len(data)):
                offset = round_down(low + len(data.rstrip(b"\0")) - 1, SECTOR)
                footer = Footer(device.read(offset, SECTOR))
                is_placed = footer.size == offset or (is_ours and footer.size < offset)
                return footer if footer.is_fixed and is_placed else None
    return None


class Fixed(Disk):
    def __init__(self, device: Device, footer: Footer, *, is_lost: bool = False) -> None:
        super().__init__(device, [footer])
        self._is_lost = is_lost
        self._last = last_sector(device)
        if footer.size > self._last:
            raise device.corrupt(
                f"its footer promises {footer.size} bytes of data, but follows only {self._last}. "
                "Part of it is missing, or it is split into several files, which is not supported"
            )
        self._data_end = min(self.size, self._last)
        if self._data_end > footer.size and Footer(device.read(footer.size, SECTOR)).is_fixed:
            self._data_end = footer.size  # The geometry reaches over a footer, which is not data.
        self._slack = 0 if device.is_block else self._last - self._data_end
        self.is_interrupted = is_lost or self._slack > 0

    def extents(self, start: int, end: int) -> Iterator[Extent]:
        if start < self._data_end:
            yield from without_holes([Extent(start, min(end, self._data_end), DATA, self.device, start)])
        if end > self._data_end:
            yield Extent(max(start, self._data_end), end, ZERO)

    def absorb(self, changes: Changes, size: int | None, below: Stack, preallocation: str) -> Iterator[Patch]:
        number, old = self.device.number, self._data_end
        if size is not None:
            self._require_resizable(size)
        yield from self._mend()
        if size is not None and size > self._last:
            self._last = round_up(size, MIB) + GROWING_VHD - SECTOR
            yield Write(number, self._last, self.footer.data)
            yield Sync()  # Only now may the old footer go.
        if size is not None and size > old:
            yield Zero(number, old, size - old)
            yield from preallocate(self.device, old, size - old, preallocation)
        for extent in changes(0, size or old):
            yield from store(extent, self.device, extent.start)
        yield Sync()  # The guest must never see the old footer, or stale bytes.
        if size is not None:
            yield from self._end_with(self.footer.resized(size), size)

    def can_shrink_to(self, size: int) -> bool:
        return size <= self._data_end

    def shrink(self, size: int) -> Iterator[Patch]:
        """The new size comes first, in the old place: the new place is still part of the guest's disk."""
        if self.readings == {size}:
            yield from self._tidy()
            return
        self._require_resizable(size)
        footer = self.footer.resized(size)
        yield Write(self.device.number, self._last, footer.data)
        yield Sync()
        if size < self._last:
            yield from self._end_with(footer, size)

    def check(self, found: Report, left: Report, repair: str) -> Iterator[Patch]:
        found.image_end_offset = self._data_end + SECTOR
        if self._is_lost:
            found.add("its footer is not in its last sector", corruptions=1)
        if self._slack:
            found.add(f"{self._slack} bytes past the end of the disk are not in use", leaks=1)
        if may_repair(repair, is_corrupt=self._is_lost):
            yield from self._tidy()
            left.image_end_offset = found.image_end_offset
        else:
            left.take(found)

    def _tidy(self) -> Iterator[Patch]:
        yield from self._mend()
        if self._slack:
            yield from self._end_with(self.footer, self._data_end)

    def _mend(self) -> Iterator[Patch]:
        if self._is_lost:
            yield Write(self.device.number, self._last, self.footer.data)
            yield Sync()

    def _end_with(self, footer: Footer, offset: int) -> Iterator[Patch]:
        yield Write(self.device.number, offset, footer.data)
        yield Sync()  # It must be there before it becomes the last sector.
        if offset < self._last:
            yield Truncate(self.device.number, offset + SECTOR)
            yield Sync()

    def _require_resizable(self, size: int) -> None:
        self.footer.require_resizable(self.device, size)
        if self.device.is_block:
            raise self.device.error(
                Code.UNSUPPORTED, "is a fixed VHD on a block device, and cannot be resized there. Copy it to a file."
            )
