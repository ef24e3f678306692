"""Keeping persistent bitmaps true while the disk changes."""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Collection, Generator, Iterable, Iterator, Sequence

from ..._protocol.errors import Code
from ..._protocol.patches import Patch, Sync, Write
from ..._protocol.units import div_up, round_up
from ..dirty import DirtyBitmap
from ..extents import Extent, split, within
from ..image import Changes, no_changes
from ..runs import WORD, bits, word_at
from . import layout
from .bitmaps import Bitmap, Directory, build_directory, read_cluster
from .header import Header
from .layout import BITMAP_ALL_ONES, OFFSET_MASK
from .refcounts import Refcounts


class Tracking:
    def __init__(self, header: Header, directory: Directory, refcounts: Refcounts) -> None:
        self._header = header
        self._device = header.device
        self._cluster = header.cluster_size
        self._refcounts = refcounts
        self._directory = directory
        self._bitmaps = {bitmap.name: bitmap for bitmap in directory.bitmaps}
        self._tables = {
            b.name: bytearray(self._device.read(b.table_offset, b.table_size * WORD)) for b in directory.bitmaps
        }
        self.unmarked: Collection[str] = ()
        """Enabled bitmaps that are not to record the changes."""

    def mark(self, changes: Changes) -> Iterator[Patch]:
        """Set the bits for changes within the present size, durably. This comes before the changes themselves."""
        for bitmap in filter(self._records, self._bitmaps.values()):
            yield from self._add(bitmap, changes(0, self._header.size))

    def set_size(self, size: int, changes: Changes) -> Iterator[Patch]:
        """Set the size of the disk and of all bitmaps in one step, since qemu opens no image in which they disagree.

        Of the added range, only `changes` are marked.
        """
        old_size = self._header.size
        if not self._bitmaps:
            yield from self._header.update(size=size)
            return
        for bitmap in list(self._bitmaps.values()):
            table = self._tables[bitmap.name]
            yield from self._fit(bitmap, table, old_size, size)
            if self._records(bitmap) and size > old_size:
                yield from self._paint(bitmap, table, changes(old_size, size))
            yield from self._move_table(bitmap)
        yield from self._publish(size=size)

    def drop(self, names: Collection[str]) -> Iterator[Patch]:
        for name in names:
            bitmap, table = self._bitmaps.pop(name), self._tables.pop(name)
            for index in range(bitmap.table_size):
                self._set_entry(table, index, 0)
            self._refcounts.release(bitmap.table_offset, bitmap.table_size * WORD)
        if names:
            yield from self._publish()

    def carry(self, carried: Iterable[Sequence[DirtyBitmap]]) -> Iterator[Patch]:
        """Add other layers' bitmaps to ours of the same name. One that we lack appears with all its bits at once."""
        before = dict(self._bitmaps)
        for parts in carried:
            name, size = parts[0].name, self._header.size
            ranges = within(heapq.merge(*(part.ranges() for part in parts), key=lambda extent: extent.start), 0, size)
            if name not in self._bitmaps:
                bitmap = Bitmap(name, min(part.granularity for part in parts), layout.BITMAP_AUTO)
                self._tables[name] = bytearray()
                yield from self._fit(bitmap, self._tables[name], 0, size)
                yield from self._paint(bitmap, self._tables[name], _disjoint(ranges))
                yield from self._move_table(bitmap)
            elif not (bitmap := self._bitmaps[name]).in_use:
                yield from self._add(bitmap, _disjoint(ranges))
        if self._bitmaps != before:
            yield from self._publish()

    def move_down(self) -> Iterator[Patch]:
        """After clusters were freed: move what `set_size` put at the end of the file into the gap."""
        if self._tables:
            yield from self.set_size(self._header.size, no_changes)

    def _records(self, bitmap: Bitmap) -> bool:
        return bitmap.enabled and not bitmap.in_use and bitmap.name not in self.unmarked

    def _add(self, bitmap: Bitmap, extents: Iterable[Extent]) -> Iterator[Patch]:
        """Set bits in a bitmap that is in the directory, durably."""
        table = self._tables[bitmap.name]
        before = bytes(table)
        yield from self._paint(bitmap, table, extents)
        yield from self._refcounts.secure()
        if table != before:
            yield Write(self._device.number, bitmap.table_offset, bytes(table))
            yield Sync()
        self._refcounts.settle()

    def _move_table(self, bitmap: Bitmap) -> Iterator[Patch]:
        table = self._tables[bitmap.name]
        self._refcounts.release(bitmap.table_offset, bitmap.table_size * WORD)
        offset = yield from self._place(bytes(table))
        self._bitmaps[bitmap.name] = bitmap._replace(table_offset=offset, table_size=len(table) // WORD)

    def _publish(self, **fields: int) -> Iterator[Patch]:
        """Switch to a new directory, and change other fields of the header in the same step."""
        data, extension = build_directory(self._device, self._bitmaps.values()), None
        self._refcounts.release(self._directory.offset, self._directory.length)
        self._directory = Directory((yield from self._place(data)) if data else 0, len(data), [])
        autoclear = self._header.fields["autoclear_features"] & ~layout.BITMAPS_VALID
        if data:
            place = {"directory_size": len(data), "directory_offset": self._directory.offset}
            extension = layout.BITMAPS_EXTENSION.build({"nb_bitmaps": len(self._bitmaps), **place})
            autoclear |= layout.BITMAPS_VALID
        yield from self._refcounts.secure()
        yield from self._header.update({layout.EXT_BITMAPS: extension}, autoclear_features=autoclear, **fields)
        self._refcounts.settle()

    def _fit(self, bitmap: Bitmap, table: bytearray, old_size: int, size: int) -> Iterator[Patch]:
        """Resize a table. The cluster in which the shorter disk ends is copied, with no bits past that end."""
        entries = bitmap.clusters_for(size, self._cluster)
        if entries * self._cluster > layout.MAX_BITMAP_BYTES:
            raise self._device.error(
                Code.LIMIT_EXCEEDED, f"cannot be so large with its bitmap {bitmap.name!r}. Remove the bitmap first."
            )
        for index in range(entries, len(table) // WORD):
            self._set_entry(table, index, 0)
        table[:] = table[: entries * WORD].ljust(entries * WORD, b"\0")
        index, kept = divmod(div_up(min(old_size, size), bitmap.granularity), self._cluster * 8)
        if kept and word_at(table, index):
            content = int.from_bytes(read_cluster(self._header, word_at(table, index)), "little") & bits(0, kept)
            self._set_entry(table, index, (yield from self._place(content.to_bytes(self._cluster, "little"))))
            yield Sync()  # It may be read again.

    def _paint(self, bitmap: Bitmap, table: bytearray, extents: Iterable[Extent]) -> Iterator[Patch]:
        """Setting bits in place is safe: a bitmap may always say that too much has changed."""
        span = bitmap.granularity * 8 * self._cluster
        for index, pieces in itertools.groupby(split(extents, span), lambda piece: piece.start // span):
            entry = word_at(table, index)
            if entry == BITMAP_ALL_ONES:
                continue
            content = bytearray(before := read_cluster(self._header, entry))
            for piece in pieces:
                start, end = piece.start - index * span, piece.end - index * span
                _set_bits(content, start // bitmap.granularity, div_up(end, bitmap.granularity))
            if content == before:
                continue
            if entry:
                yield Write(self._device.number, entry, bytes(content))
            else:
                self._set_entry(table, index, (yield from self._place(bytes(content))))

    def _place(self, data: bytes) -> Generator[Patch, None, int]:
        """Write to new clusters, and return their offset."""
        offset = self._refcounts.allocate_table(len(data))
        yield Write(self._device.number, offset, data.ljust(round_up(len(data), self._cluster), b"\0"))
        return offset

    def _set_entry(self, table: bytearray, index: int, entry: int) -> None:
        if old := word_at(table, index) & OFFSET_MASK:
            self._refcounts.release(old, self._cluster)
        table[index * WORD : (index + 1) * WORD] = entry.to_bytes(WORD, "big")


def _disjoint(extents: Iterable[Extent]) -> Iterator[Extent]:
    """Extents that are sorted by their start, without their overlaps."""
    position = 0
    for extent in extents:
        if extent.end > position:
            yield extent.clip(position, extent.end)
            position = extent.end


def _set_bits(content: bytearray, first: int, beyond: int) -> None:
    low, high = first // 8, div_up(beyond, 8)
    value = int.from_bytes(content[low:high], "little") | bits(first - low * 8, beyond - low * 8)
    content[low:high] = value.to_bytes(high - low, "little")
