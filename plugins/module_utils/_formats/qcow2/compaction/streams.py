"""Where the compressed clusters lie. A rehearsal cannot read back the entries of those that it has moved."""

from __future__ import annotations

from array import array
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from ...._protocol.errors import Code
from ...._protocol.units import SECTOR, div_up, round_down
from ..counts import Counts
from ..header import Header
from ..layout import COMPRESSED
from ..metadata import Metadata
from .pointers import Pointers

MOST_ENTRIES = 1 << 22
"""They take 96 MiB, and with 64 KiB clusters they hold 256 GiB."""

_BUCKET = 1 << 26
"""The bytes of the file whose streams are kept together."""
_BUDGET = 512


class Stream(NamedTuple):
    """Its `length` goes up to the end of its last sector, in which the next stream may already start."""

    offset: int
    length: int

    @property
    def start(self) -> int:
        """That of its first sector."""
        return round_down(self.offset, SECTOR)

    @property
    def end(self) -> int:
        return self.offset + self.length

    def clusters(self, size: int) -> range:
        return range(self.offset // size, div_up(self.end, size))


class Streams:
    """`counts` is the share that they have in each cluster's refcount."""

    def __init__(self, header: Header) -> None:
        self._header = header
        self._buckets: defaultdict[int, array[int]] = defaultdict(lambda: array("q"))
        self.counts = Counts(_BUDGET)

    def add(self, stream: Stream, users: int) -> None:
        """A negative number takes users away."""
        self._buckets[stream.offset // _BUCKET].extend((*stream, users))
        for cluster in stream.clusters(self._header.cluster_size):
            self.counts.add(cluster, 1, users)

    def in_order(self, *, from_the_end: bool = False) -> Iterator[tuple[Stream, int]]:
        """Each with the number of its users. Do not `add` meanwhile."""
        for number in sorted(self._buckets, reverse=from_the_end):
            rows, users = self._buckets[number], Counter[Stream]()
            for offset, length, count in zip(rows[0::3], rows[1::3], rows[2::3]):
                users[Stream(offset, length)] += count
            found = sorted((+users).items(), reverse=from_the_end)
            self._buckets[number] = array("q", [value for stream, count in found for value in (*stream, count)])
            self._header.device.host.worked(len(rows))
            yield from found


def streams_of(image: Metadata, pointers: Pointers) -> Streams:
    header, codec = image.header, image.active.codec
    streams, entries = Streams(header), 0
    for _offset, table, users in pointers.l2_tables():
        if not any(flags << 56 & COMPRESSED for flags in set(table[:: codec.entry_size])):
            continue
        for mapping in codec.decode(table, 0, header.l2_entries):
            if mapping.host is not None and mapping.compressed_length:
                streams.add(Stream(mapping.host, mapping.compressed_length), users)
                entries += 1
        if entries > MOST_ENTRIES:
            raise header.device.error(
                Code.LIMIT_EXCEEDED,
                f"has more than {MOST_ENTRIES} compressed clusters, which are too many to move in place. "
                "Repack it with image_convert.",
            )
    return streams
