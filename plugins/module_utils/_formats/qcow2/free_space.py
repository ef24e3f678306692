"""The clusters that are free at one moment, to be handed out while the refcounts change."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from itertools import islice

from .counts import CHUNK, Counts

_MOST_GAPS = 1 << 16


def gaps(counts: Counts, end: int) -> Iterator[tuple[int, int]]:
    """The first cluster and the length of each free run before `end`. A long one comes in pieces."""
    first = counts.next_free(0)
    while first < end:
        clusters = counts.free_run(first, min(CHUNK, end - first))
        yield first, clusters
        first = counts.next_free(first + clusters)


class FreeSpace:
    """It never learns of a cluster that is freed later."""

    def __init__(self, counts: Counts) -> None:
        self.end = counts.end()
        """The cluster after all that were in use, or have been taken."""
        self._gaps = deque(islice(gaps(counts, self.end), _MOST_GAPS))

    def take(self, clusters: int) -> int:
        """The start of the lowest run of that length."""
        for index, (first, length) in enumerate(self._gaps):
            if length > clusters:
                self._gaps[index] = (first + clusters, length - clusters)
                return first
            if length == clusters:
                del self._gaps[index]
                return first
        self.end += clusters
        return self.end - clusters

    def take_up_to(self, most: int) -> tuple[int, int]:
        """The start and the length of the lowest run."""
        clusters = min(most, self._gaps[0][1]) if self._gaps else most
        return self.take(clusters), clusters
