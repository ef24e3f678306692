"""Filling a new image with compressed clusters."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator

from ..._protocol.patches import Patch, Write
from .. import bulk
from ..extents import Extent, in_whole_units, store
from .remap import Remap


class Packer(Remap):
    """Compressed clusters lie end to end, so a host cluster has a reference from each that it holds a part of."""

    _next = 0
    """Where the last compressed cluster ended."""

    def write(self, extents: Iterable[Extent]) -> Iterator[Patch]:
        span, cluster, device = self._header.l2_span, self._cluster, self._header.device.number
        units = in_whole_units(extents, cluster)
        streams = bulk.compressed(self._header.device.host, units, cluster, self._header.compression)
        for index, in_table in itertools.groupby(streams, lambda each: each[0][0].start // span):
            table = self._load(index)
            for parts, packed in in_table:
                number = parts[0].start % span // cluster
                if 0 < len(packed) < cluster:
                    host = self._place(len(packed))
                    self._codec.encode_compressed(table.entries, number, host, len(packed))
                    yield Write(device, host, packed)
                    continue
                host = self._refcounts.allocate(1)[0]
                self._codec.encode_data(table.entries, number, 1, host)
                for part in parts:
                    yield from store(part, self._header.device, host + part.start % cluster)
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
