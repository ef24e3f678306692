"""Adding, removing and switching a persistent bitmap, each in one `Transaction`."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator

from ..._protocol.errors import Code
from ..._protocol.patches import Patch
from ..._protocol.units import KIB, show_size
from ..extents import Extent
from . import layout
from .bitmap_tables import BitmapTables
from .bitmaps import Bitmap
from .metadata import Metadata
from .shadow_refcounts import ShadowRefcounts
from .transaction import Transaction, begin


def default_granularity(image: Metadata) -> int:
    """As in qemu."""
    return min(max(image.header.cluster_size, 4 * KIB), 64 * KIB)


def add(image: Metadata, name: str, granularity: int, dirty: Iterable[Extent], *, enabled: bool) -> Iterator[Patch]:
    bitmap = Bitmap(name, granularity, layout.BITMAP_AUTO if enabled else 0)
    _require_possible(image, bitmap)
    transaction = yield from begin(image)
    yield from BitmapEdits(image, transaction).add(bitmap, dirty)
    yield from transaction.commit()


def remove(image: Metadata, name: str) -> Iterator[Patch]:
    transaction = yield from begin(image)
    yield from BitmapEdits(image, transaction).remove(name)
    yield from transaction.commit()


def set_enabled(image: Metadata, name: str, *, enabled: bool) -> Iterator[Patch]:
    transaction = yield from begin(image)
    yield from BitmapEdits(image, transaction).set_enabled(name, enabled=enabled)
    yield from transaction.commit()


def _require_possible(image: Metadata, bitmap: Bitmap) -> None:
    """qemu would not open the image with any other."""
    header, device = image.header, image.header.device
    if header.version == 2:
        raise device.error(
            Code.UNSUPPORTED, "has compat 0.10, which cannot hold bitmaps. Upgrade it to compat 1.1 with image_amend."
        )
    if not header.size:
        raise device.error(Code.UNSUPPORTED, "is a disk of 0 bytes, which cannot have bitmaps. Grow it first.")
    if len(os.fsencode(bitmap.name)) > layout.MAX_BITMAP_NAME:
        raise device.error(
            Code.INVALID_ARGUMENT, f"cannot have a bitmap whose name is longer than {layout.MAX_BITMAP_NAME} bytes."
        )
    if bitmap.granularity not in (1 << bits for bits in layout.GRANULARITY_BITS):
        raise device.error(
            Code.INVALID_ARGUMENT,
            f"cannot have a bitmap with granularity {bitmap.granularity}. Choose a power of two from 512 to 2G.",
        )
    if bitmap.clusters_for(header.size, header.cluster_size) * header.cluster_size > layout.MAX_BITMAP_BYTES:
        raise device.error(
            Code.LIMIT_EXCEEDED,
            f"is too large for a bitmap with granularity {bitmap.granularity}, since a bitmap holds at most "
            f"{show_size(layout.MAX_BITMAP_BYTES)}. Choose a larger granularity.",
        )


class BitmapEdits(BitmapTables[ShadowRefcounts]):
    """Each method gives the transaction a new directory."""

    def __init__(self, image: Metadata, transaction: Transaction) -> None:
        super().__init__(image.header, image.bitmaps, transaction.refcounts)
        self._transaction = transaction

    def add(self, bitmap: Bitmap, dirty: Iterable[Extent]) -> Iterator[Patch]:
        table = self._tables[bitmap.name] = bytearray()
        yield from self._fit(bitmap, table, 0, self._header.size)
        yield from self._paint(bitmap, table, dirty)
        yield from self._move_table(bitmap)
        yield from self._stage()

    def remove(self, name: str) -> Iterator[Patch]:
        self._forget(name)
        yield from self._stage()

    def set_enabled(self, name: str, *, enabled: bool) -> Iterator[Patch]:
        flags = self._bitmaps[name].flags & ~layout.BITMAP_AUTO
        self._bitmaps[name] = self._bitmaps[name]._replace(flags=flags | layout.BITMAP_AUTO if enabled else flags)
        yield from self._stage()

    def follow(self, size: int, changed: Callable[[], Iterable[Extent]]) -> Iterator[Patch]:
        """Give all bitmaps the disk's new size, and have those that record writes record `changed`."""
        for bitmap in list(self._bitmaps.values()):
            table = self._tables[bitmap.name]
            if size != self._header.size:
                yield from self._fit(bitmap, table, self._header.size, size)
            if self._records(bitmap):
                yield from self._paint(bitmap, table, changed())
            yield from self._move_table(bitmap)
        yield from self._stage()

    def _stage(self) -> Iterator[Patch]:
        extension, autoclear = yield from self._store_directory()
        self._transaction.extensions[layout.EXT_BITMAPS] = extension
        self._transaction.fields["autoclear_features"] = autoclear
