"""Reading the block allocation table and the sector bitmaps. Neither is ever held whole."""

from __future__ import annotations

import re
import struct
from array import array
from collections.abc import Iterator
from functools import cached_property

from ..._protocol.units import MIB, div_up, round_down
from .. import limits
from ..device import PAST_THE_END
from ..extents import UNALLOCATED, ZERO, Extent
from ..runs import WORD, runs
from . import layout
from .layout import FULLY_PRESENT, NOT_PRESENT, OFFSET_MASK, PARTIALLY_PRESENT, STATE_MASK
from .metadata import Metadata
from .regions import Region
from .replay import Replayed

_SAME_FLAGS = re.compile(b"0+|1+")


def swapped(words: bytes) -> bytes:
    """Between the BAT's byte order and that of `runs`."""
    table = array("Q", words)
    table.byteswap()
    return table.tobytes()


def unpack_flags(bitmap: bytes) -> bytes:
    """The digit 0 or 1 for each sector."""
    return f"{int.from_bytes(bitmap, 'little'):0{8 * len(bitmap)}b}".encode()[::-1]


def pack_flags(flags: bytearray) -> bytes:
    return int(flags[::-1], 2).to_bytes(len(flags) // 8, "little")


class Bat:
    """Entries past the end of the disk mean nothing, and are taken for NOT_PRESENT."""

    def __init__(self, file: Replayed, region: Region, metadata: Metadata) -> None:
        self._file = file
        self._offset = region.offset
        self._geometry = geometry = metadata.geometry
        self.size = metadata.size
        self._blocks, self._chunks = geometry.blocks(self.size), geometry.chunks(self.size)
        if geometry.bat_length(self.size) > region.length:
            raise file.device.corrupt(f"its BAT of {region.length} bytes is too short for a disk of {self.size}")
        limits.VHDX_BATS.charge(file.device, geometry.bat_length(self.size))

    def entry(self, block: int) -> int:
        return self._word(self._geometry.entry_at(block)) if block < self._blocks else NOT_PRESENT

    def slot(self, chunk: int) -> int:
        """The entry of a chunk's sector bitmap."""
        is_listed = self._geometry.has_parent and chunk < self._chunks
        return self._word(self._geometry.slot_at(chunk)) if is_listed else NOT_PRESENT

    def runs(self, first: int, beyond: int) -> Iterator[tuple[int, int, int]]:
        """The first block, the length and the first entry of each run of like blocks. None spans two chunks."""
        geometry, ratio = self._geometry, self._geometry.ratio
        while first < min(beyond, self._blocks):
            count = min(beyond, self._blocks, round_down(first, ratio) + ratio) - first
            table = swapped(self._file.read(self._offset + geometry.entry_at(first), count * WORD))
            for index, length, entry in runs(table, lambda word: geometry.block if word & OFFSET_MASK else 0):
                yield first + index, length, entry
            first += count
        if first < beyond:
            yield first, beyond - first, NOT_PRESENT

    def end_in_use(self) -> int:
        """Where the last block or sector bitmap ends, or 0. It is the highest entry's: offsets are the top bits."""
        end, highest = self._offset + self._geometry.bat_length(self.size), 0
        for at in range(self._offset, end, MIB):
            piece = self._file.read(at, min(MIB, end - at))
            if piece != bytes(len(piece)):
                highest = max(highest, *struct.unpack(f"<{len(piece) // WORD}Q", piece))
        last = highest & OFFSET_MASK
        if not last:
            return 0
        is_bitmap = any(self.slot(chunk) == highest for chunk in range(self._chunks))
        return last + (layout.BITMAP_LENGTH if is_bitmap else self._geometry.block)

    def fault(self, block: int, count: int, entry: int) -> str | None:
        """What is wrong with a run in itself."""
        geometry, state, offset = self._geometry, entry & STATE_MASK, entry & OFFSET_MASK
        if state == layout.RESERVED or (state == PARTIALLY_PRESENT and not geometry.has_parent):
            return f"block {block} has the invalid state {state}"
        if state < FULLY_PRESENT:
            return None
        if offset < MIB:
            return f"block {block} overlaps the header section"
        # qemu's fixed images end with the disk, which may be within a block.
        if offset + min(count * geometry.block, self.size - block * geometry.block) > self._file.length:
            cut = block + max(0, self._file.length - offset) // geometry.block
            return f"block {cut} reaches {PAST_THE_END}"
        if state == PARTIALLY_PRESENT:
            chunk = block // geometry.ratio
            return self.slot_fault(chunk) if self.slot(chunk) & STATE_MASK else f"block {block} has no sector bitmap"
        return None

    def slot_fault(self, chunk: int) -> str | None:
        slot = self.slot(chunk)
        if slot & STATE_MASK not in (NOT_PRESENT, FULLY_PRESENT):
            return f"sector bitmap {chunk} has the invalid state {slot & STATE_MASK}"
        if slot & STATE_MASK and not MIB <= slot & OFFSET_MASK <= self._file.length - layout.BITMAP_LENGTH:
            return f"sector bitmap {chunk} lies in the header section or {PAST_THE_END}"
        return None

    def bitmap(self, block: int, first: int = 0, beyond: int | None = None) -> bytes:
        """A partially present block's share of the sector bitmap, or a range of its bytes."""
        chunk, index = divmod(block, self._geometry.ratio)
        share = self._geometry.bitmap_share
        return self._file.read((self.slot(chunk) & OFFSET_MASK) + index * share + first, (beyond or share) - first)

    def extents(self, start: int, end: int) -> Iterator[Extent]:
        size = self._geometry.block
        for block, count, entry in self.runs(start // size, div_up(end, size)):
            if fault := self.fault(block, count, entry):
                raise self._file.device.corrupt(fault)
            low, high = max(start, block * size), min(end, (block + count) * size)
            state, shift = entry & STATE_MASK, (entry & OFFSET_MASK) - block * size
            if state == FULLY_PRESENT:
                yield from self._file.data(low, high, low + shift)
            elif state == PARTIALLY_PRESENT:
                for at in range(block * size, high, size):
                    yield from self._sectors(max(low, at), min(high, at + size), shift)
            else:
                yield Extent(low, high, UNALLOCATED if state == NOT_PRESENT else ZERO)

    def _sectors(self, start: int, end: int, shift: int) -> Iterator[Extent]:
        """A range within one partially present block."""
        if self._has_shared_bitmaps:
            raise self._file.device.corrupt("one of its sector bitmaps overlaps another")
        sector = self._geometry.sector
        block, inside = divmod(start, self._geometry.block)
        first, beyond = inside // (8 * sector), div_up(inside + end - start, 8 * sector)
        origin = round_down(start, 8 * sector)
        flags = unpack_flags(self.bitmap(block, first, beyond))
        for run in _SAME_FLAGS.finditer(flags, (start - origin) // sector, div_up(end - origin, sector)):
            low, high = max(start, origin + run.start() * sector), min(end, origin + run.end() * sector)
            if flags.startswith(b"1", run.start()):
                yield from self._file.data(low, high, low + shift)
            else:
                yield Extent(low, high, UNALLOCATED)

    @cached_property
    def _has_shared_bitmaps(self) -> bool:
        """A bitmap can cut its chunk into millions of extents, and thousands of chunks could share it."""
        slots = (self.slot(chunk) for chunk in range(self._chunks))
        return limits.repeats(array("Q", (slot & OFFSET_MASK for slot in slots if slot & STATE_MASK)), 0) > 0

    def _word(self, at: int) -> int:
        return int.from_bytes(self._file.read(self._offset + at, WORD), "little")
