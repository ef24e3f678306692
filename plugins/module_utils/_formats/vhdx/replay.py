"""The file as it reads once its pending log is replayed."""

from __future__ import annotations

import bisect
from collections.abc import Iterator

from ..._protocol.patches import Patch, Sync, Truncate, Write, Zero
from ..._protocol.units import KIB, round_down
from ..device import Device
from ..extents import DATA, Extent
from . import layout
from .headers import Headers
from .layout import PAGE
from .log import active_sequence

_WINDOW = 64 * KIB


class Replayed:
    def __init__(self, device: Device, headers: Headers) -> None:
        self.device = device
        self.length = device.length
        self._edges: list[int] = []  # Where a logged range starts, where it ends, where the next starts, and so on.
        self._pages: dict[int, bytes] = {}  # The rest of those ranges is zeros.
        sequence = active_sequence(device, headers)
        if not sequence:
            return
        head = sequence[-1]
        if head.flushed_length > device.length:
            raise device.corrupt(f"it is cut off: its log says that it had {head.flushed_length} bytes")
        self.length = max(device.length, head.needed_length)
        if head.needed_length > layout.MAX_FILE_LENGTH:
            raise device.corrupt(f"its pending log asks for a file of {head.needed_length} bytes")
        log_start, log_end = headers.log_offset, headers.log_offset + headers.log_length
        for start, length, data in reversed([update for entry in sequence for update in entry.updates]):
            end = start + length
            is_in_reach = start >= layout.REGION_TABLE_OFFSETS[0] and end <= layout.MAX_FILE_LENGTH
            if not is_in_reach or (start < log_end and end > log_start):
                raise device.corrupt(f"its pending log writes at {start}: to a header, to itself, or beyond any file")
            if data and not bisect.bisect_right(self._edges, start) % 2:
                self._pages[start] = data
            if length:
                self._cover(start, end)
                self.length = max(self.length, end)

    def read(self, offset: int, length: int, *, is_once: bool = False) -> bytes:
        """A short read goes through the cache, unless it is made only once."""
        parts = []
        for start, end, is_logged in self._parts(offset, offset + length):
            if is_logged:
                first = round_down(start, PAGE)
                pages = b"".join(self._pages.get(at) or bytes(PAGE) for at in range(first, end, PAGE))
                parts.append(pages[start - first : end - first])
            elif is_once or end - start > _WINDOW:
                parts.append(self.device.read(start, end - start))
            else:
                for at in range(round_down(start, _WINDOW), end, _WINDOW):
                    parts.append(self.device.read_table(at, _WINDOW)[max(start - at, 0) : end - at])
        return b"".join(parts)

    def data(self, start: int, end: int, offset: int) -> Iterator[Extent]:
        """A range of the disk that is stored at `offset`. The host can copy all that the log does not touch."""
        shift = start - offset
        for low, high, is_logged in self._parts(offset, end - shift):
            yield Extent(low + shift, high + shift, DATA, self if is_logged else self.device, low)

    def patches(self) -> Iterator[Patch]:
        """The same replay, on disk."""
        number = self.device.number
        if self.length > self.device.length:
            yield Truncate(number, self.length)
        pages = sorted(self._pages)
        for start, end in zip(self._edges[::2], self._edges[1::2]):
            for at in pages[bisect.bisect_left(pages, start) : bisect.bisect_left(pages, end)]:
                if start < at:
                    yield Zero(number, start, at - start)
                yield Write(number, at, self._pages[at])
                start = at + PAGE
            if start < end:
                yield Zero(number, start, end - start)
        yield Sync()

    def _cover(self, start: int, end: int) -> None:
        low, high = bisect.bisect_left(self._edges, start), bisect.bisect_right(self._edges, end)
        self._edges[low:high] = ([] if low % 2 else [start]) + ([] if high % 2 else [end])

    def _parts(self, start: int, end: int) -> Iterator[tuple[int, int, bool]]:
        """A range cut into parts, and whether each comes from the log."""
        index = bisect.bisect_right(self._edges, start)
        while start < end:
            stop = min(end, self._edges[index]) if index < len(self._edges) else end
            yield start, stop, bool(index % 2)
            start, index = stop, index + 1
