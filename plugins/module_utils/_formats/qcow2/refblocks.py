"""Refcount blocks of every width, to and from plain counts."""

from __future__ import annotations

import struct
from array import array
from collections.abc import Iterator

from ..._protocol.units import round_up
from ..runs import WORD, is_uniform
from .counts import Values, flags
from .header import Header

_CODES = {8: "B", 16: "H", 32: "I", 64: "Q"}


def read_table(header: Header) -> array[int]:
    """The offset of each refcount block, or 0 where there is none."""
    length = header.fields["refcount_table_clusters"] * header.cluster_size
    data = header.device.read(header.fields["refcount_table_offset"], length)
    return array("Q", (offset for (offset,) in struct.iter_unpack(">Q", data)))


def pack_table(table: array[int]) -> bytes:
    return b"".join(offset.to_bytes(WORD, "big") for offset in table)


def fits(counts: Values, bits: int) -> bool:
    if isinstance(counts, bytearray):
        return bits >= 8 or not counts.translate(None, bytes(range(1 << bits)))
    return max(counts) < 1 << bits


def pack(counts: Values, bits: int) -> bytes:
    """`counts` must fit, and fill whole bytes."""
    if not isinstance(counts, bytearray):
        if bits > 8:
            return struct.pack(f">{len(counts)}{_CODES[bits]}", *counts)
        counts = bytearray(counts.tolist())
    if bits >= 8:
        width = bits // 8
        if counts and is_uniform(counts):
            return counts[0].to_bytes(width, "big") * len(counts)
        block = bytearray(len(counts) * width)
        block[width - 1 :: width] = counts
        return bytes(block)
    per_byte = 8 // bits  # The first count of a byte is in its lowest bits.
    packed = sum(int.from_bytes(counts[place::per_byte], "big") << place * bits for place in range(per_byte))
    return packed.to_bytes(len(counts) // per_byte, "big")


def unpack(block: bytes, bits: int) -> Values:
    if bits > 8:
        width = bits // 8
        low = block[width - 1 :: width]
        if block.count(0) - low.count(0) == len(block) - len(low):
            return bytearray(low)
        return array("Q", struct.unpack(f">{len(low)}{_CODES[bits]}", block))
    per_byte = 8 // bits
    counts = bytearray(len(block) * per_byte)
    for place in range(per_byte):
        counts[place::per_byte] = block.translate(bytes(byte >> place * bits & (1 << bits) - 1 for byte in range(256)))
    return counts


def stored_blocks(header: Header, table: array[int]) -> Iterator[tuple[int, bytes]]:
    """The index and content of every block in `table`."""
    indices = [index for index, offset in enumerate(table) if offset]
    for index, (_offset, block) in zip(
        indices, header.device.read_each((table[i] for i in indices), header.cluster_size)
    ):
        yield index, block


def end_in_use(header: Header) -> int:
    """The end of the last cluster that the file's last block counts."""
    clusters = round_up(header.device.length, header.cluster_size) // header.cluster_size
    table = read_table(header)[: clusters // header.block_entries + 1]
    index = next((index for index in reversed(range(len(table))) if 0 < table[index] < header.device.length), None)
    if index is None:
        return 0
    first = index * header.block_entries
    counts = unpack(header.device.read(table[index], header.cluster_size), header.refcount_bits)[: clusters - first]
    return (first + len(flags(counts).rstrip(b"\0"))) * header.cluster_size


def has_in_use(header: Header, least: int) -> bool:
    """Whether at least so many clusters of the file have a stored refcount."""
    clusters = round_up(header.device.length, header.cluster_size) // header.cluster_size
    table = read_table(header)[: clusters // header.block_entries + 1]
    used = 0
    for index, block in stored_blocks(header, array("Q", (o if o < header.device.length else 0 for o in table))):
        counts = unpack(block, header.refcount_bits)[: clusters - index * header.block_entries]
        used += len(counts) - counts.count(0)
        if used >= least:
            return True
    return False
