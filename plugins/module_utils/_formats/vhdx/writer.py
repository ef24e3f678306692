"""Each change to a VHDX image, as a sequence of steps that are safe to interrupt."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

from ..._protocol.errors import Code
from ..._protocol.patches import Copy, Discard, Patch, Zero
from ..._protocol.units import MIB, round_up, show_size
from .. import limits
from ..image import Changes, with_zeros
from ..runs import WORD
from ..stack import Stack
from . import layout
from .blocks import Blocks
from .census import Census
from .journal import Journal
from .layout import PAGE, STATE_MASK
from .locator import Locator
from .structures import Structures


class Writer:
    def __init__(self, image: Structures, census: Census) -> None:
        census.require_sound()
        self._image = image
        self._census = census
        self._journal = Journal(image, census)
        self._tables = list(image.regions.copies)

    def absorb(self, changes: Changes, size: int, below: Stack, guid: bytes, preallocation: str) -> Iterator[Patch]:
        """The added range is prepared while it is still out of sight. The new size comes last."""
        image, journal = self._image, self._journal
        if size > layout.MAX_SIZE:
            raise image.device.error(Code.LIMIT_EXCEEDED, f"cannot be larger than {show_size(layout.MAX_SIZE)}.")
        limits.VHDX_BATS.charge(image.device, image.geometry.bat_length(size), is_planned=True)
        grows, bat_offset = size > image.size, image.regions.bat.offset
        yield from self._begin(guid)
        if grows:
            yield from self._forget_past(image.size)
            length = round_up(image.geometry.bat_length(size), MIB)
            if length > image.regions.bat.length:
                bat_offset = self._census.take(length)
                yield from self._move_bat(bat_offset, length)
        blocks = Blocks(image, self._census, journal, bat_offset, below, preallocation)
        if image.metadata.is_fixed or preallocation != "off":
            yield from blocks.reserve(size)
        yield from blocks.write(with_zeros(changes, image.size, size), size)
        if grows:
            journal.put(*image.metadata.edit_size(size))
        yield from journal.close()

    def shrink(self, size: int, guid: bytes | None) -> Iterator[Patch]:
        """The new size comes first, so that the guest never sees a disk with its tail half gone."""
        yield from self._begin(guid)
        if size < self._image.size:
            self._journal.put(*self._image.metadata.edit_size(size))
        kept = Census(self._image, size)
        self._journal.shortest = kept.end
        yield from self._forget_past(size)
        yield from self._give_back(kept)

    def relink(self, locator: Locator) -> Iterator[Patch]:
        yield from self._begin()
        self._link(locator)
        yield from self._journal.close()

    def empty(self, locator: Locator) -> Iterator[Patch]:
        """In one transaction, so that a second run never commits the same data again, under another GUID."""
        image, kept = self._image, Census(self._image, 0)
        chunks = [chunk for chunk in range(image.geometry.chunks(image.size)) if image.bat.slot(chunk) & STATE_MASK]
        yield from self._begin()
        self._link(locator)
        self._journal.shortest = kept.end
        self._journal.clear(image.regions.bat.offset, image.regions.bat.length)
        yield from self._journal.commit()
        for chunk in chunks:  # libvhdi misreads a chunk without a bitmap, so each gets a blank one, low in the file.
            offset = kept.take(layout.BITMAP_LENGTH)
            yield Discard(image.device.number, offset, layout.BITMAP_LENGTH)
            yield Zero(image.device.number, offset, layout.BITMAP_LENGTH)
            slot = (offset | layout.FULLY_PRESENT).to_bytes(WORD, "little")
            self._journal.put(image.regions.bat.offset + image.geometry.slot_at(chunk), slot)
            yield from self._journal.commit_if_full()
        yield from self._give_back(kept)

    def repair(self) -> Iterator[Patch]:
        yield from self._begin()
        yield from self._journal.close()

    def _begin(self, guid: bytes | None = None) -> Iterator[Patch]:
        """Replay a pending log, and restore a damaged header or region table from its twin."""
        yield from self._journal.begin(guid)
        yield from self._set_regions(self._image.regions.table)

    def _link(self, locator: Locator) -> None:
        metadata = self._image.metadata
        if not metadata.locator or not locator.means_the_same(metadata.locator):
            for offset, data in metadata.edit_locator(locator):
                self._journal.put(offset, data)

    def _give_back(self, kept: Census) -> Iterator[Patch]:
        """The log stays open to the end, which tells a second run that work is left."""
        device = self._image.device
        yield from self._journal.commit()
        if not device.is_block:
            yield from (Discard(device.number, start, end - start) for start, end in kept.gaps())
        yield from self._journal.cut(kept.shortest)
        yield from self._journal.close()

    def _forget_past(self, size: int) -> Iterator[Patch]:
        """In the BAT's order, so that a sector bitmap outlasts its blocks."""
        for offset, piece in itertools.chain(self._image.entries_past(size), self._image.bits_past(size)):
            self._journal.put(offset, bytes(len(piece)))
            yield from self._journal.commit_if_full()

    def _move_bat(self, offset: int, length: int) -> Iterator[Patch]:
        """The copy is not metadata until the region tables point at it. The old place is not reused in this run."""
        number, old = self._image.device.number, self._image.regions.bat
        yield from self._journal.commit()
        yield Zero(number, offset, length)
        yield Copy(number, offset, old.length, number, old.offset)
        yield from self._set_regions(self._image.regions.with_bat(offset, length))

    def _set_regions(self, table: bytes) -> Iterator[Patch]:
        """Both copies in one transaction."""
        for offset, old in zip(layout.REGION_TABLE_OFFSETS, self._tables):
            for at in range(0, len(table), PAGE):
                if table[at : at + PAGE] != old[at : at + PAGE]:
                    self._journal.put(offset + at, table[at : at + PAGE])
        self._tables = [table, table]
        yield from self._journal.commit()
