"""Changing the active cluster map: putting extents in, and taking a tail out.

Tables are visited once each, in order. Data goes out at once; the tables that point at it follow in batches.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator

from ..._protocol.patches import Allocate, Fill, Patch, Sync, Write, Zero
from ..._protocol.units import MIB, div_up, round_down, round_up
from ..ciphertext import KeyNeededError
from ..extents import DATA, UNALLOCATED, ZERO, Extent, split, store, within
from ..runs import WORD, bit_runs, bits, word_at
from ..stack import NOTHING, Resized, Stack
from . import layout
from .clusters import ClusterMap
from .layout import COPIED, OFFSET_MASK
from .refcounts import Refcounts
from .tables import FEW_RUNS, WHOLE, Mapping

_BATCH = 8 * MIB
_FRESH_PIECES = 16
"""Few, since each may hold some MiB of decoded data."""


class _Table:
    """An L2 table that is being changed, and the cluster that it will be written to."""

    def __init__(self, index: int, base: int, entries: bytes, offset: int, is_new: bool) -> None:
        self.index = index
        self.base = base
        self.before = entries
        self.entries = bytearray(entries)
        self.offset = offset
        self.is_new = is_new


class Remap:
    """With a `preallocation` other than off, zero extents get clusters of their own.

    With extended L2 entries those are only set aside, as by qemu: none of their subclusters counts as data.
    """

    def __init__(
        self, active: ClusterMap, refcounts: Refcounts, below: Stack = NOTHING, preallocation: str = "off"
    ) -> None:
        self._active = active
        self._header = header = active.header
        self._codec = active.codec
        self._l1 = active.hold_l1()
        self._refcounts = refcounts
        self._below = below
        self._old_view = Stack([Resized(active, 1 << 64), *below.layers])  # Stale data may lie past the end.
        self._preallocation = preallocation
        self._dense = preallocation != "off" or header.has_raw_data_file
        self._sets_aside = preallocation != "off" and header.extended and not header.has_raw_data_file
        self._external = active.data is not header.device
        self._cluster = header.cluster_size
        self._unit = header.cluster_size // layout.SUBCLUSTERS
        self._pointers: list[Patch] = []
        self._backlog = 0

    def write(self, extents: Iterable[Extent]) -> Iterator[Patch]:
        span = self._header.l2_span
        for index, pieces in itertools.groupby(split(self._needed(extents), span), lambda piece: piece.start // span):
            table = self._load(index)
            for partial, group in itertools.groupby(self._at_cluster_edges(pieces), self._partial_cluster):
                if partial is None:
                    yield from self._write_whole(table, group)
                else:
                    yield from self._write_into_cluster(table, partial, list(group))
            yield from self._store(table)
        yield from self._switch()

    def has_mappings(self, start: int) -> bool:
        """Whether `unmap` would find anything."""
        span, start = self._header.l2_span, round_up(start, self._cluster)
        if self._l1[div_up(start, span) * WORD :].strip(b"\0"):
            return True
        tables = self._active.tables(start // span, div_up(start, span))
        return any(table[start % span // self._cluster * self._codec.entry_size :].strip(b"\0") for _, table in tables)

    def unmap(self, start: int) -> Iterator[Patch]:
        """Make everything from `start` on unallocated. A cluster that `start` cuts loses its tail if it can."""
        header, cut = self._header, start % self._cluster
        for index, entries in self._active.tables(start // header.l2_span, self._active.l1_size):
            first = max(0, div_up(start - index * header.l2_span, self._cluster))
            if first and cut:
                last = next(self._codec.decode(entries, first - 1, first))
                if (host := self._own_cluster(last)) is not None:
                    self._require_plain()
                    yield Zero(self._active.data.number, host + cut, self._cluster - cut)
            dropped = self._release_from(entries, first)
            if not first:
                self._point(index, 0)
            elif dropped:
                table = self._load(index)
                self._codec.encode(table.entries, Mapping(first, header.l2_entries - first, None, 0, 0))
                yield from self._store(table)
            yield from self._switch_if_due()
        yield from self._switch()

    def _release_from(self, entries: bytes, first: int) -> bool:
        """Release the clusters of a table from an entry on. False if all those entries are empty."""
        has_any = False
        for count, mapping in enumerate(self._codec.decode(entries, first, self._header.l2_entries)):
            if count == FEW_RUNS and (found := self._codec.references(entries[mapping.first * WORD :])):
                self._refcounts.release_each(found.clusters)
                return True
            has_any |= not mapping.is_unallocated
            self._release(mapping)
        return has_any

    def _needed(self, extents: Iterable[Extent]) -> Iterator[Extent]:
        """Leave out zeros that would change nothing, so that they cost no tables."""
        parent_end = round_up(self._below.size, self._cluster)
        for extent in extents:
            if extent.kind is DATA or self._dense:
                yield extent
                continue
            for own in self._active.extents(extent.start, extent.end):
                if own.kind is DATA:
                    yield extent.clip(own.start, own.end)
                elif own.kind is UNALLOCATED and self._header.version == 3 and own.start < self._below.size:
                    yield extent.clip(own.start, min(own.end, parent_end))
                elif own.kind is UNALLOCATED:  # Without zero flags, hiding costs space: hide only real data.
                    seen = self._below.extents(own.start, own.end)
                    yield from (extent.clip(part.start, part.end) for part in seen if part.kind is DATA)

    def _at_cluster_edges(self, pieces: Iterable[Extent]) -> Iterator[Extent]:
        """Cut each piece into whole clusters and the ragged ends around them."""
        for piece in pieces:
            if not (piece.start | piece.end) % self._cluster:
                yield piece
                continue
            inner = round_up(piece.start, self._cluster), round_down(piece.end, self._cluster)
            edges = sorted({piece.start, piece.end, *(edge for edge in inner if piece.start < edge < piece.end)})
            yield from (piece.clip(start, end) for start, end in zip(edges, edges[1:]))

    def _partial_cluster(self, piece: Extent) -> int | None:
        return round_down(piece.start, self._cluster) if piece.length < self._cluster else None

    def _write_whole(self, table: _Table, pieces: Iterable[Extent]) -> Iterator[Patch]:
        def is_fresh(piece: Extent) -> bool:
            first, beyond = (piece.start - table.base) // span, (piece.end - table.base) // span
            return piece.kind is DATA and table.entries.count(0, first, beyond) == beyond - first

        span = self._cluster // self._codec.entry_size  # Of the disk, for each byte of the table.
        for are_fresh, group in itertools.groupby(pieces, is_fresh):
            if are_fresh and not self._external:
                while batch := list(itertools.islice(group, _FRESH_PIECES)):
                    yield from self._write_fresh(table, batch)
            else:
                for piece in group:
                    yield from self._write_clusters(table, piece)

    def _write_fresh(self, table: _Table, pieces: list[Extent]) -> Iterator[Patch]:
        """The short way for data whose entries are empty: one allocation serves all pieces."""
        cluster, host, room = self._cluster, 0, 0
        homes = self._allocate(sum(piece.end - piece.start for piece in pieces) // cluster)
        for piece in pieces:
            start = piece.start
            while start < piece.end:
                if not room:
                    host, room = next(homes)
                clusters = min(room, (piece.end - start) // cluster)
                length = clusters * cluster
                yield from self._put(piece.clip(start, start + length), host)
                self._codec.encode_data(table.entries, (start - table.base) // cluster, clusters, host)
                start, host, room = start + length, host + length, room - clusters

    def _write_clusters(self, table: _Table, piece: Extent) -> Iterator[Patch]:
        first = (piece.start - table.base) // self._cluster
        for old in self._codec.decode(table.entries, first, first + piece.length // self._cluster):
            start = table.base + old.first * self._cluster
            if piece.kind is ZERO and self._can_mark_zero(start):
                self._release(old)
                zero = WHOLE if self._header.version == 3 else 0
                self._codec.encode(table.entries, Mapping(old.first, old.clusters, None, 0, zero))
                continue
            for host, clusters in self._homes(old, start):
                end = start + clusters * self._cluster
                yield from self._put(piece.clip(start, end), host)
                if piece.kind is ZERO and self._sets_aside:
                    self._set_aside(table, start, clusters, host)
                else:
                    self._codec.encode_data(table.entries, (start - table.base) // self._cluster, clusters, host)
                start = end

    def _set_aside(self, table: _Table, start: int, clusters: int, host: int) -> None:
        """Those that would show the parent get zero flags."""
        first = (start - table.base) // self._cluster
        masked = min(clusters, max(0, div_up(self._below.size - start, self._cluster)))
        for skipped, count, zero in ((0, masked, WHOLE), (masked, clusters - masked, 0)):
            if count:
                mapping = Mapping(first + skipped, count, host + skipped * self._cluster, 0, zero, copied=True)
                self._codec.encode(table.entries, mapping)

    def _write_into_cluster(self, table: _Table, start: int, pieces: list[Extent]) -> Iterator[Patch]:
        """Subclusters that are stored in a cluster of our own are patched. Any other that is needed is made whole."""
        index = (start - table.base) // self._cluster
        old = next(self._codec.decode(table.entries, index, index + 1))
        touched, cleared = self._subclusters(start, pieces)
        kept = old.stored if self._own_cluster(old) is not None else 0
        stored = (old.stored | touched) & ~cleared
        if not stored:
            self._release(old)
            self._codec.encode(table.entries, Mapping(index, 1, None, 0, old.zero | cleared))
            return
        host, _clusters = next(self._homes(old, start))
        for mask, is_new in ((stored & kept, False), (stored & ~kept, True)):
            for low, high in bit_runs(mask):
                edges = start + low * self._unit, start + high * self._unit
                for part in self._completed(pieces, *edges) if is_new else within(pieces, *edges):
                    yield from self._put(part, host + part.start - start)
        zero = (old.zero | cleared) & ~stored
        self._codec.encode(table.entries, Mapping(index, 1, host, stored, zero, copied=True))

    def _subclusters(self, start: int, pieces: list[Extent]) -> tuple[int, int]:
        """Those that the pieces touch, and those among them that a zero flag can stand for."""
        touched = cleared = 0
        for piece in pieces:
            low, high = piece.start - start, piece.end - start
            touched |= bits(low // self._unit, div_up(high, self._unit))
            if piece.kind is ZERO and self._header.version == 3 and not self._dense:
                cleared |= bits(div_up(low, self._unit), high // self._unit)
        if self._header.extended:
            return touched, cleared
        return WHOLE, WHOLE if cleared == WHOLE else 0

    def _completed(self, pieces: list[Extent], start: int, end: int) -> Iterator[Extent]:
        """A whole range: the pieces, and between them what the disk read as before."""
        for piece in within(pieces, start, end):
            yield from self._old_view.extents(start, piece.start)
            yield piece
            start = piece.end
        yield from self._old_view.extents(start, end)

    def _can_mark_zero(self, start: int) -> bool:
        return not self._dense and (self._header.version == 3 or start >= self._below.size)

    def _own_cluster(self, mapping: Mapping) -> int | None:
        """The host offset of a single cluster, if it may be written in place."""
        if mapping.host is None or mapping.compressed_length:
            return None
        return mapping.host if self._external or self._refcounts.is_exclusive(mapping.host) else None

    def _homes(self, old: Mapping, start: int) -> Iterator[tuple[int, int]]:
        """Host offsets and lengths for the clusters of `old`: their own where nothing shares them, else new ones."""
        if self._external:
            yield start, old.clusters
        elif old.host is None or old.compressed_length:
            self._release(old)
            yield from self._allocate(old.clusters)
        else:
            for first, clusters, users in list(self._refcounts.counts.runs(old.host // self._cluster, old.clusters)):
                if users == 1:
                    yield first * self._cluster, clusters
                else:
                    self._refcounts.release(first * self._cluster, clusters * self._cluster)
                    yield from self._allocate(clusters)

    def _allocate(self, clusters: int) -> Iterator[tuple[int, int]]:
        while clusters:
            offset, taken = self._refcounts.allocate(clusters)
            clusters -= taken
            yield offset, taken

    def _release(self, mapping: Mapping) -> None:
        if mapping.host is not None and not self._external:
            self._refcounts.release(mapping.host, mapping.compressed_length or mapping.clusters * self._cluster)

    def _put(self, extent: Extent, host: int) -> Iterator[Patch]:
        self._require_plain()
        data = self._active.data
        if self._external:  # A data file is as long as the disk, which may end inside a cluster.
            if extent.start >= self._active.size:
                return
            extent = extent.clip(0, self._active.size)
        if extent.kind is ZERO and self._preallocation == "full":
            yield Fill(data.number, host, extent.length)
            return
        yield from store(extent, data, host)
        if self._preallocation == "falloc":
            yield Allocate(data.number, host, extent.length)

    def _require_plain(self) -> None:
        """Before any write to a data cluster. In an encrypted image not even zero bytes read as zeros."""
        if self._header.ciphertext:
            raise KeyNeededError(self._header.device, "writing to its data clusters")

    def _load(self, index: int) -> _Table:
        """A table that a snapshot shares is copied. Its clusters keep their counts: one user leaves, one comes."""
        offset = word_at(self._l1, index) & OFFSET_MASK
        entries = self._header.device.read_table(offset, self._cluster) if offset else bytes(self._cluster)
        is_new = not offset or not self._refcounts.is_exclusive(offset)
        home = self._refcounts.allocate(1)[0] if is_new else offset
        return _Table(index, index * self._header.l2_span, entries, home, is_new)

    def _store(self, table: _Table) -> Iterator[Patch]:
        write = Write(self._header.device.number, table.offset, bytes(table.entries))
        if table.is_new:
            yield write
            self._point(table.index, table.offset | COPIED)
        elif table.entries != table.before:
            self._pointers.append(write)
            self._backlog += self._cluster
        yield from self._switch_if_due()

    def _point(self, index: int, entry: int) -> None:
        if old := word_at(self._l1, index) & OFFSET_MASK:
            self._refcounts.release(old, self._cluster)
        word = self._l1[index * WORD : (index + 1) * WORD] = entry.to_bytes(WORD, "big")
        self._pointers.append(Write(self._header.device.number, self._active.l1_offset + index * WORD, word))
        self._backlog += 256

    def _switch_if_due(self) -> Iterator[Patch]:
        if self._backlog + self._refcounts.backlog >= _BATCH:
            yield from self._switch()

    def _switch(self) -> Iterator[Patch]:
        yield from self._refcounts.secure()  # Data, new tables and raised refcounts, before anything points at them.
        yield from self._pointers
        yield Sync()  # The old pointers are gone before their clusters count as free.
        self._refcounts.settle()
        self._pointers, self._backlog = [], 0
