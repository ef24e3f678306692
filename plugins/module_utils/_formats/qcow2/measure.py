"""The size of a qcow2 image that does not exist yet, as qemu-img measure reckons it."""

from __future__ import annotations

import os
from collections.abc import Iterable

from ..._protocol.errors import Code, DiskError
from ..._protocol.units import KIB, div_up, round_up, show_size
from ..image import Image
from ..options import Options
from ..runs import WORD
from ..target import Measurement, Usage
from . import layout
from .bitmaps import Bitmap
from .image import Qcow2

_VERSIONS = {"1.1": 3, "v3": 3, "0.10": 2, "0.1": 2, "v2": 2}  # YAML reads a bare 0.10 as 0.1.


class Qcow2Target:
    def __init__(self, options: Options) -> None:
        self.extended = options.flag("extended_l2")
        least = layout.MIN_EXTENDED_CLUSTER_BITS if self.extended else layout.MIN_CLUSTER_BITS
        self.unit = options.power_of_two("cluster_size", 64 * KIB, 1 << least, 1 << layout.MAX_CLUSTER_BITS)
        self.refcount_bits = options.power_of_two("refcount_bits", 16, 1, 1 << layout.MAX_REFCOUNT_ORDER)
        self.version = _VERSIONS[options.choice("compat", tuple(_VERSIONS))]
        self.preallocation = options.choice("preallocation", Qcow2.preallocations)
        self.backing_file = options.text("backing_file")
        self.backing_format = options.text("backing_fmt")
        self.lazy_refcounts = options.flag("lazy_refcounts")
        self.compression = options.choice("compression_type", layout.COMPRESSIONS)
        uses_v3 = self.extended or self.refcount_bits != 16 or self.lazy_refcounts or self.compression != "zlib"
        if self.version == 2 and uses_v3:
            raise options.invalid(
                "compat", "rules out extended_l2, lazy_refcounts, zstd, and refcount_bits other than 16"
            )

    def measure(self, size: int, usage: Usage, source: Image | None) -> Measurement:
        cluster = self.unit
        clusters = div_up(size, cluster)
        l2_tables = div_up(clusters * WORD * (2 if self.extended else 1), cluster)
        if l2_tables * WORD > layout.MAX_L1_BYTES:
            raise DiskError(
                Code.LIMIT_EXCEEDED,
                f"qcow2 with {cluster}-byte clusters cannot hold {show_size(size)}. Choose a larger cluster_size.",
            )
        others = 1 + div_up(l2_tables * WORD, cluster) + l2_tables + clusters
        total = others
        while True:  # The refcount structures also count themselves.
            blocks = div_up(total, cluster * 8 // self.refcount_bits)
            if total == (total := others + blocks + div_up(blocks * WORD, cluster)):
                break
        holds_all = self.preallocation in ("falloc", "full") or (source and self.backing_file)
        stored = clusters if holds_all else usage.units
        bitmaps = source.metadata.bitmaps.bitmaps if isinstance(source, Qcow2) and self.version == 3 else []
        return Measurement((total - clusters + stored) * cluster, total * cluster, self._bitmaps(size, bitmaps))

    def _bitmaps(self, size: int, bitmaps: Iterable[Bitmap]) -> int:
        data = directory = 0
        for bitmap in bitmaps:
            clusters = bitmap.clusters_for(size, self.unit)
            data += clusters * self.unit + round_up(clusters * WORD, self.unit)
            directory += round_up(layout.BITMAP.sizeof() + len(os.fsencode(bitmap.name)), WORD)
        return data + round_up(directory, self.unit)
