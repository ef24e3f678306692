"""VHDX on disk, in the terms of [MS-VHDX]: Virtual Hard Disk v2 (VHDX) File Format."""

from __future__ import annotations

import functools
from types import SimpleNamespace
from typing import Any, NamedTuple

from construct import Bytes, Int16ul, Int32ul, Int64ul, Padding, Struct

from ..._protocol.units import GIB, KIB, MIB, div_up
from ..runs import WORD


def _swapped(guid: bytes) -> bytes:
    return guid[3::-1] + guid[5:3:-1] + guid[7:5:-1] + guid[8:]


def _guid(text: str) -> bytes:
    return _swapped(bytes.fromhex(text.replace("-", "")))


@functools.lru_cache(maxsize=64)
def parsed(structure: Struct, data: bytes) -> Any:
    """Not to be changed: the layers of a chain list much the same, and share the results."""
    return SimpleNamespace(**structure.parse(data))  # Its fields are several times faster to get.


@functools.cache
def length(structure: Struct) -> int:
    return int(structure.sizeof())


def show_guid(guid: bytes) -> str:
    digits = _swapped(guid).hex()
    return f"{{{digits[:8]}-{digits[8:12]}-{digits[12:16]}-{digits[16:20]}-{digits[20:]}}}"


NO_GUID = bytes(16)
MAGIC = b"vhdxfile"

PAGE = 4 * KIB
"""What the specification calls a log sector. It is also the length of a header."""
TABLE_LENGTH = 64 * KIB
HEADER_OFFSETS = (64 * KIB, 128 * KIB)
REGION_TABLE_OFFSETS = (192 * KIB, 256 * KIB)
USUAL_STRUCTURES = (
    (0, len(MAGIC)),
    *((offset, PAGE) for offset in HEADER_OFFSETS),
    (REGION_TABLE_OFFSETS[0], TABLE_LENGTH),
    (2 * MIB, PAGE),
    (2 * MIB + TABLE_LENGTH, PAGE),
)
"""All that opening a file reads, if its metadata table and items lie where Hyper-V puts them."""

HEADER = Struct(
    "signature" / Bytes(4),
    "checksum" / Int32ul,
    "sequence_number" / Int64ul,
    "file_write_guid" / Bytes(16),
    "data_write_guid" / Bytes(16),
    "log_guid" / Bytes(16),
    "log_version" / Int16ul,
    "version" / Int16ul,
    "log_length" / Int32ul,
    "log_offset" / Int64ul,
)
SEQUENCE_NUMBER = slice(8, 16)
"""Of a header. It says which of the two is worth checking and parsing."""

REGION_TABLE = Struct("signature" / Bytes(4), "checksum" / Int32ul, "entry_count" / Int32ul, Padding(4))
REGION = Struct("guid" / Bytes(16), "offset" / Int64ul, "length" / Int32ul, "flags" / Int32ul)
REGION_REQUIRED = 1
BAT_REGION = _guid("2dc27766-f623-4200-9d64-115e9bfd4a08")
METADATA_REGION = _guid("8b7ca206-4790-4b9a-b8fe-575f050f886e")

LOG_ENTRY = Struct(
    "signature" / Bytes(4),
    "checksum" / Int32ul,
    "entry_length" / Int32ul,
    "tail" / Int32ul,
    "sequence_number" / Int64ul,
    "descriptor_count" / Int32ul,
    Padding(4),
    "log_guid" / Bytes(16),
    "flushed_file_offset" / Int64ul,
    "last_file_offset" / Int64ul,
)

METADATA_TABLE = Struct("signature" / Bytes(8), Padding(2), "entry_count" / Int16ul, Padding(20))
ITEM = Struct("guid" / Bytes(16), "offset" / Int32ul, "length" / Int32ul, "flags" / Int32ul, Padding(4))
ITEM_IS_USER, ITEM_REQUIRED = 1, 4
FILE_PARAMETERS = _guid("caa16737-fa36-4d43-b3b6-33f0aa44e76b")
VIRTUAL_DISK_SIZE = _guid("2fa54224-cd1b-4876-b211-5dbed83bf4b8")
VIRTUAL_DISK_ID = _guid("beca12ab-b2e6-4523-93ef-c309e000c746")
LOGICAL_SECTOR_SIZE = _guid("8141bf1d-a96f-4709-ba47-f233a8faab5f")
PHYSICAL_SECTOR_SIZE = _guid("cda348c7-445d-4471-9cc9-e9885251c556")
PARENT_LOCATOR = _guid("a8d35f2d-b30b-454d-abf7-d3d84834ab0c")
PARAMETERS = Struct("block_size" / Int32ul, "flags" / Int32ul)
LEAVE_BLOCKS_ALLOCATED, HAS_PARENT = 1, 2

LOCATOR = Struct("type" / Bytes(16), Padding(2), "count" / Int16ul)
LOCATOR_PAIR = Struct(
    "key_offset" / Int32ul, "value_offset" / Int32ul, "key_length" / Int16ul, "value_length" / Int16ul
)
VHDX_LOCATOR = _guid("b04aefb7-d19e-4a81-b789-25b8e9445913")

# Entries of the block allocation table (BAT). Those of sector bitmaps are NOT_PRESENT or FULLY_PRESENT.
NOT_PRESENT, UNDEFINED, ZERO, UNMAPPED, RESERVED, OLD_UNMAPPED, FULLY_PRESENT, PARTIALLY_PRESENT = range(8)
STATE_MASK = 7
OFFSET_MASK = (1 << 64) - MIB
BITMAP_LENGTH = MIB

SECTOR_SIZES = (512, 4096)
BLOCK_SIZES = tuple(MIB << power for power in range(9))
MAX_SIZE = 64 * 1024 * GIB
MAX_TABLE_ENTRIES = 2047

# Our own limits, which bound memory. See also `limits`.
MAX_FILE_LENGTH = MAX_SIZE + MAX_SIZE // 16
MAX_LOCATOR_LENGTH = 256 * KIB


class Geometry(NamedTuple):
    """The BAT lists the disk in chunks: `ratio` payload blocks, and then the slot of their sector bitmap."""

    block: int
    sector: int
    has_parent: bool

    @property
    def ratio(self) -> int:
        return BITMAP_LENGTH * 8 * self.sector // self.block

    @property
    def bitmap_share(self) -> int:
        """The bytes that each block has in its chunk's bitmap."""
        return self.block // self.sector // 8

    def blocks(self, size: int) -> int:
        return div_up(size, self.block)

    def chunks(self, size: int) -> int:
        return div_up(self.blocks(size), self.ratio)

    def entry_at(self, block: int) -> int:
        """In bytes from the start of the BAT."""
        return (block + block // self.ratio) * WORD

    def slot_at(self, chunk: int) -> int:
        return (chunk * (self.ratio + 1) + self.ratio) * WORD

    def bat_length(self, size: int) -> int:
        """Only a differencing disk needs the last chunk's slot."""
        if not size:
            return 0
        return WORD + (self.slot_at(self.chunks(size) - 1) if self.has_parent else self.entry_at(self.blocks(size) - 1))
