"""A hosted sparse extent on disk, in the terms of VMware's "Virtual Disk Format 5.0". Its offsets count sectors."""

from __future__ import annotations

import struct
import sys
from array import array
from collections.abc import Iterator

from construct import Bytes, Int8ul, Int16ul, Int32ul, Int64ul, Struct

from ..._protocol.units import KIB, MIB, SECTOR

MAGIC = b"KDMV"
VMFS_SPARSE_MAGIC, SE_SPARSE_MAGIC = b"COWD", b"\xbe\xba\xfe\xca"
DELTAS = {VMFS_SPARSE_MAGIC: "vmfsSparse", SE_SPARSE_MAGIC: "seSparse"}
"""The createTypes of ESXi's snapshots, by the magic of their extents."""

HEADER = Struct(
    "magic" / Bytes(4),
    "version" / Int32ul,
    "flags" / Int32ul,
    "capacity" / Int64ul,
    "grain_size" / Int64ul,
    "descriptor_offset" / Int64ul,
    "descriptor_size" / Int64ul,
    "table_entries" / Int32ul,
    "rgd_offset" / Int64ul,
    "gd_offset" / Int64ul,
    "overhead" / Int64ul,
    "unclean_shutdown" / Int8ul,
    "line_ends" / Bytes(4),
    "compression" / Int16ul,
    "padding" / Bytes(433),
)
HAS_LINE_ENDS, REDUNDANT, ZERO_GRAINS, COMPRESSED, MARKERS = 1, 2, 4, 1 << 16, 1 << 17
LINE_ENDS = b"\n \r\n"
DEFLATE = 1
GD_AT_END = (1 << 64) - 1

GRAIN_MARKER = struct.Struct("<QI")
"""Before a compressed grain: its first sector in the disk, and the bytes that follow."""
MARKER = struct.Struct("<Q4xI496x")
"""Before the metadata of a stream: the sectors that follow, and their type."""
END_OF_STREAM, TABLE_MARKER, DIRECTORY_MARKER, FOOTER_MARKER = range(4)

# Entries of the grain directory and the grain tables.
ENTRY = 4
ABSENT, ZERO_GRAIN = 0, 1

DEFAULT_GRAIN = 64 * KIB
TABLE_ENTRIES = 512
SPLIT_SIZE = 2047 * MIB
"""VMware's size for the extents of a split disk. With their tables, they stay below 2 GiB."""

MAX_VERSION = 3
MAX_GRAIN = 16 * MIB
MAX_COMPRESSED_GRAIN = 2 * MIB
MAX_SPARSE_BYTES = SECTOR << 32
MAX_TABLES = 1 << 19
MAX_TABLES_IN_ALL = 1 << 22
MAX_GRAINS_IN_FILE = 1 << 26
MAX_DESCRIPTOR = MIB - 1
MAX_EXTENTS = 32768
CLONE = "Clone it with VMware's tools or qemu-img if it is sound."


def longest_file(grain: int) -> int:
    return min(MAX_SPARSE_BYTES, MAX_GRAINS_IN_FILE * grain)


def unpack(data: bytes) -> array[int]:
    entries = array("I", data)
    if sys.byteorder == "big":
        entries.byteswap()
    return entries


def pack(entries: array[int]) -> bytes:
    return unpack(entries.tobytes()).tobytes()


def repeats(directory: array[int]) -> Iterator[int]:
    """Each index whose table is an earlier one's too. To walk those would let a small file cost hours."""
    seen: set[int] = set()
    for index, sector in enumerate(directory):
        if sector and sector in seen:
            yield index
        seen.add(sector)


def runs(entries: array[int], step: int) -> Iterator[tuple[int, int, int]]:
    """The index, length and first entry of each run: of absent grains, of zero grains, or of grains `step` apart."""
    total, index = len(entries), 0
    while index < total:
        first = entries[index]
        stride = step if first > ZERO_GRAIN else 0
        end = index + 1
        if not index and entries[-1] == first + (total - 1) * stride:
            whole = array("I", range(first, entries[-1] + 1, stride)) if stride else entries[:1] * total
            end = total if entries == whole else end
        while end < total and entries[end] == entries[end - 1] + stride:
            end += 1
        yield index, end - index, first
        index = end
