"""Decoders for whole files. Each takes one stream, in the manner of the standard library's LZMADecompressor."""

from __future__ import annotations

import importlib
import zlib
from typing import Any, Protocol, cast

from ..._protocol.errors import MissingLibraryError
from ..._protocol.native import ffi
from ..._protocol.sources import Compression
from ..._protocol.units import MIB
from ..codecs import libraries


def _optional(name: str) -> Any:
    """Python can be built without it."""
    try:
        return importlib.import_module(name)
    except ImportError:
        return None


lzma, bz2 = _optional("lzma"), _optional("bz2")

MOST_MEMORY = 128 * MIB
"""For a decoder's window. It is zstd's own limit, and twice what `xz -9` needs."""

_GZIP = 16 + zlib.MAX_WBITS
_XZ_STATE = MIB
_ERRORS: tuple[type[Exception], ...] = (zlib.error, OSError, lzma.LZMAError if lzma else OSError)


class DamageError(Exception):
    """The stream is not valid."""


class WindowError(Exception):
    """The stream needs more than `MOST_MEMORY`."""


class Decoder(Protocol):
    @property
    def eof(self) -> bool: ...

    @property
    def needs_input(self) -> bool: ...

    @property
    def unused_data(self) -> bytes: ...

    def decompress(self, data: bytes, max_length: int) -> bytes: ...


def decoder_for(compression: Compression) -> Decoder:
    if compression == "gzip":
        return _Gzip()
    if compression == "zstd":
        return _Zstd()
    if compression == "xz" and lzma:
        return cast(Decoder, lzma.LZMADecompressor(lzma.FORMAT_XZ, MOST_MEMORY + _XZ_STATE))
    if compression == "bzip2" and bz2:
        return cast(Decoder, bz2.BZ2Decompressor())
    raise MissingLibraryError("lzma" if compression == "xz" else "bz2")


def decode(decoder: Decoder, data: bytes, most: int) -> bytes:
    """Raises `DamageError` or `WindowError`."""
    try:
        return decoder.decompress(data, most)
    except _ERRORS as error:
        raise WindowError if "Memory usage limit" in str(error) else DamageError from None


class _Gzip:
    def __init__(self) -> None:
        self._inflater = zlib.decompressobj(_GZIP)
        self.eof, self.needs_input, self.unused_data = False, True, b""

    def decompress(self, data: bytes, max_length: int) -> bytes:
        inflater = self._inflater
        output = inflater.decompress(inflater.unconsumed_tail + data, max_length)
        self.eof, self.unused_data = inflater.eof, inflater.unused_data
        self.needs_input = not inflater.unconsumed_tail and len(output) < max_length
        return output


class _Zstd:
    def __init__(self) -> None:
        if libraries.zstd is None:
            raise MissingLibraryError("libzstd")
        self._context = libraries.owned(libraries.zstd.ZSTD_createDCtx(), libraries.zstd.ZSTD_freeDCtx)
        self.eof, self.needs_input, self.unused_data = False, True, b""

    def decompress(self, data: bytes, max_length: int) -> bytes:
        library, data, output = libraries.zstd, self.unused_data + data, bytearray(max_length)
        source, target = ffi.from_buffer(data), ffi.from_buffer(output)
        taken = ffi.new("struct zstd_buffer *", (source, len(data), 0))
        made = ffi.new("struct zstd_buffer *", (target, max_length, 0))
        status = library.ZSTD_decompressStream(self._context, made, taken)
        if library.ZSTD_isError(status):
            cause = ffi.string(library.ZSTD_getErrorName(status))
            if b"not enough memory" in cause:
                raise MemoryError
            raise WindowError if b"too much memory" in cause else DamageError
        self.eof, self.unused_data = not status, data[taken.position :]
        self.needs_input = not self.unused_data and made.position < max_length
        return bytes(memoryview(output)[: made.position])
