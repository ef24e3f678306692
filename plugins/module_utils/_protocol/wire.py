"""Messages on the sandbox's socket: a JSON object with a `kind`, and optional bulk data.

The sandbox first says `ready`. The host then sends `requests`, one at a time. While the sandbox works on one it makes
`calls`. It ends with `result` or `error`, or with `reload` if it has to be started again with all formats.
"""

from __future__ import annotations

import functools
import io
import json
import struct
from typing import Any, Final, Literal, get_args

from .errors import Code, DiskError, MissingLibraryError
from .units import KIB, MIB, SECTOR
from .values import as_json

Message = dict[str, Any]

MAX_FIELDS = 8 * MIB
MAX_DATA = 16 * MIB

Format = Literal["raw", "qcow2", "vmdk", "vhd", "vhdx", "vdi", "qed", "parallels"]
FORMATS: tuple[Format, ...] = get_args(Format)
WRITABLE_FORMATS: tuple[Format, ...] = ("raw", "qcow2", "vmdk", "vhd", "vhdx")


TAIL = SECTOR
"""The end of a file, where a format may keep a footer."""

BACKING: Final = "backing file"
PARENT: Final = "parent"
"""A backing file whose name may be from Windows. Any letter case will do, and `not_found` means absent."""
PART: Final = "data file"
NEW_PART: Final = "new data file"
"""A part beside its image that need not exist. It reads as empty, and is created before the first patch."""

PART_NAME = r"-(flat|[sf][0-9]{3,5})\.vmdk"
"""What may follow a new image's name, less `.vmdk`, in the names of its parts."""

_LENGTHS = struct.Struct("<II")
_BUFFER = 192 * KIB
"""Most messages then cross in one piece."""


class OversizedError(ValueError):
    """A message was not sent, since the other end would refuse it."""


class Wire:
    def __init__(self, reader: io.BufferedIOBase, writer: io.BufferedIOBase) -> None:
        self._reader = reader
        self._writer = writer

    @classmethod
    def over(cls, stream: io.RawIOBase) -> Wire:
        return cls(io.BufferedReader(stream, _BUFFER), io.BufferedWriter(stream, _BUFFER))

    def send(self, kind: str, data: bytes | memoryview = b"", /, **fields: object) -> None:
        text = json.dumps({"kind": kind, **fields}, separators=(",", ":"))
        if len(text) > MAX_FIELDS:
            raise OversizedError("an oversized message")
        self._writer.write(_LENGTHS.pack(len(text), len(data)) + text.encode())
        self._writer.write(data)
        self._writer.flush()

    def send_value(self, kind: str, value: tuple[object, ...], data: bytes | memoryview = b"") -> None:
        """The fields of a `NamedTuple`."""
        self.send(kind, data, **as_json(value))

    def send_error(self, error: DiskError) -> None:
        library = error.library if isinstance(error, MissingLibraryError) else None
        self.send("error", code=error.code.value, msg=error.msg, library=library)

    def receive(self) -> tuple[Message, bytes]:
        """Raises EOFError when the peer is gone, and ValueError for anything but a message."""
        text_length, data_length = _LENGTHS.unpack(self._read(_LENGTHS.size))
        if text_length > MAX_FIELDS or data_length > MAX_DATA:
            raise ValueError("an oversized message")
        try:
            message = json.loads(self._read(text_length))
        except RecursionError:
            raise ValueError("a message nested too deeply") from None
        if not isinstance(message, dict) or not isinstance(message.get("kind"), str):
            raise ValueError("a message without a kind")
        return message, self._read(data_length)

    def _read(self, length: int) -> bytes:
        data = self._reader.read(length)
        if len(data) != length:
            raise EOFError
        return data


def error_from(message: Message) -> DiskError:
    """The error that `send_error` sent. Raises ValueError for an unknown code."""
    if message.get("library"):
        return MissingLibraryError(str(message["library"])[:100])
    return DiskError(Code(message.get("code")), str(message.get("msg"))[:16384])


def zero_flags(data: bytes | bytearray, grain: int, start: int, end: int) -> bytes:
    """A byte for each `grain` of a range, and for a shorter last one: 1 if it is all zeros."""
    firsts = data[start:end:grain]
    flags, index = bytearray(len(firsts)), firsts.find(0)
    zeros = _zeros(grain) if index >= 0 else b""
    while index >= 0:  # Most grains are told by their first byte.
        at = start + index * grain
        flags[index] = data.startswith(zeros if at + grain <= end else zeros[: end - at], at)
        index = firsts.find(0, index + 1)
    return bytes(flags)


def same_flags(data: bytes | bytearray, grain: int, start: int, other: memoryview) -> bytes:
    """A byte for each `grain` of `other`: 1 if the data, from `start` on, is the same there."""
    places = range(0, len(other), grain)
    if data.startswith(other, start):
        return b"\1" * len(places)
    return bytes(data.startswith(other[at : at + grain], start + at) for at in places)


@functools.lru_cache(maxsize=1)
def _zeros(length: int) -> bytes:
    return bytes(length)
