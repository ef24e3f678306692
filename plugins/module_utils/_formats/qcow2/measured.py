"""A cluster map as qemu-img measure sees it."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

from ..._protocol.units import MIB, div_up
from ..extents import DATA, UNALLOCATED, ZERO, Extent, without_holes
from ..runs import WORD, equal_runs
from .clusters import ClusterMap
from .tables import FEW_RUNS

_KINDS = (UNALLOCATED, ZERO, DATA)
_UNALLOCATED, _ZERO, _DATA, _MIXED = range(4)
_MOST_CLUSTERS = 64 * MIB


class Measured(ClusterMap):
    """Only the kinds of its extents count, so data in scattered clusters is joined into one extent without a source.

    With `skips_holes`, data that is a hole in the file counts as zeros.
    """

    def __init__(self, clusters: ClusterMap, *, skips_holes: bool) -> None:
        super().__init__(clusters.header, clusters.data, clusters.l1_offset, clusters.l1_size, clusters.size)
        self._skips_holes = skips_holes

    def _extents_in(self, table: bytes, base: int, start: int, end: int) -> Iterator[Extent]:
        cluster = self.header.cluster_size
        for count, extent in enumerate(super()._extents_in(table, base, start, end)):
            if count == FEW_RUNS and not extent.start % cluster:
                entries = table[(extent.start - base) // cluster * WORD : div_up(end - base, cluster) * WORD]
                if kinds := self._kinds_of(entries):
                    yield from self._joined(kinds, table, base, extent.start, end)
                    return
            yield from without_holes([extent]) if self._skips_holes else [extent]

    def _joined(self, kinds: bytearray, table: bytes, base: int, start: int, end: int) -> Iterator[Extent]:
        for clusters, kind in equal_runs(kinds):
            stop = min(end, start + clusters * self.header.cluster_size)
            if kind == _MIXED:
                yield from without_holes(super()._extents_in(table, base, start, stop))
            else:
                yield Extent(start, stop, _KINDS[kind])
            start = stop

    def _kinds_of(self, entries: bytes) -> bytearray | None:
        """One for each entry, if they are all plain enough."""
        hosts, stored = self.codec.host_clusters(entries), self._stored_kinds
        if hosts is None or max(hosts) >= len(stored):
            return None
        kinds = bytearray(map(stored.__getitem__, hosts))
        zero_flags = entries[WORD - 1 :: WORD]
        if zero_flags.count(0) < len(zero_flags):
            kinds = bytearray(_ZERO if flag else kind for flag, kind in zip(zero_flags, kinds))
        return kinds

    @cached_property
    def _stored_kinds(self) -> bytearray:
        """What an entry is, for each host cluster that it may point at. Empty if there are too many."""
        cluster = self.header.cluster_size
        clusters = div_up(self.data.length, cluster)
        if clusters > _MOST_CLUSTERS:
            return bytearray()
        kinds = bytearray([_ZERO if self._skips_holes else _DATA]) * clusters
        for start, end in self.data.stored(0, self.data.length) if self._skips_holes else ():
            first, beyond = div_up(start, cluster), end // cluster
            kinds[start // cluster] = kinds[(end - 1) // cluster] = _MIXED
            kinds[first:beyond] = bytes([_DATA]) * (beyond - first)
        kinds[0] = _UNALLOCATED
        return kinds
