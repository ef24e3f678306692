"""The length of the VHD that qemu-img convert would write."""

from __future__ import annotations

from ..._protocol.errors import Code, DiskError
from ..._protocol.units import SECTOR, div_up, show_size
from ..image import Image
from ..options import Options
from ..target import Measurement, Target, Usage
from . import layout


class VhdTarget(Target):
    def __init__(self, options: Options) -> None:
        self.is_fixed = options.choice("subformat", ("dynamic", "fixed")) == "fixed"
        self.is_exact = options.flag("force_size")
        self.unit = options.power_of_two(
            "block_size", layout.DEFAULT_BLOCK_SIZE, layout.MIN_BLOCK_SIZE, layout.MAX_BLOCK_SIZE
        )

    def measure(self, size: int, usage: Usage, source: Image | None) -> Measurement:
        if size > layout.MAX_DISK_SIZE:
            raise DiskError(
                Code.LIMIT_EXCEEDED,
                f"A VHD holds at most {show_size(layout.MAX_DISK_SIZE)}, not {show_size(size)}. Choose vhdx or qcow2.",
            )
        size = size if self.is_exact else _rounded_to_geometry(size)
        if self.is_fixed:
            return Measurement(size + SECTOR, size + SECTOR)
        blocks, stride = div_up(size, self.unit), layout.bitmap_length(self.unit) + self.unit
        if blocks > layout.MAX_ENTRIES:
            raise DiskError(
                Code.LIMIT_EXCEEDED,
                f"A VHD with {self.unit}-byte blocks cannot hold {show_size(size)}. Choose a larger block_size.",
            )
        empty = 2 * SECTOR + layout.HEADER_LENGTH + layout.table_length(blocks)
        return Measurement(empty + usage.units * stride, empty + blocks * stride)


def _rounded_to_geometry(size: int) -> int:
    """Up to the next size that a geometry expresses. The largest geometry stands for any size."""
    tried = size
    while (chs := layout.geometry(tried)) != layout.MAX_GEOMETRY:
        if layout.capacity(chs) >= size:
            return layout.capacity(chs)
        tried += SECTOR
    return size
