"""A reference count for every cluster of a file of any size, in bounded memory."""

from __future__ import annotations

import functools
import itertools
import zlib
from array import array
from collections import OrderedDict, defaultdict
from collections.abc import Iterable, Iterator
from typing import Union

from ..runs import equal_runs, is_uniform

CHUNK = 1 << 15
_MOST_POSTPONED = 1 << 23
_WIDE_STEP = 256
"""So many wide counts are searched at a time, since each has to be converted first."""

Values = Union[bytearray, "array[int]"]
"""A byte per count, or eight where some count needs more."""


@functools.cache
def _shift(delta: int) -> tuple[bytes, bytes]:
    """A table that adds `delta` to a byte, and the bytes for which the sum fits."""
    fitting = bytes(value for value in range(256) if 0 <= value + delta < 256)
    return bytes((value + delta) % 256 for value in range(256)), fitting


class Counts:
    """Counts are kept in chunks. Those beyond `budget` chunks are deflated, which shrinks typical ones 200 times.

    Scattered clusters would have a chunk inflated and another deflated for each. So they wait until it is needed.
    """

    def __init__(self, budget: int) -> None:
        self._budget = budget
        self._hot: OrderedDict[int, Values] = OrderedDict()
        self._cold: dict[int, bytes] = {}
        self._postponed: defaultdict[int, array[int]] = defaultdict(lambda: array("H"))
        self._waiting = 0

    def __getitem__(self, cluster: int) -> int:
        chunk = self._hot.get(cluster // CHUNK)
        return chunk[cluster % CHUNK] if chunk else self.read(cluster, 1)[0]

    def add(self, first: int, clusters: int, delta: int = 1) -> None:
        if clusters == 1:
            self.add_each((first,), delta)
        else:
            self._add_run(first, clusters, delta)

    def _add_run(self, first: int, clusters: int, delta: int) -> None:
        for number, start, stop in _pieces(first, clusters):
            chunk = self._chunk(number)
            if isinstance(chunk, bytearray) and abs(delta) < 256:
                table, fitting = _shift(delta)
                old = chunk[start:stop]
                if is_uniform(old) and old[0] in fitting:
                    chunk[start:stop] = old[:1].translate(table) * len(old)
                    continue
                if not old.translate(None, fitting):
                    chunk[start:stop] = old.translate(table)
                    continue
            wide = self._hot[number] = chunk if isinstance(chunk, array) else array("q", list(chunk))
            wide[start:stop] = array("q", [value + delta for value in wide[start:stop]])

    def add_each(self, clusters: Iterable[int], delta: int) -> None:
        hot = self._hot
        for cluster in clusters:
            try:
                hot[cluster // CHUNK][cluster % CHUNK] += delta
            except (KeyError, ValueError):  # The chunk is not at hand, or is too narrow.
                if delta == 1 and cluster // CHUNK in self._cold:
                    self._postponed[cluster // CHUNK].append(cluster % CHUNK)
                    self._waiting += 1
                else:
                    self._add_run(cluster, 1, delta)
        if self._waiting > _MOST_POSTPONED:
            for number in list(self._postponed):
                self._chunk(number)

    def read(self, first: int, clusters: int) -> Values:
        parts = [
            self._chunk(number)[start:stop] if number in self._hot or number in self._cold else bytearray(stop - start)
            for number, start, stop in _pieces(first, clusters)
        ]
        if len(parts) == 1:
            return parts[0]
        if all(isinstance(part, bytearray) for part in parts):
            return bytearray().join(parts)
        return array("q", itertools.chain.from_iterable(parts))

    def runs(self, first: int, clusters: int) -> Iterator[tuple[int, int, int]]:
        """The first cluster, length and count of each run of equal counts. Runs also end where chunks do."""
        for number, start, stop in _pieces(first, clusters):
            position = number * CHUNK + start
            for length, value in equal_runs(self.read(position, stop - start)):
                yield position, length, value
                position += length

    def used(self) -> Iterator[tuple[int, int, int]]:
        """All `runs` whose count is not zero."""
        for number in self.chunks():
            yield from (run for run in self.runs(number * CHUNK, CHUNK) if run[2])

    def chunks(self) -> list[int]:
        """The numbers of the chunks that were ever touched, in order."""
        return sorted([*self._hot, *self._cold])

    def in_use(self, first: int = 0) -> int:
        """How many clusters from `first` on have a count."""
        total = 0
        for number in self.chunks():
            if (start := max(0, first - number * CHUNK)) < CHUNK:
                total += CHUNK - start - flags(self._chunk(number)).count(0, start)
        return total

    def end(self) -> int:
        """The cluster after the last one in use."""
        for number in reversed(self.chunks()):
            chunk = flags(self._chunk(number))
            if chunk.count(0) < CHUNK:
                length = len(chunk.rstrip(b"\0"))
                return number * CHUNK + length
        return 0

    def next_free(self, cluster: int) -> int:
        while True:
            number, start = divmod(cluster, CHUNK)
            chunk = self._chunk(number)
            if isinstance(chunk, bytearray):
                stop, found = CHUNK, chunk.find(0, start) - start
            else:
                stop = min(CHUNK, start + _WIDE_STEP)
                found = flags(chunk[start:stop]).find(0)
            if found >= 0:
                return cluster + found
            cluster += stop - start

    def free_run(self, first: int, most: int) -> int:
        """How many clusters from `first` on are free, up to `most`."""
        if most == 1:
            return int(not self[first])
        length, count = next(equal_runs(self.read(first, most)), (0, 0))
        return 0 if count else length

    def _chunk(self, number: int) -> Values:
        chunk = self._hot.get(number)
        if chunk is None:
            if len(self._hot) >= self._budget:
                oldest, values = self._hot.popitem(last=False)
                self._cold[oldest] = _deflated(values)
            data = _inflated(self._cold.pop(number)) if number in self._cold else bytes(CHUNK)
            chunk = self._hot[number] = bytearray(data) if len(data) == CHUNK else array("q", data)
            if places := self._postponed.pop(number, None):
                waiting, self._waiting = self._waiting - len(places), 0  # Nothing else is to be loaded meanwhile.
                self.add_each((number * CHUNK + place for place in places), 1)
                chunk, self._waiting = self._hot[number], waiting
        return chunk


def flags(values: Values) -> bytearray:
    """A byte for each count, which is zero where the count is."""
    return values if isinstance(values, bytearray) else bytearray(map(bool, values))


def _deflated(chunk: Values) -> bytes:
    """Most chunks are all ones or all zeros, and become that one byte."""
    return bytes(chunk[:1]) if isinstance(chunk, bytearray) and is_uniform(chunk) else zlib.compress(chunk, 1)


def _inflated(packed: bytes) -> bytes:
    return packed * CHUNK if len(packed) == 1 else zlib.decompress(packed)


def _pieces(first: int, clusters: int) -> Iterator[tuple[int, int, int]]:
    while clusters > 0:
        number, start = divmod(first, CHUNK)
        length = min(clusters, CHUNK - start)
        yield number, start, start + length
        first, clusters = first + length, clusters - length
