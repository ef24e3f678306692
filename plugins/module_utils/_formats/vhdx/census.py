"""What each MiB of the file is used for. VHDX records no free space: whatever nothing points at is free."""

from __future__ import annotations

import re
from collections.abc import Iterator

from ..._protocol.errors import Code
from ..._protocol.units import MIB, div_up, round_up, show_size
from ..device import PAST_THE_END
from ..image import Report
from . import layout
from .regions import Region
from .structures import Structures

_FREE, _USED, _KEPT = b"\0", b"\1", b"\2"
"""A trimmed block may keep its place in the file. Nothing reads that, but it is not ours to give away."""
_GAP = re.compile(b"\0+")


class Census:
    """Of the structures, and of the blocks that a disk of `size` needs."""

    def __init__(self, image: Structures, size: int) -> None:
        self._image = image
        self._size = size
        self._map = bytearray(_USED)
        self._searched: dict[int, int] = {}
        self.report = Report()
        """Damage that no repair can undo."""
        headers = image.headers
        self._structures = [Region("the log", headers.log_offset, headers.log_length), *image.regions.all.values()]
        if image.regions.disagree:
            self._add("its two region tables are both valid, but differ")
        for name, offset, length in self._structures:
            if length and offset + length > image.file.length:
                self._add(f"{name} reaches {PAST_THE_END}")
            elif length and not self._claim(offset, length):
                self._add(f"{name} overlaps {self._owner(offset, length, name)}")
        self._count_bitmaps(size)
        self._count_blocks(size)
        self.end = len(self._map) * MIB
        self.report.image_end_offset = min(self.end, image.file.length)

    def require_sound(self) -> None:
        if self.report.problems:
            raise self._image.device.corrupt(self.report.problems[0])

    @property
    def shortest(self) -> int:
        """What the file may be cut to. A fixed disk must keep room for every block, even one that is not present."""
        if not self._image.metadata.is_fixed:
            return self.end
        blocks = round_up(self._size, self._image.geometry.block)
        return max(self.end, MIB + sum(region.length for region in self._structures) + blocks)

    def take(self, length: int) -> int:
        """The offset of room for a block or a table. It may hold anything."""
        count = length // MIB
        found = self._map.find(_FREE * count, self._searched.get(count, 0))
        self._searched[count] = len(self._map) if found < 0 else found
        if found < 0:
            return self.append(length)
        self._map[found : found + count] = _USED * count
        return found * MIB

    def append(self, length: int) -> int:
        self.end += length
        self._require_within_limit(self.end)
        return self.end - length

    def gaps(self) -> Iterator[tuple[int, int]]:
        """The start and end of each free range below `end`."""
        return ((gap.start() * MIB, gap.end() * MIB) for gap in _GAP.finditer(self._map))

    def _count_bitmaps(self, size: int) -> None:
        bat = self._image.bat
        for chunk in range(self._image.geometry.chunks(size)):
            offset = bat.slot(chunk) & layout.OFFSET_MASK
            if fault := bat.slot_fault(chunk):
                self._add(fault)
            elif bat.slot(chunk) & layout.STATE_MASK and not self._claim(offset, layout.BITMAP_LENGTH):
                self._add(f"sector bitmap {chunk} overlaps {self._owner(offset, layout.BITMAP_LENGTH)}")

    def _count_blocks(self, size: int) -> None:
        bat, unit = self._image.bat, self._image.geometry.block
        for first, count, entry in bat.runs(0, div_up(size, unit)):
            state, offset = entry & layout.STATE_MASK, entry & layout.OFFSET_MASK
            if fault := bat.fault(first, count, entry):
                self._add(fault)
            elif state >= layout.FULLY_PRESENT and not self._claim(offset, count * unit):
                for block, at in enumerate(range(offset, offset + count * unit, unit), first):
                    if not self._claim(at, unit):
                        self._add(f"block {block} overlaps {self._owner(at, unit)}")
            elif state in (layout.UNDEFINED, layout.UNMAPPED) and 0 < offset < self._image.file.length:
                span = self._span(offset, min(count * unit, self._image.file.length - offset))
                self._map[span] = self._map[span].replace(_FREE, _KEPT)

    def _claim(self, offset: int, length: int) -> bool:
        span = self._span(offset, length)
        if self._map.find(_USED, span.start, span.stop) >= 0:
            return False
        self._map[span] = _USED * (span.stop - span.start)
        return True

    def _span(self, offset: int, length: int) -> slice:
        self._require_within_limit(offset + length)
        beyond = div_up(offset + length, MIB)
        while len(self._map) < beyond:
            self._map += _FREE * min(beyond - len(self._map), MIB)
        return slice(offset // MIB, beyond)

    def _owner(self, offset: int, length: int, besides: str = "") -> str:
        for name, start, its_length in self._structures:
            if name != besides and start < offset + length and offset < start + its_length:
                return name
        return "another block"

    def _require_within_limit(self, end: int) -> None:
        if end > layout.MAX_FILE_LENGTH:
            limit = show_size(layout.MAX_FILE_LENGTH)
            raise self._image.device.error(
                Code.LIMIT_EXCEEDED, f"would have to be a file of more than {limit}. Compact it with Hyper-V first."
            )

    def _add(self, problem: str) -> None:
        self.report.add(problem, corruptions=1)
