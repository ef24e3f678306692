"""Reading VirtualBox's VDI, version 1.1: a header, and one map with an entry for each block."""

from __future__ import annotations

import uuid
from collections.abc import Iterator
from typing import Any

from construct import Bytes, Int32ul, Int64ul, Padding, Struct

from .._protocol.errors import Code
from .._protocol.units import MIB, SECTOR, round_up
from .cluster_map import ClusterMap, Region, Tables, read_header
from .device import Device
from .extents import DATA, UNALLOCATED, ZERO, Extent, Kind, without_holes
from .read_only import ReadOnlyImage

_HEADER = Struct(
    Padding(64),
    "signature" / Int32ul,
    "version" / Int32ul,
    Padding(4),
    "image_type" / Int32ul,
    Padding(260),
    "map_offset" / Int32ul,
    "data_offset" / Int32ul,
    Padding(12),
    "sector_size" / Int32ul,
    Padding(4),
    "disk_size" / Int64ul,
    "block_size" / Int32ul,
    "block_extra" / Int32ul,
    "blocks" / Int32ul,
    Padding(4),
    "uuid" / Bytes(16),
    Padding(16),
    "parent_uuid" / Bytes(16),
    "parent_modification_uuid" / Bytes(16),
)
_SIGNATURE, _VERSION = 0xBEDA107F, 0x00010001
_SUBFORMATS = {1: "dynamic", 2: "static", 3: "undo", 4: "differencing"}
_BLOCK = MIB
_DISCARDED, _FREE = 0xFFFFFFFE, 0xFFFFFFFF
_CLONE = "Clone it with `VBoxManage clonemedium` first."


class Vdi(ReadOnlyImage):
    """A differencing one is described, but not read: only VirtualBox's registry knows which file is its parent."""

    format = "vdi"

    def __init__(self, device: Device) -> None:
        header = _HEADER.parse(read_header(device, SECTOR))
        _validate(device, header)
        subformat = _SUBFORMATS[header.image_type]
        is_linked = any(header.parent_uuid + header.parent_modification_uuid)
        has_parent = is_linked or subformat in ("undo", "differencing")
        self._parent_uuid = str(uuid.UUID(bytes_le=header.parent_uuid)) if has_parent else None
        details: dict[str, object] = {"uuid": str(uuid.UUID(bytes_le=header.uuid)), "parent_uuid": self._parent_uuid}
        super().__init__(_BlockMap(device, header), subformat, details)

    @property
    def obstacle_to_qemu(self) -> str | None:
        return "is a differencing VDI, which qemu cannot open" if self._parent_uuid else None

    def require_readable(self) -> None:
        if self._parent_uuid:
            raise self.device.error(
                Code.UNSUPPORTED,
                f"is a differencing VDI, which names its parent only by the UUID {self._parent_uuid}. {_CLONE}",
            )

    def extents(self, start: int, end: int) -> Iterator[Extent]:
        extents = super().extents(start, end)
        return without_holes(extents) if self._subformat == "static" else extents


class _BlockMap(ClusterMap):
    width = 4
    unit = "block"
    zero_is_unallocated = False

    def __init__(self, device: Device, header: Any) -> None:
        self._map = Region("block map", header.map_offset, header.blocks * self.width)
        size = round_up(header.disk_size, SECTOR)  # VBoxManage keeps the odd length of a raw file.
        super().__init__(device, size, _BLOCK, header.blocks, header.data_offset, [Region("header", 0, SECTOR)])
        self.require_in_file(self._map)

    def find_tables(self) -> Tables:
        return Tables([0], [self._map.offset])

    def step_after(self, entry: int) -> int:
        return 1 if entry < _DISCARDED else 0

    def locate(self, entry: int, count: int) -> tuple[Kind, int] | None:
        if entry >= _DISCARDED:
            return UNALLOCATED if entry == _FREE else ZERO, 0
        return None if entry + count > _DISCARDED else (DATA, self._data_start + entry * _BLOCK)


def _validate(device: Device, header: Any) -> None:
    if header.signature != _SIGNATURE:
        raise device.corrupt("it does not start with a VDI header")
    if header.version != _VERSION:
        variant = f"the version {header.version >> 16}.{header.version & 0xFFFF}"
    elif header.image_type not in _SUBFORMATS:
        variant = f"the image type {header.image_type}"
    elif header.sector_size != SECTOR:
        variant = f"sectors of {header.sector_size} bytes"
    elif header.block_size != _BLOCK or header.block_extra:
        variant = f"blocks of {header.block_size} bytes and {header.block_extra} extra ones"
    elif header.map_offset % SECTOR or header.data_offset % SECTOR:
        variant = "a block map or data that starts within a sector"
    elif not header.blocks or header.disk_size > header.blocks * _BLOCK:
        raise device.corrupt(f"its {header.blocks} blocks cannot hold its size of {header.disk_size} bytes")
    else:
        return
    raise device.error(Code.UNSUPPORTED, f"is a VDI with {variant}, which is not supported. {_CLONE}")
