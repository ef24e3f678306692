"""All of a file's structures, read in the order in which each leads to the next."""

from __future__ import annotations

from collections.abc import Iterator

from ..._protocol.units import MIB, round_down
from ..device import Device
from . import layout
from .bat import Bat
from .headers import Headers
from .layout import PAGE
from .metadata import Metadata
from .regions import Regions
from .replay import Replayed


class Structures:
    def __init__(self, device: Device) -> None:
        self.device = device
        self.headers = Headers(device)
        self.file = Replayed(device, self.headers)
        self.regions = Regions(self.file)
        self.metadata = Metadata(self.file, self.regions.metadata)
        self.bat = Bat(self.file, self.regions.bat, self.metadata)
        self.geometry = self.metadata.geometry
        self.size = self.metadata.size

    def entries_past(self, size: int) -> Iterator[tuple[int, bytes]]:
        """The pieces of the BAT, with their offsets, that are not blank although a disk of `size` does not use them."""
        geometry, region = self.geometry, self.regions.bat
        used = geometry.bat_length(size)
        if geometry.has_parent and geometry.blocks(size) % geometry.ratio:
            start, slot = geometry.entry_at(geometry.blocks(size)), geometry.slot_at(geometry.chunks(size) - 1)
            yield from self._not_blank(region.offset + start, region.offset + slot)
        yield from self._not_blank(region.offset + used, region.offset + region.length)

    def bits_past(self, size: int) -> Iterator[tuple[int, bytes]]:
        """The same for the last sector bitmap of such a disk."""
        chunk, blocks = divmod(self.geometry.blocks(size), self.geometry.ratio)
        slot = self.bat.slot(chunk)
        if blocks and slot & layout.STATE_MASK:
            start = slot & layout.OFFSET_MASK
            yield from self._not_blank(start + blocks * self.geometry.bitmap_share, start + layout.BITMAP_LENGTH)

    def _not_blank(self, start: int, end: int) -> Iterator[tuple[int, bytes]]:
        """In pieces that each lie within a page."""
        for window in range(round_down(start, MIB), end, MIB):
            low = max(start, window)
            data = self.file.read(low, min(end, window + MIB) - low)
            if data != bytes(len(data)):
                for page in range(round_down(low, PAGE), low + len(data), PAGE):
                    piece = data[max(page - low, 0) : page + PAGE - low]
                    if piece != bytes(len(piece)):
                        yield max(page, low), piece
