"""A qcow2 image that does not exist yet. Its size is the one that qemu-img measure reckons."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping
from typing import cast

from ..._protocol.errors import Code, DiskError
from ..._protocol.patches import Patch, Truncate, Write
from ..._protocol.units import KIB, div_up, round_up, show_size
from ..device import Device
from ..image import Backing, Changes, Image
from ..options import Options
from ..runs import WORD
from ..stack import Stack
from ..target import Measurement, Parent, Target, Usage
from ..under_qcow2 import require_legible_to_qemu
from . import layout
from .bitmaps import Bitmap
from .census import Census
from .header import build_header
from .image import Qcow2, recorded
from .writer import Writer


class Qcow2Target(Target):
    can_compress = True

    def __init__(self, options: Options) -> None:
        self.extended = options.flag("extended_l2")
        least = layout.MIN_EXTENDED_CLUSTER_BITS if self.extended else layout.MIN_CLUSTER_BITS
        self.unit = options.power_of_two("cluster_size", 64 * KIB, 1 << least, 1 << layout.MAX_CLUSTER_BITS)
        self.refcount_bits = options.power_of_two("refcount_bits", 16, 1, 1 << layout.MAX_REFCOUNT_ORDER)
        self.version = layout.VERSIONS[options.choice("compat", tuple(layout.VERSIONS))]
        self.preallocation = options.choice("preallocation", Qcow2.preallocations)
        self.backing_file = options.text("backing_file")
        options.text("backing_fmt")  # image_measure takes it, as qemu-img does.
        self.lazy_refcounts = options.flag("lazy_refcounts")
        self.compression = options.choice("compression_type", layout.COMPRESSIONS)
        uses_v3 = self.extended or self.refcount_bits != 16 or self.lazy_refcounts or self.compression != "zlib"
        if self.version == 2 and uses_v3:
            raise options.invalid(
                "compat", "rules out extended_l2, lazy_refcounts, zstd, and refcount_bits other than 16"
            )

    def measure(self, size: int, usage: Usage, source: Image | None) -> Measurement:
        clusters, total = div_up(size, self.unit), self._when_full(size)[0]
        holds_all = self.preallocation in ("falloc", "full") or (source and self.backing_file)
        stored = clusters if holds_all else usage.units
        bitmaps = source.metadata.bitmaps.bitmaps if isinstance(source, Qcow2) and self.version == 3 else []
        return Measurement((total - clusters + stored) * self.unit, total * self.unit, self._bitmaps(size, bitmaps))

    def blank(self, device: Device, size: int, parent: Parent | None) -> Iterator[Patch]:
        """The header, and a refcount table and an L1 table that never have to grow. `fill` adds the refcounts."""
        if parent:
            require_legible_to_qemu(device, (parent.image, *parent.ancestors))
            if parent.image.size < min(size, parent.image.widest):
                parent.image.verify()  # qemu would show zeros in place of any data that only other readers see.
        if parent and self.preallocation != "off" and not self.extended:
            raise device.error(
                Code.UNSUPPORTED,
                "cannot be preallocated, as that would hide its backing file. With extended_l2: true it would not.",
            )
        cluster, l1_size = self.unit, self._l2_tables(size)
        table = min(self._when_full(size)[1], layout.MAX_REFCOUNT_TABLE_BYTES // cluster)
        compression = layout.COMPRESSIONS.index(self.compression)
        additional = bytes([compression]).ljust(WORD, b"\0") if self.version == 3 else b""
        fields = {
            **{field.name: 0 for field in layout.HEADER_V3.subcons},
            "version": self.version,
            "cluster_bits": cluster.bit_length() - 1,
            "size": size,
            "l1_size": l1_size,
            "l1_table_offset": (1 + table) * cluster,
            "refcount_table_offset": cluster,
            "refcount_table_clusters": table,
            "incompatible_features": layout.EXTENDED_L2 * self.extended | layout.COMPRESSION_TYPE * bool(compression),
            "compatible_features": layout.LAZY_REFCOUNTS * self.lazy_refcounts,
            "refcount_order": self.refcount_bits.bit_length() - 1,
            "header_length": (layout.HEADER_V3 if additional else layout.HEADER_V2).sizeof() + len(additional),
        }
        backing = recorded(Backing(parent.name, parent.image.format)) if parent else Backing("", None)
        extensions = [(layout.EXT_BACKING_FORMAT, backing.format.encode())] if backing.format else []
        fields, header = build_header(fields, additional, extensions, backing.name)
        if len(header) > cluster or fields["backing_file_size"] > layout.MAX_BACKING_NAME:
            raise device.error(Code.LIMIT_EXCEEDED, f"has no room for the backing file name {backing.name!r}.")
        yield Write(device.number, 0, header)
        yield Truncate(device.number, fields["l1_table_offset"] + round_up(l1_size * WORD, cluster))

    def fill(self, image: Image, content: Changes, below: Stack, *, compress: bool) -> Iterator[Patch]:
        metadata = cast(Qcow2, image).metadata
        return Writer(metadata, Census(metadata)).fill(content, self.preallocation, compress=compress)

    def agreement(self, image: Image) -> Mapping[str, bool]:
        header = cast(Qcow2, image).metadata.header
        return {
            "cluster_size": header.cluster_size == self.unit,
            "compat": header.version == self.version,
            "compression_type": header.compression == self.compression,
            "extended_l2": header.extended == self.extended,
            "lazy_refcounts": bool(header.fields["compatible_features"] & layout.LAZY_REFCOUNTS) == self.lazy_refcounts,
            "refcount_bits": header.refcount_bits == self.refcount_bits,
        }

    def _l2_tables(self, size: int) -> int:
        tables = div_up(div_up(size, self.unit) * WORD * (2 if self.extended else 1), self.unit)
        if tables * WORD > layout.MAX_L1_BYTES:
            raise DiskError(
                Code.LIMIT_EXCEEDED,
                f"qcow2 with {self.unit}-byte clusters cannot hold {show_size(size)}. Choose a larger cluster_size.",
            )
        return tables

    def _when_full(self, size: int) -> tuple[int, int]:
        """The clusters of the whole file, and those of its refcount table."""
        cluster, l2_tables = self.unit, self._l2_tables(size)
        total = others = 1 + div_up(l2_tables * WORD, cluster) + l2_tables + div_up(size, cluster)
        while True:  # The refcount structures also count themselves.
            blocks = div_up(total, cluster * 8 // self.refcount_bits)
            table = div_up(blocks * WORD, cluster)
            if total == (total := others + blocks + table):
                return total, table

    def _bitmaps(self, size: int, bitmaps: Iterable[Bitmap]) -> int:
        data = directory = 0
        for bitmap in bitmaps:
            clusters = bitmap.clusters_for(size, self.unit)
            data += clusters * self.unit + round_up(clusters * WORD, self.unit)
            directory += round_up(layout.BITMAP.sizeof() + len(os.fsencode(bitmap.name)), WORD)
        return data + round_up(directory, self.unit)
