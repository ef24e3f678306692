"""Keeping persistent bitmaps true while the disk changes."""

from __future__ import annotations

import itertools
from collections.abc import Generator, Iterable, Iterator

from ..._protocol.errors import Code
from ..._protocol.patches import Patch, Sync, Write
from ..._protocol.units import div_up, round_up
from ..extents import Extent, split
from ..image import Changes, no_changes
from ..runs import WORD, bits, word_at
from . import layout
from .bitmaps import Bitmap, Directory, build_directory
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
        self._tables = [bytearray(self._device.read(b.table_offset, b.table_size * WORD)) for b in directory.bitmaps]

    def mark(self, changes: Changes) -> Iterator[Patch]:
        """Set the bits for changes within the present size, durably. This comes before the changes themselves."""
        pointers = []
        for bitmap, table in zip(self._directory.bitmaps, self._tables):
            if _records(bitmap):
                yield from self._paint(bitmap, table, changes(0, self._header.size))
                pointers.append(Write(self._device.number, bitmap.table_offset, bytes(table)))
        if pointers:
            yield from self._refcounts.secure()
            yield from pointers
            yield Sync()
            self._refcounts.settle()

    def set_size(self, size: int, changes: Changes) -> Iterator[Patch]:
        """Set the size of the disk and of all bitmaps in one step, since qemu opens no image in which they disagree.

        Of the added range, only `changes` are marked.
        """
        old_size, bitmaps = self._header.size, []
        for bitmap, table in zip(self._directory.bitmaps, self._tables):
            yield from self._fit(bitmap, table, old_size, size)
            if _records(bitmap) and size > old_size:
                yield from self._paint(bitmap, table, changes(old_size, size))
            self._refcounts.release(bitmap.table_offset, bitmap.table_size * WORD)
            offset = yield from self._place(bytes(table))
            bitmaps.append(bitmap._replace(table_offset=offset, table_size=len(table) // WORD))
        extensions = {}
        if bitmaps:
            data = build_directory(bitmaps)
            self._refcounts.release(self._directory.offset, self._directory.length)
            self._directory = Directory((yield from self._place(data)), len(data), bitmaps)
            place = {
                "nb_bitmaps": len(bitmaps),
                "directory_size": len(data),
                "directory_offset": self._directory.offset,
            }
            extensions[layout.EXT_BITMAPS] = layout.BITMAPS_EXTENSION.build(place)
            yield from self._refcounts.secure()
        yield from self._header.update(extensions, size=size)
        self._refcounts.settle()

    def move_down(self) -> Iterator[Patch]:
        """After clusters were freed: move what `set_size` put at the end of the file into the gap."""
        if self._tables:
            yield from self.set_size(self._header.size, no_changes)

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
            content = int.from_bytes(self._read(word_at(table, index)), "little") & bits(0, kept)
            self._set_entry(table, index, (yield from self._place(content.to_bytes(self._cluster, "little"))))
            yield Sync()  # It may be read again.

    def _paint(self, bitmap: Bitmap, table: bytearray, extents: Iterable[Extent]) -> Iterator[Patch]:
        """Setting bits in place is safe: a bitmap may always say that too much has changed."""
        span = bitmap.granularity * 8 * self._cluster
        for index, pieces in itertools.groupby(split(extents, span), lambda piece: piece.start // span):
            entry = word_at(table, index)
            if entry == BITMAP_ALL_ONES:
                continue
            content = bytearray(self._read(entry))
            for piece in pieces:
                start, end = piece.start - index * span, piece.end - index * span
                _set_bits(content, start // bitmap.granularity, div_up(end, bitmap.granularity))
            if entry:
                yield Write(self._device.number, entry, bytes(content))
            else:
                self._set_entry(table, index, (yield from self._place(bytes(content))))

    def _read(self, entry: int) -> bytes:
        if entry & OFFSET_MASK:
            return self._device.read(entry, self._cluster)
        return (b"\xff" if entry else b"\0") * self._cluster

    def _place(self, data: bytes) -> Generator[Patch, None, int]:
        """Write to new clusters, and return their offset."""
        offset = self._refcounts.allocate_table(len(data))
        yield Write(self._device.number, offset, data.ljust(round_up(len(data), self._cluster), b"\0"))
        return offset

    def _set_entry(self, table: bytearray, index: int, entry: int) -> None:
        if old := word_at(table, index) & OFFSET_MASK:
            self._refcounts.release(old, self._cluster)
        table[index * WORD : (index + 1) * WORD] = entry.to_bytes(WORD, "big")


def _records(bitmap: Bitmap) -> bool:
    return bitmap.enabled and not bitmap.in_use


def _set_bits(content: bytearray, first: int, beyond: int) -> None:
    low, high = first // 8, div_up(beyond, 8)
    value = int.from_bytes(content[low:high], "little") | bits(first - low * 8, beyond - low * 8)
    content[low:high] = value.to_bytes(high - low, "little")
