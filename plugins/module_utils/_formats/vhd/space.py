"""Which parts of a dynamic disk's file are in use. The format keeps no record of that, so it is worked out."""

from __future__ import annotations

import heapq
import struct
from array import array
from collections.abc import Iterator

from ..._protocol.units import SECTOR, round_up
from ..device import Device
from ..image import Report
from . import layout
from .blocks import with_heartbeat
from .header import Header

_SORTED_AT_ONCE = 1 << 16


class Space:
    """`limit` is where the trailing footer starts. `end` is where the last thing in use ends."""

    def __init__(self, device: Device, header: Header, table: bytes | bytearray, limit: int) -> None:
        self.report = Report()
        self.end = 0
        self._starts, self._ends = array("Q"), array("Q")
        self._tried: dict[tuple[int, int], int] = {}
        stride = layout.bitmap_length(header.block_size) + header.block_size
        regions = [  # Where each starts, its length, and the length that is set aside for it.
            (0, SECTOR, 0, "footer copy"),
            (header.offset, layout.HEADER_LENGTH, 0, "dynamic header"),
            (header.table_offset, layout.table_length(header.entries), 0, "BAT"),
            *((locator.offset, len(locator.data), locator.space, "parent locator") for locator in header.locators),
        ]
        blocks = ((sector * SECTOR, stride, 0, "block") for sector in with_heartbeat(device, _sorted_entries(table)))
        taken, holder = 0, ("", 0)
        for start, length, spare, kind in heapq.merge(sorted(region for region in regions if region[1]), blocks):
            if start + length > limit:
                problem = f"its {kind} at byte {start} reaches past the end of the file's data, which may be cut off"
                self.report.add(problem, corruptions=1)
                continue
            if start < taken:
                self.report.add(f"its {kind} at byte {start} overlaps the {holder[0]} at {holder[1]}", corruptions=1)
            if start + length > taken:
                taken, holder = start + length, (kind, start)
            if start - self.end >= SECTOR:
                self._starts.append(self.end)
                self._ends.append(start)
            self.end = max(self.end, round_up(max(taken, min(start + spare, limit)), SECTOR))

    def take(self, length: int, *, aligned: int = SECTOR, after: int = 0) -> int:
        """The lowest free place, such that what follows its first `after` bytes is `aligned`."""
        for index in range(self._tried.get((length, aligned), 0), len(self._starts)):
            start = round_up(self._starts[index] + after, aligned) - after
            if start + length <= self._ends[index]:
                self._tried[length, aligned], self._starts[index] = index, start + length
                return start
        self._tried[length, aligned] = len(self._starts)
        start = round_up(self.end + after, aligned) - after
        self.end = start + length
        return start

    def claim(self, start: int, end: int) -> bool:
        """Take the very range, if it is free and begins where something else ends."""
        if start == self.end:
            self.end = end
            return True
        if start in self._starts and end <= self._ends[(index := self._starts.index(start))]:
            self._starts[index] = end
            return True
        return start == end

    def has_gap(self, length: int, before: int) -> bool:
        return any(start + length <= min(end, before) for start, end in zip(self._starts, self._ends))


def _sorted_entries(table: bytes | bytearray) -> Iterator[int]:
    """Sorted in pieces: a list of all would not fit into memory."""
    width, pieces = layout.ENTRY.size, []
    for at in range(0, len(table), _SORTED_AT_ONCE * width):
        entries = struct.unpack_from(f">{min(_SORTED_AT_ONCE, (len(table) - at) // width)}I", table, at)
        pieces.append(array("I", sorted(entry for entry in entries if entry != layout.UNUSED)))
    return heapq.merge(*pieces)
