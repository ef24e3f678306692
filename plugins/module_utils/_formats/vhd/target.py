"""A VHD that does not exist yet. It is laid out as qemu-img does it, so the two have the same length."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from typing import Any, cast

from ..._protocol.errors import Code, DiskError
from ..._protocol.patches import Patch, Write
from ..._protocol.units import SECTOR, div_up, round_up, show_size
from .. import limits
from ..device import Device
from ..filling import FLAT_HOLE, HOLE, fill_flat
from ..image import Changes, Image
from ..options import Options
from ..stack import Stack
from ..target import Measurement, Parent, Target, Usage, subformat_of
from ..windows import link_to
from . import layout
from .new import blank_dynamic, fill_dynamic, new_footer


class VhdTarget(Target):
    def __init__(self, options: Options) -> None:
        self.backing_file = options.text("backing_file")
        self.preallocation = options.choice("preallocation", Image.preallocations)
        self.is_fixed = subformat_of(options) == "fixed"
        self.is_forced = options.flag("force_size")
        self.is_rounded = not self.is_forced and options.text("force_size") is not None
        self.unit = options.power_of_two(
            "block_size", layout.DEFAULT_BLOCK_SIZE, layout.MIN_BLOCK_SIZE, layout.MAX_BLOCK_SIZE
        )
        self._model: Image | None = None
        if self.is_fixed and options.text("block_size"):
            raise options.invalid("block_size", "has no meaning for a fixed VHD")
        if options.size > layout.MAX_DISK_SIZE:
            raise DiskError(
                Code.LIMIT_EXCEEDED,
                f"A VHD holds at most {show_size(layout.MAX_DISK_SIZE)}, not {show_size(options.size)}. "
                "Choose vhdx or qcow2.",
            )
        if not self.is_fixed and div_up(self.size_for(options.size), self.unit) > layout.MAX_ENTRIES:
            raise DiskError(
                Code.LIMIT_EXCEEDED,
                f"A VHD with {self.unit}-byte blocks cannot hold {show_size(options.size)}. "
                "Choose a larger block_size.",
            )

    @property
    def grain(self) -> int:
        return FLAT_HOLE if self.is_fixed else min(self.unit, HOLE)

    def take_after(self, model: Image) -> None:
        self._model = model if model.format == "vhd" else None

    def size_for(self, size: int) -> int:
        return _rounded(size) if self.is_rounded else size

    def size_over(self, parent: Image) -> int:
        """Hyper-V wants the parent's current_size, whatever its geometry says."""
        return int(_details(parent).get("current_size", parent.size))

    def measure(self, size: int, usage: Usage, source: Image | None) -> Measurement:
        size = size if self.is_forced else _rounded(size)  # By default qemu-img rounds, although we do not.
        if self.is_fixed:
            return Measurement(size + SECTOR, size + SECTOR)
        blocks, stride = div_up(size, self.unit), layout.bitmap_length(self.unit) + self.unit
        empty = 2 * SECTOR + layout.HEADER_LENGTH + layout.table_length(blocks)
        if self.backing_file:
            empty += round_up(2 * len(os.fsencode(f"./{self.backing_file}")), SECTOR)
            if self.backing_file.startswith("/"):  # The length of the relative name depends on the child's folder.
                empty += 2 * limits.LONGEST_NAME
        holds_all = self.preallocation != "off" or (source and self.backing_file)
        return Measurement(empty + (blocks if holds_all else usage.units) * stride, empty + blocks * stride)

    def blank(self, device: Device, size: int, parent: Parent | None) -> Iterator[Patch]:
        if parent:
            parent.require_fit(device, "vhd", self.preallocation)
        disk_type = layout.FIXED if self.is_fixed else layout.DIFFERENCING if parent else layout.DYNAMIC
        footer = new_footer(disk_type, size, self._geometry(size))
        if self.is_fixed:
            yield Write(device.number, size, footer.data)
        elif parent:
            link = link_to(device, parent.image.device, parent.name)
            parent_id = bytes.fromhex(_details(parent.image)["uuid"].replace("-", ""))
            yield from blank_dynamic(device, footer, self.unit, (link, parent_id))
        else:
            yield from blank_dynamic(device, footer, self.unit, None)

    def fill(self, image: Image, content: Changes, below: Stack, *, compress: bool) -> Iterator[Patch]:
        return (fill_flat if self.is_fixed else fill_dynamic)(image.device, content, image.size, self.preallocation)

    def agreement(self, image: Image) -> Mapping[str, bool]:
        facts = image.describe()
        return {
            "subformat": (facts["subformat"] == "fixed") == self.is_fixed,
            "block_size": facts["cluster_size"] == self.unit,
            "force_size": image.size == image.widest,
        }

    def _geometry(self, size: int) -> tuple[int, int, int]:
        """A guest's BIOS sees it, so a disk of the model's size keeps the model's."""
        if self.is_rounded:
            return _geometry_around(size)
        if self._model and self._model.widest == size:
            cylinders, heads, sectors = map(int, _details(self._model)["geometry"].split("/"))
            if cylinders and heads and sectors:
                return cylinders, heads, sectors
        return layout.geometry(size)


def _details(image: Image) -> dict[str, Any]:
    return cast("dict[str, Any]", image.describe()["details"])


def _geometry_around(size: int) -> tuple[int, int, int]:
    """The first one that holds `size`, or else the largest."""
    tried = size
    while (chs := layout.geometry(tried)) != layout.MAX_GEOMETRY and layout.capacity(chs) < size:
        tried += SECTOR
    return chs


def _rounded(size: int) -> int:
    """Up to the next size that a geometry expresses. The largest geometry stands for any size."""
    chs = _geometry_around(size)
    return size if chs == layout.MAX_GEOMETRY else layout.capacity(chs)
