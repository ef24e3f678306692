"""Fixed, dynamic and differencing VHDX, as an `Image`."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

from ..._protocol.errors import Code
from ..._protocol.patches import Patch
from ..._protocol.units import SECTOR, round_up
from ..device import Device
from ..extents import Extent, Layer, without_holes
from ..image import Backing, Changes, Image, Report, no_changes
from ..stack import Stack
from ..windows import find_parent, link_to, mended_name
from .census import Census
from .check import check, leaked_blocks
from .headers import is_ours, new_guid
from .layout import USUAL_STRUCTURES, show_guid
from .locator import Locator
from .structures import Structures
from .writer import Writer


class Vhdx(Image):
    format = "vhdx"

    def __init__(self, device: Device) -> None:
        self._structures = structures = Structures(device)
        self._headers, self._metadata = structures.headers, structures.metadata
        super().__init__(device, structures.size)
        self.sector = structures.geometry.sector
        self._parent: Image | None = None
        self._has_stand_in = False
        if locator := self._metadata.locator:
            self.backing = Backing(locator.paths[0], self.format, locator.absolute_name)

    @property
    def obstacle_to_qemu(self) -> str | None:
        if self.backing:
            return "is a differencing VHDX, which qemu cannot open"
        if self.sector != SECTOR:
            return f"is a VHDX with {self.sector}-byte sectors, which qemu cannot open"
        return None

    def extents(self, start: int, end: int) -> Iterator[Extent]:
        return self._structures.bat.extents(start, end)

    def describe(self) -> dict[str, object]:
        metadata, locator = self._metadata, self._metadata.locator
        return {
            **super().describe(),
            "subformat": "differencing" if locator else "fixed" if metadata.is_fixed else "dynamic",
            "cluster_size": metadata.geometry.block,
            "dirty": self._headers.has_open_log,
            "details": {
                "logical_sector_size": self.sector,
                "physical_sector_size": metadata.physical_sector,
                "log_size": self._headers.log_length,
                "disk_id": show_guid(metadata.disk_id),
                "data_write_guid": show_guid(self._headers.data_write_guid),
                "parent_linkage": locator.linkages[0] if locator else None,
            },
        }

    def open_backing(self, backing: Backing) -> Device:
        parent, self._has_stand_in = find_parent(self.device, self._locator.paths, USUAL_STRUCTURES)
        return parent

    def accept_parent(self, parent: Image) -> None:
        actual = show_guid(self._as_parent(parent)._headers.data_write_guid)
        if actual not in self._locator.linkages:
            raise self.device.error(
                Code.CORRUPT,
                f"was made on a parent with the DataWriteGuid {self._locator.linkages[0][:38]}, but "
                f"{parent.device.name} has {actual}: it is another disk, or was written since. Restore that parent.",
            )
        self._parent = parent

    def verify(self) -> None:
        Census(self._structures, self.size).require_sound()

    def accounted_end(self) -> int:
        """An interrupted change of ours leaves blocks that nothing lists yet, and the format has no mark for that."""
        if self._headers.was_changed_by_us:
            return self.device.length
        ends = [region.offset + region.length for region in self._structures.regions.all.values()]
        return max(*ends, self._headers.log_offset + self._headers.log_length, self._structures.bat.end_in_use())

    def as_measured(self, layer: Layer) -> Layer:
        return _WithoutHoles(layer) if self._metadata.is_fixed else layer

    def grow(self, size: int, below: Stack, preallocation: str) -> Iterator[Patch]:
        return self._writer.absorb(no_changes, size, below, self._next_guid, preallocation)

    def shrink(self, size: int) -> Iterator[Patch]:
        if size < self.size:
            yield from self._writer.shrink(size, self._next_guid)
        elif self._headers.has_our_log or leaked_blocks(self._structures):
            yield from self._writer.shrink(size, None)

    def absorb(self, changes: Changes, size: int, below: Stack) -> Iterator[Patch]:
        return self._writer.absorb(changes, round_up(size, self.sector), below, self._next_guid, "off")

    def finish(self) -> Iterator[Patch]:
        if self._headers.has_our_log:
            yield from self._writer.shrink(self.size, None)  # It may have been about to give space back.
        if self._parent and len(self._locator.linkages) > 1 and any(map(is_ours, self._locator.linkages)):
            yield from self.after_parent_changed(self._parent)

    def breaks_link(self, child_format: str, size: int) -> bool:
        return child_format == self.format

    def before_parent_changes(self, parent: Image) -> Iterator[Patch]:
        """The coming GUID goes in front, since some readers ignore parent_linkage2 and it will be needed for longer."""
        vhdx = self._as_parent(parent)
        return self._writer.relink(self._locator.linked(vhdx._next_guid, vhdx._headers.data_write_guid))

    def after_parent_changed(self, parent: Image) -> Iterator[Patch]:
        return self._relink(None, parent)

    def relink(self, name: str, parent: Image) -> Iterator[Patch]:
        return self._relink(name, parent)

    def empty(self, name: str, parent: Image) -> Iterator[Patch]:
        if name == self._locator.paths[0]:
            name = mended_name(self.device, parent.device, name, is_stand_in=self._has_stand_in)
        locator = self._link_to(name, parent)
        runs = self._structures.bat.runs(0, self._structures.geometry.blocks(self.size))
        if self._is_unsettled(locator) or any(entry for _block, _count, entry in runs):
            yield from self._writer.empty(locator)

    def check(self, found: Report, left: Report, repair: str) -> Iterator[Patch]:
        return check(self._structures, found, left, repair)

    @cached_property
    def _writer(self) -> Writer:
        return Writer(self._structures, Census(self._structures, self.size))

    @cached_property
    def _next_guid(self) -> bytes:
        """The DataWriteGuid that this image takes when its content changes."""
        return new_guid()

    @property
    def _locator(self) -> Locator:
        if not self._metadata.locator:
            raise self.device.error(Code.UNSUPPORTED, "is not a differencing disk, so it has no parent.")
        return self._metadata.locator

    def _as_parent(self, parent: Image) -> Vhdx:
        if not isinstance(parent, Vhdx):
            raise self.device.error(Code.UNSUPPORTED, f"is vhdx, and cannot rest on a {parent.format} image.")
        return parent

    def _link_to(self, name: str | None, parent: Image) -> Locator:
        guid = self._as_parent(parent)._headers.data_write_guid
        if name is None or name == self._locator.paths[0]:
            return self._locator.linked(guid)
        return self._locator.linked(guid, link=link_to(self.device, parent.device, name))

    def _is_unsettled(self, locator: Locator) -> bool:
        return self._headers.has_our_log or not locator.means_the_same(self._locator)

    def _relink(self, name: str | None, parent: Image) -> Iterator[Patch]:
        locator = self._link_to(name, parent)
        if self._is_unsettled(locator):
            yield from self._writer.relink(locator)


class _WithoutHoles:
    def __init__(self, layer: Layer) -> None:
        self.size = layer.size
        self._layer = layer

    def extents(self, start: int, end: int) -> Iterator[Extent]:
        return without_holes(self._layer.extents(start, end))
