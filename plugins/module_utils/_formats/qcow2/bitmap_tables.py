"""The tables and bits of persistent bitmaps, while a writer changes them."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Generator, Iterable, Iterator
from typing import Generic, Protocol, TypeVar

from ..._protocol.errors import Code
from ..._protocol.patches import Patch, Sync, Write
from ..._protocol.units import div_up, round_up
from ..extents import Extent, split
from ..runs import WORD, bits, word_at
from . import layout
from .bitmaps import Bitmap, Directory, build_directory, read_cluster
from .header import Header
from .layout import BITMAP_ALL_ONES, OFFSET_MASK


class Allocator(Protocol):
    def allocate_table(self, length: int) -> int: ...

    def release(self, offset: int, length: int) -> None: ...


_Allocator = TypeVar("_Allocator", bound=Allocator)


class BitmapTables(Generic[_Allocator]):
    """The steps that subclasses share. It is for them to switch the header to a new directory."""

    def __init__(self, header: Header, directory: Directory, refcounts: _Allocator) -> None:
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

    def _records(self, bitmap: Bitmap) -> bool:
        return bitmap.enabled and not bitmap.in_use and bitmap.name not in self.unmarked

    def _forget(self, name: str) -> None:
        bitmap, table = self._bitmaps.pop(name), self._tables.pop(name)
        for index in range(bitmap.table_size):
            self._set_entry(table, index, 0)
        self._refcounts.release(bitmap.table_offset, bitmap.table_size * WORD)

    def _move_table(self, bitmap: Bitmap) -> Iterator[Patch]:
        table = self._tables[bitmap.name]
        self._refcounts.release(bitmap.table_offset, bitmap.table_size * WORD)
        offset = yield from self._place(bytes(table))
        self._bitmaps[bitmap.name] = bitmap._replace(table_offset=offset, table_size=len(table) // WORD)

    def _store_directory(self) -> Generator[Patch, None, tuple[bytes | None, int]]:
        """Returns the header extension that points at the new directory, and the autoclear bits that go with it."""
        data = build_directory(self._device, self._bitmaps.values())
        self._refcounts.release(self._directory.offset, self._directory.length)
        self._directory = Directory((yield from self._place(data)) if data else 0, len(data), [])
        autoclear = self._header.fields["autoclear_features"]
        if not data:
            return None, autoclear & ~layout.BITMAPS_VALID
        place = {"directory_size": len(data), "directory_offset": self._directory.offset}
        extension = layout.BITMAPS_EXTENSION.build({"nb_bitmaps": len(self._bitmaps), **place})
        return extension, autoclear | layout.BITMAPS_VALID

    def _fit(self, bitmap: Bitmap, table: bytearray, old_size: int, size: int) -> Iterator[Patch]:
        """Resize a table. The cluster in which the shorter disk ends is copied, with no bits past that end."""
        entries = bitmap.clusters_for(size, self._cluster)
        if entries * self._cluster > layout.MAX_BITMAP_BYTES:
            raise self._device.error(
                Code.LIMIT_EXCEEDED,
                f"cannot be so large with its bitmap {bitmap.name!r}. Remove the bitmap first, with image_bitmap.",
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


def _set_bits(content: bytearray, first: int, beyond: int) -> None:
    low, high = first // 8, div_up(beyond, 8)
    value = int.from_bytes(content[low:high], "little") | bits(first - low * 8, beyond - low * 8)
    content[low:high] = value.to_bytes(high - low, "little")
