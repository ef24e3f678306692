"""Changing one sparse extent.

Whatever an entry points at is durable before the entry is written. Entries enter the primary tables first and leave
them last, so a crash can only leave the redundant copy behind, never in contradiction. New space is taken from the
end of what is in use, and so the leftovers of a crash are used again.
"""

from __future__ import annotations

import itertools
from array import array
from collections.abc import Iterable, Iterator

from ..._protocol.errors import Code
from ..._protocol.patches import Discard, Patch, Sync, Truncate, Write, Zero
from ..._protocol.units import SECTOR, div_up, round_down, round_up, show_size
from .. import limits
from ..extents import DATA, ZERO, Extent, split, store, without_holes
from ..filling import preallocate
from ..image import Changes
from . import layout
from .census import Census
from .layout import ABSENT, ENTRY, ZERO_GRAIN
from .sparse import Sparse

_TABLES_PER_SYNC = 2048


class Tables:
    """Without a `census`, the extent is a new one of size zero, whose file holds nothing of value."""

    def __init__(self, sparse: Sparse, census: Census | None) -> None:
        self._sparse = sparse
        self._census = census
        self._number = sparse.device.number
        self._table_length = sparse.entries * ENTRY
        self._fields = dict(sparse.fields)
        self._directories = census.directories if census else [array("I") for _ in sparse.directories]
        self.end = census.end if census else SECTOR
        self._length = sparse.device.length
        _ = sparse.directory  # Read now: later, it would show tables that lie past the file's length at opening.

    def extend(self, size: int, preallocation: str = "off") -> Iterator[Patch]:
        """Give both directories every table for `size`: qemu cannot write where one is missing."""
        sparse, start = self._sparse, self.end
        largest = min(layout.MAX_SPARSE_BYTES, layout.MAX_TABLES * sparse.span)
        if size > max(largest, sparse.size):
            raise sparse.device.error(Code.LIMIT_EXCEEDED, f"is a sparse extent, which ends at {show_size(largest)}.")
        yield from self._clear_stale(sparse.size)
        count, writes = sparse.tables_for(size), []
        limits.TABLES.charge(sparse.device, count * ENTRY, is_planned=True)
        must_move = count * ENTRY > round_up(sparse.tables_for(sparse.size) * ENTRY, SECTOR)
        for field, directory in reversed(list(zip(("gd_offset", "rgd_offset"), self._directories))):
            if must_move:
                self._fields[field] = self._allocate(count * ENTRY, SECTOR)
            directory.frombytes(bytes((count - len(directory)) * ENTRY))
            if ABSENT in directory:
                for index in (index for index, sector in enumerate(directory) if not sector):
                    directory[index] = self._allocate(self._table_length, SECTOR)
                writes.append(Write(self._number, self._fields[field] * SECTOR, layout.pack(directory)))
        if writes:
            self.end = round_up(self.end, sparse.grain)
            if not self._census:
                self._fields["overhead"] = self.end // SECTOR
            yield Zero(self._number, start, self.end - start)
            yield from preallocate(sparse.device, start, self.end - start, preallocation)
        if writes or self.end > self._length:  # A file may end with the disk, within its last grain.
            yield from self._secure()
        for write in writes:  # The redundant one first: qemu would take a table that it lacks to be at sector 0.
            yield write
            yield Sync()
        for index in self._census.lagging if self._census else ():
            yield self._write_table(1, index, layout.pack(sparse.table(index)))
        yield Sync()

    def write(self, changes: Iterable[Extent], below: Changes, preallocation: str) -> Iterator[Patch]:
        """After `extend`. `below` is what shows through absent grains. Zeros are preallocated, if that is asked for."""
        sparse, pending = self._sparse, []
        for index, pieces in itertools.groupby(split(changes, sparse.span), lambda piece: piece.start // sparse.span):
            is_old = index < sparse.tables_for(sparse.size)
            before = sparse.table(index) if is_old else layout.unpack(bytes(self._table_length))
            table = before[:]
            for piece in pieces:
                yield from self._put(table, piece, below, preallocation)
            if table != before:
                pending.append((index, layout.pack(table)))
            if len(pending) >= _TABLES_PER_SYNC:
                yield from self._publish(pending)
                pending = []
        yield from self._publish(pending)

    def set_size(self, size: int) -> Iterator[Patch]:
        """One sector holds both the size and the places of the directories."""
        self._fields["capacity"] = size // SECTOR
        if self._fields != self._sparse.fields:
            yield Write(self._number, 0, layout.HEADER.build(self._fields))
            yield Sync()

    def shrink(self, size: int) -> Iterator[Patch]:
        """With the census of the first `size` bytes."""
        yield from self.set_size(size)
        for extent in self._sparse.extents(
            min(round_up(size, self._sparse.grain), self._sparse.size), self._sparse.size
        ):
            if extent.kind is DATA and extent.length and extent.offset < self.end:
                yield Discard(self._number, extent.offset, extent.length)
        yield from self._clear_stale(size)
        yield from self.trim()

    def empty(self, census: Census) -> Iterator[Patch]:
        yield from self._clear_stale(self._sparse.size)
        if census.used:
            for copy, directory in reversed(list(enumerate(self._directories))):
                blank = bytes(self._table_length)
                yield from (self._write_table(copy, index, blank) for index in census.used if directory[index])
                yield Sync()
            yield from (Discard(self._number, start, end - start) for start, end in census.gaps())
        self.end = census.metadata_end
        yield from self.trim()

    def trim(self) -> Iterator[Patch]:
        """Cut off what lies past everything in use."""
        if self._length > (end := round_up(self.end, self._sparse.grain)):
            yield Truncate(self._number, end)
        yield Sync()

    def _put(self, table: array[int], piece: Extent, below: Changes, preallocation: str) -> Iterator[Patch]:
        grain = self._sparse.grain
        first = round_down(piece.start, grain)
        index = first // grain % len(table)
        for at, count, entry in layout.runs(table[index : index + div_up(piece.end - first, grain)], grain // SECTOR):
            start = first + at * grain
            part = piece.clip(start, start + count * grain)
            if entry > ZERO_GRAIN:
                yield from store(part, self._sparse.device, entry * SECTOR + part.start - start)
            elif part.kind is DATA or preallocation != "off":
                yield from self._add(table, part, below if entry == ABSENT else None, preallocation)
            elif entry == ABSENT:
                for low, high in self._showing(part, below):
                    yield from self._hide(table, part.clip(low, high), below)

    def _showing(self, part: Extent, below: Changes) -> Iterator[tuple[int, int]]:
        """The runs of grains in which the layers below have data within `part`."""
        grain, low, high = self._sparse.grain, 0, 0
        for extent in without_holes(below(part.start, part.end)):
            if extent.kind is DATA:
                if round_down(extent.start, grain) > high:
                    yield from [(low, high)] if high else []
                    low = round_down(extent.start, grain)
                high = round_up(extent.end, grain)
        yield from [(low, high)] if high else []

    def _hide(self, table: array[int], part: Extent, below: Changes) -> Iterator[Patch]:
        grain = self._sparse.grain
        low, high = round_up(part.start, grain), round_down(part.end, grain)
        if not self._sparse.has_zero_grains or low >= high:
            yield from self._add(table, part, below)
            return
        index, count = low // grain % len(table), (high - low) // grain
        table[index : index + count] = array("I", [ZERO_GRAIN]) * count
        for start, end in ((part.start, low), (high, part.end)):
            if start < end:
                yield from self._add(table, part.clip(start, end), below)

    def _add(self, table: array[int], part: Extent, around: Changes | None, mode: str = "off") -> Iterator[Patch]:
        """New grains for `part`. The rest of the first and the last is filled from `around`, or with zeros."""
        device, grain = self._sparse.device, self._sparse.grain
        low, high = round_down(part.start, grain), round_up(part.end, grain)
        sector, index = self._allocate(high - low, grain), low // grain % len(table)
        table[index : index + (high - low) // grain] = array(
            "I", range(sector, sector + (high - low) // SECTOR, grain // SECTOR)
        )
        shift = sector * SECTOR - low
        for start, end in ((low, part.start), (part.end, high)):
            if start < end:
                for extent in around(start, end) if around else [Extent(start, end, ZERO)]:
                    yield from store(extent, device, extent.start + shift)
        yield from store(part, device, part.start + shift)
        yield from preallocate(device, part.start + shift, part.length, mode)

    def _allocate(self, length: int, alignment: int) -> int:
        """The first sector of new space."""
        start = round_up(self.end, alignment)
        self.end = start + round_up(length, SECTOR)
        if self.end > (longest := layout.longest_file(self._sparse.grain)):
            raise self._sparse.device.error(Code.LIMIT_EXCEEDED, f"cannot become longer than {show_size(longest)}.")
        return start // SECTOR

    def _secure(self) -> Iterator[Patch]:
        self._length = self.end
        yield Truncate(self._number, self.end)
        yield Sync()

    def _publish(self, tables: list[tuple[int, bytes]]) -> Iterator[Patch]:
        if tables:
            yield from self._secure()
            for copy in range(len(self._directories)):
                yield from (self._write_table(copy, index, table) for index, table in tables)
                yield Sync()
        else:
            yield Sync()

    def _write_table(self, copy: int, index: int, table: bytes) -> Write:
        return Write(self._number, self._directories[copy][index] * SECTOR, table)

    def _clear_stale(self, size: int) -> Iterator[Patch]:
        """Entries past the size must be gone before their grains are reused, and before a larger size shows them."""
        if self._census and self._census.is_stale:
            kept = ((div_up(size, self._sparse.grain) - 1) % self._sparse.entries + 1) * ENTRY
            for directory in self._directories:
                if directory[-1]:
                    yield Write(self._number, directory[-1] * SECTOR + kept, bytes(self._table_length - kept))
            yield Sync()
