"""What all formats share when they give space back, and punching holes in a file that is the disk itself."""

from __future__ import annotations

import bisect
import heapq
from collections.abc import Iterator

from .._protocol.compaction import CompactRequest
from .._protocol.patches import Discard, Patch
from .._protocol.units import MAX_SIZE, SECTOR, round_down, round_up
from .device import Device
from .extents import DATA, Extent
from .zeros import without_zeros

_MOST_EDGES = 1 << 16


class Coverage:
    """Ranges, added from left to right. When they become too many, the narrowest gaps between them are closed."""

    def __init__(self) -> None:
        self.edges: list[int] = []
        self._gap = 0

    def add(self, start: int, end: int) -> None:
        self._append(start, end)
        while len(self.edges) > _MOST_EDGES:
            edges, self.edges, self._gap = self.edges, [], max(2 * self._gap, SECTOR)
            for low, high in zip(edges[0::2], edges[1::2]):
                self._append(low, high)

    def _append(self, start: int, end: int) -> None:
        if self.edges and start - self.edges[-1] <= self._gap:
            self.edges[-1] = end
        else:
            self.edges += (start, end)


class Compaction:
    """The terms of one compaction, and what the format reports of it.

    found         the ranges of the disk in which something was freed
    bytes_freed   the storage that is given back
    used_length   how much of its file or device the image takes afterwards
    needs_holes   whether the space can only be given back by punching holes
    lacks_room    whether the tail of the file stays where it is, because the filesystem is too full to move it
    """

    def __init__(self, request: CompactRequest) -> None:
        self.free_space = request.free_space
        self.has_reserved_space = request.has_reserved_space
        self._block_size = request.block_size
        self._edges = [0, MAX_SIZE] if request.only_within is None else request.only_within
        self.found = Coverage()
        self.bytes_freed = 0
        self.used_length = 0
        self.needs_holes = False
        self.lacks_room = False

    def ranges(self, start: int, end: int) -> Iterator[tuple[int, int]]:
        """The parts of a range of the disk that are to be examined."""
        index = bisect.bisect_right(self._edges, start) & ~1
        while index < len(self._edges) and self._edges[index] < end and start < end:
            yield max(start, self._edges[index]), min(end, self._edges[index + 1])
            index += 2

    def whole_blocks(self, start: int, end: int) -> tuple[int, int]:
        """The part of a range of a file that a hole can take. It may be empty."""
        start = round_up(start, self._block_size)
        return start, max(start, round_down(end, self._block_size))

    def punch_zeros(self, device: Device) -> Iterator[Patch]:
        """No byte of the file reads differently at any moment, so the order does not matter."""
        release, end = Release(device, self), self.whole_blocks(0, device.length)[1]
        ranges = list(self.ranges(0, end))
        examined = (Extent(low, high, DATA, device, low) for low, high in ranges)
        starts, ends = [0, *(high for _, high in ranges)], [*(low for low, _ in ranges), end]
        passed_over = (Extent(low, high, DATA) for low, high in zip(starts, ends))
        data = without_zeros(device.host, examined, self._block_size)
        position = 0
        for kept in heapq.merge(passed_over, data, key=lambda extent: extent.start):
            low, high = self.whole_blocks(position, kept.start)
            position = kept.end
            if low < high and (release.add(low, high) or self.has_reserved_space):
                self.found.add(low, high)
                self.needs_holes = True
                yield Discard(device.number, low, high - low)
        self.bytes_freed += release.total


class Release:
    """Adds up the storage that a file gives back. Space that fallocate has reserved looks like holes, but counts."""

    def __init__(self, device: Device, compaction: Compaction) -> None:
        self._device = device
        stored = self._stored_in(0, device.length)  # This fetches the file's map, before anything changes it.
        self._reserved = max(0, device.usage - stored) if compaction.has_reserved_space else 0
        self._stored = self._holes = 0

    @property
    def total(self) -> int:
        """A filesystem that compresses takes less than it stores."""
        return min(self._stored + min(self._holes, self._reserved), self._device.usage)

    def add(self, start: int, end: int) -> int:
        """Returns how much of the range is not holes."""
        stored = self._stored_in(start, end)
        self._stored += stored
        self._holes += end - start - stored
        return stored

    def _stored_in(self, start: int, end: int) -> int:
        return sum(high - low for low, high in self._device.stored(start, end))
