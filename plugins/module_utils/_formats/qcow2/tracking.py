"""Keeping persistent bitmaps true while the disk changes."""

from __future__ import annotations

import heapq
from collections.abc import Collection, Iterable, Iterator, Sequence

from ..._protocol.patches import Patch, Sync, Write
from ..dirty import DirtyBitmap
from ..extents import Extent, within
from ..image import Changes, no_changes
from . import layout
from .bitmap_tables import BitmapTables
from .bitmaps import Bitmap
from .refcounts import Refcounts


class Tracking(BitmapTables[Refcounts]):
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
            self._forget(name)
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

    def _publish(self, **fields: int) -> Iterator[Patch]:
        """Switch to a new directory, and change other fields of the header in the same step."""
        extension, autoclear = yield from self._store_directory()
        yield from self._refcounts.secure()
        yield from self._header.update({layout.EXT_BITMAPS: extension}, autoclear_features=autoclear, **fields)
        self._refcounts.settle()


def _disjoint(extents: Iterable[Extent]) -> Iterator[Extent]:
    """Extents that are sorted by their start, without their overlaps."""
    position = 0
    for extent in extents:
        if extent.end > position:
            yield extent.clip(position, extent.end)
            position = extent.end
