"""Reading Parallels, in the terms of qemu's "Parallels Expandable Image File Format"."""

from __future__ import annotations

from typing import Any

from construct import Bytes, Int32ul, Int64ul, Padding, Struct

from .._protocol.errors import Code
from .._protocol.units import GIB, SECTOR
from .cluster_map import ClusterMap, Region, Tables, read_header
from .device import Device
from .extents import DATA, UNALLOCATED, Kind
from .read_only import ReadOnlyImage

_HEADER = Struct(
    "magic" / Bytes(16),
    "version" / Int32ul,
    Padding(8),
    "cluster_sectors" / Int32ul,
    "bat_entries" / Int32ul,
    "sectors" / Int64ul,
    "in_use" / Int32ul,
    "data_offset" / Int32ul,
    Padding(4),
    "extension_offset" / Int64ul,
)
_OLD_MAGIC, _NEW_MAGIC = b"WithoutFreeSpace", b"WithouFreSpacExt"
"""With the old one the BAT counts sectors, and the size has 32 bits. With the new one it counts clusters."""
_VERSION = 2
_IN_USE = 0x746F6E59
_LARGEST_CLUSTER = GIB


class Parallels(ReadOnlyImage):
    format = "parallels"

    def __init__(self, device: Device) -> None:
        header = _HEADER.parse(read_header(device, _HEADER.sizeof()))
        if header.magic not in (_OLD_MAGIC, _NEW_MAGIC):
            raise device.corrupt("it does not start with a Parallels header")
        if header.version != _VERSION:
            raise device.error(Code.UNSUPPORTED, f"is a Parallels image of the unknown version {header.version}.")
        super().__init__(_Bat(device, header), header.magic.decode(), {})


class _Bat(ClusterMap):
    width = 4

    def __init__(self, device: Device, header: Any) -> None:
        is_old, cluster = header.magic == _OLD_MAGIC, header.cluster_sectors * SECTOR
        size = (header.sectors & 0xFFFFFFFF if is_old else header.sectors) * SECTOR
        if not 0 < cluster <= _LARGEST_CLUSTER:
            raise device.corrupt(f"its clusters claim {header.cluster_sectors} sectors each")
        if not header.bat_entries or size > header.bat_entries * cluster:
            raise device.corrupt(f"its {header.bat_entries} clusters cannot hold its size of {size} bytes")
        self._scale = SECTOR if is_old else cluster
        self.is_dirty = header.in_use == _IN_USE
        regions = [Region("header", 0, _HEADER.sizeof())]
        if header.extension_offset:
            regions.append(Region("format extension", header.extension_offset * SECTOR, cluster))
        super().__init__(device, size, cluster, header.bat_entries, header.data_offset * SECTOR, regions)
        self.require_in_file(Region("BAT", _HEADER.sizeof(), header.bat_entries * self.width))

    def find_tables(self) -> Tables:
        return Tables([0], [_HEADER.sizeof()])

    def step_after(self, entry: int) -> int | None:
        step = self.cluster // self._scale if entry else 0
        return None if step & (step - 1) else step  # Early images have clusters of 63 sectors.

    def locate(self, entry: int, count: int) -> tuple[Kind, int]:
        return DATA if entry else UNALLOCATED, entry * self._scale
