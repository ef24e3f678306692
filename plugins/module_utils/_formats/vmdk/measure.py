"""The size of a VMDK that does not exist yet: all of its files, and never less than qemu-img convert makes them."""

from __future__ import annotations

from ..._protocol.errors import Code, DiskError
from ..._protocol.units import GIB, KIB, SECTOR, div_up, round_up, show_size
from ..image import Image
from ..options import Options
from ..target import Measurement, Target, Usage
from . import layout
from .image import SUBFORMATS
from .layout import ENTRY, TABLE_ENTRIES

_ADAPTERS = ("ide", "lsilogic", "buslogic", "legacyESX")
_DESCRIPTOR = 20 * SECTOR
"""What qemu reserves in a sparse extent, and what it pads a descriptor file to."""
_LONGEST_LINE = 300
_QEMU_SPLIT_SIZE = 2 * GIB


class VmdkTarget(Target):
    def __init__(self, options: Options) -> None:
        self.subformat = options.choice("subformat", SUBFORMATS)
        self.unit = options.power_of_two("grain_size", layout.DEFAULT_GRAIN, 8 * KIB, layout.MAX_GRAIN)
        self.adapter_type = options.choice("adapter_type", _ADAPTERS)
        self.backing_file = options.text("backing_file")
        self.backing_format = options.choice("backing_fmt", ("vmdk",))
        self.hardware_version = options.text("hwversion")
        self.tools_version = options.text("toolsversion")
        self.zeroed_grain = options.flag("zeroed_grain")
        self.is_flat = self.subformat.endswith(("Flat", "vmfs"))
        if options.flag("compat6") and self.hardware_version:
            raise options.invalid("compat6", "rules out hwversion")
        for name, is_set in (
            ("backing_file", self.backing_file),
            ("grain_size", self.unit != layout.DEFAULT_GRAIN),
            ("zeroed_grain", self.zeroed_grain),
        ):
            if self.is_flat and is_set:
                raise options.invalid(name, f"needs a sparse subformat, and {self.subformat} is flat")

    def measure(self, size: int, usage: Usage, source: Image | None) -> Measurement:
        is_split, grains = self.subformat.startswith("twoGb"), div_up(size, self.unit)
        files = max(div_up(size, _QEMU_SPLIT_SIZE), 1) if is_split else 1
        if files > layout.MAX_EXTENTS or (not self.is_flat and not is_split and size > layout.MAX_SPARSE_BYTES):
            raise DiskError(
                Code.LIMIT_EXCEEDED, f"A {self.subformat} VMDK cannot hold {show_size(size)}. Choose another subformat."
            )
        descriptor = _DESCRIPTOR + files * _LONGEST_LINE
        if self.is_flat:
            return Measurement(descriptor + size, descriptor + size)
        fixed, each = self._overhead(size), self.unit
        if is_split:
            whole = (files - 1) * self._overhead(_QEMU_SPLIT_SIZE)
            fixed = descriptor + whole + self._overhead(size - (files - 1) * _QEMU_SPLIT_SIZE)
        elif self.subformat == "streamOptimized":
            # Data may not compress at all. A stream also has a marker for each table and the directory, and a footer.
            each = round_up(self.unit + self.unit // 2048 + 32, SECTOR)
            fixed += (div_up(grains, TABLE_ENTRIES) + 4) * SECTOR
        stored = grains if source and self.backing_file else usage.units
        return Measurement(fixed + stored * each, fixed + grains * each)

    def _overhead(self, size: int) -> int:
        tables = div_up(size, self.unit * TABLE_ENTRIES)
        copy = round_up(tables * ENTRY, SECTOR) + tables * TABLE_ENTRIES * ENTRY
        return round_up(SECTOR + _DESCRIPTOR + 2 * copy, self.unit)
