"""Which pages of the guest's heap are free."""

from __future__ import annotations

import bisect


class Heap:
    """First fit, over free ranges that are sorted and never touch."""

    def __init__(self, start: int, length: int) -> None:
        self._start = start
        self._end = start + length
        self._free = [(self._start, self._end)]

    def holds(self, address: int, length: int) -> bool:
        return self._start <= address and address + length <= self._end

    def allocate(self, length: int) -> int | None:
        address = next((start for start, end in self._free if end - start >= length), None)
        if address is not None:
            self.allocate_at(address, length)
        return address

    def allocate_at(self, address: int, length: int) -> bool:
        """Take the front of the free range that starts at `address`, if there is one that is long enough."""
        index = bisect.bisect_left(self._free, (address, 0))
        if index == len(self._free):
            return False
        start, end = self._free[index]
        if start != address or end - start < length:
            return False
        self._free[index : index + 1] = [(start + length, end)] if start + length < end else []
        return True

    def release(self, address: int, length: int) -> None:
        """As with munmap, any part of the range may be free already."""
        start, end = address, address + length
        first = last = bisect.bisect_left(self._free, (start, 0))
        if first and self._free[first - 1][1] >= start:
            first -= 1
        while last < len(self._free) and self._free[last][0] <= end:
            last += 1
        if first < last:
            start, end = min(start, self._free[first][0]), max(end, self._free[last - 1][1])
        self._free[first:last] = [(start, end)]
