"""Reading the map from guest to host clusters that hangs off one L1 table."""

from __future__ import annotations

import functools
from collections.abc import Iterator

from ..._protocol.errors import DiskError
from ..._protocol.units import MIB, div_up
from ..device import Device
from ..extents import DATA, UNALLOCATED, ZERO, Extent, Kind, Source
from ..packed import Packed
from ..runs import WORD, bit_runs, word_at
from . import layout
from .header import Header
from .layout import OFFSET_MASK
from .tables import FEW_RUNS, WHOLE, Codec, Mapping

_L1_PAGE = 1024
_READ_AHEAD = 2 * MIB


class ClusterMap:
    """A `Layer`: the active disk, or a snapshot. It also answers for ranges past its size."""

    def __init__(self, header: Header, data: Device, l1_offset: int, l1_size: int, size: int) -> None:
        self.size = size
        self.header = header
        self.data = data
        self._source: Source = header.ciphertext or data
        self.codec = Codec(header)
        self.l1_offset = l1_offset
        self.l1_size = l1_size
        self._held: bytearray | None = None

    def hold_l1(self) -> bytearray:
        """The whole L1 table, for a writer to change. From now on this map reads it from there."""
        if self._held is None:
            self._held = bytearray(self.header.device.read(self.l1_offset, self.l1_size * WORD))
        return self._held

    def extents(self, start: int, end: int) -> Iterator[Extent]:
        span = self.header.l2_span
        position = start
        for index, table in self.tables(start // span, div_up(end, span)):
            base = index * span
            if position < base:
                yield Extent(position, base, UNALLOCATED)
                position = base
            stop = min(end, base + span)
            yield from self._extents_in(table, base, position, stop)
            position = stop
        if position < end:
            yield Extent(position, end, UNALLOCATED)

    def tables(self, first: int, beyond: int) -> Iterator[tuple[int, bytes]]:
        """The L1 index and content of each L2 table in a range of indices."""
        header, beyond = self.header, min(beyond, self.l1_size)
        while first < beyond:
            stop = min(beyond, first - first % _L1_PAGE + _L1_PAGE)
            found = self._table_offsets(first, stop)
            at_once = min(_READ_AHEAD, header.device.host.cache_share) // header.cluster_size
            for number, (index, offset) in enumerate(found):
                ahead = range(number + 1, min(len(found), number + at_once))
                yield index, header.device.read_table(offset, header.cluster_size, (found[i][1] for i in ahead))
            first = stop

    def is_misplaced(self, mapping: Mapping, guest: int) -> bool:
        """In a data file, every cluster is at its guest offset."""
        return self.data is not self.header.device and mapping.host not in (None, guest)

    def is_cut_off(self, mapping: Mapping) -> bool:
        """Whether one of the clusters with data lies wholly past the end of its file."""
        last = (mapping.host or 0) + (mapping.clusters - 1) * self.header.cluster_size
        return bool(mapping.stored) and last >= self.data.length

    def _table_offsets(self, first: int, beyond: int) -> list[tuple[int, int]]:
        header, page_start = self.header, first - first % _L1_PAGE
        if self._held is None:
            length = min(_L1_PAGE, self.l1_size - page_start) * WORD
            page = header.device.read_table(self.l1_offset + page_start * WORD, length)
            entries = page[(first - page_start) * WORD : (beyond - page_start) * WORD]
        else:
            entries = bytes(self._held[first * WORD : beyond * WORD])
        found = []
        for start, count, entry in self.codec.l1_runs(entries):
            if fault := self.codec.l1_fault(entry):
                raise header.device.corrupt(f"L1 entry {first + start} {fault}")
            if entry & OFFSET_MASK:
                header.require_table("L2 table", entry & OFFSET_MASK, count * header.cluster_size)
                found += [(first + i, word_at(entries, i) & OFFSET_MASK) for i in range(start, start + count)]
        return found

    def _extents_in(self, table: bytes, base: int, start: int, end: int) -> Iterator[Extent]:
        """For a range within the L2 table that starts at the guest offset `base`."""
        cluster = self.header.cluster_size
        first, beyond = (start - base) // cluster, div_up(end - base, cluster)
        for count, mapping in enumerate(self.codec.decode(table, first, beyond)):
            if count == FEW_RUNS and (plain := self.codec.plain_runs(table[mapping.first * WORD : beyond * WORD])):
                yield from self._plain_extents(plain, base + mapping.first * cluster, end)
                return
            for extent in self._extents_of(mapping, base + mapping.first * cluster):
                if start <= extent.start and extent.end <= end:
                    yield extent
                elif extent.start < end and extent.end > start:
                    yield extent.clip(start, end)

    def _plain_extents(self, plain: Iterator[tuple[int, int, int]], start: int, end: int) -> Iterator[Extent]:
        """The short way through a table of scattered clusters."""
        cluster, length, source = self.header.cluster_size, self.data.length, self._source
        for _index, count, host in plain:
            stop = start + count * cluster
            if host and host + (count - 1) * cluster >= length:
                raise self._cut_off(start)
            yield Extent(
                start, stop if stop < end else end, DATA if host else UNALLOCATED, source if host else None, host
            )
            start = stop

    def _cut_off(self, start: int) -> DiskError:
        return self.data.corrupt(f"the data for offset {start:#x} lies past the end of the file, which may be cut off")

    def _extents_of(self, mapping: Mapping, start: int) -> Iterator[Extent]:
        cluster, host = self.header.cluster_size, mapping.host or 0
        end = start + mapping.clusters * cluster
        if mapping.fault or self.is_misplaced(mapping, start):
            raise self.header.device.corrupt(f"the L2 entry for offset {start:#x} {mapping.fault or 'is misplaced'}")
        if self.is_cut_off(mapping):
            raise self._cut_off(start)
        if mapping.compressed_length:
            source = Packed(self.header.device, host, mapping.compressed_length, cluster, self.header.compression)
            yield Extent(start, end, DATA, self.header.ciphertext or source)
        elif mapping.stored == WHOLE:
            yield Extent(start, end, DATA, self._source, host)
        elif not mapping.stored and mapping.zero in (0, WHOLE):
            yield Extent(start, end, ZERO if mapping.zero else UNALLOCATED)
        else:
            pattern = _pattern(mapping.stored, mapping.zero, cluster // layout.SUBCLUSTERS)
            for at in range(0, end - start, cluster):
                for low, high, kind in pattern:
                    data = self._source if kind is DATA else None
                    yield Extent(start + at + low, start + at + high, kind, data, host + at + low)


@functools.lru_cache(maxsize=1024)
def _pattern(stored: int, zero: int, unit: int) -> list[tuple[int, int, Kind]]:
    """The start, end and kind of each run of subclusters."""
    masks = ((stored, DATA), (zero, ZERO), (WHOLE & ~(stored | zero), UNALLOCATED))
    return sorted((low * unit, high * unit, kind) for mask, kind in masks for low, high in bit_runs(mask))
