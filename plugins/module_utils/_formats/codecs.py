"""Compression. The libraries are loaded now, since nothing can be loaded inside the sandbox."""

from __future__ import annotations

import zlib
from typing import Any

from .._protocol.errors import MissingLibraryError
from .._protocol.native import ffi

_DEFLATE_WINDOW_BITS = 12
"""qemu inflates qcow2 clusters with no larger a window."""
_ZSTD_LEVEL = 3
_MOST_FRAMES = 64
"""qemu writes one. A cluster has room for half a million empty ones."""


def _load(name: str) -> Any:
    try:
        return ffi.dlopen(name)
    except OSError:
        return None


_libzstd = _load("libzstd.so.1")
_libdeflate = _load("libdeflate.so.0")
_inflater = _libdeflate and _libdeflate.libdeflate_alloc_decompressor()


def compress(data: bytes, codec: str) -> bytes:
    """The result is of no use unless it is shorter."""
    return zstd_compress(data) if codec == "zstd" else deflate(data)


def decompress(packed: bytes, size: int, codec: str) -> bytes:
    """Fewer than `size` bytes if the stream is damaged."""
    return zstd_decompress(packed, size) if codec == "zstd" else inflate(packed, size)


def deflate(data: bytes) -> bytes:
    """A raw stream, without zlib's header."""
    deflater = zlib.compressobj(wbits=-_DEFLATE_WINDOW_BITS, memLevel=9)
    return deflater.compress(data) + deflater.flush()


def inflate(packed: bytes, size: int) -> bytes:
    """The first `size` bytes of a raw stream, or fewer if it is damaged.

    libdeflate is several times faster, but takes only a stream that ends at `size`. zlib has the last word.
    """
    if _inflater:
        output = bytearray(size)
        target = ffi.from_buffer(output)
        if not _libdeflate.libdeflate_deflate_decompress(_inflater, packed, len(packed), target, size, ffi.NULL):
            return bytes(output)
    try:
        return zlib.decompressobj(-zlib.MAX_WBITS).decompress(packed, size)
    except zlib.error:
        return b""


def zstd_compress(data: bytes) -> bytes:
    """Or `data` itself, if that is no longer."""
    library, output = _zstd(), bytearray(len(data))
    length = library.ZSTD_compress(ffi.from_buffer(output), len(output), data, len(data), _ZSTD_LEVEL)
    return data if library.ZSTD_isError(length) else bytes(output[:length])


def zstd_decompress(packed: bytes, size: int) -> bytes:
    """`size` bytes from one or more frames, or none if they are damaged."""
    library, output, done = _zstd(), bytearray(size), 0
    target = ffi.from_buffer(output)
    for _ in range(_MOST_FRAMES):
        frame = library.ZSTD_findFrameCompressedSize(packed, len(packed))
        if library.ZSTD_isError(frame):
            return b""
        produced = library.ZSTD_decompress(target + done, size - done, packed, frame)
        if library.ZSTD_isError(produced):
            return b""
        packed, done = packed[frame:], done + produced
        if done == size:
            return bytes(output)
    return b""


def _zstd() -> Any:
    if _libzstd is None:
        raise MissingLibraryError("libzstd")
    return _libzstd
