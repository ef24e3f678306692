"""Following little-endian tables that give each cluster of a disk a place in one file. It serves readers only."""

from __future__ import annotations

import bisect
import itertools
import sys
from abc import ABC, abstractmethod
from array import array
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import ClassVar, NamedTuple

from .._protocol.errors import Code, DiskError
from .._protocol.units import KIB, MAX_SIZE, div_up, round_down
from . import limits
from .device import PAST_THE_END, Device
from .extents import DATA, UNALLOCATED, Extent, Kind
from .image import Report
from .runs import WORD, bits, runs

_PAGE = 32 * KIB
_READ_AHEAD = 16
_MOST_TABLES = 1 << 22
_BITS_PER_MASK = 8192


class Region(NamedTuple):
    """Metadata in the file. `name` is what a message calls it."""

    name: str
    offset: int
    length: int

    @property
    def end(self) -> int:
        return self.offset + self.length


class Tables(NamedTuple):
    """Those that exist: the number of each, in order, and its offset."""

    numbers: Sequence[int]
    offsets: Sequence[int]


class ClusterMap(ABC):
    """Each table has `entries` entries of `width` bytes. No data lies before `data_start`.

    A walk refuses data that lies past the end of the file, in metadata, or in a cluster that it has met before.
    """

    width: ClassVar[int]
    unit: ClassVar[str] = "cluster"
    zero_is_unallocated: ClassVar[bool] = True
    """Then the parts of a table that are holes in the file need not be read."""
    is_dirty = False

    def __init__(
        self, device: Device, size: int, cluster: int, entries: int, data_start: int, regions: Sequence[Region]
    ) -> None:
        self.device = device
        self.size = size
        self.cluster = cluster
        self.table_count = div_up(size, cluster * entries)
        self._entries = entries
        self._table_length = entries * self.width
        self._page = min(self._table_length, _PAGE)
        self._data_start = data_start
        self._regions = sorted((region for region in regions if region.length), key=lambda region: region.offset)
        if size > MAX_SIZE:
            raise device.corrupt(f"its size of {size} bytes is more than 8 EiB")
        if self.table_count > _MOST_TABLES:
            cause = f"has more than {_MOST_TABLES} tables. Convert it with qemu-img if it is sound."
            raise device.error(Code.LIMIT_EXCEEDED, cause)
        for region in self._regions:
            self.require_in_file(region)
        for one, other in zip(self._regions, self._regions[1:]):
            if one.end > other.offset:
                raise device.corrupt(f"its {other.name} at {other.offset:#x} overlaps its {one.name}")

    @abstractmethod
    def find_tables(self) -> Tables: ...

    @abstractmethod
    def step_after(self, entry: int) -> int | None:
        """See `runs`."""

    @abstractmethod
    def locate(self, entry: int, count: int) -> tuple[Kind, int] | None:
        """The kind and the offset of a run of `count` clusters that starts with `entry`, or None if it is invalid."""

    def require_in_file(self, region: Region) -> None:
        if region.end > self.device.length:
            raise self.device.corrupt(f"its {region.name} reaches {PAST_THE_END}")

    def read_directory(self, offset: int) -> Iterator[tuple[int, int]]:
        """For a format with two levels: the number and the entry of each table that exists."""
        limits.TABLES.charge(self.device, self.table_count * self.width)
        entries = array("I" if self.width == 4 else "Q", self.device.read(offset, self.table_count * self.width))
        if sys.byteorder == "big":
            entries.byteswap()
        limits.TABLES_IN_USE.charge(self.device, len(entries) - entries.count(0))
        return zip(itertools.compress(itertools.count(), entries), filter(None, entries))

    def placed(self, found: Iterator[tuple[int, int]]) -> Tables:
        """From the number and the offset of each."""
        numbers, offsets = array("Q"), array("Q")
        for number, offset in found:
            if offset + self._table_length > self.device.length:
                raise self.device.corrupt(f"table {number} lies {PAST_THE_END}")
            numbers.append(number)
            offsets.append(offset)
        return Tables(numbers, offsets)

    def extents(self, start: int, end: int) -> Iterator[Extent]:
        used: dict[int, int] = {}
        position = start
        for run in self._runs(start // self.cluster, div_up(end, self.cluster)) if start < end else ():
            if run.kind is DATA:
                self._claim(run, used)
            if position < run.start:
                yield Extent(position, run.start, UNALLOCATED)
            yield run.clip(start, end)
            position = run.end
        if position < end:
            yield Extent(position, end, UNALLOCATED)

    @cached_property
    def _verified_end(self) -> int:
        data = (extent.offset + extent.length for extent in self.extents(0, self.size) if extent.kind is DATA)
        tables = (offset + self._table_length for offset in self._table_offsets[-1:])
        return max(itertools.chain(data, tables, (region.end for region in self._regions)))

    def verify(self) -> int:
        """Walk all tables. Returns where the last thing in use ends."""
        return self._verified_end

    def check(self, found: Report) -> None:
        """It stops at the first fault, and counts no leaks."""
        try:
            found.image_end_offset += self.verify()
        except DiskError as error:
            if error.code is not Code.CORRUPT:
                raise
            found.add(error.msg, corruptions=1)

    @cached_property
    def _tables(self) -> Tables:
        return self.find_tables()

    @cached_property
    def _table_offsets(self) -> array[int]:
        """In the order of the file."""
        offsets, end = array("Q", sorted(self._tables.offsets)), 0
        for offset in offsets:
            if offset < end:
                raise self.device.corrupt(f"two of its tables overlap at {offset:#x}")
            end = offset + self._table_length
        for region in self._regions:
            if self._meets_table(offsets, region.offset, region.end):
                raise self.device.corrupt(f"one of its tables overlaps its {region.name}")
        return offsets

    def _meets_table(self, offsets: Sequence[int], start: int, end: int) -> bool:
        index = bisect.bisect_left(offsets, end)
        return index > 0 and offsets[index - 1] + self._table_length > start

    def _pages(self, first: int, beyond: int) -> Iterator[tuple[int, int]]:
        """The first cluster and the offset of each piece of a table that may map some of these clusters."""
        (numbers, offsets), width = self._tables, self.width
        for index in range(bisect.bisect_left(numbers, first // self._entries), len(numbers)):
            base, table = numbers[index] * self._entries, offsets[index]
            if base >= beyond:
                return
            self.device.host.worked(8)
            low, high = table + max(first - base, 0) * width, table + min(beyond - base, self._entries) * width
            unread = 0
            for start, end in self.device.stored(low, high) if self.zero_is_unallocated else [(low, high)]:
                for at in range(max(unread, round_down(start - table, self._page)), end - table, self._page):
                    yield base + at // width, table + at
                    unread = at + self._page

    def _runs(self, first: int, beyond: int) -> Iterator[Extent]:
        """The data and zero extents of these clusters, whole."""
        device, width, per_page = self.device, self.width, self._page // self.width
        _ = self._table_offsets  # Tables that share their bytes would let a small file cost hours.
        ahead = min(_READ_AHEAD, device.host.cache_share // self._page)
        for base, offset in self._pages(first, beyond):
            later = self._pages(base + per_page, div_up(self.size, self.cluster))
            page = device.read_table(offset, self._page, (at for _, at in itertools.islice(later, ahead)))
            low, high = max(first, base), min(beyond, base + per_page)
            words = _as_words(page[(low - base) * width : (high - base) * width], width)
            for index, count, entry in runs(words, self.step_after):
                start = (low + index) * self.cluster
                if (place := self.locate(entry, count)) is None:
                    raise device.corrupt(f"the {self.unit}s from byte {start} on have the invalid entry {entry:#x}")
                kind, at = place
                if kind is not UNALLOCATED:
                    yield Extent(start, start + count * self.cluster, kind, device if kind is DATA else None, at)

    def _claim(self, run: Extent, used: dict[int, int]) -> None:
        """`used` has a bit for each cluster of the file, in masks that are made as they are needed."""
        start, end = run.offset, run.offset + min(run.end, self.size) - run.start
        if end > self.device.length:
            raise self._misplaced(run, f"reach {PAST_THE_END}")
        in_region = any(region.offset < end and start < region.end for region in self._regions)
        if start < self._data_start or in_region or self._meets_table(self._table_offsets, start, end):
            raise self._misplaced(run, f"lie in its metadata, at {start:#x}")
        first = start // self.cluster
        beyond = first + run.length // self.cluster
        for base in range(round_down(first, _BITS_PER_MASK), beyond, _BITS_PER_MASK):
            mask, before = bits(max(first - base, 0), min(beyond - base, _BITS_PER_MASK)), used.get(base, 0)
            if mask & before:
                raise self._misplaced(run, f"overlap others at {start:#x}")
            used[base] = mask | before
            if not before:
                limits.CLUSTERS_IN_FILES.charge(self.device, len(used) * _BITS_PER_MASK)

    def _misplaced(self, run: Extent, how: str) -> DiskError:
        return self.device.corrupt(f"the {self.unit}s from byte {run.start} on {how}")


def read_header(device: Device, length: int) -> bytes:
    if device.length < length:
        raise device.corrupt(f"its header reaches {PAST_THE_END}")
    return device.read(0, length)


def _as_words(table: bytes, width: int) -> bytes:
    """The entries in the form that `runs` takes."""
    words = bytearray(len(table) // width * WORD)
    for place in range(width):
        words[WORD - 1 - place :: WORD] = table[place::width]
    return bytes(words)
