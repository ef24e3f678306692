"""A VHDX image that does not exist yet. It is measured as the longer of ours and the one that qemu-img would write."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from ..._protocol.errors import Code, DiskError
from ..._protocol.patches import Patch
from ..._protocol.units import GIB, MIB, SECTOR, parse_size, round_up, show_size
from ..device import Device
from ..filling import HOLE
from ..image import Changes, Image
from ..options import Options
from ..stack import Stack
from ..target import Measurement, Parent, Target, Usage, subformat_of
from . import layout
from .new import NewVhdx
from .structures import Structures

_PHYSICAL_SECTOR = 4096
_AFTER_THE_BAT = 5 * MIB
"""The metadata region, and room that qemu leaves behind it."""
_DEFAULT_BLOCKS = ((GIB, 8 * MIB), (100 * GIB, 16 * MIB), (32 * 1024 * GIB, 32 * MIB), (layout.MAX_SIZE, 64 * MIB))
"""For disks up to each size."""


class VhdxTarget(Target):
    grain = HOLE

    def __init__(self, options: Options) -> None:
        if options.size > layout.MAX_SIZE:
            raise DiskError(
                Code.LIMIT_EXCEEDED, f"vhdx holds up to {show_size(layout.MAX_SIZE)}, not {show_size(options.size)}."
            )
        self.backing_file = options.text("backing_file")
        self.preallocation = options.choice("preallocation", Image.preallocations)
        self.is_fixed = subformat_of(options) == "fixed"
        self.holds_all = self.is_fixed or self.preallocation != "off"
        self.insists_on_zero = options.flag("block_state_zero")
        self.starts_zero = self.insists_on_zero or options.text("block_state_zero") is None
        default = next(block for largest, block in _DEFAULT_BLOCKS if options.size <= largest)
        self.unit = parse_size(options.text("block_size") or 0, "block_size") or default
        if self.unit not in layout.BLOCK_SIZES:
            raise options.invalid("block_size", "is not a power of two from 1 to 256 MiB")
        self.log_size = max(MIB, round_up(parse_size(options.text("log_size") or 0, "log_size"), MIB))
        if self.log_size >= 4 * GIB:
            raise options.invalid("log_size", "is not below 4 GiB")
        self.has_own_sector = options.text("logical_sector_size") is not None
        self.sector = parse_size(options.text("logical_sector_size") or SECTOR, "logical_sector_size")
        if self.sector not in layout.SECTOR_SIZES:
            raise options.invalid("logical_sector_size", "is neither 512 nor 4096")
        self.physical_sector = _PHYSICAL_SECTOR

    def take_after(self, model: Image) -> None:
        """A guest's partition table counts in logical sectors, and its databases go by physical ones."""
        if not self.has_own_sector:
            self.sector = model.sector
        if model.format == "vhdx":
            self.physical_sector = Structures(model.device).metadata.physical_sector
        if self.sector > model.sector:
            self.physical_sector = self.sector

    def size_for(self, size: int) -> int:
        return round_up(size, self.sector)

    def measure(self, size: int, usage: Usage, source: Image | None) -> Measurement:
        new = self._new(self.size_for(size))
        everything = new.geometry.blocks(size) * self.unit
        data = everything if source and self.backing_file else usage.units * self.unit
        ours = new.payload_offset + (everything if self.holds_all else data)
        empty = MIB + self.log_size + new.bat_length + _AFTER_THE_BAT
        if self.is_fixed and not self.starts_zero:
            data = everything
        elif self.is_fixed:  # qemu sets the disk's size aside, lists no block there, and appends those that it writes.
            empty += round_up(size, MIB)
        return Measurement(max(ours, empty + data), max(new.payload_offset, empty) + everything)

    def blank(self, device: Device, size: int, parent: Parent | None) -> Iterator[Patch]:
        if parent:
            parent.require_fit(device, "vhdx", self.preallocation)
            if parent.image.sector != self.sector:
                raise device.error(
                    Code.INVALID_ARGUMENT, f"must have its parent's logical_sector_size, {parent.image.sector}."
                )
        if self.insists_on_zero and (parent or self.holds_all):
            cause = "that would hide its backing file" if parent else "all its blocks are allocated"
            raise device.error(Code.INVALID_ARGUMENT, f"cannot have block_state_zero, as {cause}. Leave it out.")
        return self._new(size).blank(device, parent, self.physical_sector, is_fixed=self.is_fixed)

    def fill(self, image: Image, content: Changes, below: Stack, *, compress: bool) -> Iterator[Patch]:
        new = self._new(image.size)
        if image.backing:
            yield from new.list_bitmaps(image.device)
        elif self.starts_zero and not self.holds_all:
            yield from new.list_zeros(image.device)
        yield from new.fill(image.device, content, self.preallocation, holds_all=self.holds_all)

    def agreement(self, image: Image) -> Mapping[str, bool]:
        theirs = Structures(image.device)
        return {
            "subformat": theirs.metadata.is_fixed == self.is_fixed,
            "block_size": theirs.geometry.block == self.unit,
            "log_size": theirs.headers.log_length == self.log_size,
            "logical_sector_size": theirs.geometry.sector == self.sector,
        }

    def _new(self, size: int) -> NewVhdx:
        return NewVhdx(layout.Geometry(self.unit, self.sector, bool(self.backing_file)), size, self.log_size)
