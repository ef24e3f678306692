"""qcow2's zstd clusters."""

from __future__ import annotations

from typing import Any

from ..._protocol.errors import MissingLibraryError
from ..._protocol.native import ffi
from . import libraries
from .libraries import Bytes, owned, state

_LEVEL = 2
"""A third faster than 3, which qemu uses, for streams that are 2% longer."""
_MOST_FRAMES = 64
"""qemu writes one. A cluster has room for half a million empty ones."""


def compress(data: Bytes) -> bytes:
    """Empty if that would be longer than the data."""
    library, output = _library(), bytearray(len(data))
    target, source = ffi.from_buffer(output), ffi.from_buffer(data)
    length = library.ZSTD_compressCCtx(state(_zstd_compressor), target, len(output), source, len(data), _LEVEL)
    return b"" if library.ZSTD_isError(length) else bytes(memoryview(output)[:length])


def decompress(packed: Bytes, output: memoryview) -> bool:
    """From one or more frames."""
    library, source, target = _library(), ffi.from_buffer(packed), ffi.from_buffer(output)
    context, used, done = state(_zstd_decompressor), 0, 0
    for _ in range(_MOST_FRAMES):
        frame = library.ZSTD_findFrameCompressedSize(source + used, len(packed) - used)
        if library.ZSTD_isError(frame):
            return False
        produced = library.ZSTD_decompressDCtx(context, target + done, len(output) - done, source + used, frame)
        if library.ZSTD_isError(produced):
            return False
        used, done = used + frame, done + produced
        if done == len(output):
            return True
    return False


def _library() -> Any:
    if libraries.zstd is None:
        raise MissingLibraryError("libzstd")
    return libraries.zstd


def _zstd_compressor() -> Any:
    return owned(libraries.zstd.ZSTD_createCCtx(), libraries.zstd.ZSTD_freeCCtx)


def _zstd_decompressor() -> Any:
    return owned(libraries.zstd.ZSTD_createDCtx(), libraries.zstd.ZSTD_freeDCtx)
