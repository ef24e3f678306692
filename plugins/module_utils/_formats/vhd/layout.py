"""VHD on disk, in the terms of Microsoft's Virtual Hard Disk Image Format Specification 1.0."""

from __future__ import annotations

import struct

from construct import Array, Bytes, Int8ub, Int16ub, Int32ub, Int64ub, Struct

from ..._protocol.units import GIB, KIB, MIB, SECTOR, div_up, round_up

FOOTER_COOKIE = b"conectix"
FOOTER = Struct(
    "cookie" / Bytes(8),
    "features" / Int32ub,
    "version" / Int32ub,
    "data_offset" / Int64ub,
    "timestamp" / Int32ub,
    "creator" / Bytes(4),
    "creator_version" / Int32ub,
    "creator_os" / Bytes(4),
    "original_size" / Int64ub,
    "current_size" / Int64ub,
    "cylinders" / Int16ub,
    "heads" / Int8ub,
    "sectors" / Int8ub,
    "disk_type" / Int32ub,
    "checksum" / Int32ub,
    "unique_id" / Bytes(16),
    "saved_state" / Int8ub,
    "reserved" / Bytes(427),
)
FOOTER_CHECKSUM_AT = 64
MAJOR_VERSION = 1
FIXED, DYNAMIC, DIFFERENCING = 2, 3, 4
SUBFORMATS = {FIXED: "fixed", DYNAMIC: "dynamic", DIFFERENCING: "differencing"}

GEOMETRY_CREATORS = (b"vpc ", b"qemu")
"""For these, every qemu takes the size from the geometry, unless that is the largest."""
EXACT_CREATOR = b"qem2"
EXACT_CREATORS = (EXACT_CREATOR, b"win ", b"d2v ", b"CTXS", b"tap\0")
"""Before version 10, qemu did so for every creator but these."""
MAX_GEOMETRY = (65535, 16, 255)

HEADER_COOKIE = b"cxsparse"
LOCATOR = Struct(
    "platform" / Bytes(4),
    "space" / Int32ub,
    "length" / Int32ub,
    "reserved" / Int32ub,
    "offset" / Int64ub,
)
LOCATORS = 8
NAME_LENGTH = 512
HEADER = Struct(
    "cookie" / Bytes(8),
    "data_offset" / Int64ub,
    "table_offset" / Int64ub,
    "version" / Int32ub,
    "entries" / Int32ub,
    "block_size" / Int32ub,
    "checksum" / Int32ub,
    "parent_id" / Bytes(16),
    "parent_timestamp" / Int32ub,
    "reserved" / Int32ub,
    "parent_name" / Bytes(NAME_LENGTH),
    "locators" / Array(LOCATORS, Bytes(LOCATOR.sizeof())),  # Most are blank, and not worth parsing.
    "padding" / Bytes(256),
)
HEADER_CHECKSUM_AT = 36
HEADER_LENGTH = 2 * SECTOR
USUAL_HEADER_OFFSET = SECTOR

ENTRY = struct.Struct(">I")
"""An entry of the block allocation table (BAT): the sector at which a block's bitmap starts."""
UNUSED = 0xFFFFFFFF
UNUSED_BYTE = b"\xff"
BATMAP_COOKIE = b"tdbatmap"
"""XenServer's extension, right behind the BAT."""

DEFAULT_BLOCK_SIZE = 2 * MIB
MIN_BLOCK_SIZE = 4 * KIB
"""Below this, readers disagree on the length of a bitmap."""
MAX_BLOCK_SIZE = 64 * MIB
MAX_ENTRIES = 1 << 22
"""Enough for the largest disk with the 512 KiB blocks of early Virtual PC."""
MAX_DISK_SIZE = 2040 * GIB
MAX_LOCATOR_LENGTH = 32 * KIB


def sealed(data: bytes, at: int) -> bytes:
    """With the right checksum at `at`: the complement of the sum of all other bytes."""
    before, after = data[:at], data[at + ENTRY.size :]
    return before + ENTRY.pack(~(sum(before) + sum(after)) & UNUSED) + after


def bitmap_length(block_size: int) -> int:
    return round_up(block_size // SECTOR // 8, SECTOR)


def table_length(entries: int) -> int:
    return round_up(entries * ENTRY.size, SECTOR)


def geometry(size: int) -> tuple[int, int, int]:
    """The specification's cylinders, heads and sectors per track. Their product is never more than `size`."""
    total = min(size, capacity(MAX_GEOMETRY)) // SECTOR
    if total >= 65535 * 16 * 63:
        return total // (16 * 255), 16, 255
    for heads, sectors in ((max(4, div_up(total // 17, 1024)), 17), (16, 31)):
        if heads <= 16 and total // sectors < heads * 1024:
            return total // (heads * sectors), heads, sectors
    return total // (16 * 63), 16, 63


def capacity(chs: tuple[int, int, int]) -> int:
    return chs[0] * chs[1] * chs[2] * SECTOR


def show_id(raw: bytes) -> str:
    text = raw.hex()
    return "-".join((text[:8], text[8:12], text[12:16], text[16:20], text[20:]))
