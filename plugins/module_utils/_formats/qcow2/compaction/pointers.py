"""Everything that points at a cluster, in the active disk, in the snapshots and in the bitmaps."""

from __future__ import annotations

import functools
import os
import struct
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from ...._protocol.patches import Patch, Sync, Write
from ...._protocol.units import MIB, round_up
from ...runs import WORD, fields
from .. import layout
from ..counts import Counts
from ..layout import COMPRESSED, OFFSET_MASK
from ..metadata import Metadata

_TABLE_BUDGET = 544
_ANY_BITS = (1 << 64) - 1


@dataclass
class Table:
    """Metadata that has to lie in one piece. `link` points its owner at another offset, durably."""

    offset: int
    length: int
    link: Callable[[int], Iterator[Patch]]


class Forwarding(NamedTuple):
    """What has moved. `entry` gives an entry's new value, and `references` is how many it should change.

    No entry changes that points below `lowest`, unless it is compressed.
    """

    entry: Callable[[int], int]
    references: int
    lowest: int


class Pointers:
    def __init__(self, image: Metadata) -> None:
        self._header = header = image.header
        self._device = header.device
        self._has_data_file = image.active.data is not header.device
        self._stride = image.active.codec.entry_size // WORD
        snapshots = Table(header.fields["snapshots_offset"], image.snapshot_table_length, self._link_snapshots)
        self._l1_tables = [Table(image.active.l1_offset, image.active.l1_size * WORD, self._link_l1)]
        for entry in image.snapshots:
            link = functools.partial(self._link_in, snapshots, entry.position)
            self._l1_tables.append(Table(entry.l1_offset, entry.l1_size * WORD, link))

        directory, position = Table(image.bitmaps.offset, image.bitmaps.length, self._link_bitmaps), 0
        self._bitmap_tables = []
        for bitmap in image.bitmaps.bitmaps:
            link = functools.partial(self._link_in, directory, position)
            self._bitmap_tables.append(Table(bitmap.table_offset, bitmap.table_size * WORD, link))
            position += round_up(layout.BITMAP.sizeof() + len(bitmap.extra_data) + len(os.fsencode(bitmap.name)), WORD)
        self.tables = [each for each in (*self._l1_tables, *self._bitmap_tables, snapshots, directory) if each.length]

    def l2_tables(self) -> Iterator[tuple[int, bytes, int]]:
        """The offset and content of each, as of the last `Sync`, and the number of L1 entries that point at it."""
        cluster, users = self._header.cluster_size, Counts(_TABLE_BUDGET)
        for table in self._l1_tables:
            for _offset, entries in self._pieces(table):
                users.add_each((offset // cluster for offset in _offsets(entries) if offset), 1)
        offsets = (each * cluster for first, length, _ in users.used() for each in range(first, first + length))
        for offset, entries in self._device.read_each(offsets, cluster):
            yield offset, entries, users[offset // cluster]

    def switch(self, moved: Forwarding) -> Iterator[Patch]:
        """Point all entries at the copies, durably. Each entry is sound with either value, whatever the others have.

        A rehearsal leaves this out, since it could not read a table that has moved. Tables are only overwritten here,
        so no file's length or space depends on it.
        """
        if not self._device.host.is_performing:
            return
        references = 0
        for table in (*self._l1_tables, *self._bitmap_tables):
            for offset, entries in self._pieces(table):
                references += yield from self._switch_in(offset, entries, 1, moved)
        yield Sync()  # So that the L2 tables are found in their new places.
        if not self._has_data_file:
            for offset, entries, users in self.l2_tables():
                references += users * (yield from self._switch_in(offset, entries, self._stride, moved))
        yield Sync()  # The old pointers are gone before their clusters count as free.
        if references != moved.references:
            raise self._device.corrupt(f"{references} entries lead to clusters that have {moved.references} users")

    def _switch_in(self, offset: int, table: bytes, stride: int, moved: Forwarding) -> Generator[Patch, None, int]:
        """Returns how many entries it has changed."""
        has_streams = any(flags << 56 & COMPRESSED for flags in set(table[:: stride * WORD]))
        if not has_streams and max(_offsets(table)[::stride]) < moved.lowest:
            return 0
        words = list(struct.unpack(f">{len(table) // WORD}Q", table))
        old = words[::stride]
        words[::stride] = new = [entry and moved.entry(entry) for entry in old]
        changed = sum(map(int.__ne__, old, new))
        if changed:
            yield Write(self._device.number, offset, struct.pack(f">{len(words)}Q", *words))
        return changed

    def _pieces(self, table: Table) -> Iterator[tuple[int, bytes]]:
        end = table.offset + table.length
        return ((at, self._device.read(at, min(MIB, end - at))) for at in range(table.offset, end, MIB))

    def _link_l1(self, offset: int) -> Iterator[Patch]:
        return self._header.update(l1_table_offset=offset)

    def _link_snapshots(self, offset: int) -> Iterator[Patch]:
        return self._header.update(snapshots_offset=offset)

    def _link_bitmaps(self, offset: int) -> Iterator[Patch]:
        place = layout.BITMAPS_EXTENSION.parse(self._header.extension(layout.EXT_BITMAPS))
        extension = layout.BITMAPS_EXTENSION.build({**place, "directory_offset": offset})
        return self._header.update({layout.EXT_BITMAPS: extension})

    def _link_in(self, owner: Table, position: int, offset: int) -> Iterator[Patch]:
        """The entry of a snapshot, and that of a bitmap, starts with the offset of its table."""
        yield Write(self._device.number, owner.offset + position, offset.to_bytes(WORD, "big"))
        yield Sync()


def _offsets(entries: bytes) -> list[int]:
    return list(fields(entries, _ANY_BITS, OFFSET_MASK, 0) or ())
