"""Taking data into the blocks of a dynamic or differencing disk.

Data is durable before a bitmap or the table shows it, so a sector reads as before or as after, and never as stale.

The exception is a dynamic disk that is read without its bitmaps. There the bits come first, over sectors that the
specification keeps zero. Otherwise a second run would find the data in place, and leave it hidden from other readers.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

from ..._protocol.errors import Code
from ..._protocol.patches import Patch, Sync, Write, Zero
from ..._protocol.units import KIB, MIB, SECTOR, div_up, round_down, round_up
from ..extents import DATA, ZERO, Extent, split, store
from ..filling import preallocate
from ..image import Changes, with_zeros
from ..runs import bit_runs, bits
from ..stack import Stack
from . import layout
from .blocks import used_entries
from .disk import uncovered
from .metadata import Metadata

_ALIGNMENT = 4 * KIB
"""Of a block's data in the file, as Windows has it. Only aligned data can be shared by a reflink."""
_BITMAP_BYTE = 8 * SECTOR
_PENDING_BITMAPS = 4 * MIB


class Intake:
    """What `changes` leaves out between `old` and `size` becomes zeros. `below` is None if there is no parent."""

    def __init__(
        self, metadata: Metadata, changes: Changes, old: int, size: int, below: Stack | None, preallocation: str
    ) -> None:
        self._metadata = metadata
        self._device = metadata.device
        self._blocks = metadata.blocks
        self._changes = changes
        self._old, self._size = old, size
        self._below = below
        self._preallocation = preallocation

    @property
    def is_empty(self) -> bool:
        return next(self._wanted(), None) is None

    def patches(self, *, marks_first: bool) -> Iterator[Patch]:
        metadata, blocks = self._metadata, self._blocks
        table_offset = metadata.place_table(div_up(self._size, blocks.block_size))
        has_marked = False
        for index, pieces in self._by_block():
            if self._is_new(index):
                self._allocate(index)
            elif marks_first:
                before = blocks.present(index, self._offset(index))
                if added := self._touched(index, pieces) & ~before:
                    has_marked = True
                    yield Write(self._device.number, self._offset(index), blocks.bitmap(before | added))
        if has_marked:
            yield Sync()
        yield from metadata.lengthen()
        pending: list[Write] = []
        for index, pieces in self._by_block():
            yield from self._write_block(index, pieces, pending, is_marked=marks_first)
            if len(pending) * self._blocks.bitmap_length >= _PENDING_BITMAPS:
                yield Sync()
                yield from pending
                pending.clear()
        yield Sync()
        yield from pending
        yield from metadata.store_table(table_offset)

    def _wanted(self) -> Iterator[Extent]:
        """Zeros are only written into allocated blocks, over a parent's data, or where space is to be set aside."""
        seen = Stack([self._blocks, *(self._below.layers if self._below else ())])
        for extent in with_zeros(self._changes, self._old, self._size):
            if extent.kind is DATA or self._preallocation != "off":
                yield extent
            else:
                yield from (Extent(e.start, e.end, ZERO) for e in seen.extents(extent.start, extent.end) if e.source)

    def _by_block(self) -> Iterator[tuple[int, list[Extent]]]:
        block = self._blocks.block_size
        for index, pieces in itertools.groupby(split(self._wanted(), block), lambda piece: piece.start // block):
            yield index, list(pieces)

    def _is_new(self, index: int) -> bool:
        return not any(used_entries(self._blocks.table, index, index + 1))

    def _offset(self, index: int) -> int:
        return int(layout.ENTRY.unpack_from(self._metadata.table, index * layout.ENTRY.size)[0]) * SECTOR

    def _allocate(self, index: int) -> None:
        offset = self._metadata.space.take(self._blocks.stride, aligned=_ALIGNMENT, after=self._blocks.bitmap_length)
        if offset // SECTOR >= layout.UNUSED:
            raise self._device.error(Code.LIMIT_EXCEEDED, "would need blocks past 2 TiB, where a BAT cannot point.")
        layout.ENTRY.pack_into(self._metadata.table, index * layout.ENTRY.size, offset // SECTOR)

    def _touched(self, index: int, pieces: list[Extent]) -> int:
        """The bits that a block needs for `pieces`."""
        origin, unit, touched = index * self._blocks.block_size, _BITMAP_BYTE if self._below else SECTOR, 0
        for piece in pieces:
            touched |= bits(
                round_down(piece.start - origin, unit) // SECTOR, round_up(piece.end - origin, unit) // SECTOR
            )
        return touched

    def _write_block(
        self, index: int, pieces: list[Extent], pending: list[Write], *, is_marked: bool
    ) -> Iterator[Patch]:
        """The bitmap of a block that is in sight goes to `pending`, unless it `is_marked` already."""
        blocks, number = self._blocks, self._device.number
        offset, origin = self._offset(index), index * blocks.block_size
        shift = offset + blocks.bitmap_length - origin
        is_new, touched = self._is_new(index), self._touched(index, pieces)
        if is_new:
            yield Zero(number, origin + shift, blocks.block_size)
            before = 0 if self._below else bits(0, blocks.block_size // SECTOR)
        else:
            before = touched if is_marked else blocks.present(index, offset)

        for piece in pieces:
            if piece.source or not is_new:
                yield from store(piece, self._device, piece.start + shift)
            yield from preallocate(self._device, piece.start + shift, piece.length, self._preallocation)
        for extent in self._inherited(origin, pieces, touched & ~before):
            yield from store(extent, self._device, extent.start + shift)

        if is_new:
            yield Write(number, offset, blocks.bitmap(before | touched))
        elif touched & ~before:
            pending.append(Write(number, offset, blocks.bitmap(before | touched)))

    def _inherited(self, origin: int, pieces: list[Extent], added: int) -> Iterator[Extent]:
        """The parent's bytes for what the pieces leave of the `added` sectors.

        Bits are set a whole byte at a time, because libvhdi takes every bit after a set one in the same byte for set.
        """
        if self._below and added:
            for start, end in uncovered(pieces, origin, origin + self._blocks.block_size):
                for first, beyond in bit_runs(added & bits((start - origin) // SECTOR, div_up(end - origin, SECTOR))):
                    yield from self._below.extents(
                        max(start, origin + first * SECTOR), min(end, origin + beyond * SECTOR)
                    )
