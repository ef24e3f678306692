"""Compression. The libraries are loaded now, since nothing can be loaded inside the sandbox."""

from __future__ import annotations

import zlib
from typing import Any

from .._protocol.errors import MissingLibraryError
from .._protocol.native import ffi

_DEFLATE_WINDOW_BITS = 12
"""qemu inflates qcow2 clusters with no larger a window."""
_LAST_DYNAMIC_BLOCK = 0b101
_PAST_BLOCK_HEADER = 512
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
    return _zstd_compress(data) if codec == "zstd" else _deflate(data)


def decompress(packed: bytes, output: memoryview, codec: str) -> bool:
    """Fill `output`. False if the stream is damaged, or too short for that."""
    return _zstd_decompress(packed, output) if codec == "zstd" else _inflate(packed, output)


def _deflate(data: bytes) -> bytes:
    """A raw stream, without zlib's header."""
    deflater = zlib.compressobj(wbits=-_DEFLATE_WINDOW_BITS, memLevel=9)
    return deflater.compress(data) + deflater.flush()


def _inflate(packed: bytes, output: memoryview) -> bool:
    """With the verdict of zlib, which qemu uses."""
    if _inflater and _inflate_quickly(packed, output):
        return True
    plain = _first_bytes(packed, len(output))
    output[: len(plain)] = plain
    return len(plain) == len(output)


def _inflate_quickly(packed: bytes, output: memoryview) -> bool:
    """libdeflate is twice as fast, but overlooks some damage: in a block's header, and in a block with the fixed codes.

    So it gets only the usual stream: a single block with codes of its own, whose header zlib has accepted.
    """
    if not (packed and packed[0] & 0b111 == _LAST_DYNAMIC_BLOCK and _first_bytes(packed[:_PAST_BLOCK_HEADER], 1)):
        return False
    target, size = ffi.from_buffer(output), len(output)
    return not _libdeflate.libdeflate_deflate_decompress(_inflater, packed, len(packed), target, size, ffi.NULL)


def _first_bytes(packed: bytes, count: int) -> bytes:
    """Fewer if the stream is damaged or short."""
    try:
        return zlib.decompressobj(-zlib.MAX_WBITS).decompress(packed, count)
    except zlib.error:
        return b""


def _zstd_compress(data: bytes) -> bytes:
    """Or `data` itself, if that is no longer."""
    library, output = _zstd(), bytearray(len(data))
    length = library.ZSTD_compress(ffi.from_buffer(output), len(output), data, len(data), _ZSTD_LEVEL)
    return data if library.ZSTD_isError(length) else bytes(output[:length])


def _zstd_decompress(packed: bytes, output: memoryview) -> bool:
    """From one or more frames."""
    library, target, done = _zstd(), ffi.from_buffer(output), 0
    for _ in range(_MOST_FRAMES):
        frame = library.ZSTD_findFrameCompressedSize(packed, len(packed))
        if library.ZSTD_isError(frame):
            return False
        produced = library.ZSTD_decompress(target + done, len(output) - done, packed, frame)
        if library.ZSTD_isError(produced):
            return False
        packed, done = packed[frame:], done + produced
        if done == len(output):
            return True
    return False


def _zstd() -> Any:
    if _libzstd is None:
        raise MissingLibraryError("libzstd")
    return _libzstd
