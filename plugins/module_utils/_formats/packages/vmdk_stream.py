"""Reading a streamOptimized VMDK in one pass, by the markers before its grains.

Other readers go by its tables. So this is only for a stream whose grains are in order, and match its tables.
"""

from __future__ import annotations

import hashlib
import struct
from collections.abc import Iterator
from typing import NamedTuple

from ..._protocol.errors import DiskError
from ..._protocol.units import SECTOR, div_up, round_up
from ..vmdk import layout
from ..vmdk.descriptor import NO_PARENT, Descriptor
from ..vmdk.layout import DEFLATE, ENTRY, GRAIN_MARKER, MARKER, TABLE_ENTRIES
from .head import Head
from .readers import Reader, chunks

_TABLE = TABLE_ENTRIES * ENTRY
_MOST_TABLES = 1 << 17
_PLACE = struct.Struct("<QQ")
_DIGEST = hashlib.sha256()
_SAME_IN_THE_FOOTER = [field.name for field in layout.HEADER.subcons if field.name not in ("gd_offset", "rgd_offset")]


class Marked(NamedTuple):
    """A grain, whose `number` is its first sector in the disk, or metadata, whose `number` is its kind."""

    offset: int
    length: int
    is_grain: bool
    number: int


class VmdkStream:
    def __init__(self, head: Head, reader: Reader) -> None:
        self._head = head
        self._reader = reader
        self._header = header = layout.HEADER.parse(head.read(0, SECTOR))
        self.size: int = header.capacity * SECTOR
        self.grain: int = header.grain_size * SECTOR

    def walk(self) -> Iterator[Marked]:
        """Up to the end-of-stream marker, which qemu leaves out."""
        offset = self._header.overhead * SECTOR
        while len(start := self._reader.read(offset, SECTOR)) >= GRAIN_MARKER.size:
            sector, length = GRAIN_MARKER.unpack_from(start)
            if length:
                yield Marked(offset, GRAIN_MARKER.size + length, True, sector)
                offset += round_up(GRAIN_MARKER.size + length, SECTOR)
                continue
            sectors, kind = MARKER.unpack(start.ljust(SECTOR, b"\0"))
            if kind == layout.END_OF_STREAM:
                return
            yield Marked(offset + SECTOR, sectors * SECTOR, False, kind)
            offset += SECTOR + sectors * SECTOR

    def is_regular(self) -> bool:
        """If so, this has read it to its end. Whatever is wrong with another is for the usual reader to say."""
        if not self._has_usual_header():
            return False
        has_footer = self._header.gd_offset == layout.GD_AT_END
        by_tables, by_markers = _DIGEST.copy(), _DIGEST.copy()
        if not has_footer and not self._read_front_tables(by_tables):
            return False
        tables: dict[int, int] = {}
        last, end, directory_at, is_closed = -1, self._header.overhead * SECTOR, None, not has_footer
        for item in self.walk():
            end = item.offset + item.length
            if item.is_grain:
                index, rest = divmod(item.number * SECTOR, self.grain)
                is_in_order = last < index < div_up(self.size, self.grain) and index // TABLE_ENTRIES not in tables
                if rest or not is_in_order or item.length > self.grain + self.grain // 8 or directory_at:
                    return False
                by_markers.update(_PLACE.pack(last := index, item.offset // SECTOR))
            elif not has_footer or is_closed:
                return False
            elif item.number == layout.TABLE_MARKER and item.length == _TABLE:
                if _take(by_tables, last // TABLE_ENTRIES, self._reader.read(item.offset, _TABLE)):
                    tables[last // TABLE_ENTRIES] = item.offset // SECTOR
            elif item.number == layout.DIRECTORY_MARKER and self._directory(item.offset) == tables:
                directory_at = item.offset // SECTOR
            elif item.number == layout.FOOTER_MARKER and self._is_footer(item.offset, directory_at):
                is_closed = True
            else:
                return False
        return is_closed and by_tables.digest() == by_markers.digest() and self._ends_at(end, has_footer)

    def _has_usual_header(self) -> bool:
        header, needed = self._header, layout.COMPRESSED | layout.MARKERS
        is_stream = header.magic == layout.MAGIC and header.flags & needed == needed and header.compression == DEFLATE
        is_known = 1 <= header.version <= layout.MAX_VERSION and header.line_ends == layout.LINE_ENDS
        has_tables = header.table_entries == TABLE_ENTRIES and self.grain == layout.DEFAULT_GRAIN
        has_descriptor = header.descriptor_offset == 1 and header.descriptor_size < header.overhead
        if not (is_stream and is_known and has_tables and has_descriptor and 0 < self._tables <= _MOST_TABLES):
            return False
        text, nul, _rest = self._head.data[SECTOR : SECTOR + header.descriptor_size * SECTOR].partition(b"\0")
        try:
            return bool(nul) and _stands_alone(Descriptor(self._head, text))
        except DiskError:
            return False

    @property
    def _tables(self) -> int:
        return div_up(self.size, self.grain * TABLE_ENTRIES)

    def _directory(self, offset: int) -> dict[int, int] | None:
        """The sector of each table, by its index."""
        data = self._reader.read(offset, self._tables * ENTRY)
        if len(data) < self._tables * ENTRY:
            return None
        return {index: sector for index, sector in enumerate(layout.unpack(data)) if sector}

    def _read_front_tables(self, digest: hashlib._Hash) -> bool:
        position, overhead = self._header.gd_offset, self._header.overhead
        directory = self._directory(position * SECTOR) if position < overhead else None
        for index, sector in (directory or {}).items():
            if not position < sector < overhead:
                return False
            _take(digest, index, self._reader.read((position := sector) * SECTOR, _TABLE))
        return directory is not None

    def _is_footer(self, offset: int, directory_at: int | None) -> bool:
        footer = layout.HEADER.parse(self._reader.read(offset, SECTOR).ljust(SECTOR, b"\0"))
        return footer.gd_offset == directory_at and all(footer[key] == self._header[key] for key in _SAME_IN_THE_FOOTER)

    def _ends_at(self, end: int, has_footer: bool) -> bool:
        """Readers look for a footer in the last sector but one."""
        rest = self._reader.read(end - 1, 2 * SECTOR)
        if has_footer:
            return rest[1:] == bytes(SECTOR)
        return bool(rest) and not any(chunk.strip(b"\0") for chunk in chunks(self._reader, end))


def _stands_alone(descriptor: Descriptor) -> bool:
    if descriptor.value("createtype").lower() != "streamoptimized" or descriptor.content_id("cid") is None:
        return False
    has_parent = descriptor.content_id("parentcid") not in (None, NO_PARENT) or descriptor.raw("parentfilenamehint")
    has_key = descriptor.raw("encryption.keysafe") or descriptor.raw("encryption.data")
    return len(descriptor.lines) == 1 and not (has_parent or has_key or descriptor.value("ddb.uuid.parent").strip("0-"))


def _take(digest: hashlib._Hash, index: int, table: bytes) -> bool:
    """Whether the table has any grain."""
    for number, sector in enumerate(layout.unpack(table.ljust(_TABLE, b"\xff"))):
        if sector:
            digest.update(_PLACE.pack((index * TABLE_ENTRIES + number) % (1 << 64), sector))
    return any(table)
