"""Disks that are read while they are unpacked. They can be copied and compared, from start to end, and no more."""

from __future__ import annotations

import bisect
import zlib
from collections.abc import Iterator

from ..._protocol.errors import Code, DiskError
from ..._protocol.patches import Patch
from ..._protocol.sources import Sequential
from ..._protocol.units import SECTOR, round_up
from .. import codecs
from ..device import Host
from ..extents import DATA, ZERO, Extent
from ..image import Changes, Image
from ..signatures import detect
from ..stack import Stack
from ..vmdk.layout import GRAIN_MARKER
from .head import Head
from .readers import Reader, damaged, reader_for
from .vmdk_stream import Marked, VmdkStream


def open_sequential(host: Host, disk: Sequential) -> Image:
    reader = reader_for(host, disk.packing)
    head = Head(host.device(disk.packing.file), reader, disk.packing.name)
    return _Raw(head, reader, disk) if disk.kind == "raw" else _Stream(head, reader)


class _Packed(Image):
    def grow(self, size: int, below: Stack, preallocation: str) -> Iterator[Patch]:
        raise self._read_only()

    def shrink(self, size: int) -> Iterator[Patch]:
        raise self._read_only()

    def absorb(self, changes: Changes, size: int, below: Stack) -> Iterator[Patch]:
        raise self._read_only()

    def _read_only(self) -> DiskError:
        return self.device.error(Code.UNSUPPORTED, "is packed. Unpack it with image_convert.")


class _Raw(_Packed):
    """It is the source of its own extents."""

    format = "raw"

    def __init__(self, head: Head, reader: Reader, disk: Sequential) -> None:
        super().__init__(head, round_up(disk.size, SECTOR))
        self.is_guessed = not disk.is_declared
        self._reader = reader
        self._length = disk.size
        member = disk.packing.member
        self._runs = member.runs if member and not disk.packing.inner else [[0, 0, disk.size]]

    def extents(self, start: int, end: int) -> Iterator[Extent]:
        for index in range(max(bisect.bisect_left(self._runs, [start]) - 1, 0), len(self._runs)):
            first, _offset, length = self._runs[index]
            if first >= end:
                break
            low, high = max(start, first), min(end, round_up(first + length, SECTOR))
            if low < high:
                low = max(start, low - low % SECTOR)
                if start < low:
                    yield Extent(start, low, ZERO)
                yield Extent(low, high, DATA, self, low)
                start = high
        if start < end:
            yield Extent(start, end, ZERO)

    def read(self, offset: int, length: int) -> bytes:
        data = self._reader.read(offset, length)
        if offset + len(data) != min(offset + length, self._length):
            raise damaged(self.device.name, "it is not as long as it says")
        if offset + length >= self._length:
            self._check_end()
        return data.ljust(length, b"\0")

    def _check_end(self) -> None:
        """Asking for more has the decoder check its last checksum."""
        tail = self._reader.read(max(self._length - SECTOR, 0), SECTOR + 1)
        if len(tail) != min(self._length, SECTOR):
            raise damaged(self.device.name, "it is not as long as it says")
        if self.is_guessed and detect(b"", tail) != "raw":
            raise self.device.error(
                Code.NOT_ALLOWED,
                "looks like a VHD only by its last sector. Set format: vhd, or format: raw with member: 1.",
            )


class _Stream(_Packed):
    """It is the source of its own extents, too. Where its grains are is known only once they have gone by."""

    format = "vmdk"
    _grain: Extent | None
    _position: int

    def __init__(self, head: Head, reader: Reader) -> None:
        self._stream = VmdkStream(head, reader)
        super().__init__(head, self._stream.size)
        self._reader = reader
        self._rewind()

    def extents(self, start: int, end: int) -> Iterator[Extent]:
        if start < self._position:
            self._rewind()
        self._position = start
        while start < end:
            if self._grain is None or self._grain.end <= start:
                self._grain = self._next_grain()
                continue
            if start < self._grain.start:
                yield Extent(start, min(end, self._grain.start), ZERO)
            if self._grain.start < end:
                yield self._grain.clip(start, end)
            self._position = start = min(end, self._grain.end)

    def _rewind(self) -> None:
        self._grains = (item for item in self._stream.walk() if item.is_grain)
        self._grain, self._position = None, 0

    def _next_grain(self) -> Extent:
        item = next(self._grains, None)
        if item is None:
            return Extent(self.size, 1 << 64, ZERO)
        start = item.number * SECTOR
        grain = _Grain(self.device.name, item, self._reader.read(item.offset, item.length), self._stream)
        return Extent(start, min(start + self._stream.grain, self.size), DATA, grain)


class _Grain:
    def __init__(self, name: str, item: Marked, packed: bytes, stream: VmdkStream) -> None:
        self._name = name
        self._item = item
        self._packed = packed
        self._stream = stream

    def read(self, offset: int, length: int) -> bytes:
        data, needed = bytearray(self._stream.grain), self._stream.size - self._item.number * SECTOR
        if codecs.decompress(self._packed, memoryview(data), "marked vmdk", self._item.number):
            return bytes(data[offset : offset + length])
        inflater = zlib.decompressobj()
        try:  # The last grain may be short.
            short = inflater.decompress(self._packed[GRAIN_MARKER.size :], len(data))
        except zlib.error:
            short = b""
        if not inflater.eof or len(short) < needed:
            raise damaged(self._name, f"the grain at {self._item.offset:#x} cannot be decompressed")
        return short[offset : offset + length]
