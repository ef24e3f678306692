"""Compression, by the names in `CODECS`. The libraries are loaded now, since nothing can be loaded in the sandbox."""

from __future__ import annotations

from . import deflate, zstd
from .libraries import Bytes


def compress(data: Bytes, unit: int, codec: str) -> list[bytes]:
    """A stream for each unit. For qcow2, one that is no shorter than its unit is of no use, and may be empty."""
    whole = memoryview(data)
    units = [whole[start : start + unit] for start in range(0, len(whole), unit)]
    if codec == "zstd":
        return list(map(zstd.compress, units))
    if codec == "zlib":
        return deflate.compress_clusters(units)
    return list(map(deflate.compress_grain, units))


def decompress(packed: Bytes, output: memoryview, codec: str, mark: int = 0) -> bool:
    """Fill `output`. False if the stream is damaged, or too short for that."""
    if codec == "zstd":
        return zstd.decompress(packed, output)
    if codec == "zlib":
        return deflate.decompress_cluster(packed, output)
    return deflate.decompress_grain(packed, output, mark if codec == "marked vmdk" else None)
