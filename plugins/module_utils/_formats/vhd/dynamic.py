"""Dynamic and differencing disks: each change as a sequence of steps that are safe to interrupt."""

from __future__ import annotations

from collections.abc import Iterator

from ..._protocol.errors import Code
from ..._protocol.patches import Patch
from ..._protocol.units import div_up
from ..device import Device
from ..extents import Extent
from ..image import Changes, Report, may_repair
from ..stack import Stack
from ..windows import Link
from . import layout
from .blocks import Blocks
from .disk import Disk
from .footer import Footer
from .header import Header
from .intake import Intake
from .metadata import Metadata


class Dynamic(Disk):
    """`head` and `tail` are the first and the last sector. At least one is an intact footer."""

    def __init__(self, device: Device, head: Footer, tail: Footer) -> None:
        super().__init__(device, [footer for footer in (head, tail) if not footer.fault])
        self._head, self._tail = head, tail
        self.is_interrupted = head.data != tail.data
        self.has_parent = self.footer.disk_type == layout.DIFFERENCING
        self.header = header = Header.read(device, self.footer.header_offset, has_parent=self.has_parent)
        self._blocks = Blocks(device, header, by_sector=False)
        self._view = Blocks(device, header, by_sector=True) if self.has_parent else self._blocks
        self._capacity = header.entries * header.block_size
        if self._capacity < min(self.readings):
            raise device.corrupt(f"its BAT covers only {self._capacity} of its {min(self.readings)} bytes")

    def extents(self, start: int, end: int) -> Iterator[Extent]:
        return self._view.extents(start, end)

    @property
    def without_parent(self) -> Blocks:
        """Whole blocks, whatever their bitmaps say, as qemu reads them."""
        return self._blocks

    def honour_bitmaps(self) -> None:
        """Read a sector that its bitmap leaves out as zeros. qemu does not, but every reader of a VHD chain does."""
        self._view = Blocks(self.device, self.header, by_sector=True)

    def verify(self) -> None:
        self._verified()

    def accounted_end(self) -> int:
        """With the footer that follows. One in the last sector accounts for the whole file."""
        if not self._tail.fault and self._tail.unique_id == self.footer.unique_id:
            return self.device.length
        return self._surveyed().space.end + len(self.footer.data)

    def absorb(self, changes: Changes, size: int | None, below: Stack, preallocation: str) -> Iterator[Patch]:
        """The added range is prepared while it is still out of sight. The new size comes last."""
        if size is not None:
            self.footer.require_resizable(self.device, size)
        metadata, end = self._writable(), size or self.size
        intake = Intake(metadata, changes, self.size, end, below if self.has_parent else None, preallocation)
        if size is None and intake.is_empty:
            return
        yield from metadata.mend()
        yield from intake.patches(marks_first=self._view is self._blocks)
        if size is not None:
            yield from metadata.set_footers(self.footer.resized(size))

    def shrink(self, size: int) -> Iterator[Patch]:
        """The new size comes first, so that the guest never sees a disk with its tail half gone."""
        resizes, kept = self.readings != {size}, div_up(size, self.header.block_size)
        if resizes:
            self.footer.require_resizable(self.device, size)
        elif self._obstacle:
            return
        metadata = self._writable()
        if resizes or metadata.has_blocks(kept) or metadata.slack:
            yield from metadata.mend()
            if resizes:
                yield from metadata.set_footers(self.footer.resized(size))
            yield from metadata.drop_blocks(kept, size)
            yield from metadata.give_back()

    def can_shrink_to(self, size: int) -> bool:
        return size <= self._capacity

    def relink(self, link: Link, parent_id: bytes) -> Iterator[Patch]:
        metadata = self._writable()
        yield from metadata.mend()
        yield from metadata.replace_header(self.header.linked(self.device, link, parent_id))
        yield from metadata.trim()

    def empty(self, link: Link | None, parent_id: bytes) -> Iterator[Patch]:
        """A new link comes first: without its data, the image would show what the layers in between still hold."""
        metadata = self._writable()
        if link or metadata.has_blocks(0) or metadata.slack or metadata.is_header_astray:
            yield from metadata.mend()
            if link:
                yield from metadata.replace_header(self.header.linked(self.device, link, parent_id))
            yield from metadata.drop_blocks(0, self._capacity)
            yield from metadata.give_back()

    def check(self, found: Report, left: Report, repair: str) -> Iterator[Patch]:
        """Nothing is repaired in an image that stays corrupt: what looks like a leak there may be all that is left."""
        metadata = self._surveyed()
        found.take(metadata.space.report)
        best = max(self.footers, key=lambda footer: footer.size)  # The larger size hides nothing.
        if best.size > self._capacity:
            found.add(f"its BAT covers only {self._capacity} of its {best.size} bytes", corruptions=1)
        is_beyond_repair = found.corruptions or self._obstacle
        found.image_end_offset = metadata.space.end + len(best.data)
        if self._head.fault:
            found.add(f"the copy of its footer in the first sector {self._head.fault}", corruptions=1)
        elif self._tail.fault and not self.device.is_block:  # A device is usually longer than the image on it.
            found.add(f"its footer in the last sector {self._tail.fault}", corruptions=1)
        elif self.is_interrupted and not self._tail.fault:
            found.add(f"the two copies of its footer differ in {', '.join(self._differences())}", corruptions=1)
        if metadata.slack and not is_beyond_repair:
            leaks = div_up(metadata.slack, self._blocks.stride)
            found.add(f"{metadata.slack} bytes before its last sector are not in use", leaks=leaks)

        if is_beyond_repair or not may_repair(repair, is_corrupt=found.corruptions > 0):
            left.take(found)
            return
        left.image_end_offset = found.image_end_offset
        yield from metadata.mend()
        yield from metadata.set_footers(best.changed(data_offset=self.header.offset))
        if found.leaks:
            yield from metadata.trim()

    @property
    def _obstacle(self) -> str | None:
        """Why it can be read but not written."""
        if self.device.is_block:
            return "is a dynamic or differencing VHD on a block device, and cannot be changed there. Copy it to a file."
        if self.device.read(self.header.table_end, len(layout.BATMAP_COOKIE)) == layout.BATMAP_COOKIE:
            return "has a XenServer batmap, which a change would make wrong. Use vhd-util, or convert it."
        return None

    def _differences(self) -> list[str]:
        one, other = self.footers[0].fields, self.footers[-1].fields
        return [name for name in one if name != "checksum" and not name.startswith("_") and one[name] != other[name]]

    def _surveyed(self) -> Metadata:
        metadata = Metadata(self.device, self._head, self._tail, self.header, self._blocks)
        if {"unique_id", "disk_type"}.intersection(self._differences()):
            metadata.space.report.add("its first and last sector are footers of different disks", corruptions=1)
        return metadata

    def _verified(self) -> Metadata:
        metadata = self._surveyed()
        if problems := metadata.space.report.problems:
            raise self.device.corrupt(problems[0])
        return metadata

    def _writable(self) -> Metadata:
        if obstacle := self._obstacle:
            raise self.device.error(Code.UNSUPPORTED, obstacle)
        return self._verified()
