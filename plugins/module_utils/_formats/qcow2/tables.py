"""The entries of L1 and L2 tables, read and written as runs."""

from __future__ import annotations

import itertools
import struct
from array import array
from collections.abc import Iterator
from typing import NamedTuple

from ..._protocol.units import SECTOR
from ..runs import WORD, fields, is_aligned, progression, runs, used_words, word_at
from . import layout
from .header import Header
from .layout import COMPRESSED, COPIED, OFFSET_MASK, READS_ZERO

WHOLE = (1 << layout.SUBCLUSTERS) - 1
"""All subclusters. Without extended L2 entries, a mask is this or 0."""

FEW_RUNS = 16
"""In a table with more, it is faster to take the remaining entries all at once."""


class Mapping(NamedTuple):
    """Neighbouring L2 entries that are alike, and whose host clusters follow each other."""

    first: int
    clusters: int
    host: int | None
    stored: int
    """The subclusters that read from `host`."""
    zero: int
    """The subclusters that read as zeros."""
    compressed_length: int = 0
    copied: bool = False
    fault: str | None = None

    @property
    def is_unallocated(self) -> bool:
        return self.host is None and not self.zero


class References(NamedTuple):
    clusters: list[int]
    """Each host cluster, once for each entry that uses it."""
    all_copied: bool
    """Whether all those entries that are not compressed have that flag."""


