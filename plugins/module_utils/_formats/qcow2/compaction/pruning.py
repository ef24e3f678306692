"""Dropping the entries of the active map that make no difference to the guest."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

from ...._protocol.patches import Patch
from ...._protocol.units import div_up, round_down, round_up
from ...compaction import Compaction
from ...extents import DATA, UNALLOCATED, Extent, split
from ...image import Image
from ...runs import equal_runs, word_at
from ...stack import NOTHING, Stack, compared_with
from ..clusters import ClusterMap
from ..layout import OFFSET_MASK
from ..refcounts import Refcounts
from ..remap import Remap
from ..tables import Mapping
from .streams import Stream, Streams

_KEEP, _UNALLOCATE, _MARK_ZERO = range(3)


class Pruner(Remap):
    """A cluster that reads as the parent does becomes unallocated, and any other that is all zeros gets a zero flag.

    A table or a plain cluster that a snapshot shares stays, since nothing would be freed. So does a data file's map.
    """

    def __init__(
        self,
        active: ClusterMap,
        refcounts: Refcounts,
        parents: Sequence[Image],
        streams: Streams,
        compaction: Compaction,
    ) -> None:
        super().__init__(active, refcounts, Stack(parents))
        self._streams = streams
        self._compaction = compaction
        self._agreed_end = _agreed_end(parents, round_up(active.size, self._cluster))

    def prune(self) -> Iterator[Patch]:
        for index, _entries in self._active.tables(0, self._active.l1_size):
            if not self._refcounts.is_exclusive(word_at(self._l1, index) & OFFSET_MASK):
                continue
            table, first = self._load(index), 0
            for length, verdict in equal_runs(self._verdicts(table.base)):
                if verdict != _KEEP:
                    for old in self._codec.decode(table.before, first, first + length):
                        self._drop(table.entries, table.base, old, verdict)
                first += length
            if table.entries.count(0) == self._cluster:
                self._point(index, 0)
                yield from self._switch_if_due()
            else:
                yield from self._store(table)
        yield from self._switch()

    def _verdicts(self, base: int) -> bytearray:
        """One for each entry of a table."""
        header, cluster = self._header, self._cluster
        verdicts = bytearray(header.l2_entries)
        if self._external:
            return verdicts
        own: list[Extent] = []
        for start, end in self._compaction.ranges(base, min(base + header.l2_span, self._active.size)):
            first, beyond = (start - base) // cluster, div_up(end - base, cluster)
            verdicts[first:beyond] = bytes([_UNALLOCATE]) * (beyond - first)
            extents = self._active.extents(base + first * cluster, min(base + beyond * cluster, self._active.size))
            own += (extent for extent in extents if extent.kind is not UNALLOCATED)

        differs = self._differing(own, self._below, base)
        agreed = max(0, round_down(self._agreed_end, cluster) - base) // cluster
        differs[agreed:] = b"\1" * len(differs[agreed:])
        has_data = differs
        if header.version == 3 and self._below.layers:
            pieces = split((extent for extent in own if extent.kind is DATA), cluster)
            has_data = self._differing((p for p in pieces if differs[(p.start - base) // cluster]), NOTHING, base)
        for number in _set_in(differs):
            if verdicts[number] != _KEEP:
                verdicts[number] = _KEEP if has_data[number] else _MARK_ZERO
        return verdicts

    def _differing(self, extents: Iterable[Extent], view: Stack, base: int) -> bytearray:
        """A byte for each entry of a table: 1 if `view` holds other bytes than one of the extents in that cluster."""
        flags = bytearray(self._header.l2_entries)
        for piece, same in compared_with(extents, view, self._cluster):
            first = (piece.start - base) // self._cluster
            for number, is_same in enumerate(same, first):
                if not is_same:
                    flags[number] = 1
        return flags

    def _drop(self, entries: bytearray, base: int, old: Mapping, verdict: int) -> None:
        zero = old.zero | old.stored if verdict == _MARK_ZERO else 0
        if old.host is None and old.zero == zero:
            return
        for part in self._unshared(old):
            self._release(part)
            if part.host is not None and part.compressed_length:
                self._streams.add(Stream(part.host, part.compressed_length), -1)
            self._codec.encode(entries, Mapping(part.first, part.clusters, None, 0, zero))
            start = base + part.first * self._cluster
            self._compaction.found.add(start, start + part.clusters * self._cluster)

    def _unshared(self, mapping: Mapping) -> Iterator[Mapping]:
        if mapping.host is None or mapping.compressed_length:
            yield mapping
            return
        origin = mapping.host // self._cluster
        for first, clusters, users in self._refcounts.counts.runs(origin, mapping.clusters):
            if users == 1:
                yield mapping._replace(
                    first=mapping.first + first - origin, clusters=clusters, host=first * self._cluster
                )


def _agreed_end(parents: Sequence[Image], end: int) -> int:
    """Up to where every reader sees the same bytes through the parents. Only those can be relied on."""
    for parent in parents:
        if parent.obstacle_to_qemu:
            return 0
        if parent.narrowest != parent.widest:
            end = min(end, parent.narrowest)
    return end


def _set_in(flags: bytearray) -> Iterator[int]:
    number = flags.find(1)
    while number >= 0:
        yield number
        number = flags.find(1, number + 1)
