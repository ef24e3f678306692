"""The metadata of a dynamic or differencing disk while it is being changed, and the steps that change it.

qemu reads the copy of the footer in the first sector, and other readers the one in the last. The file is therefore
lengthened by writing a footer past its end, before anything is put into the new space.
"""

from __future__ import annotations

from collections.abc import Iterator

from ..._protocol.errors import Code
from ..._protocol.patches import Discard, Patch, Sync, Truncate, Write
from ..._protocol.units import KIB, SECTOR, div_up
from .. import limits
from ..device import Device
from . import layout
from .blocks import Blocks, used_entries
from .disk import last_sector
from .footer import Footer
from .header import Header
from .space import Space

PADDING = 8 * KIB
"""Windows leaves a little room before the footer. That is not a leak."""
_WORTH_CLOSING = 64 * KIB
_TABLE_PIECE = 64 * KIB


class Metadata:
    """`head` and `tail` are the first and the last sector. One of them may be faulty until `mend` has run."""

    def __init__(self, device: Device, head: Footer, tail: Footer, header: Header, blocks: Blocks) -> None:
        self.device = device
        self.head, self.tail = head, tail
        self.header = header
        self.blocks = blocks
        self.table = bytearray(blocks.table)
        self.space = Space(device, header, self.table, device.length if tail.fault else last_sector(device))
        self._last = max(last_sector(device), self.space.end)

    @property
    def slack(self) -> int:
        """Unused space before the trailing footer."""
        unused = self._last - self.space.end
        return unused if unused > PADDING else 0

    @property
    def is_header_astray(self) -> bool:
        return self.space.has_gap(layout.HEADER_LENGTH, layout.USUAL_HEADER_OFFSET + layout.HEADER_LENGTH)

    def has_blocks(self, first: int) -> bool:
        return any(used_entries(self.table, first, self.header.entries))

    def mend(self) -> Iterator[Patch]:
        """Let both footers be intact and name the same header. Every other change starts with this."""
        if self.head.fault:
            yield from self._write_head(self.tail)
        elif self.tail.fault:
            yield from self._write_tail(self.head)
        elif self.tail.header_offset != self.head.header_offset:
            yield from self._write_tail(self.tail.changed(data_offset=self.head.header_offset))

    def set_footers(self, footer: Footer) -> Iterator[Patch]:
        """The head goes last: a change that it shows is complete."""
        if self.tail.data != footer.data:
            yield from self._write_tail(footer)
        if self.head.data != footer.data:
            yield from self._write_head(footer)

    def lengthen(self) -> Iterator[Patch]:
        """Make the file hold all that has been taken from `space`."""
        if self.space.end > self._last:
            self._last = self.space.end
            yield from self._write_tail(self.tail)

    def place_table(self, entries: int) -> int:
        """Give the table in memory room for `entries`, and find a place for it. It moves if it would meet anything."""
        header, length = self.header, layout.table_length(entries)
        if entries <= header.entries:
            return header.table_offset
        if entries > layout.MAX_ENTRIES:
            raise self.device.error(
                Code.LIMIT_EXCEEDED,
                f"would need {entries} blocks of {header.block_size} bytes. The limit is {layout.MAX_ENTRIES}.",
            )
        limits.TABLES.charge(self.device, entries * layout.ENTRY.size, is_planned=True)
        self.table += layout.UNUSED_BYTE * ((entries - header.entries) * layout.ENTRY.size)
        if self.space.claim(header.table_end, header.table_offset + length):
            return header.table_offset
        return self.space.take(length)

    def store_table(self, offset: int) -> Iterator[Patch]:
        """Make the table in memory the one in force, at `offset`. All that it points to must be durable."""
        header, entries = self.header, len(self.table) // layout.ENTRY.size
        new = bytes(self.table).ljust(layout.table_length(entries), layout.UNUSED_BYTE)
        old = self.blocks.table if offset == header.table_offset else b""
        for at in range(0, len(new), _TABLE_PIECE):
            span = slice(at, at + _TABLE_PIECE)
            if self.table[span] != old[span]:
                yield Write(self.device.number, offset + at, new[span])
        yield Sync()  # The header must never point at a table that is not on disk.
        if (offset, entries) != (header.table_offset, header.entries):
            self.header = header.changed(table_offset=offset, entries=entries)
            yield Write(self.device.number, header.offset, self.header.data[:SECTOR])
            yield Sync()

    def drop_blocks(self, first: int, size: int) -> Iterator[Patch]:
        """Let go of the blocks from index `first` on, and of the entries past `size`."""
        width, before = layout.ENTRY.size, bytes(self.table)
        self.table[first * width :] = layout.UNUSED_BYTE * max(0, len(before) - first * width)
        del self.table[div_up(size, self.header.block_size) * width :]
        yield from self.store_table(self.header.table_offset)
        self._survey()
        for _, offset in used_entries(before, first, len(before) // width):
            if offset < self.space.end:
                yield Discard(self.device.number, offset, self.blocks.stride)
        yield Sync()

    def replace_header(self, header: Header) -> Iterator[Patch]:
        """A header is two sectors, so it is written elsewhere, and the footers switch to it. Twice, to get it back."""
        yield from self._move_header(header)
        if self.is_header_astray:
            yield from self._move_header(self.header)

    def give_back(self) -> Iterator[Patch]:
        """Move metadata from the end of the file into free space, and cut off what is then unused."""
        header, length = self.header, layout.table_length(self.header.entries)
        if header.table_end == self.space.end and length and self.space.has_gap(length, header.table_offset):
            yield from self.store_table(self.space.take(length))
            self._survey()
        if self.is_header_astray or any(self.space.has_gap(_WORTH_CLOSING, old.offset) for old in header.locators):
            yield from self.replace_header(self.header)
        yield from self.trim()

    def trim(self) -> Iterator[Patch]:
        if self.space.end < self._last:
            self._last = self.space.end
            yield from self._write_tail(self.tail)  # It must be there before it becomes the last sector.
            yield Truncate(self.device.number, self._last + SECTOR)
            yield Sync()

    def _move_header(self, header: Header) -> Iterator[Patch]:
        offset = self.space.take(layout.HEADER_LENGTH)
        self.header = header = header.placed(offset, [self.space.take(locator.length) for locator in header.locators])
        yield from self.lengthen()
        yield Write(self.device.number, offset, header.data)
        for locator in header.locators:
            yield Write(self.device.number, locator.offset, locator.data.ljust(locator.length, b"\0"))
        yield Sync()
        yield from self._write_tail(self.tail.changed(data_offset=offset))
        yield from self._write_head(self.head.changed(data_offset=offset))
        self._survey()

    def _survey(self) -> None:
        """Only once what has been given up is durably out of use."""
        self.space = Space(self.device, self.header, self.table, self._last)

    def _write_head(self, footer: Footer) -> Iterator[Patch]:
        self.head = footer
        yield Write(self.device.number, 0, footer.data)
        yield Sync()

    def _write_tail(self, footer: Footer) -> Iterator[Patch]:
        self.tail = footer
        yield Write(self.device.number, self._last, footer.data)
        yield Sync()
