"""Moving compressed clusters, without decoding them.

An entry tells only in which sector a stream ends. So a stream moves as whole sectors, and keeps its place within the
first. Neighbours that shared a sector still do.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ...._protocol.patches import Copy
from ...._protocol.units import round_up
from ..metadata import Metadata
from ..refcounts import Refcounts
from .pointers import Forwarding, Pointers
from .relocation import NOTHING_MOVED, Round
from .streams import Stream, Streams

_Used = tuple[Stream, int]
"""With the number of its users."""

_MOST_STREAMS = 1 << 16


class _Estimate(NamedTuple):
    """What streams take if no two free clusters are neighbours, and the state of the last of those clusters."""

    clusters: int
    room: int
    references: int


class Repacker:
    """Each public method is one round, as in `relocation`."""

    def __init__(self, image: Metadata, refcounts: Refcounts, pointers: Pointers, streams: Streams, room: int) -> None:
        self._device = image.header.device.number
        self._cluster = image.header.cluster_size
        self._most_users = (1 << image.header.refcount_bits) - 1
        self._codec = image.active.codec
        self._refcounts = refcounts
        self._pointers = pointers
        self._streams = streams
        self._room = room

    def gather(self) -> Round:
        """Empty the clusters that are less than half full, if their streams then take fewer."""
        counts = self._refcounts.counts
        used, end = counts.in_use(), counts.end()
        free = min(end - used, self._room // self._cluster)
        chosen: list[_Used] = []
        taken, vacated = _Estimate(0, 0, 0), 0
        for pack, clusters in self._thin_packs() if free else ():
            more = self._with(taken, pack)
            if more.clusters > free or len(chosen) >= _MOST_STREAMS:
                break
            chosen += pack
            taken, vacated = more, vacated + clusters
        if taken.clusters >= vacated:
            return NOTHING_MOVED
        return (yield from self._move(chosen, end * self._cluster))

    def move_down(self) -> Round:
        tail, left = self._refcounts.counts.in_use() * self._cluster, self._room
        chosen: list[_Used] = []
        for stream, users in itertools.islice(self._streams.in_order(from_the_end=True), _MOST_STREAMS):
            if stream.end <= tail or left <= 0:
                break
            chosen.append((stream, users))
            left -= stream.length
        return (yield from self._move(chosen[::-1], None))

    def _thin_packs(self) -> Iterator[tuple[list[_Used], int]]:
        """A pack is streams that share clusters with each other, and with no other. Each comes with their number."""
        pack: list[_Used] = []
        first = beyond = stored = 0
        for stream, users in itertools.chain(self._streams.in_order(), [(Stream(1 << 62, 1), 0)]):
            clusters = stream.clusters(self._cluster)
            if clusters.start >= beyond:
                is_thin = 2 * stored < (beyond - first) * self._cluster and len(pack) < _MOST_STREAMS
                if is_thin and all(each.end - each.start <= self._cluster for each, _ in pack):
                    yield pack, beyond - first
                pack, first, stored = [], clusters.start, 0
            if len(pack) < _MOST_STREAMS:
                pack.append((stream, users))
            beyond, stored = max(beyond, clusters.stop), stored + stream.end - stream.start

    def _with(self, taken: _Estimate, pack: Sequence[_Used]) -> _Estimate:
        clusters, room, references = taken
        for stream, users in pack:
            if stream.end - stream.start > room or references + users > self._most_users:
                clusters, room, references = clusters + 1, self._cluster, 0
            room, references = room - (stream.end - stream.start), references + users
        return _Estimate(clusters, room, references)

    def _move(self, streams: Sequence[_Used], limit: int | None) -> Round:
        """To clusters before `limit`, or else before each stream's own. One that finds no room there stays."""
        refcounts = self._refcounts
        entries: dict[int, int] = {}
        references = 0
        last: tuple[Stream, Stream] | None = None
        for old, users in streams:
            before = old.clusters(self._cluster).start * self._cluster if limit is None else limit
            new = self._after(*last, old, users, before) if last else None
            new = new or self._in_new_clusters(old, users, before)
            if new:
                yield Copy(self._device, new.start, new.end - new.start, self._device, old.start)
                refcounts.release(*old, users)
                self._streams.add(old, -users)
                self._streams.add(new, users)
                entries[self._codec.compressed_entry(*old)] = self._codec.compressed_entry(*new)
                references, last = references + users, (old, new)
        if not references:
            return NOTHING_MOVED
        yield from refcounts.secure()  # The copies and their refcounts, before anything points at them.
        yield from self._pointers.switch(Forwarding(lambda entry: entries.get(entry, entry), references, 1 << 63))
        refcounts.settle()
        return range(streams[0][0].clusters(self._cluster).start, streams[-1][0].clusters(self._cluster).stop)

    def _after(self, last_old: Stream, last_new: Stream, old: Stream, users: int, before: int) -> Stream | None:
        """A place right behind the stream that was moved last, which may reach into the next cluster."""
        if old.end < last_old.end:
            return None  # It lies within the other. What follows the two would overwrite the longer one.
        shared = max(0, last_old.end - old.start)
        new = Stream(last_new.end - shared + old.offset - old.start, old.length)
        counts, owned = self._refcounts.counts, round_up(last_new.end, self._cluster)
        if round_up(new.end, self._cluster) > before:
            return None
        for cluster in new.clusters(self._cluster):
            if cluster * self._cluster < owned and counts[cluster] + users > self._most_users:
                return None
            if cluster * self._cluster >= owned and not self._refcounts.is_free(cluster * self._cluster):
                return None
        self._refcounts.share(*new, users)
        return new

    def _in_new_clusters(self, old: Stream, users: int, before: int) -> Stream | None:
        if not self._refcounts.has_room_before(before, old.end - old.start):
            return None
        new = Stream(self._refcounts.allocate_table(old.end - old.start) + old.offset - old.start, old.length)
        self._refcounts.share(*new, users - 1)
        return new