class Codec:
    def __init__(self, header: Header) -> None:
        self._cluster = header.cluster_size
        self._extended = header.extended
        self._external = header.has(layout.EXTERNAL_DATA)
        self._offset_bits = 62 - (header.fields["cluster_bits"] - 8)
        self._allowed = OFFSET_MASK | COPIED | (READS_ZERO if header.version == 3 and not header.extended else 0)
        self.entry_size = 2 * WORD if header.extended else WORD

    def l1_runs(self, entries: bytes) -> Iterator[tuple[int, int, int]]:
        """The index, length and first entry of each run of neighbouring L2 tables, or of missing ones."""
        return runs(entries, lambda entry: self._cluster if entry & OFFSET_MASK else 0)

    def l1_fault(self, entry: int) -> str | None:
        if entry & ~(OFFSET_MASK | COPIED):
            return "has reserved bits set"
        return "is not aligned" if (entry & OFFSET_MASK) % self._cluster else None

    def decode(self, table: bytes | bytearray, first: int, beyond: int) -> Iterator[Mapping]:
        """The mappings of the entries from `first` up to `beyond`, as they are at the first step."""
        entries = bytes(table[first * self.entry_size : beyond * self.entry_size])
        if len(entries) == self.entry_size:
            yield self._mapping(first, 1, word_at(entries, 0), word_at(entries, 1) if self._extended else None)
            return
        if not self._extended:
            for index, count, entry in runs(entries, self._step):
                yield self._mapping(first + index, count, entry, None)
            return
        words = memoryview(entries).cast("Q")
        for start, length, bitmap in runs(words[1::2].tobytes(), lambda _bitmap: 0):
            if length == 1:
                yield self._mapping(first + start, 1, word_at(entries, 2 * start), bitmap)
                continue
            for index, count, entry in runs(words[2 * start : 2 * (start + length) : 2].tobytes(), self._step):
                yield self._mapping(first + start + index, count, entry, bitmap)

    def plain_runs(self, entries: bytes) -> Iterator[tuple[int, int, int]] | None:
        """The index, length and host offset (or 0) of each run, if all entries are either empty or plain data."""
        if self._extended or self._external:
            return None
        flags, hosts = entries[::WORD], bytearray(entries)
        hosts[::WORD] = bytes(len(flags))
        if flags.translate(None, b"\0\x80") or not is_aligned(hosts, self._cluster):
            return None
        return runs(bytes(hosts), lambda host: host and self._cluster)

    def host_clusters(self, entries: bytes) -> array[int] | None:
        """The host cluster of each entry, or 0. None unless they are all valid standard entries for the image file."""
        if self._extended or self._external:
            return None
        offsets = OFFSET_MASK & -self._cluster
        return fields(entries, self._allowed & ~OFFSET_MASK | offsets, offsets, self._cluster.bit_length() - 1)

    def references(self, entries: bytes) -> References | None:
        """None unless all entries are valid, and standard or compressed ones for the image file."""
        if self._extended or self._external:
            return None
        if entries[::WORD].count(0) > len(entries) // WORD // 2:
            entries = used_words(entries)
        streams: list[int] = []
        if entries[::WORD].translate(None, b"\0\x80"):
            words = struct.unpack(f">{len(entries) // WORD}Q", entries)
            streams = [word for word in words if word & (COPIED | COMPRESSED) == COMPRESSED]
            plain = [word for word in words if word & (COPIED | COMPRESSED) != COMPRESSED]
            entries = struct.pack(f">{len(plain)}Q", *plain)
        hosts = self.host_clusters(entries)
        if hosts is None:
            return None
        clusters = list(filter(None, hosts))
        for host, length in map(self._stream, streams):
            clusters += range(host // self._cluster, (host + length - 1) // self._cluster + 1)
        return References(clusters, 0 not in itertools.compress(entries[::WORD], hosts))  # That byte is the flag.

    def encode_data(self, table: bytearray, first: int, clusters: int, host: int) -> None:
        """Point entries at whole clusters that have no other user."""
        if clusters == 1 and not self._extended:
            table[first * WORD : (first + 1) * WORD] = (host | COPIED).to_bytes(WORD, "big")
        else:
            self.encode(table, Mapping(first, clusters, host, WHOLE, 0, copied=True))

    def encode(self, table: bytearray, mapping: Mapping) -> None:
        """Put a mapping that is not compressed into `table`."""
        entry, step = (0, 0) if mapping.host is None else (mapping.host | COPIED * mapping.copied, self._cluster)
        span = slice(mapping.first * self.entry_size, (mapping.first + mapping.clusters) * self.entry_size)
        if not self._extended:
            table[span] = progression(entry | (READS_ZERO if mapping.zero else 0), step, mapping.clusters)
            return
        bitmap = mapping.zero << layout.SUBCLUSTERS | mapping.stored
        if mapping.clusters == 1:
            struct.pack_into(">QQ", table, span.start, entry, bitmap)
            return
        words = memoryview(table)[span].cast("Q")
        words[0::2] = memoryview(progression(entry, step, mapping.clusters)).cast("Q")
        words[1::2] = memoryview(progression(bitmap, 0, mapping.clusters)).cast("Q")

    def encode_compressed(self, table: bytearray, index: int, host: int, length: int) -> None:
        """For an entry that was empty."""
        entry = self.compressed_entry(host, length)
        table[index * self.entry_size : index * self.entry_size + WORD] = entry.to_bytes(WORD, "big")

    def compressed_entry(self, host: int, length: int) -> int:
        more_sectors = (host + length - 1) // SECTOR - host // SECTOR
        return COMPRESSED | more_sectors << self._offset_bits | host

    def _step(self, entry: int) -> int | None:
        if entry & COMPRESSED:
            return None
        return self._cluster if entry & OFFSET_MASK or (self._external and entry & COPIED) else 0

    def _mapping(self, first: int, count: int, entry: int, bitmap: int | None) -> Mapping:
        if entry & COMPRESSED:
            return self._compressed(first, entry, bitmap)
        host = entry & OFFSET_MASK if self._step(entry) else None
        if bitmap is None:
            zero = WHOLE if entry & READS_ZERO else 0
            stored = 0 if zero or host is None else WHOLE
        else:
            zero, stored = bitmap >> layout.SUBCLUSTERS, bitmap & WHOLE
        fault = None
        if entry & ~self._allowed:
            fault = "has reserved bits set"
        elif host and host % self._cluster:
            fault = "is not aligned"
        elif stored & zero or (stored and host is None):
            fault = "has an invalid subcluster bitmap"
        return Mapping(first, count, host, stored, zero, 0, bool(entry & COPIED), fault)

    def _compressed(self, first: int, entry: int, bitmap: int | None) -> Mapping:
        host, length = self._stream(entry)
        invalid = entry & COPIED or bitmap or self._external
        fault = "is compressed, with flags that rule this out" if invalid else None
        return Mapping(first, 1, host, WHOLE, 0, length, fault=fault)

    def _stream(self, entry: int) -> tuple[int, int]:
        """The offset of a compressed cluster, and its length up to the end of its last sector."""
        sectors, host = divmod(entry % COMPRESSED, 1 << self._offset_bits)
        return host, (sectors + 1) * SECTOR - host % SECTOR
