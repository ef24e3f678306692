"""Reading QED, in the terms of qemu's "QED Image File Format Specification"."""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import Any

from construct import Bytes, Int32ul, Int64ul, Padding, Struct

from .._protocol.errors import Code
from .._protocol.units import KIB, MIB, SECTOR
from .cluster_map import ClusterMap, Region, Tables, read_header
from .device import Device
from .extents import DATA, UNALLOCATED, ZERO, Kind
from .image import Backing
from .read_only import ReadOnlyImage

_HEADER = Struct(
    "magic" / Bytes(4),
    "cluster_size" / Int32ul,
    "table_size" / Int32ul,
    "header_size" / Int32ul,
    "features" / Int64ul,
    Padding(16),
    "l1_table_offset" / Int64ul,
    "image_size" / Int64ul,
    "backing_filename_offset" / Int32ul,
    "backing_filename_size" / Int32ul,
)
_MAGIC = b"QED\0"
_BACKING_FILE, _NEED_CHECK, _BACKING_IS_RAW = 1, 2, 4
_ZERO_CLUSTER = 1
_LONGEST_NAME = 4095


class Qed(ReadOnlyImage):
    format = "qed"

    def __init__(self, device: Device) -> None:
        header = _HEADER.parse(read_header(device, _HEADER.sizeof()))
        _validate(device, header)
        super().__init__(_Clusters(device, header), None, {"table_size": header.table_size})
        if name := _backing_name(device, header):
            self.backing = Backing(name, "raw" if header.features & _BACKING_IS_RAW else None)


class _Clusters(ClusterMap):
    width = 8

    def __init__(self, device: Device, header: Any) -> None:
        cluster, table = header.cluster_size, header.table_size * header.cluster_size
        self._l1 = Region("L1 table", header.l1_table_offset, table)
        self.is_dirty = bool(header.features & _NEED_CHECK)
        own = Region("header", 0, header.header_size * cluster)
        super().__init__(device, header.image_size, cluster, table // self.width, own.end, [own, self._l1])

    def find_tables(self) -> Tables:
        return self.placed(self._l2_tables())

    def step_after(self, entry: int) -> int:
        return self.cluster if entry > _ZERO_CLUSTER else 0

    def locate(self, entry: int, count: int) -> tuple[Kind, int] | None:
        if entry <= _ZERO_CLUSTER:
            return ZERO if entry else UNALLOCATED, 0
        return None if entry % self.cluster else (DATA, entry)

    def _l2_tables(self) -> Iterator[tuple[int, int]]:
        for number, offset in self.read_directory(self._l1.offset):
            if offset % self.cluster:
                raise self.device.corrupt(f"table {number} starts within a cluster, at {offset:#x}")
            yield number, offset


def _validate(device: Device, header: Any) -> None:
    cluster, table = header.cluster_size, header.table_size
    if header.magic != _MAGIC:
        raise device.corrupt("it does not start with a QED header")
    if unknown := header.features & ~(_BACKING_FILE | _NEED_CHECK | _BACKING_IS_RAW):
        raise device.error(Code.UNSUPPORTED, f"uses the unknown QED features {unknown:#x}.")
    if not 4 * KIB <= cluster <= 64 * MIB or cluster & (cluster - 1):
        raise device.corrupt(f"its cluster size of {cluster} bytes is not a power of two from 4 KiB to 64 MiB")
    if table not in (1, 2, 4, 8, 16):
        raise device.corrupt(f"its table size of {table} clusters is not a power of two up to 16")
    if not header.header_size:
        raise device.corrupt("its header claims to take no cluster")
    if header.l1_table_offset % cluster:
        raise device.corrupt(f"its L1 table starts within a cluster, at {header.l1_table_offset:#x}")
    if header.image_size % SECTOR:
        raise device.corrupt(f"its size of {header.image_size} bytes is not whole sectors")
    if header.image_size > (table * cluster // _Clusters.width) ** 2 * cluster:
        raise device.corrupt(f"its tables cannot hold its size of {header.image_size} bytes")


def _backing_name(device: Device, header: Any) -> str:
    if not header.features & _BACKING_FILE:
        return ""
    offset, length = header.backing_filename_offset, header.backing_filename_size
    if length > _LONGEST_NAME or not _HEADER.sizeof() <= offset <= header.header_size * header.cluster_size - length:
        raise device.corrupt(f"its backing file name ({length} bytes at {offset:#x}) is out of bounds")
    name = device.read(offset, length).partition(b"\0")[0]
    if not name:
        raise device.corrupt("it has a backing file, but no name for it")
    return os.fsdecode(name)
