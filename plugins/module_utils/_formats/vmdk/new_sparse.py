"""Writing a new sparse extent: header, any descriptor, each directory with all its tables, and then the grains."""

from __future__ import annotations

import itertools
from array import array
from collections.abc import Iterator
from typing import Any

from ..._protocol.errors import Code
from ..._protocol.patches import Allocate, Patch, Truncate, Write
from ..._protocol.units import SECTOR, div_up, round_up, show_size
from ..device import Device
from ..extents import split
from ..filling import put, slotted
from ..image import Changes, with_zeros
from . import layout
from .layout import ENTRY, TABLE_ENTRIES

DESCRIPTOR_ROOM = 20 * SECTOR
TABLE_LENGTH = TABLE_ENTRIES * ENTRY


class NewSparse:
    """All have room for a descriptor, as qemu's do."""

    def __init__(self, size: int, grain: int, *, has_zero_grains: bool = False, preallocation: str = "off") -> None:
        self.size = size
        self.grain = grain
        self.tables = div_up(size, grain * TABLE_ENTRIES)
        self.directory_length = round_up(self.tables * ENTRY, SECTOR)
        self._has_zero_grains = has_zero_grains
        self._preallocation = preallocation
        first, copy = SECTOR + DESCRIPTOR_ROOM, self.directory_length + self.tables * TABLE_LENGTH
        self._directories = (first, first + copy)
        self.overhead = round_up(first + 2 * copy, grain)

    def blank(self, device: Device, descriptor: bytes) -> Iterator[Patch]:
        length = self.overhead + (0 if self._preallocation == "off" else round_up(self.size, self.grain))
        require_addressable(device, length, self.grain)
        yield Write(device.number, 0, layout.HEADER.build(self._header(descriptor)) + descriptor)
        for offset in self._directories:
            first, step = (offset + self.directory_length) // SECTOR, TABLE_LENGTH // SECTOR
            yield Write(device.number, offset, layout.pack(array("I", range(first, first + self.tables * step, step))))
        yield Truncate(device.number, length)

    def fill(self, device: Device, content: Changes) -> Iterator[Patch]:
        grain, span, end = self.grain, self.grain * TABLE_ENTRIES, self.overhead
        if self._preallocation != "off":
            yield Allocate(device.number, 0, end + round_up(self.size, grain))
        extents = content(0, self.size) if self._preallocation == "off" else with_zeros(content, 0, self.size)
        pieces = slotted(split(extents, span), grain)
        for index, in_table in itertools.groupby(pieces, lambda placed: placed[0].start // span):
            table = layout.unpack(bytes(TABLE_LENGTH))
            for piece, slot, added in in_table:
                at, start, end = added.start % TABLE_ENTRIES, end, end + len(added) * grain
                require_addressable(device, end, grain)
                table[at : at + len(added)] = array("I", range(start // SECTOR, end // SECTOR, grain // SECTOR))
                yield from put(piece, device, self.overhead + slot * grain + piece.start % grain, self._preallocation)
            for offset in self._directories:
                yield Write(device.number, offset + self.directory_length + index * TABLE_LENGTH, layout.pack(table))
        yield Truncate(device.number, end)

    def _header(self, descriptor: bytes) -> dict[str, Any]:
        redundant, primary = (offset // SECTOR for offset in self._directories)
        return {
            **layout.HEADER.parse(bytes(SECTOR)),
            "magic": layout.MAGIC,
            "version": 2 if self._has_zero_grains else 1,
            "flags": layout.HAS_LINE_ENDS | layout.REDUNDANT | layout.ZERO_GRAINS * self._has_zero_grains,
            "capacity": self.size // SECTOR,
            "grain_size": self.grain // SECTOR,
            "descriptor_offset": 1 if descriptor else 0,
            "descriptor_size": DESCRIPTOR_ROOM // SECTOR if descriptor else 0,
            "table_entries": TABLE_ENTRIES,
            "rgd_offset": redundant,
            "gd_offset": primary,
            "overhead": self.overhead // SECTOR,
            "line_ends": layout.LINE_ENDS,
        }


def require_addressable(device: Device, length: int, grain: int) -> None:
    if length > (longest := layout.longest_file(grain)):
        raise device.error(
            Code.LIMIT_EXCEEDED, f"would be a sparse extent of over {show_size(longest)}. Choose another subformat."
        )
