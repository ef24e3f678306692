"""Moving tables and whole clusters from the tail of the file into its gaps.

The tail is all that lies past as many clusters as are in use. Each method is one round, and returns the range of
clusters in which it has freed some. That is empty if it has found nothing to move.
"""

from __future__ import annotations

from array import array
from collections.abc import Generator, Iterator

from ...._protocol.patches import Copy, Patch
from ...._protocol.units import div_up, round_up
from ..counts import CHUNK, Counts
from ..header import Header
from ..layout import COMPRESSED, OFFSET_MASK
from ..refcounts import Refcounts
from .pointers import Forwarding, Pointers
from .streams import Streams

Round = Generator[Patch, None, range]
NOTHING_MOVED = range(0)

_WIDEST = 1 << 21
"""The clusters that a round may span, at 8 bytes of memory each."""
_MOST_RUNS = 1 << 17
_BUDGET = 64


class Relocator:
    """No round copies more than `room` bytes."""

    def __init__(self, header: Header, refcounts: Refcounts, pointers: Pointers, streams: Streams, room: int) -> None:
        self._header = header
        self._device = header.device.number
        self._cluster = header.cluster_size
        self._refcounts = refcounts
        self._pointers = pointers
        self._streams = streams
        self._room = room
        self.lacks_room = False
        """Whether a table has had to stay because it is larger than that."""

    def move_table(self) -> Round:
        """Tables go first, while there are still gaps that hold them in one piece."""
        refcounts, tail = self._refcounts, self._refcounts.counts.in_use() * self._cluster

        def can_move(offset: int, length: int) -> bool:
            has_gap = offset + length > tail and refcounts.has_room_before(offset, length)
            self.lacks_room |= has_gap and length > self._room
            return has_gap and length <= self._room

        if can_move(*refcounts.table):
            vacated = self._clusters_of(*refcounts.table)
            yield from refcounts.move_table()
            return vacated
        for table in sorted(self._pointers.tables, key=lambda table: -table.length):
            if can_move(table.offset, table.length):
                old, new = table.offset, refcounts.allocate_table(table.length)
                yield Copy(self._device, new, round_up(table.length, self._cluster), self._device, old)
                yield from refcounts.secure()  # Its owner must never point at a table that is not on disk.
                yield from table.link(new)
                table.offset = new
                refcounts.release(old, table.length)
                refcounts.settle()
                return self._clusters_of(old, table.length)
        return NOTHING_MOVED

    def move_clusters(self) -> Round:
        """Data, L2 tables and the bits of bitmaps. They keep their order, and as many users as they have."""
        refcounts, cluster = self._refcounts, self._cluster
        runs = self._highest_runs()
        if not runs:
            return NOTHING_MOVED
        window = range(runs[0][0], runs[-1][0] + runs[-1][1])
        homes, references = array("Q", [0]) * len(window), 0
        for first, left, users in runs:
            while left and refcounts.has_room_before(first * cluster, cluster):
                home, clusters = refcounts.allocate(left)
                length, place = clusters * cluster, first - window.start
                refcounts.share(home, length, users - 1)
                refcounts.release(first * cluster, length, users)
                yield Copy(self._device, home, length, self._device, first * cluster)
                homes[place : place + clusters] = array("Q", range(home, home + length, cluster))
                first, left, references = first + clusters, left - clusters, references + clusters * users
        if not references:
            return NOTHING_MOVED

        def forwarded(entry: int) -> int:
            place = (entry & OFFSET_MASK) // cluster - window.start
            if entry & COMPRESSED or not 0 <= place < len(homes) or not homes[place]:
                return entry
            return entry & ~OFFSET_MASK | homes[place]

        yield from refcounts.secure()  # The copies and their refcounts, before anything points at them.
        yield from self._pointers.switch(Forwarding(forwarded, references, window.start * cluster))
        refcounts.settle()
        return window

    def move_refcount_blocks(self) -> Round:
        """These go last, since most of those in the tail describe only the tail, and end with it."""
        refcounts, tail = self._refcounts, self._refcounts.counts.in_use() * self._cluster
        in_tail = sorted((offset, index) for index, offset in enumerate(refcounts.blocks) if offset >= tail)
        homes: dict[int, int] = {}
        for offset, index in in_tail[-(self._room // self._cluster) :]:
            if refcounts.has_room_before(offset, self._cluster):
                homes[index] = refcounts.allocate(1)[0]
        if not homes:
            return NOTHING_MOVED
        yield from refcounts.move_blocks(homes)
        return range(in_tail[0][0] // self._cluster, in_tail[-1][0] // self._cluster + 1)

    def _highest_runs(self) -> list[tuple[int, int, int]]:
        """The first cluster, length and refcount of as many runs from the end as fit one round, in rising order."""
        runs: list[tuple[int, int, int]] = []
        left, floor = self._room // self._cluster, 0
        for first, clusters, users in self._runs_from_the_end():
            end = first + clusters
            floor = floor or max(end - _WIDEST, 1)
            first = max(first, floor, end - left)
            if first >= end or len(runs) == _MOST_RUNS:
                break
            runs.append((first, end - first, users))
            left -= end - first
        return runs[::-1]

    def _runs_from_the_end(self) -> Iterator[tuple[int, int, int]]:
        """Those of the tail that hold neither a table, nor a refcount block, nor anything compressed."""
        counts, others = self._refcounts.counts, self._metadata()
        tail = counts.in_use()
        for chunk in reversed(counts.chunks()):
            start, found = max(chunk * CHUNK, tail), []
            for first, clusters, users in counts.runs(start, (chunk + 1) * CHUNK - start):
                self._header.device.host.worked(16)
                for part in _outside(others, first, clusters) if users else ():
                    found += [(*run, users) for run in _outside(self._streams.counts, *part)]
            yield from reversed(found)

    def _metadata(self) -> Counts:
        places = [self._refcounts.table, *((table.offset, table.length) for table in self._pointers.tables)]
        places += [(offset, self._cluster) for offset in self._refcounts.blocks if offset]
        counts = Counts(_BUDGET)
        for offset, length in sorted(places):
            counts.add(offset // self._cluster, div_up(length, self._cluster))
        return counts

    def _clusters_of(self, offset: int, length: int) -> range:
        return range(offset // self._cluster, div_up(offset + length, self._cluster))


def _outside(counts: Counts, first: int, clusters: int) -> Iterator[tuple[int, int]]:
    return ((start, length) for start, length, count in counts.runs(first, clusters) if not count)
