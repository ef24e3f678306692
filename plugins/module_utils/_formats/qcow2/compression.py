"""Compressed clusters."""

from __future__ import annotations

import functools
import zlib
from typing import Any, NamedTuple

from ..._protocol.errors import MissingLibraryError
from ..._protocol.native import ffi
from ..._protocol.units import KIB, round_down
from .header import Header

_WINDOW = 256 * KIB
_DEFLATE_WINDOW_BITS = 12
"""qemu inflates with no larger a window."""
_ZSTD_LEVEL = 3

_libzstd: Any
try:
    _libzstd = ffi.dlopen("libzstd.so.1")  # Now, since nothing can be loaded inside the sandbox.
except OSError:
    _libzstd = None


class CompressedCluster(NamedTuple):
    """A source of extents. `length` is an upper bound: the stream ends somewhere in its last sector."""

    header: Header
    host: int
    length: int

    def read(self, offset: int, length: int) -> bytes:
        return _decompress(self)[offset : offset + length]


def compress(data: bytes, method: str) -> bytes:
    """The result is of no use unless it is shorter."""
    if method == "zlib":
        deflater = zlib.compressobj(wbits=-_DEFLATE_WINDOW_BITS, memLevel=9)
        return deflater.compress(data) + deflater.flush()
    if _libzstd is None:
        raise MissingLibraryError("libzstd")
    output = bytearray(len(data))
    length = _libzstd.ZSTD_compress(ffi.from_buffer(output), len(output), data, len(data), _ZSTD_LEVEL)
    return data if _libzstd.ZSTD_isError(length) else bytes(output[:length])


@functools.lru_cache(maxsize=2)
def _decompress(cluster: CompressedCluster) -> bytes:
    header = cluster.header
    decoder = _zstd if header.compression == "zstd" else _deflate
    data = decoder(_packed(cluster), header.cluster_size)
    if len(data) != header.cluster_size:
        raise header.device.corrupt(f"the {header.compression} cluster at {cluster.host:#x} cannot be decompressed")
    return data


def _packed(cluster: CompressedCluster) -> bytes:
    """Through the cache, since a call to the host for each cluster would take as long as inflating it."""
    first, end = round_down(cluster.host, _WINDOW), cluster.host + cluster.length
    data = b"".join(cluster.header.device.read_table(at, _WINDOW) for at in range(first, end, _WINDOW))
    return data[cluster.host - first : end - first]


def _deflate(packed: bytes, size: int) -> bytes:
    try:
        return zlib.decompressobj(-zlib.MAX_WBITS).decompress(packed, size)
    except zlib.error:
        return b""


def _zstd(packed: bytes, size: int) -> bytes:
    if _libzstd is None:
        raise MissingLibraryError("libzstd")
    output, done = bytearray(size), 0
    target = ffi.from_buffer(output)
    while done < size:  # A cluster may be several frames.
        frame = _libzstd.ZSTD_findFrameCompressedSize(packed, len(packed))
        if _libzstd.ZSTD_isError(frame):
            return b""
        produced = _libzstd.ZSTD_decompress(target + done, size - done, packed, frame)
        if _libzstd.ZSTD_isError(produced):
            return b""
        packed, done = packed[frame:], done + produced
    return bytes(output)
