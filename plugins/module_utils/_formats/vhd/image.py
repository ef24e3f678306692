"""Fixed, dynamic and differencing VHD, as an `Image`.

Readers can disagree on the size of a VHD. `size` is what all of today's see, and `widest` what any of them sees.
"""

from __future__ import annotations

from collections.abc import Iterator

from ..._protocol.errors import Code
from ..._protocol.patches import Patch
from ..._protocol.units import SECTOR, show_size
from ..device import Device
from ..extents import Extent, Layer
from ..image import Backing, Changes, Image, Report, no_changes
from ..stack import NOTHING, Resized, Stack, first_difference
from ..windows import find_parent, link_to, mended_name
from . import layout
from .disk import Disk, last_sector, uncovered
from .dynamic import Dynamic
from .fixed import Fixed, lost_footer
from .footer import Footer


class Vhd(Image):
    format = "vhd"

    def __init__(self, device: Device) -> None:
        self._disk = disk = _open(device)
        super().__init__(device, min(disk.readings))
        self._has_vhd_child = False
        self.starts_with_data = isinstance(disk, Fixed)
        self._has_stand_in = False
        self._child = disk if isinstance(disk, Dynamic) and disk.has_parent else None
        if self._child:
            header = self._child.header
            self.backing = Backing(next(iter(header.parent_names()), ""), self.format, header.absolute_name)

    @property
    def widest(self) -> int:
        return self._disk.size

    @property
    def narrowest(self) -> int:
        return min(self.size, *(footer.size_to_old_qemu for footer in self._disk.footers))

    @property
    def obstacle_to_qemu(self) -> str | None:
        return "is a differencing VHD, whose parent qemu ignores" if self._child else None

    def as_misread_by_qemu(self) -> Layer | None:
        return Resized(self._child.without_parent, self.size) if self._child else None

    def extents(self, start: int, end: int) -> Iterator[Extent]:
        return self._disk.extents(start, end)

    def describe(self) -> dict[str, object]:
        disk, footer = self._disk, self._disk.footer
        return {
            **super().describe(),
            "subformat": layout.SUBFORMATS[footer.disk_type],
            "cluster_size": disk.header.block_size if isinstance(disk, Dynamic) else None,
            "dirty": disk.is_interrupted,
            "details": {
                "current_size": footer.size,
                "chs_size": footer.chs_size,
                "geometry": "/".join(map(str, footer.geometry)),
                "size_is_ambiguous": len(disk.readings) > 1,
                "largest_size": self.widest,
                "creator": footer.fields["creator"].decode(errors="replace").rstrip(" \0"),
                "uuid": layout.show_id(footer.unique_id),
                "parent_uuid": layout.show_id(self._child.header.parent_id) if self._child else None,
                "saved_state": bool(footer.fields["saved_state"]),
            },
        }

    def open_backing(self, backing: Backing) -> Device:
        parent, self._has_stand_in = find_parent(self.device, self._child.header.parent_names() if self._child else ())
        return parent

    def accept_parent(self, parent: Image) -> None:
        """From here on the parent is read as Hyper-V reads it: qemu's way plays no part in a chain of VHDs."""
        if not self._child or not isinstance(parent, Vhd):
            return
        disk, wanted = parent._disk, self._child.header.parent_id
        if disk.footer.unique_id != wanted:
            raise self.device.error(
                Code.CORRUPT,
                f"was made on a parent with the UUID {layout.show_id(wanted)}, but {parent.device.name} has "
                f"{layout.show_id(disk.footer.unique_id)}. Put the right parent in its place.",
            )
        parent._has_vhd_child = True
        parent.size = min(footer.size for footer in disk.footers)
        if isinstance(disk, Dynamic):
            disk.honour_bitmaps()

    def verify(self) -> None:
        self._disk.verify()
        self._require_no_disputed_data(self.size, self.widest, NOTHING)

    def accounted_end(self) -> int:
        return self._disk.accounted_end() if isinstance(self._disk, Dynamic) else self.device.length

    def grow(self, size: int, below: Stack, preallocation: str) -> Iterator[Patch]:
        if size < self.widest and self._disk.can_shrink_to(size):
            return self._disk.shrink(size)
        return self._disk.absorb(no_changes, size, below, preallocation)

    def shrink(self, size: int) -> Iterator[Patch]:
        return self._disk.shrink(size)

    def absorb(self, changes: Changes, size: int, below: Stack) -> Iterator[Patch]:
        if size <= self.size and not self._hides_from_old_qemu(changes):
            return self._disk.absorb(changes, None, below, "off")
        if self.size < (disputed_end := min(size, self.widest)):
            for start, end in uncovered(changes(self.size, disputed_end), self.size, disputed_end):
                self._require_no_disputed_data(start, end, below)
        within_size: Changes = lambda start, end: changes(start, min(end, size))  # noqa: E731
        return self._disk.absorb(within_size, max(size, self.widest), below, "off")

    def breaks_link(self, child_format: str, size: int) -> bool:
        """Hyper-V does not open a differencing disk whose parent has another current_size: error 0xC03A0017."""
        return child_format == self.format and size != self._disk.footer.size

    def relink(self, name: str, parent: Image) -> Iterator[Patch]:
        if self._child and isinstance(parent, Vhd):
            return self._child.relink(link_to(self.device, parent.device, name), parent._disk.footer.unique_id)
        return super().relink(name, parent)

    def empty(self, name: str, parent: Image) -> Iterator[Patch]:
        """A copy of the parent has its UUID too, so the link must lead to the very file that took the data."""
        if not self._child or not self.backing or not isinstance(parent, Vhd):
            return super().empty(name, parent)
        parent_id = parent._disk.footer.unique_id
        if name == self.backing.name:
            name = mended_name(self.device, parent.device, name, is_stand_in=self._has_stand_in)
        is_linked = name == self.backing.name and parent_id == self._child.header.parent_id
        return self._child.empty(None if is_linked else link_to(self.device, parent.device, name), parent_id)

    def check(self, found: Report, left: Report, repair: str) -> Iterator[Patch]:
        return self._disk.check(found, left, repair)

    def _hides_from_old_qemu(self, changes: Changes) -> bool:
        """Then the footer must change: such a qemu saw the changes in the overlay, and would not see them here."""
        if self._has_vhd_child or self.narrowest == self.size:
            return False
        return any(extent.source for extent in changes(self.narrowest, self.size))

    def _require_no_disputed_data(self, start: int, end: int, below: Stack) -> None:
        if first_difference(Stack([self._disk, *below.layers]), NOTHING, start, end) is not None:
            raise self.device.error(
                Code.WOULD_LOSE_DATA,
                f"is {show_size(self.size)} to some readers and {show_size(self.widest)} to others, and holds data "
                f"that only the latter see. Run image_resize on it with size: {self.widest} first.",
            )


