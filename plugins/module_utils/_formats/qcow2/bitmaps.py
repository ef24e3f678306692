"""The directory of persistent dirty bitmaps."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

from ..._protocol.errors import Code
from ..._protocol.units import div_up, round_up
from .. import limits
from ..device import Device
from ..extents import DATA, Extent
from ..runs import WORD, bit_runs, word_at
from . import layout
from .header import Header
from .layout import BITMAP, BITMAPS_EXTENSION

_KNOWN_FLAGS = layout.BITMAP_IN_USE | layout.BITMAP_AUTO | layout.BITMAP_EXTRA_COMPATIBLE
_DIRECTORY = "bitmap directory"
_SET_BITS = re.compile(rb"\xff+|[^\0]")


class Bitmap(NamedTuple):
    name: str
    granularity: int
    flags: int
    table_offset: int = 0
    table_size: int = 0
    extra_data: bytes = b""

    @property
    def in_use(self) -> bool:
        """It was not saved when its last user ended, so its bits mean nothing."""
        return bool(self.flags & layout.BITMAP_IN_USE)

    @property
    def enabled(self) -> bool:
        return bool(self.flags & layout.BITMAP_AUTO)

    def clusters_for(self, disk_size: int, cluster_size: int) -> int:
        return div_up(disk_size, self.granularity * 8 * cluster_size)


class Directory(NamedTuple):
    offset: int
    length: int
    bitmaps: Sequence[Bitmap]


def read_directory(header: Header) -> Directory:
    """Empty too if a writer that does not know bitmaps has cleared their autoclear bit."""
    device, extension = header.device, header.extension(layout.EXT_BITMAPS)
    if extension is None or not header.fields["autoclear_features"] & layout.BITMAPS_VALID:
        return Directory(0, 0, [])
    if len(extension) != BITMAPS_EXTENSION.sizeof():
        raise device.corrupt(f"its bitmaps extension is {len(extension)} bytes long")
    place = BITMAPS_EXTENSION.parse(extension)
    if not 0 < place.nb_bitmaps <= layout.MAX_BITMAPS or place.directory_size > layout.MAX_BITMAP_DIRECTORY_BYTES:
        raise device.corrupt(f"a directory of {place.nb_bitmaps} bitmaps in {place.directory_size} bytes is not valid")
    header.require_table("bitmap directory", place.directory_offset, place.directory_size)
    limits.BITMAPS.charge(device, place.nb_bitmaps)
    limits.HEADERS.charge(device, place.directory_size, _DIRECTORY)
    data, position = device.read(place.directory_offset, place.directory_size), 0
    bitmaps: list[Bitmap] = []
    while position + BITMAP.sizeof() <= len(data) and len(bitmaps) < place.nb_bitmaps:
        bitmap, position = _parse_entry(header, data, position)
        bitmaps.append(bitmap)
    if position != len(data) or len(bitmaps) != place.nb_bitmaps:
        raise device.corrupt("its bitmap directory does not have the length that the header gives")
    if len({bitmap.name for bitmap in bitmaps}) != len(bitmaps):
        raise device.corrupt("two of its bitmaps have the same name")
    limits.BITMAP_TABLES.charge(device, _table_bytes(bitmaps))
    return Directory(place.directory_offset, place.directory_size, bitmaps)


def _parse_entry(header: Header, data: bytes, position: int) -> tuple[Bitmap, int]:
    extra_at = position + BITMAP.sizeof()
    fixed = BITMAP.parse(data[position:extra_at])
    name_at = extra_at + fixed.extra_data_size
    header.require_within("a bitmap name", fixed.name_size, layout.MAX_BITMAP_NAME)
    name = os.fsdecode(data[name_at : name_at + fixed.name_size])
    if (
        fixed.type != layout.BITMAP_DIRTY_TRACKING
        or fixed.flags & ~_KNOWN_FLAGS
        or fixed.granularity_bits not in layout.GRANULARITY_BITS
        or (fixed.extra_data_size and not fixed.flags & layout.BITMAP_EXTRA_COMPATIBLE)
    ):
        raise header.device.error(Code.UNSUPPORTED, f"has a bitmap {name!r} of a kind that is not known here.")
    granularity = 1 << fixed.granularity_bits
    bitmap = Bitmap(name, granularity, fixed.flags, fixed.table_offset, fixed.table_size, data[extra_at:name_at])
    fits = bitmap.in_use or bitmap.table_size == bitmap.clusters_for(header.size, header.cluster_size)
    if not fits or bitmap.table_size * header.cluster_size > layout.MAX_BITMAP_BYTES:
        raise header.device.corrupt(f"the table of bitmap {name!r} does not match the size of the disk")
    header.require_table(f"table of bitmap {name!r}", bitmap.table_offset, bitmap.table_size * WORD)
    return bitmap, round_up(name_at + fixed.name_size, WORD)


def read_cluster(header: Header, entry: int) -> bytes:
    """The bits that an entry of a bitmap's table stands for."""
    if entry & layout.OFFSET_MASK:
        return header.device.read(entry, header.cluster_size)
    return (b"\xff" if entry else b"\0") * header.cluster_size


def dirty_ranges(header: Header, bitmap: Bitmap) -> Iterator[Extent]:
    table = header.device.read(bitmap.table_offset, bitmap.table_size * WORD)
    for index in (index for index in range(bitmap.table_size) if word_at(table, index)):
        for match in _SET_BITS.finditer(read_cluster(header, word_at(table, index))):
            first = (index * header.cluster_size + match.start()) * 8
            for low, high in bit_runs(int.from_bytes(match.group(), "little")):
                start, end = ((first + bit) * bitmap.granularity for bit in (low, high))
                if start < header.size:
                    yield Extent(start, min(end, header.size), DATA)


def build_directory(device: Device, bitmaps: Collection[Bitmap]) -> bytes:
    entries = []
    for bitmap in bitmaps:
        name = os.fsencode(bitmap.name)
        fixed = {
            **bitmap._asdict(),
            "type": layout.BITMAP_DIRTY_TRACKING,
            "granularity_bits": bitmap.granularity.bit_length() - 1,
            "name_size": len(name),
            "extra_data_size": len(bitmap.extra_data),
        }
        entry = BITMAP.build(fixed) + bitmap.extra_data + name
        entries.append(entry.ljust(round_up(len(entry), WORD), b"\0"))
    limits.BITMAPS.charge(device, len(bitmaps), is_planned=True)
    limits.HEADERS.charge(device, sum(map(len, entries)), _DIRECTORY, is_planned=True)
    limits.BITMAP_TABLES.charge(device, _table_bytes(bitmaps), is_planned=True)
    return b"".join(entries)


def _table_bytes(bitmaps: Iterable[Bitmap]) -> int:
    return sum(bitmap.table_size for bitmap in bitmaps) * WORD
