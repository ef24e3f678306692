"""qcow2's zlib clusters, which are raw streams, and a VMDK's grains, which have zlib's header and checksum.

libdeflate and ISA-L are faster than zlib, and are used where they are installed and give what qemu expects.
"""

from __future__ import annotations

import struct
import zlib
from collections.abc import Sequence
from typing import Any

from ..._protocol.native import ffi
from ..._protocol.units import KIB
from . import libraries
from .libraries import Bytes, owned, state

_WINDOW_BITS = 12
"""qemu inflates qcow2 clusters with no larger a window. libdeflate cannot keep to that."""
_ZLIB_LEVEL, _ISAL_LEVEL, _GRAIN_LEVEL = 4, 3, 6
_ISAL_WORKSPACE = 512 * KIB
_LAST_DYNAMIC_BLOCK = 0b101
_PAST_BLOCK_HEADER = 512
_GRAIN_MARKER = struct.Struct("<QI")


def compress_clusters(clusters: Sequence[Bytes]) -> list[bytes]:
    """ISA-L is four times as fast as zlib, and its streams are 8% longer than qemu's. So it gets every second one."""
    has_isal = libraries.isal is not None and state(_isal_keeps_to_the_window)
    return [_by_isal(each) if has_isal and index % 2 else _by_zlib(each) for index, each in enumerate(clusters)]


def compress_grain(data: Bytes) -> bytes:
    if libraries.deflate is None:
        return zlib.compress(data, _GRAIN_LEVEL)
    output = bytearray(len(data) + len(data) // 8 + KIB)
    arguments = ffi.from_buffer(data), len(data), ffi.from_buffer(output), len(output)
    length = libraries.deflate.libdeflate_zlib_compress(state(_deflater), *arguments)
    return bytes(memoryview(output)[:length]) if length else zlib.compress(data, _GRAIN_LEVEL)


def decompress_cluster(packed: Bytes, output: memoryview) -> bool:
    """With the verdict of zlib, which qemu uses."""
    if libraries.deflate is not None and _inflate_quickly(packed, output):
        return True
    plain = _first_bytes(packed, len(output))
    output[: len(plain)] = plain
    return len(plain) == len(output)


def decompress_grain(packed: Bytes, output: memoryview, mark: int | None) -> bool:
    """A whole one. With a `mark`, it lies behind a marker that names this sector."""
    if mark is not None:
        sector, length = _GRAIN_MARKER.unpack_from(bytes(packed[: _GRAIN_MARKER.size]).ljust(_GRAIN_MARKER.size))
        if sector != mark or _GRAIN_MARKER.size + length > len(packed):
            return False
        packed = packed[_GRAIN_MARKER.size : _GRAIN_MARKER.size + length]
    if libraries.deflate is not None:  # Its laxness does no harm here, since the stream has a checksum.
        arguments = ffi.from_buffer(packed), len(packed), ffi.from_buffer(output), len(output), ffi.NULL
        if not libraries.deflate.libdeflate_zlib_decompress(state(_inflater), *arguments):
            return True
    inflater = zlib.decompressobj()
    try:
        plain = inflater.decompress(packed, len(output) + 1)
    except zlib.error:
        return False
    if not inflater.eof or len(plain) != len(output):
        return False
    output[:] = plain
    return True


def _by_zlib(data: Bytes) -> bytes:
    deflater = zlib.compressobj(_ZLIB_LEVEL, wbits=-_WINDOW_BITS)
    return deflater.compress(data) + deflater.flush()


def _by_isal(data: Bytes) -> bytes:
    """Empty if that would be longer than the data."""
    (stream, workspace), output = state(_isal_state), bytearray(len(data))
    source, target = ffi.from_buffer(data), ffi.from_buffer(output)
    libraries.isal.isal_deflate_stateless_init(stream)
    stream.next_in, stream.avail_in, stream.next_out, stream.avail_out = source, len(data), target, len(output)
    stream.level, stream.level_buf, stream.level_buf_size = _ISAL_LEVEL, workspace, _ISAL_WORKSPACE
    stream.end_of_stream, stream.hist_bits = 1, _WINDOW_BITS
    return b"" if libraries.isal.isal_deflate_stateless(stream) else bytes(memoryview(output)[: stream.total_out])


def _isal_keeps_to_the_window() -> bool:
    """Old versions of the library have the same name, and cannot. zlib checks the window only between its steps."""
    sample = b"".join(b"%d," % (number * number % 2003) for number in range(4096))
    inflater, rest, plain = zlib.decompressobj(-_WINDOW_BITS), _by_isal(sample), b""
    try:
        while rest:
            plain += inflater.decompress(rest, 64)
            rest = inflater.unconsumed_tail
        return plain + inflater.flush() == sample
    except zlib.error:
        return False


def _inflate_quickly(packed: Bytes, output: memoryview) -> bool:
    """libdeflate is twice as fast, but overlooks some damage: in a block's header, and in a block with the fixed codes.

    So it gets only the usual stream: a single block with codes of its own, whose header zlib has accepted.
    """
    if not (packed and packed[0] & 0b111 == _LAST_DYNAMIC_BLOCK and _first_bytes(packed[:_PAST_BLOCK_HEADER], 1)):
        return False
    arguments = ffi.from_buffer(packed), len(packed), ffi.from_buffer(output), len(output), ffi.NULL
    return not libraries.deflate.libdeflate_deflate_decompress(state(_inflater), *arguments)


def _first_bytes(packed: Bytes, count: int) -> bytes:
    """Fewer if the stream is damaged or short."""
    try:
        return zlib.decompressobj(-zlib.MAX_WBITS).decompress(packed, count)
    except zlib.error:
        return b""


def _inflater() -> Any:
    return owned(libraries.deflate.libdeflate_alloc_decompressor(), libraries.deflate.libdeflate_free_decompressor)


def _deflater() -> Any:
    library = libraries.deflate
    return owned(library.libdeflate_alloc_compressor(_GRAIN_LEVEL), library.libdeflate_free_compressor)


def _isal_state() -> tuple[Any, Any]:
    return ffi.new("struct isal_zstream *"), ffi.new("char[]", _ISAL_WORKSPACE)
