"""Reading through the block allocation table (BAT) and the sector bitmaps."""

from __future__ import annotations

import itertools
import re
from array import array
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import TypeVar

from ..._protocol.units import MAX_SIZE, SECTOR, div_up
from ..device import PAST_THE_END, Device
from ..extents import DATA, UNALLOCATED, Extent
from ..limits import repeats
from ..runs import bit_runs, bits
from . import layout
from .header import Header

_IN_USE = re.compile(rb"[^\xff]")
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
_BITMAPS_AT_ONCE = 128
_HEARTBEAT = 1 << 16
_T = TypeVar("_T")


def with_heartbeat(device: Device, items: Iterable[_T]) -> Iterator[_T]:
    """Millions of blocks take a while, and need no call to the host."""
    for count, item in enumerate(items, 1):
        if count % _HEARTBEAT == 0:
            device.host.heartbeat()
        yield item


def used_entries(table: bytes | bytearray, first: int, beyond: int) -> Iterator[tuple[int, int]]:
    """The index and file offset of each allocated block in a range of indices, which may exceed the table."""
    width = layout.ENTRY.size
    while found := _IN_USE.search(table, first * width, beyond * width):
        first = found.start() // width
        yield first, layout.ENTRY.unpack_from(table, first * width)[0] * SECTOR
        first += 1


class Blocks:
    """A layer of any size: the blocks as they were when the image was opened.

    Without `by_sector`, an allocated block is data throughout, as it is for qemu.
    """

    size = MAX_SIZE

    def __init__(self, device: Device, header: Header, *, by_sector: bool) -> None:
        self._device = device
        self._header = header
        self._by_sector = by_sector
        self.block_size = header.block_size
        self.bitmap_length = layout.bitmap_length(self.block_size)
        self.stride = self.bitmap_length + self.block_size

    @cached_property
    def table(self) -> bytes:
        return self._device.read(self._header.table_offset, self._header.entries * layout.ENTRY.size)

    def extents(self, start: int, end: int) -> Iterator[Extent]:
        for extent in self._data(start, end):
            if start < extent.start:
                yield Extent(start, extent.start, UNALLOCATED)
            yield extent
            start = extent.end
        if start < end:
            yield Extent(start, end, UNALLOCATED)

    def present(self, index: int, offset: int) -> int:
        """The bitmap of a block, with its first sector in the lowest bit."""
        following = itertools.islice(
            used_entries(self.table, index + 1, index + 16 * _BITMAPS_AT_ONCE), _BITMAPS_AT_ONCE
        )
        bitmap = self._device.read_table(offset, self.bitmap_length, (at for _, at in following))
        return int.from_bytes(bitmap.translate(_MIRRORED), "little")

    def bitmap(self, present: int) -> bytes:
        """The reverse of `present`."""
        return present.to_bytes(self.bitmap_length, "little").translate(_MIRRORED)

    @cached_property
    def _has_repeats(self) -> bool:
        """A bitmap can cut its block into 131072 extents, and millions of entries could share it."""
        return repeats(array("I", self.table), layout.UNUSED) > 0

    def _data(self, start: int, end: int) -> Iterator[Extent]:
        block = self.block_size
        for index, offset in with_heartbeat(self._device, used_entries(self.table, start // block, div_up(end, block))):
            if offset + self.stride > self._device.length:
                raise self._device.corrupt(f"its block at byte {offset} reaches {PAST_THE_END}")
            origin = index * block
            whole = Extent(origin, origin + block, DATA, self._device, offset + self.bitmap_length).clip(start, end)
            if not self._by_sector:
                yield whole
                continue
            if self._has_repeats:
                raise self._device.corrupt("a block overlaps another: its BAT lists the same one more than once")
            wanted = bits((whole.start - origin) // SECTOR, div_up(whole.end - origin, SECTOR))
            for first, beyond in bit_runs(self.present(index, offset) & wanted):
                yield whole.clip(origin + first * SECTOR, origin + beyond * SECTOR)
