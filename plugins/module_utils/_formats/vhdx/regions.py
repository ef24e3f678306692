"""The two region tables, which say where the BAT and the metadata are."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

from ..._protocol.errors import Code
from ..._protocol.units import MIB
from .. import limits
from ..device import PAST_THE_END
from . import layout
from .checksum import is_intact, sealed
from .replay import Replayed

_NAMES = {layout.BAT_REGION: "the BAT", layout.METADATA_REGION: "the metadata region"}


class Region(NamedTuple):
    name: str
    offset: int
    length: int


_last_intact: list[bytes] = []


def _read_copy(file: Replayed, index: int) -> tuple[bytes, bool]:
    """And whether it is intact. Most tables of a chain are equal, and are checked and kept in memory only once."""
    table = file.read(layout.REGION_TABLE_OFFSETS[index], layout.TABLE_LENGTH, is_once=True)
    if table not in _last_intact:
        if not is_intact(table, b"regi"):
            return table, False
        _last_intact[:] = [table]
    return _last_intact[0], True


class Regions:
    """The first intact table counts. Opening a file needs no more, so the second is read when it is asked for."""

    def __init__(self, file: Replayed) -> None:
        self._file, device = file, file.device
        self._first = _read_copy(file, 0)
        self.table, is_valid = self._first if self._first[1] else self._both[1]
        if not is_valid:
            raise device.corrupt("both region tables have a wrong signature or checksum")
        first, step = layout.length(layout.REGION_TABLE), layout.length(layout.REGION)
        count = layout.parsed(layout.REGION_TABLE, self.table[:first]).entry_count
        if count > layout.MAX_TABLE_ENTRIES:
            raise device.corrupt(f"its region table claims {count} entries")
        limits.VHDX_ENTRIES.charge(device, count, "regions")
        self._listed = slice(8, first + count * step)
        self.all: dict[bytes, Region] = {}
        self._places: dict[bytes, slice] = {}
        for at in range(first, first + count * step, step):
            entry = layout.parsed(layout.REGION, self.table[at : at + step])
            name = _NAMES.get(entry.guid, f"the region {layout.show_guid(entry.guid)}")
            if entry.guid not in _NAMES and entry.flags & layout.REGION_REQUIRED:
                raise device.error(Code.UNSUPPORTED, f"requires {name}, which is not known.")
            if entry.guid in self.all:
                raise device.corrupt(f"{name} is listed twice")
            if entry.offset % MIB or entry.length % MIB or not entry.offset:
                raise device.corrupt(f"{name}, of {entry.length} bytes at {entry.offset}, is misplaced")
            self.all[entry.guid] = Region(name, entry.offset, entry.length)
            self._places[entry.guid] = slice(at, at + step)
        for guid, name in _NAMES.items():
            if guid not in self.all or not self.all[guid].length:
                raise device.corrupt(f"{name} is missing")
            if self.all[guid].offset + self.all[guid].length > file.length:
                raise device.corrupt(f"{name} reaches {PAST_THE_END}")
        self.bat, self.metadata = self.all[layout.BAT_REGION], self.all[layout.METADATA_REGION]

    @property
    def copies(self) -> list[bytes]:
        return [copy for copy, _is_valid in self._both]

    @property
    def damaged(self) -> list[int]:
        return [index for index, (_copy, is_valid) in enumerate(self._both) if not is_valid]

    @property
    def disagree(self) -> bool:
        return len({copy[self._listed] for copy, is_valid in self._both if is_valid}) > 1

    @cached_property
    def _both(self) -> list[tuple[bytes, bool]]:
        """As they were before any write, which always comes after a `Census`."""
        return [self._first, _read_copy(self._file, 1)]

    def with_bat(self, offset: int, length: int) -> bytes:
        """The table for a BAT that has moved."""
        table, place = bytearray(self.table), self._places[layout.BAT_REGION]
        table[place] = layout.REGION.build({**layout.REGION.parse(table[place]), "offset": offset, "length": length})
        return sealed(bytes(table))
