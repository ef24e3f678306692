"""The length of a VHDX image that does not exist yet, as qemu-img convert lays it out."""

from __future__ import annotations

from ..._protocol.errors import Code, DiskError
from ..._protocol.units import GIB, MIB, SECTOR, parse_size, round_up, show_size
from ..image import Image
from ..options import Options
from ..target import Measurement, Target, Usage
from . import layout

_ON = ("on", "true", "yes")
_AFTER_THE_BAT = 5 * MIB
"""The metadata region, and room that qemu leaves behind it."""
_DEFAULT_BLOCKS = ((GIB, 8 * MIB), (100 * GIB, 16 * MIB), (32 * 1024 * GIB, 32 * MIB), (layout.MAX_SIZE, 64 * MIB))
"""For disks up to each size."""


class VhdxTarget(Target):
    def __init__(self, options: Options) -> None:
        if options.size > layout.MAX_SIZE:
            raise DiskError(
                Code.LIMIT_EXCEEDED, f"vhdx holds up to {show_size(layout.MAX_SIZE)}, not {show_size(options.size)}."
            )
        self.is_fixed = options.choice("subformat", ("dynamic", "fixed")) == "fixed"
        self.starts_zero = options.choice("block_state_zero", (*_ON, "off", "false", "no")) in _ON
        default = next(block for largest, block in _DEFAULT_BLOCKS if options.size <= largest)
        self.unit = parse_size(options.text("block_size") or 0, "block_size") or default
        if self.unit not in layout.BLOCK_SIZES:
            raise options.invalid("block_size", "is not a power of two from 1 to 256 MiB")
        self.log_size = max(MIB, round_up(parse_size(options.text("log_size") or 0, "log_size"), MIB))
        if self.log_size >= 4 * GIB:
            raise options.invalid("log_size", "is not below 4 GiB")

    def measure(self, size: int, usage: Usage, source: Image | None) -> Measurement:
        geometry = layout.Geometry(self.unit, SECTOR, has_parent=False)
        empty = MIB + self.log_size + round_up(geometry.bat_length(size), MIB) + _AFTER_THE_BAT
        everything = geometry.blocks(size) * self.unit
        if self.is_fixed and not self.starts_zero:
            return Measurement(empty + everything, empty + everything)
        if self.is_fixed:  # qemu sets the disk's size aside, lists no block there, and appends those that it writes.
            empty += round_up(size, MIB)
        return Measurement(empty + usage.units * self.unit, empty + everything)
