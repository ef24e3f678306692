"""Compressed clusters."""

from __future__ import annotations

import functools

from .._protocol.pieces import CODECS, Stream
from .._protocol.units import KIB, round_down
from . import codecs
from .device import Device

_WINDOW = 256 * KIB
_WINDOWS_AHEAD = 7


class Compressed:
    """A source of extents that has to be decoded. It is no ABC, which would make `isinstance` slow."""

    __slots__ = ("device", "stream")
    device: Device
    stream: Stream | None
    """None if only the planner can decode it."""

    def read(self, offset: int, length: int) -> bytes:
        raise NotImplementedError


class Packed(Compressed):
    """A qcow2 cluster: `size` bytes, from a stream at `offset` that is at most `length` long."""

    __slots__ = ()
    stream: Stream

    def __init__(self, device: Device, offset: int, length: int, size: int, codec: str) -> None:
        self.device = device
        self.stream = Stream(device.number, offset, length, size, CODECS.index(codec), 0)

    def read(self, offset: int, length: int) -> bytes:
        return _decompress(self.device, self.stream)[offset : offset + length]


@functools.lru_cache(maxsize=2)
def _decompress(device: Device, stream: Stream) -> bytes:
    data, codec = bytearray(stream.size), CODECS[stream.codec]
    if not codecs.decompress(_read(device, stream), memoryview(data), codec):
        raise device.corrupt(f"the {codec} cluster at {stream.offset:#x} cannot be decompressed")
    return bytes(data)


def _read(device: Device, cluster: Stream) -> bytes:
    """Through the cache, since a call to the host for each cluster would take as long as inflating it."""
    end, pieces = cluster.offset + cluster.length, []
    for at in range(round_down(cluster.offset, _WINDOW), end, _WINDOW):
        is_in_order = device.host.recall((device.number, at - _WINDOW, _WINDOW)) is not None
        ahead = range(at + _WINDOW, at + (1 + _WINDOWS_AHEAD * is_in_order) * _WINDOW, _WINDOW)
        pieces.append(device.read_table(at, _WINDOW, ahead)[max(cluster.offset - at, 0) : end - at])
    return b"".join(pieces)
