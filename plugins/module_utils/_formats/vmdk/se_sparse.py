"""Reading a seSparse delta. VMware has published no specification, so this takes only what qemu takes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from construct import Bytes, Int64ul, Padding, Struct

from ..._protocol.errors import Code
from ..._protocol.units import KIB, SECTOR
from ..cluster_map import ClusterMap, Region, Tables, read_header
from ..device import Device
from ..extents import DATA, UNALLOCATED, ZERO, Kind
from . import layout

_AREAS = ("volatile header", "journal header", "journal", "grain directory", "grain tables", "free bitmap", "back map")
_AREA = Struct("offset" / Int64ul, "size" / Int64ul)
_HEADER = Struct(
    "magic" / Bytes(8),
    "version" / Int64ul,
    "capacity" / Int64ul,
    "grain_size" / Int64ul,
    "table_size" / Int64ul,
    "flags" / Bytes(40),
    "areas" / _AREA[len(_AREAS)],
    "grains" / _AREA,
    "padding" / Bytes(304),
)
"""Its offsets and sizes count sectors."""
_VOLATILE_HEADER = Struct("magic" / Int64ul, Padding(16), "replay_journal" / Int64ul, "padding" / Bytes(480))
_VERSION, _VOLATILE_MAGIC = 0x0000000200000001, 0xCAFECAFE
_GRAIN, _TABLE = 4 * KIB, 32 * KIB

_TABLE_MARK = 0x10000000
"""The upper half of a directory's entry. The lower half is the table's place among the grain tables."""
_UNMAPPED, _ZERO, _ALLOCATED = 1, 2, 3
"""The top 4 bits of a table's entry. Then come the lowest 12 bits of the grain's number, and then its other bits."""
_LOW_SHIFT, _LOW_VALUES = 48, 1 << 12
_CLONE = "Clone the disk on ESXi with `vmkfstools -i` first."


class SeSparse(ClusterMap):
    width = 8
    unit = "grain"

    def __init__(self, device: Device) -> None:
        header = _HEADER.parse(read_header(device, SECTOR))
        _validate(device, header)
        areas = {name: Region(name, at.offset * SECTOR, at.size * SECTOR) for name, at in zip(_AREAS, header.areas)}
        self._directory, self._table_area = areas["grain directory"], areas.pop("grain tables")
        regions = [Region("header", 0, SECTOR), *areas.values()]
        size, data_start = header.capacity * SECTOR, header.grains.offset * SECTOR
        super().__init__(device, size, _GRAIN, _TABLE // self.width, data_start, regions)
        if self._directory.length < self.table_count * self.width:
            raise device.corrupt(f"its grain directory cannot hold its size of {size} bytes")
        _require_settled(device, areas["volatile header"])

    def find_tables(self) -> Tables:
        return self.placed(self._grain_tables())

    def step_after(self, entry: int) -> int:
        return 1 << _LOW_SHIFT if entry >> 60 == _ALLOCATED else 0

    def locate(self, entry: int, count: int) -> tuple[Kind, int] | None:
        state, low = divmod(entry >> _LOW_SHIFT, _LOW_VALUES)
        if not entry:
            return UNALLOCATED, 0
        if state in (_UNMAPPED, _ZERO):
            return ZERO, 0
        if state != _ALLOCATED or low + count > _LOW_VALUES:
            return None
        return DATA, self._data_start + (entry % (1 << _LOW_SHIFT) * _LOW_VALUES + low) * _GRAIN

    def _grain_tables(self) -> Iterator[tuple[int, int]]:
        for number, entry in self.read_directory(self._directory.offset):
            mark, place = divmod(entry, 1 << 32)
            if mark != _TABLE_MARK or (place + 1) * _TABLE > self._table_area.length:
                raise self.device.corrupt(f"its grain directory has the invalid entry {entry:#x} for table {number}")
            yield number, self._table_area.offset + place * _TABLE


def _validate(device: Device, header: Any) -> None:
    if header.magic != layout.SE_SPARSE_MAGIC.ljust(8, b"\0"):
        raise device.corrupt("it does not start with the header of a seSparse extent")
    if header.version != _VERSION:
        variant = f"the version {header.version:#x}"
    elif (header.grain_size * SECTOR, header.table_size * SECTOR) != (_GRAIN, _TABLE):
        variant = f"grains of {header.grain_size} sectors and tables of {header.table_size}"
    elif any(header.flags + header.padding):
        variant = "unknown flags or fields"
    else:
        return
    raise device.error(Code.UNSUPPORTED, f"is a seSparse extent with {variant}, which is not supported. {_CLONE}")


def _require_settled(device: Device, area: Region) -> None:
    header = _VOLATILE_HEADER.parse(device.read(area.offset, SECTOR)) if area.length else None
    if header is None or header.magic != _VOLATILE_MAGIC or any(header.padding):
        raise device.corrupt("its volatile header is missing or invalid")
    if header.replay_journal:
        cause = f"has a journal that only ESXi can replay, as after a crash or in a copy of a running disk. {_CLONE}"
        raise device.error(Code.UNSUPPORTED, cause)
