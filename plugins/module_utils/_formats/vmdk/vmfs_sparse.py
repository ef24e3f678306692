"""Reading a vmfsSparse delta: the "ESXi Host Sparse Extent" of VMware's "Virtual Disk Format 5.0"."""

from __future__ import annotations

from construct import Bytes, Int32ul, Padding, Struct

from ..._protocol.errors import Code
from ..._protocol.units import SECTOR
from ..cluster_map import ClusterMap, Region, Tables, read_header
from ..device import Device
from ..extents import DATA, UNALLOCATED, Kind
from . import layout

_HEADER = Struct(
    "magic" / Bytes(4),
    "version" / Int32ul,
    Padding(4),
    "capacity" / Int32ul,
    "grain_size" / Int32ul,
    "gd_offset" / Int32ul,
    "gd_entries" / Int32ul,
    Padding(1620),
    "unclean_shutdown" / Int32ul,
    Padding(396),
)
_TABLE_ENTRIES = 4096


class VmfsSparse(ClusterMap):
    """Its offsets count sectors. It has no zero grains."""

    width = 4
    unit = "grain"

    def __init__(self, device: Device) -> None:
        header = _HEADER.parse(read_header(device, _HEADER.sizeof()))
        grain = header.grain_size * SECTOR
        if header.magic != layout.VMFS_SPARSE_MAGIC:
            raise device.corrupt("it does not start with the header of a vmfsSparse extent")
        if header.version != 1:
            raise device.error(Code.UNSUPPORTED, f"is a vmfsSparse extent of the unknown version {header.version}.")
        if not 0 < grain <= layout.MAX_GRAIN or grain & (grain - 1):
            raise device.corrupt(f"its grain size of {header.grain_size} sectors is not a power of two up to 16 MiB")
        self._directory = Region("grain directory", header.gd_offset * SECTOR, header.gd_entries * self.width)
        self.is_dirty = bool(header.unclean_shutdown)
        own = Region("header", 0, _HEADER.sizeof())
        super().__init__(device, header.capacity * SECTOR, grain, _TABLE_ENTRIES, own.end, [own, self._directory])
        if header.gd_entries < self.table_count:
            raise device.corrupt(f"its {header.gd_entries} grain tables cannot hold its size of {self.size} bytes")

    def find_tables(self) -> Tables:
        return self.placed((number, sector * SECTOR) for number, sector in self.read_directory(self._directory.offset))

    def step_after(self, entry: int) -> int:
        return self.cluster // SECTOR if entry else 0

    def locate(self, entry: int, count: int) -> tuple[Kind, int]:
        return DATA if entry else UNALLOCATED, entry * SECTOR
