"""qcow2 on disk, in the terms of QEMU's docs/interop/qcow2.rst."""

from __future__ import annotations

from construct import Bytes, Default, Int8ub, Int16ub, Int32ub, Int64ub, Struct

from ..._protocol.units import GIB, MIB

MAGIC = b"QFI\xfb"

HEADER_V2 = Struct(
    "magic" / Bytes(4),
    "version" / Int32ub,
    "backing_file_offset" / Int64ub,
    "backing_file_size" / Int32ub,
    "cluster_bits" / Int32ub,
    "size" / Int64ub,
    "crypt_method" / Int32ub,
    "l1_size" / Int32ub,
    "l1_table_offset" / Int64ub,
    "refcount_table_offset" / Int64ub,
    "refcount_table_clusters" / Int32ub,
    "nb_snapshots" / Int32ub,
    "snapshots_offset" / Int64ub,
)
HEADER_V3 = Struct(
    *HEADER_V2.subcons,
    "incompatible_features" / Int64ub,
    "compatible_features" / Int64ub,
    "autoclear_features" / Int64ub,
    "refcount_order" / Int32ub,
    "header_length" / Int32ub,
)
IMPLIED_BY_V2 = {
    "incompatible_features": 0,
    "compatible_features": 0,
    "autoclear_features": 0,
    "refcount_order": 4,
    "header_length": HEADER_V2.sizeof(),
}

VERSIONS = {"1.1": 3, "v3": 3, "0.10": 2, "0.1": 2, "v2": 2}
"""By the option `compat`. YAML reads a bare 0.10 as 0.1."""

DIRTY, CORRUPT, EXTERNAL_DATA, COMPRESSION_TYPE, EXTENDED_L2 = (1 << bit for bit in range(5))
KNOWN_INCOMPATIBLE = DIRTY | CORRUPT | EXTERNAL_DATA | COMPRESSION_TYPE | EXTENDED_L2
LAZY_REFCOUNTS = 1
BITMAPS_VALID, RAW_EXTERNAL_DATA = 1, 2
KNOWN_AUTOCLEAR = BITMAPS_VALID | RAW_EXTERNAL_DATA
COMPRESSIONS = ("zlib", "zstd")

EXTENSION = Struct("type" / Int32ub, "length" / Int32ub)
EXT_END = 0
EXT_BACKING_FORMAT = 0xE2792ACA
EXT_FEATURE_NAMES = 0x6803F857
EXT_BITMAPS = 0x23852875
EXT_ENCRYPTION = 0x0537BE77
EXT_DATA_FILE = 0x44415441
KNOWN_EXTENSIONS = (EXT_BACKING_FORMAT, EXT_FEATURE_NAMES, EXT_BITMAPS, EXT_ENCRYPTION, EXT_DATA_FILE)
EXT_PADDING = 0x50414444
"""Our own, and without meaning: readers skip it. See `Header.update`."""

CRYPT_AES, CRYPT_LUKS = 1, 2
ENCRYPTION_EXTENSION = Struct("offset" / Int64ub, "length" / Int64ub)
LUKS_MAGIC = b"LUKS\xba\xbe"
LUKS_HEADER = Struct("magic" / Bytes(6), "version" / Int16ub, "algorithms" / Bytes(96), "payload_offset" / Int32ub)

SNAPSHOT = Struct(
    "l1_table_offset" / Int64ub,
    "l1_size" / Int32ub,
    "id_size" / Int16ub,
    "name_size" / Int16ub,
    "date_seconds" / Int32ub,
    "date_nanoseconds" / Int32ub,
    "vm_clock" / Int64ub,
    "vm_state_size" / Int32ub,
    "extra_data_size" / Int32ub,
)
SNAPSHOT_EXTRA = Struct("vm_state_size" / Int64ub, "disk_size" / Int64ub)

BITMAPS_EXTENSION = Struct(
    "nb_bitmaps" / Int32ub,
    "reserved" / Default(Int32ub, 0),
    "directory_size" / Int64ub,
    "directory_offset" / Int64ub,
)
BITMAP = Struct(
    "table_offset" / Int64ub,
    "table_size" / Int32ub,
    "flags" / Int32ub,
    "type" / Int8ub,
    "granularity_bits" / Int8ub,
    "name_size" / Int16ub,
    "extra_data_size" / Int32ub,
)
BITMAP_IN_USE, BITMAP_AUTO, BITMAP_EXTRA_COMPATIBLE = 1, 2, 4
BITMAP_DIRTY_TRACKING = 1
BITMAP_ALL_ONES = 1

# Entries of the L1, L2 and bitmap tables.
OFFSET_MASK = (1 << 56) - (1 << 9)
COPIED = 1 << 63
COMPRESSED = 1 << 62
READS_ZERO = 1
SUBCLUSTERS = 32

# QEMU's own limits.
MIN_CLUSTER_BITS, MIN_EXTENDED_CLUSTER_BITS, MAX_CLUSTER_BITS = 9, 14, 21
MAX_REFCOUNT_ORDER = 6
MAX_BACKING_NAME = 1023
MAX_L1_BYTES = 32 * MIB
MAX_REFCOUNT_TABLE_BYTES = 8 * MIB
MAX_SNAPSHOT_EXTRA = 1024
MAX_NEW_SNAPSHOT_NAME = 255
MAX_BITMAPS = 65535
MAX_BITMAP_NAME = 1023
MAX_BITMAP_DIRECTORY_BYTES = 64 * MIB
MAX_BITMAP_BYTES = 512 * MIB
GRANULARITY_BITS = range(9, 32)

# Ours. See also `limits`.
MAX_SNAPSHOT_NAME = 512
"""With its id. QEMU cuts the two down to 382 bytes."""
MAX_LUKS_BYTES = 64 * MIB
MAX_HOLLOW_TABLES, MAX_HOLLOW_BYTES = 65536, 4 * GIB
