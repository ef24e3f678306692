"""The bytes of a file, of a member of an archive, and of what either decompresses to."""

from __future__ import annotations

import bisect
from collections import deque
from collections.abc import Iterator
from typing import Protocol

from ..._protocol.errors import Code, DiskError
from ..._protocol.sources import RAISE_MAX_SIZE, Compression, Member, Packing
from ..._protocol.units import GIB, KIB, MIB, show_size
from ..device import Device, Host
from . import decoders

CHUNK = 2 * MIB

_INPUT = 256 * KIB
_FREE, _RATIO = 4 * GIB, 2000
"""gzip cannot reach that ratio, and the others only on a disk that is all but empty."""
_FREE_IN_BZIP2 = GIB
"""It unpacks zeros several times slower than the others, and a bomb is to be refused within seconds."""
_MOST_STREAMS = 1 << 20


class Reader(Protocol):
    name: str

    def read(self, offset: int, length: int) -> bytes:
        """Fewer bytes only at the end."""
        ...


def damaged(name: str, cause: str) -> DiskError:
    return DiskError(Code.CORRUPT, f"{name} is damaged: {cause}. Download or copy it again.")


def chunks(reader: Reader, offset: int = 0) -> Iterator[bytes]:
    while chunk := reader.read(offset, CHUNK):
        yield chunk
        offset += len(chunk)


def reader_for(host: Host, packing: Packing) -> Reader:
    reader: Reader = Whole(host.device(packing.file))
    if packing.outer:
        reader = Decompressed(host, reader, packing.outer, packing)
    if packing.member:
        reader = Slice(packing.name, reader, packing.member)
    return Decompressed(host, reader, packing.inner, packing) if packing.inner else reader


def unpacked(host: Host, packing: Packing) -> Iterator[bytes]:
    """What the last decompression yields. Without an inner one, that is the whole archive."""
    return chunks(reader_for(host, packing if packing.inner else packing._replace(member=None)))


def require_within_limit(packing: Packing, length: int) -> None:
    """With `max_size`, the limit leaves room for an image's own tables."""
    given = packing.max_size
    free = _FREE_IN_BZIP2 if "bzip2" in (packing.outer, packing.inner) else _FREE
    limit = free + _RATIO * packing.file.length if given is None else given + given // 8 + 16 * MIB
    if length > limit:
        raise DiskError(
            Code.LIMIT_EXCEEDED, f"{packing.file.name} unpacks to more than {show_size(limit)}. {RAISE_MAX_SIZE}"
        )


class Whole:
    def __init__(self, device: Device) -> None:
        self.name = device.name
        self.length = device.length
        self._device = device

    def read(self, offset: int, length: int) -> bytes:
        length = min(length, self.length - offset)
        return self._device.read(offset, length) if length > 0 else b""


class Slice:
    def __init__(self, name: str, archive: Reader, member: Member) -> None:
        self.name = name
        self.length = member.length
        self._archive = archive
        self._runs = member.runs
        self._ends = [start + length for start, _offset, length in member.runs]

    def read(self, offset: int, length: int) -> bytes:
        end, pieces = min(offset + length, self.length), []
        for index in range(bisect.bisect_right(self._ends, offset), len(self._runs)):
            start, stored_at, _length = self._runs[index]
            low, high = max(start, offset), min(self._ends[index], end)
            if low >= end:
                break
            data = self._archive.read(stored_at + low - start, high - low)
            if len(data) < high - low:
                raise damaged(self._archive.name, "it ends within a member, and may be cut off")
            pieces += [bytes(low - offset), data] if low > offset else [data]
            offset = high
        return b"".join([*pieces, bytes(end - offset)] if offset < end else pieces)


class Decompressed:
    """Reading on is cheap. A step back of more than a chunk starts it afresh.

    A checksum comes after its data, so all is known to be sound only once a read has met the end.
    """

    def __init__(self, host: Host, source: Reader, compression: Compression, packing: Packing) -> None:
        self.name = source.name
        self.source = source
        self.compression = compression
        self._host = host
        self._packing = packing
        self._rewind()

    def read(self, offset: int, length: int) -> bytes:
        require_within_limit(self._packing, offset)
        if self._kept and offset < self._kept[0][0]:
            self._rewind()
        end = offset + length
        pieces = [chunk[max(offset - start, 0) : max(end - start, 0)] for start, chunk in self._kept]
        while self._position < end and (chunk := next(self._chunks, b"")):
            pieces.append(chunk[max(offset - self._position, 0) : end - self._position])
            self._kept.append((self._position, chunk))
            self._position += len(chunk)
            require_within_limit(self._packing, self._position)
        return b"".join(filter(None, pieces))

    def _rewind(self) -> None:
        self._chunks, self._position = self._decoded(), 0
        self._kept: deque[tuple[int, bytes]] = deque(maxlen=2)

    def _decoded(self) -> Iterator[bytes]:
        """Streams may follow each other, with zeros between them. Anything else there may be a damaged one."""
        taken, padding, data = 0, 0, b""
        for _stream in range(_MOST_STREAMS):
            while not (data := data.lstrip(b"\0")):
                if not (data := self.source.read(taken, _INPUT)):
                    return
                taken, padding = taken + len(data), padding + data.count(0)
                require_within_limit(self._packing, padding)  # It may be a hole of any length.
                self._host.worked(len(data) // 16)
            decoder = decoders.decoder_for(self.compression)
            while not decoder.eof:
                if decoder.needs_input and not data:
                    if not (data := self.source.read(taken, _INPUT)):
                        raise damaged(self.name, f"its {self.compression} stream has no end, and may be cut off")
                    taken += len(data)
                output, data = self._decode(decoder, data, taken), b""
                self._host.worked(len(output) // 16)
                if output:
                    yield output
            data = decoder.unused_data
        raise DiskError(Code.LIMIT_EXCEEDED, f"{self.name} has more than {_MOST_STREAMS} streams. Unpack it first.")

    def _decode(self, decoder: decoders.Decoder, data: bytes, taken: int) -> bytes:
        try:
            return decoders.decode(decoder, data, CHUNK)
        except decoders.DamageError:
            raise damaged(self.name, f"its {self.compression} data before byte {taken} is not valid") from None
        except decoders.WindowError:
            raise DiskError(
                Code.LIMIT_EXCEEDED,
                f"{self.name} takes more than {show_size(decoders.MOST_MEMORY)} of memory to decompress. "
                "Unpack it first.",
            ) from None
