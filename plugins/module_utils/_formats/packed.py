"""Compressed clusters."""

from __future__ import annotations

import functools
from typing import NamedTuple

from .._protocol.units import KIB, round_down
from . import codecs
from .device import Device

_WINDOW = 256 * KIB
_WINDOWS_AHEAD = 7


class Packed(NamedTuple):
    """A source of extents: `size` bytes, from a stream at `offset` that is at most `length` long."""

    device: Device
    offset: int
    length: int
    size: int
    codec: str

    def read(self, offset: int, length: int) -> bytes:
        return _decompress(self)[offset : offset + length]


@functools.lru_cache(maxsize=2)
def _decompress(cluster: Packed) -> bytes:
    data = bytearray(cluster.size)
    if not codecs.decompress(_stream(cluster), memoryview(data), cluster.codec):
        raise cluster.device.corrupt(f"the {cluster.codec} cluster at {cluster.offset:#x} cannot be decompressed")
    return bytes(data)


def _stream(cluster: Packed) -> bytes:
    """Through the cache, since a call to the host for each cluster would take as long as inflating it."""
    device, end, pieces = cluster.device, cluster.offset + cluster.length, []
    for at in range(round_down(cluster.offset, _WINDOW), end, _WINDOW):
        is_in_order = device.host.recall((device.number, at - _WINDOW, _WINDOW)) is not None
        ahead = range(at + _WINDOW, at + (1 + _WINDOWS_AHEAD * is_in_order) * _WINDOW, _WINDOW)
        pieces.append(device.read_table(at, _WINDOW, ahead)[max(cluster.offset - at, 0) : end - at])
    return b"".join(pieces)
