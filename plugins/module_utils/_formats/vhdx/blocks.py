"""Putting data into payload blocks, and listing those in the BAT and the sector bitmaps."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator

from ..._protocol.patches import Allocate, Fill, Patch, Zero
from ..._protocol.units import div_up, round_down
from ..extents import DATA, ZERO, Extent, split, store
from ..runs import WORD, progression
from ..stack import Resized, Stack
from . import layout
from .bat import pack_flags, swapped, unpack_flags
from .census import Census
from .journal import Journal
from .layout import FULLY_PRESENT, NOT_PRESENT, OFFSET_MASK, PARTIALLY_PRESENT, STATE_MASK
from .structures import Structures


class Blocks:
    """One pass from the start of the disk to its end, so that no entry is read after it was changed."""

    def __init__(
        self, image: Structures, census: Census, journal: Journal, bat_offset: int, below: Stack, preallocation: str
    ) -> None:
        self._bat = image.bat
        self._device = image.device
        self._geometry = image.geometry
        self._census = census
        self._journal = journal
        self._bat_offset = bat_offset
        self._below = below
        self._preallocation = preallocation
        self._old_blocks = image.geometry.blocks(image.size)
        self._reserved: int | None = None
        self._new_bitmaps: dict[int, int] = {}

    def reserve(self, size: int) -> Iterator[Patch]:
        """Give all blocks that `size` adds a place, in one piece of zeros."""
        geometry, block, beyond = self._geometry, self._old_blocks, self._geometry.blocks(size)
        if block == beyond:
            return
        length = (beyond - block) * geometry.block
        self._reserved = self._census.append(length)
        yield from self._blank(self._reserved, length)
        while block < beyond:
            count = min(beyond - block, geometry.ratio - block % geometry.ratio, layout.PAGE // WORD)
            entries = swapped(progression(self._entry(block), geometry.block, count))
            self._journal.put(self._bat_offset + geometry.entry_at(block), entries)
            yield from self._journal.commit_if_full()
            block += count

    def write(self, changes: Iterable[Extent], size: int) -> Iterator[Patch]:
        unit = self._geometry.block
        for block, pieces in itertools.groupby(split(self._needed(changes, size), unit), lambda e: e.start // unit):
            yield from self._write_block(block, pieces)
            yield from self._journal.commit_if_full()

    def _needed(self, changes: Iterable[Extent], size: int) -> Iterator[Extent]:
        """Zeros are written only where there is data to hide, or space to set aside."""
        view = Stack([Resized(self._bat, size), *self._below.layers])
        old_end = self._old_blocks * self._geometry.block
        for change in changes:
            start, end = change.start, change.end if self._reserved is None else min(change.end, old_end)
            if change.kind is DATA:
                yield change
            elif self._preallocation == "off":
                yield from (Extent(e.start, e.end, ZERO) for e in view.extents(start, end) if e.kind is DATA)
            elif start < end:
                yield Extent(start, end, ZERO)

    def _write_block(self, block: int, pieces: Iterable[Extent]) -> Iterator[Patch]:
        geometry, entry = self._geometry, self._entry(block)
        state, offset = entry & STATE_MASK, entry & OFFSET_MASK
        if state < FULLY_PRESENT:
            offset = self._census.take(geometry.block)
            yield Zero(self._device.number, offset, geometry.block)
        shift, new_state = offset - block * geometry.block, FULLY_PRESENT
        if geometry.has_parent and state in (NOT_PRESENT, PARTIALLY_PRESENT):
            old = self._bat.bitmap(block) if state else bytes(geometry.bitmap_share)
            flags = bytearray(unpack_flags(old))
            for piece in pieces:
                yield from self._take_sectors(piece, flags, shift)
                yield from self._store(piece, shift)
            new_state = PARTIALLY_PRESENT if b"0" in flags else FULLY_PRESENT
            if (state or new_state == PARTIALLY_PRESENT) and (new := pack_flags(flags)) != old:
                yield from self._set_bitmap(block, new)
        else:
            for piece in pieces:
                yield from self._store(piece, shift)
        if new_state != state:
            self._set_entry(geometry.entry_at(block), offset | new_state)

    def _take_sectors(self, piece: Extent, flags: bytearray, shift: int) -> Iterator[Patch]:
        """Flag the sectors of a piece. One that it covers only in part first gets the parent's content."""
        sector, origin = self._geometry.sector, round_down(piece.start, self._geometry.block)
        for edge in (piece.start, piece.end):
            index = (edge - origin) // sector
            if edge % sector and flags.startswith(b"0", index):
                flags[index : index + 1] = b"1"
                start = round_down(edge, sector)
                for extent in self._below.extents(start, start + sector):
                    yield from store(extent, self._device, extent.start + shift)
        first, beyond = (piece.start - origin) // sector, div_up(piece.end - origin, sector)
        flags[first:beyond] = b"1" * (beyond - first)

    def _set_bitmap(self, block: int, bits: bytes) -> Iterator[Patch]:
        chunk, index = divmod(block, self._geometry.ratio)
        slot = self._new_bitmaps.get(chunk) or self._bat.slot(chunk)
        if not slot & STATE_MASK:
            slot = self._new_bitmaps[chunk] = self._census.take(layout.BITMAP_LENGTH) | FULLY_PRESENT
            yield Zero(self._device.number, slot & OFFSET_MASK, layout.BITMAP_LENGTH)
            self._set_entry(self._geometry.slot_at(chunk), slot)
        self._journal.put((slot & OFFSET_MASK) + index * len(bits), bits)

    def _store(self, piece: Extent, shift: int) -> Iterator[Patch]:
        if piece.kind is DATA:
            return store(piece, self._device, piece.start + shift)
        return self._blank(piece.start + shift, piece.length)

    def _blank(self, offset: int, length: int) -> Iterator[Patch]:
        number = self._device.number
        yield Fill(number, offset, length) if self._preallocation == "full" else Zero(number, offset, length)
        if self._preallocation == "falloc":
            yield Allocate(number, offset, length)

    def _entry(self, block: int) -> int:
        if self._reserved is None or block < self._old_blocks:
            return self._bat.entry(block)
        return (self._reserved + (block - self._old_blocks) * self._geometry.block) | FULLY_PRESENT

    def _set_entry(self, at: int, entry: int) -> None:
        self._journal.put(self._bat_offset + at, entry.to_bytes(WORD, "little"))
