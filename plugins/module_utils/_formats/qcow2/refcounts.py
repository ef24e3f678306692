"""Allocating and freeing host clusters.

The rule that makes a crash only leak space: a refcount is raised durably before anything points at the cluster, and
lowered only after the last pointer is durably gone. So each step of a writer goes: `allocate` and fill new clusters,
`secure`, switch the pointers, `Sync`, `settle`.
"""

from __future__ import annotations

from array import array
from collections.abc import Iterable, Iterator, Mapping, Sequence

from ..._protocol.errors import Code
from ..._protocol.patches import Discard, Patch, Sync, Truncate, Write
from ..._protocol.units import div_up
from ..runs import WORD
from . import layout, refblocks
from .census import Census
from .counts import CHUNK
from .header import Header


class Refcounts:
    """The true counts live in memory. Blocks are written from them, and never read back."""

    def __init__(self, header: Header, census: Census) -> None:
        self._header = header
        self._device = header.device.number
        self._cluster = header.cluster_size
        self._entries = header.block_entries
        self.counts = census.counts
        self._blocks = census.blocks
        self._table_must_move = census.table_is_wrong
        self._stale = set(census.wrong_blocks)
        self._unlisted: list[int] = []
        """Blocks that the table on disk does not have yet, oldest first."""
        self._released = array("Q")
        """The first cluster of each run, its length, and the references to drop."""
        self._released_singly = array("Q")
        self._cursor = self._floor = census.floor
        """No cluster before this one is free."""
        self._length = header.device.length
        self._needed = 0
        for index in sorted(self._stale):
            self._cover(index)

    @property
    def backlog(self) -> int:
        """The memory that unsettled releases take."""
        return (len(self._released) + len(self._released_singly)) * WORD

    @property
    def length(self) -> int:
        """That of the file, after the patches so far."""
        return self._length

    @property
    def table(self) -> tuple[int, int]:
        """Its offset and length."""
        fields = self._header.fields
        return fields["refcount_table_offset"], fields["refcount_table_clusters"] * self._cluster

    @property
    def blocks(self) -> Sequence[int]:
        """The offset of each, or 0 where there is none."""
        return self._blocks

    def is_free(self, offset: int) -> bool:
        """And can be taken with `share`."""
        cluster = offset // self._cluster
        return cluster >= self._floor and not self.counts[cluster] and self._has_block(cluster // self._entries)

    def is_exclusive(self, offset: int) -> bool:
        return self.counts[offset // self._cluster] == 1

    def can_share(self, offset: int) -> bool:
        return self.counts[offset // self._cluster] + 1 < 1 << self._header.refcount_bits

    def share(self, offset: int, length: int = 1, users: int = 1) -> None:
        """Add references to each cluster that a range touches."""
        first = offset // self._cluster
        self._take(first, div_up(offset + length, self._cluster) - first, users)

    def allocate(self, most: int) -> tuple[int, int]:
        """The offset and length in clusters of the lowest free run: at least one cluster, and at most `most`."""
        while True:
            first = self._cursor = self.counts.next_free(self._cursor)
            index = first // self._entries
            if self._has_block(index):
                clusters = self.counts.free_run(first, min(most, (index + 1) * self._entries - first))
                self._take(first, clusters)
                return first * self._cluster, clusters
            self._take(first, 1)  # A new block goes at the front of the range that it describes.
            self._list(index, first * self._cluster)

    def allocate_table(self, length: int) -> int:
        """The offset of `length` bytes in one piece."""
        clusters = div_up(length, self._cluster)
        if clusters == 1:
            return self.allocate(1)[0]
        first = self._first_fit(clusters)
        self._take(first, clusters)
        for index in self._indices(first, clusters):
            self._cover(index)
        return first * self._cluster

    def has_room_before(self, offset: int, length: int) -> bool:
        """Whether a table would move towards the start of the file if it were allocated anew."""
        return bool(length) and self._first_fit(div_up(length, self._cluster)) * self._cluster < offset

    def release(self, offset: int, length: int, users: int = 1) -> None:
        """Drop references to each cluster that a range touches, at the next `settle`."""
        if length:
            first = offset // self._cluster
            self._released.extend((first, div_up(offset + length, self._cluster) - first, users))

    def release_each(self, clusters: Iterable[int]) -> None:
        self._released_singly.extend(clusters)

    def secure(self) -> Iterator[Patch]:
        """Make all refcounts durable, and with them all that was written before."""
        old_offset, old_length = self.table
        if len(self._blocks) * WORD <= old_length and not self._table_must_move:
            yield from self._write_blocks()
            yield Sync()
            yield from self._list_blocks(old_offset)
            return
        offset = self._allocate_refcount_table()
        yield from self._write_blocks()
        yield Write(self._device, offset, refblocks.pack_table(self._blocks))
        yield Sync()  # The header must never point at a table that is not on disk.
        clusters = len(self._blocks) * WORD // self._cluster
        yield from self._header.update(refcount_table_offset=offset, refcount_table_clusters=clusters)
        self._unlisted, self._table_must_move = [], False
        self.release(old_offset, old_length)

    def settle(self) -> None:
        """Every released pointer is durably gone, so the clusters may be used again."""
        for first, clusters, users in zip(self._released[0::3], self._released[1::3], self._released[2::3]):
            self._free(first, clusters, users)
        if singles := self._released_singly:
            self.counts.add_each(sorted(singles), -1)  # In order, so that each chunk of counts is fetched once.
            self._stale.update({cluster // self._entries for cluster in singles})
            self._cursor = max(self._floor, min(self._cursor, min(singles)))
        self._released, self._released_singly = array("Q"), array("Q")

    def finish(self) -> Iterator[Patch]:
        """Write the refcounts that `settle` lowered."""
        if self._stale:
            yield from self._write_blocks()
            yield Sync()

    def trim(self) -> Iterator[Patch]:
        """Give free clusters back to the filesystem: drop unused blocks, cut the file, and punch holes in the rest."""
        if self.has_room_before(*self.table):
            yield from self.move_table()  # Having grown, it would otherwise hold the end of the file in place.
        yield from self.give_back(range(self.counts.end()))

    def give_back(self, clusters: range) -> Iterator[Patch]:
        """As `trim`, but the table stays, and holes are punched only among these clusters."""
        yield from self.drop_unused_blocks()
        if self._header.device.is_block:
            return
        end = self.counts.end()
        for start, stop in self.gaps(range(clusters.start, min(clusters.stop, end))):
            yield Discard(self._device, start, stop - start)
        if end * self._cluster < self._length:
            self._length = end * self._cluster
            yield Truncate(self._device, self._length)
        yield Sync()  # Until the refcounts follow, they show a later run that this one did not finish.

    def gaps(self, clusters: range) -> Iterator[tuple[int, int]]:
        """The start and end in the file of each run of free clusters among these."""
        for first, length, count in self.counts.runs(clusters.start, len(clusters)):
            self._header.device.host.worked(1)
            if not count:
                yield first * self._cluster, (first + length) * self._cluster

    def move_table(self) -> Iterator[Patch]:
        """To the lowest place that holds it."""
        self._table_must_move = True
        yield from self.secure()
        self.settle()

    def move_blocks(self, homes: Mapping[int, int]) -> Iterator[Patch]:
        """Each index gets a cluster that has been allocated for it."""
        yield from self.secure()  # The old blocks count the new ones, so the table is sound with any mix of them.
        for index, home in homes.items():
            self.release(self._blocks[index], self._cluster)
            self._blocks[index] = home
            self._stale.add(index)
        yield from self.secure()
        yield from (self._entry(self.table[0], index, home) for index, home in homes.items())
        yield Sync()  # The old blocks are unlisted before their clusters count as free.
        self.settle()

    def drop_unused_blocks(self) -> Iterator[Patch]:
        while unused := [index for index, offset in enumerate(self._blocks) if offset and self._is_unused(index)]:
            for index in unused:
                yield self._entry(self.table[0], index, 0)
                self.release(self._blocks[index], self._cluster)
                self._blocks[index] = 0
            yield Sync()  # A dropped block may be all that kept another one in use.
            self.settle()

    def _first_fit(self, clusters: int) -> int:
        first = self.counts.next_free(self._cursor)
        while (free := self.counts.free_run(first, clusters)) < clusters:
            first = self.counts.next_free(first + free)
            self._header.device.host.worked(16)
        return first

    def _take(self, first: int, clusters: int, users: int = 1) -> None:
        self.counts.add(first, clusters, users)
        self._stale.update(self._indices(first, clusters))
        self._needed = max(self._needed, (first + clusters) * self._cluster)

    def _free(self, first: int, clusters: int, users: int = 1) -> None:
        self.counts.add(first, clusters, -users)
        self._stale.update(self._indices(first, clusters))
        self._cursor = max(self._floor, min(self._cursor, first))

    def _indices(self, first: int, clusters: int) -> range:
        return range(first // self._entries, div_up(first + clusters, self._entries))

    def _has_block(self, index: int) -> bool:
        return index < len(self._blocks) and bool(self._blocks[index])

    def _cover(self, index: int) -> None:
        """See that a range which is in use has a block."""
        if not self._has_block(index):
            offset = self.allocate(1)[0]
            if self._has_block(index):  # The search for a free cluster came through this very range.
                self._free(offset // self._cluster, 1)
            else:
                self._list(index, offset)

    def _list(self, index: int, offset: int) -> None:
        if (index + 1) * WORD > layout.MAX_REFCOUNT_TABLE_BYTES:
            raise self._header.device.error(
                Code.LIMIT_EXCEEDED, "would outgrow the largest refcount table. Convert it to a larger cluster size."
            )
        self._blocks.extend([0] * (index + 1 - len(self._blocks)))
        self._blocks[index] = offset
        self._unlisted.append(index)
        self._stale.add(index)

    def _allocate_refcount_table(self) -> int:
        """A table that grows gets room to spare, which covers the blocks that it needs itself."""
        while True:
            wanted = len(self._blocks) * WORD
            if wanted > self._header.fields["refcount_table_clusters"] * self._cluster:
                wanted = min(wanted * 3 // 2, layout.MAX_REFCOUNT_TABLE_BYTES)
            clusters = div_up(wanted, self._cluster)
            offset = self.allocate_table(wanted)
            room = clusters * self._cluster // WORD - len(self._blocks)
            if room >= 0:
                self._blocks.extend([0] * room)
                return offset
            self._free(offset // self._cluster, clusters)

    def _write_blocks(self) -> Iterator[Patch]:
        if self._needed > self._length:
            self._length = self._needed
            yield Truncate(self._device, self._length)
        step = min(self._entries, CHUNK)
        for index in sorted(self._stale):
            if self._has_block(index):
                starts = range(index * self._entries, (index + 1) * self._entries, step)
                pieces = (refblocks.pack(self.counts.read(at, step), self._header.refcount_bits) for at in starts)
                yield Write(self._device, self._blocks[index], b"".join(pieces))
        self._stale, self._needed = set(), 0

    def _list_blocks(self, table_offset: int) -> Iterator[Patch]:
        unsynced: set[int] = set()
        for index in self._unlisted:
            if self._blocks[index] // self._cluster // self._entries in unsynced:
                yield Sync()  # This block's own refcount is in another new block, which must be listed first.
                unsynced.clear()
            yield self._entry(table_offset, index, self._blocks[index])
            unsynced.add(index)
        if unsynced:
            yield Sync()
        self._unlisted = []

    def _entry(self, table_offset: int, index: int, block_offset: int) -> Write:
        return Write(self._device, table_offset + index * WORD, block_offset.to_bytes(WORD, "big"))

    def _is_unused(self, index: int) -> bool:
        """Whether a block describes nothing, or nothing but itself."""
        own = self._blocks[index] // self._cluster
        return all(
            not count or (first, clusters) == (own, 1)
            for first, clusters, count in self.counts.runs(index * self._entries, self._entries)
        )