def _open(device: Device) -> Disk:
    """The last sector decides whether it is fixed, since the guest of a fixed disk can write anything to the first."""
    head, last = Footer(device.read(0, SECTOR)), device.read(last_sector(device), SECTOR)
    tail = head if last == head.data else Footer(last)
    if tail.is_fixed:
        return Fixed(device, tail)
    if not tail.fault:
        return Dynamic(device, head, tail)
    starts_as_dynamic = not (head.fault or head.is_fixed)
    is_spacious = starts_as_dynamic and device.is_block  # Usual, and too much to search at every opening.
    if not is_spacious and (footer := lost_footer(device)):
        return Fixed(device, footer, is_lost=True)
    if starts_as_dynamic and (tail.unique_id == head.unique_id or not tail.resembles_fixed(last_sector(device))):
        return Dynamic(device, head, tail)
    if Footer(device.read(max(device.length - SECTOR, 0), SECTOR)).is_fixed:
        raise device.error(Code.UNSUPPORTED, "is a fixed VHD whose data is not a whole number of sectors.")
    copy = f", and the copy in its first sector {head.fault}" if head.data.startswith(layout.FOOTER_COOKIE) else ""
    cut = (
        "" if tail.data.startswith(layout.FOOTER_COOKIE) and device.length >= SECTOR else ", so the file may be cut off"
    )
    raise device.corrupt(f"its VHD footer {tail.fault}{copy if head.fault else ''}{cut}")
