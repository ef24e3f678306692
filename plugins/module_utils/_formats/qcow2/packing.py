"""Filling a new image with compressed clusters."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator

from ..._protocol.patches import Patch, Write
from ..codecs import compress
from ..extents import Extent, split
from .remap import Remap


class Packer(Remap):
    """Compressed clusters lie end to end, so a host cluster has a reference from each that it holds a part of."""

    _next = 0
    """Where the last compressed cluster ended."""

    def write(self, extents: Iterable[Extent]) -> Iterator[Patch]:
        span, cluster, device = self._header.l2_span, self._cluster, self._header.device.number
        for index, in_table in itertools.groupby(split(extents, cluster), lambda piece: piece.start // span):
            table = self._load(index)
            for number, pieces in itertools.groupby(in_table, lambda piece: piece.start % span // cluster):
                data = b"".join(part.read() for part in self._completed(table.base + number * cluster, list(pieces)))
                packed = compress(data, self._header.compression)
                if len(packed) < cluster:
                    host = self._place(len(packed))
                    self._codec.encode_compressed(table.entries, number, host, len(packed))
                    yield Write(device, host, packed)
                else:
                    host = self._refcounts.allocate(1)[0]
                    self._codec.encode_data(table.entries, number, 1, host)
                    yield Write(device, host, data)
            yield from self._store(table)
        yield from self._switch()

    def _place(self, length: int) -> int:
        """After the one before if that is possible, and otherwise at the start of a new cluster."""
        room = -self._next % self._cluster
        can_follow = bool(room) and self._refcounts.can_share(self._next)
        if not can_follow or length > room:
            fresh = self._refcounts.allocate(1)[0]
            if not can_follow or fresh != self._next + room:
                self._next = fresh + length
                return fresh
        self._refcounts.share(self._next)
        self._next += length
        return self._next - length
