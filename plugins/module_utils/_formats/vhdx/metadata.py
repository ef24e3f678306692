"""The metadata region: the disk's size, its geometry and its parent."""

from __future__ import annotations

import functools
from typing import NamedTuple

from ..._protocol.errors import Code
from ..._protocol.units import show_size
from .. import limits
from . import layout
from .locator import Locator
from .regions import Region
from .replay import Replayed

_NAMES = {
    layout.FILE_PARAMETERS: "file parameters",
    layout.VIRTUAL_DISK_SIZE: "virtual disk size",
    layout.VIRTUAL_DISK_ID: "virtual disk ID",
    layout.LOGICAL_SECTOR_SIZE: "logical sector size",
    layout.PHYSICAL_SECTOR_SIZE: "physical sector size",
    layout.PARENT_LOCATOR: "parent locator",
}


class _Item(NamedTuple):
    """Both offsets count from the start of the region."""

    offset: int
    length: int
    flags: int
    listed_at: int


class Metadata:
    def __init__(self, file: Replayed, region: Region) -> None:
        self._file = file
        self._region = region
        self._device = device = file.device
        self._items = self._parse_table()
        read = functools.partial(self._read, self._bytes(layout.TABLE_LENGTH, layout.PAGE))
        parameters = layout.parsed(layout.PARAMETERS, read(layout.FILE_PARAMETERS, 8))
        block, has_parent = parameters.block_size, bool(parameters.flags & layout.HAS_PARENT)
        sector = int.from_bytes(read(layout.LOGICAL_SECTOR_SIZE, 4), "little")
        self.size = int.from_bytes(read(layout.VIRTUAL_DISK_SIZE, 8), "little")
        self.physical_sector = int.from_bytes(read(layout.PHYSICAL_SECTOR_SIZE, 4), "little")
        self.disk_id = read(layout.VIRTUAL_DISK_ID, 16)
        if block not in layout.BLOCK_SIZES:
            raise device.corrupt(f"its block size {block} is not a power of two from 1 to 256 MiB")
        if sector not in layout.SECTOR_SIZES:
            raise device.corrupt(f"its logical sector size {sector} is neither 512 nor 4096")
        if self.size % sector or self.size > layout.MAX_SIZE:
            raise device.corrupt(f"its size {self.size} is not a number of {sector}-byte sectors up to 64 TiB")
        self.geometry = layout.Geometry(block, sector, has_parent)
        self.is_fixed = bool(parameters.flags & layout.LEAVE_BLOCKS_ALLOCATED) and not has_parent
        self.locator = Locator.parse(device, read(layout.PARENT_LOCATOR)) if has_parent else None

    def edit_size(self, size: int) -> tuple[int, bytes]:
        """What to write where. `size` stays the size at opening."""
        return self._region.offset + self._items[layout.VIRTUAL_DISK_SIZE, False].offset, size.to_bytes(8, "little")

    def edit_locator(self, locator: Locator) -> list[tuple[int, bytes]]:
        """What to write where, all at once. The item stays in its place if there is room."""
        key, data = (layout.PARENT_LOCATOR, False), locator.build()
        old = self._items.pop(key)
        others = sorted((item.offset, item.offset + item.length) for item in self._items.values() if item.length)
        for offset in (old.offset, layout.TABLE_LENGTH, *(end for _, end in others)):
            end = offset + len(data)
            if end <= self._region.length and all(high <= offset or end <= low for low, high in others):
                break
        else:
            raise self._device.error(Code.LIMIT_EXCEEDED, "has no room in its metadata region for a parent locator.")
        self._require_short(len(data))
        self.locator, self._items[key] = locator, old._replace(offset=offset, length=len(data))
        entry = layout.ITEM.build({"guid": layout.PARENT_LOCATOR, **self._items[key]._asdict()})
        padded = data.ljust(old.length if offset == old.offset else 0, b"\0")
        return [(self._region.offset + offset, padded), (self._region.offset + old.listed_at, entry)]

    def _parse_table(self) -> dict[tuple[bytes, bool], _Item]:
        """By GUID, and by whether the item is a user's own."""
        device, first, step = self._device, layout.length(layout.METADATA_TABLE), layout.length(layout.ITEM)
        header = layout.parsed(layout.METADATA_TABLE, self._bytes(0, first))
        if header.signature != b"metadata" or header.entry_count > layout.MAX_TABLE_ENTRIES:
            raise device.corrupt("its metadata table has a wrong signature or too many entries")
        limits.VHDX_ENTRIES.charge(device, header.entry_count, "items")
        items, table = {}, self._bytes(0, first + header.entry_count * step)
        for at in range(first, len(table), step):
            entry = layout.parsed(layout.ITEM, table[at : at + step])
            is_user = bool(entry.flags & layout.ITEM_IS_USER)
            name = _NAMES.get(entry.guid) or layout.show_guid(entry.guid)
            if (is_user or entry.guid not in _NAMES) and entry.flags & layout.ITEM_REQUIRED:
                raise device.error(Code.UNSUPPORTED, f"requires the metadata item {name}, which is not known.")
            if (entry.guid, is_user) in items:
                raise device.corrupt(f"the metadata item {name} is listed twice")
            if entry.length and not layout.TABLE_LENGTH <= entry.offset <= self._region.length - entry.length:
                raise device.corrupt(f"the metadata item {name} lies outside its region")
            items[entry.guid, is_user] = _Item(entry.offset, entry.length, entry.flags, at)
        placed = sorted(item for item in items.values() if item.length)
        if any(one.offset + one.length > other.offset for one, other in zip(placed, placed[1:])):
            raise device.corrupt("two of its metadata items overlap")
        return items

    def _read(self, first_page: bytes, guid: bytes, length: int | None = None) -> bytes:
        """The items nearly always fit in the first page behind the table."""
        item = self._items.get((guid, False))
        if not item or item.length < (length or 0):
            raise self._device.corrupt(f"the metadata item {_NAMES[guid]} is missing or too short")
        length = length or item.length
        self._require_short(length)
        start = item.offset - layout.TABLE_LENGTH
        if start + length <= len(first_page):
            return first_page[start : start + length]
        return self._bytes(item.offset, length)

    def _bytes(self, offset: int, length: int) -> bytes:
        return self._file.read(self._region.offset + offset, length, is_once=True)

    def _require_short(self, length: int) -> None:
        if length > layout.MAX_LOCATOR_LENGTH:
            limit = show_size(layout.MAX_LOCATOR_LENGTH)
            raise self._device.error(
                Code.LIMIT_EXCEEDED, f"has a parent locator of more than {limit}. Set its parent anew with Hyper-V."
            )
