"""Writing a new VHDX in Hyper-V's order: headers, log, metadata, BAT, any sector bitmaps, and then the blocks.

Nothing goes through the log, since nobody sees the file until it is complete.
"""

from __future__ import annotations

import codecs
from collections.abc import Iterator

from ..._protocol.patches import Allocate, Patch, Truncate, Write
from ..._protocol.units import MIB, round_up
from ..device import Device
from ..extents import split
from ..filling import put, slotted
from ..image import Changes, with_zeros
from ..runs import WORD, progression
from ..target import Parent
from ..windows import link_to
from . import layout
from .bat import swapped
from .checksum import sealed
from .headers import new_guid
from .locator import Locator
from .structures import Structures

_CREATOR = "hermetic.disk"
_ITEM_IS_VIRTUAL_DISK = 2


class NewVhdx:
    def __init__(self, geometry: layout.Geometry, size: int, log_length: int) -> None:
        self.geometry = geometry
        self.bat_length = round_up(geometry.bat_length(size), MIB)
        self._size = size
        self._log_length = log_length
        self._metadata_offset = MIB + log_length
        self._bat_offset = self._metadata_offset + MIB
        self._bitmaps_offset = self._bat_offset + self.bat_length
        self.payload_offset = self._bitmaps_offset + geometry.has_parent * geometry.chunks(size) * layout.BITMAP_LENGTH

    def blank(self, device: Device, parent: Parent | None, physical_sector: int, *, is_fixed: bool) -> Iterator[Patch]:
        number = device.number
        yield Write(number, 0, layout.MAGIC + codecs.utf_16_le_encode(_CREATOR)[0])
        header = {
            **layout.HEADER.parse(bytes(layout.PAGE)),
            "signature": b"head",
            "file_write_guid": new_guid(),
            "data_write_guid": new_guid(),
            "version": 1,
            "log_length": self._log_length,
            "log_offset": MIB,
        }
        for sequence_number, offset in enumerate(layout.HEADER_OFFSETS, 1):
            page = layout.HEADER.build({**header, "sequence_number": sequence_number})
            yield Write(number, offset, sealed(page.ljust(layout.PAGE, b"\0")))
        regions = self._region_table()
        yield from (Write(number, offset, regions) for offset in layout.REGION_TABLE_OFFSETS)
        items = self._items(device, parent, physical_sector, is_fixed=is_fixed)
        yield Write(number, self._metadata_offset, _metadata_region(items))
        yield Truncate(number, self.payload_offset)

    def list_zeros(self, device: Device) -> Iterator[Patch]:
        blocks, ratio = self.geometry.blocks(self._size), self.geometry.ratio
        for first in range(0, blocks, ratio):
            entries = layout.ZERO.to_bytes(WORD, "little") * min(ratio, blocks - first)
            yield Write(device.number, self._bat_offset + self.geometry.entry_at(first), entries)

    def list_bitmaps(self, device: Device) -> Iterator[Patch]:
        """They are blank, and holes in the file. libvhdi misreads a chunk without one."""
        for chunk, offset in enumerate(range(self._bitmaps_offset, self.payload_offset, layout.BITMAP_LENGTH)):
            slot = (offset | layout.FULLY_PRESENT).to_bytes(WORD, "little")
            yield Write(device.number, self._bat_offset + self.geometry.slot_at(chunk), slot)

    def fill(self, device: Device, content: Changes, preallocation: str, *, holds_all: bool) -> Iterator[Patch]:
        geometry, unit, end = self.geometry, self.geometry.block, self.payload_offset
        if preallocation != "off":
            yield Allocate(device.number, 0, end + round_up(self._size, unit))
        extents = with_zeros(content, 0, self._size) if holds_all else content(0, self._size)
        for piece, slot, added in slotted(split(extents, unit * geometry.ratio), unit):
            if added:
                entries = swapped(progression(end | layout.FULLY_PRESENT, unit, len(added)))
                yield Write(device.number, self._bat_offset + geometry.entry_at(added.start), entries)
                end += len(added) * unit
            yield from put(piece, device, self.payload_offset + slot * unit + piece.start % unit, preallocation)
        yield Truncate(device.number, end)

    def _region_table(self) -> bytes:
        regions = (
            (layout.BAT_REGION, self._bat_offset, self.bat_length),
            (layout.METADATA_REGION, self._metadata_offset, MIB),
        )
        table = layout.REGION_TABLE.build({"signature": b"regi", "checksum": 0, "entry_count": len(regions)})
        for guid, offset, length in regions:
            table += layout.REGION.build(
                {"guid": guid, "offset": offset, "length": length, "flags": layout.REGION_REQUIRED}
            )
        return sealed(table.ljust(layout.TABLE_LENGTH, b"\0"))

    def _items(
        self, device: Device, parent: Parent | None, physical_sector: int, *, is_fixed: bool
    ) -> dict[bytes, bytes]:
        """To a guest, a child is the same disk as its parent."""
        flags = layout.HAS_PARENT if parent else layout.LEAVE_BLOCKS_ALLOCATED * is_fixed
        theirs = Structures(parent.image.device) if parent else None
        items = {
            layout.FILE_PARAMETERS: layout.PARAMETERS.build({"block_size": self.geometry.block, "flags": flags}),
            layout.VIRTUAL_DISK_SIZE: self._size.to_bytes(8, "little"),
            layout.LOGICAL_SECTOR_SIZE: self.geometry.sector.to_bytes(4, "little"),
            layout.PHYSICAL_SECTOR_SIZE: physical_sector.to_bytes(4, "little"),
            layout.VIRTUAL_DISK_ID: theirs.metadata.disk_id if theirs else new_guid(),
        }
        if parent and theirs:
            unlinked = Locator(device, {"parent_linkage": layout.show_guid(layout.NO_GUID), "relative_path": "/"})
            link = link_to(device, parent.image.device, parent.name)
            items[layout.PARENT_LOCATOR] = unlinked.linked(theirs.headers.data_write_guid, link=link).build()
        return items


def _metadata_region(items: dict[bytes, bytes]) -> bytes:
    table: bytes = layout.METADATA_TABLE.build({"signature": b"metadata", "entry_count": len(items)})
    offset = layout.TABLE_LENGTH
    for guid, value in items.items():
        is_of_the_file = guid in (layout.FILE_PARAMETERS, layout.PARENT_LOCATOR)
        flags = layout.ITEM_REQUIRED | (0 if is_of_the_file else _ITEM_IS_VIRTUAL_DISK)
        table += layout.ITEM.build({"guid": guid, "offset": offset, "length": len(value), "flags": flags})
        offset += len(value)
    return table.ljust(layout.TABLE_LENGTH, b"\0") + b"".join(items.values())
