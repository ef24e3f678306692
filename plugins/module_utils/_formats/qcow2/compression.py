"""Compressed clusters."""

from __future__ import annotations

import functools
from typing import NamedTuple

from ..._protocol.units import KIB, round_down
from .. import codecs
from .header import Header

_WINDOW = 256 * KIB
_WINDOWS_AHEAD = 7


class CompressedCluster(NamedTuple):
    """A source of extents. `length` is an upper bound: the stream ends somewhere in its last sector."""

    header: Header
    host: int
    length: int

    def read(self, offset: int, length: int) -> bytes:
        return _decompress(self)[offset : offset + length]


def compress(data: bytes, method: str) -> bytes:
    """The result is of no use unless it is shorter."""
    return codecs.zstd_compress(data) if method == "zstd" else codecs.deflate(data)


@functools.lru_cache(maxsize=2)
def _decompress(cluster: CompressedCluster) -> bytes:
    header = cluster.header
    decoder = codecs.zstd_decompress if header.compression == "zstd" else codecs.inflate
    data = decoder(_packed(cluster), header.cluster_size)
    if len(data) != header.cluster_size:
        raise header.device.corrupt(f"the {header.compression} cluster at {cluster.host:#x} cannot be decompressed")
    return data


def _packed(cluster: CompressedCluster) -> bytes:
    """Through the cache, since a call to the host for each cluster would take as long as inflating it."""
    device, end, pieces = cluster.header.device, cluster.host + cluster.length, []
    for at in range(round_down(cluster.host, _WINDOW), end, _WINDOW):
        is_in_order = device.host.recall((device.number, at - _WINDOW, _WINDOW)) is not None
        ahead = range(at + _WINDOW, at + (1 + _WINDOWS_AHEAD * is_in_order) * _WINDOW, _WINDOW)
        pieces.append(device.read_table(at, _WINDOW, ahead)[max(cluster.host - at, 0) : end - at])
    return b"".join(pieces)
