"""VMDK disks with hosted sparse and flat extents, and ESXi's deltas, as an `Image`."""

from __future__ import annotations

import bisect
from collections.abc import Iterator

from ..._protocol.errors import Code, DiskError
from ..._protocol.patches import Patch
from ..._protocol.units import MAX_SIZE, SECTOR
from ..device import PAST_THE_END, Device
from ..extents import Extent
from ..image import Backing, Changes, Image, Report, may_repair, no_changes
from ..read_only import only_read
from ..stack import Stack
from ..windows import find_parent, relative_name
from . import layout
from .census import Census
from .check import Check
from .descriptor import NO_PARENT
from .parts import Part, open_parts
from .rewrite import Home
from .sparse import Sparse, open_sparse
from .writer import Writer, verify

SUBFORMATS = (
    "monolithicSparse",
    "streamOptimized",
    "monolithicFlat",
    "twoGbMaxExtentSparse",
    "twoGbMaxExtentFlat",
    "vmfs",
)
_READABLE = (*SUBFORMATS, *layout.DELTAS.values())
_SPELLINGS = {name.lower(): name for name in _READABLE}


class Vmdk(Image):
    """A disk whose extents cannot be read still has its descriptor, and so is still known as its parent's child."""

    format = "vmdk"

    def __init__(self, device: Device) -> None:
        self._home, own = _find_descriptor(device)
        self._descriptor = descriptor = self._home.descriptor
        create_type = descriptor.value("createtype")
        if not create_type or not descriptor.lines:
            raise device.corrupt(f"its descriptor has no {'extents' if create_type else 'createType'}")
        super().__init__(device, own.size if own else sum(line.size for line in descriptor.lines))
        self._subformat = _SPELLINGS.get(create_type.lower(), create_type)
        self._id, self._parent_id = descriptor.content_id("cid"), descriptor.content_id("parentcid")
        self._is_encrypted = bool(descriptor.raw("encryption.keysafe") or descriptor.raw("encryption.data"))
        self._hints = descriptor.readings(descriptor.raw("parentfilenamehint"))
        if self._hints[0]:
            self.backing = Backing(self._hints[0], "vmdk")
        self._has_stand_in = False
        self._parent: Vmdk | None = None
        self._parts: list[Part] = []
        self._starts: list[int] = []
        self._own = own
        self._obstacle: DiskError | None = None
        self._require_in_reach(self.size)

    def open_parts(self) -> None:
        descriptor, own = self._descriptor, self._own
        try:
            self._refuse_variants(own)
            whole = own and Part(descriptor.lines[0], 0, own.size, self.device, own)
            parts = [whole] if whole else open_parts(self.device, descriptor)
            self._require_in_reach(parts[-1].end)
        except DiskError as error:
            self._obstacle = error
        else:
            self._parts, self._starts = parts, [part.start for part in parts]
            self.size = parts[-1].end

    def extents(self, start: int, end: int) -> Iterator[Extent]:
        self.require_readable()
        index = bisect.bisect_right(self._starts, start) - 1
        while start < end:
            part = self._parts[index]
            yield from part.extents(start, min(end, part.end))
            start, index = part.end, index + 1

    def describe(self) -> dict[str, object]:
        sparse = [part.sparse for part in self._parts if part.sparse]
        deltas = [part.delta for part in self._parts if part.delta]
        grains = [extent.grain for extent in sparse] + [delta.cluster for delta in deltas]
        unclean = [extent.fields["unclean_shutdown"] for extent in sparse] + [delta.is_dirty for delta in deltas]
        files = {part.device for part in self._parts if part.device} - {self.device}
        return {
            **super().describe(),
            "subformat": self._subformat,
            "cluster_size": grains[0] if grains else None,
            "dirty": bool(self._home.journal) or any(unclean),
            "encrypted": self._is_encrypted,
            "details": {
                "cid": _hex(self._id),
                "parent_cid": _hex(self._parent_id),
                "adapter_type": self._descriptor.value("ddb.adaptertype") or None,
                "encoding": self._descriptor.encoding,
                "zeroed_grain": any(extent.has_zero_grains for extent in sparse),
                "extents": len(self._descriptor.lines),
                "extent_files_size": sum(file.length for file in files),
                "extent_files_usage": sum(file.usage for file in files),
                "unreadable": self._obstacle and self._obstacle.msg,
            },
        }

    def setting(self, key: str) -> str:
        """A value of the descriptor, by its key in lower case. VMware's children leave most to their parent."""
        image: Vmdk | None = self
        while image:
            if value := image._descriptor.value(key):
                return value
            image = image._parent
        return ""

    def open_backing(self, backing: Backing) -> Device:
        parent, self._has_stand_in = find_parent(self.device, self._hints)
        return parent

    def accept_parent(self, parent: Image) -> None:
        if self._parent_id is None or self._parent_id != _id_of(parent):
            raise self.device.error(
                Code.CORRUPT,
                f"has the parentCID {_hex(self._parent_id)}, but its parent {parent.device.name} has the CID "
                f"{_hex(_id_of(parent))}. That is another disk, or it was written after this one was made on it. "
                "Restore the parent, or correct parentCID if you know that its content is the same.",
            )
        self._parent = parent if isinstance(parent, Vmdk) else None

    def require_readable(self) -> None:
        if self._obstacle:
            raise self._obstacle

    def refuse_if_read_only(self) -> None:
        if self._subformat in layout.DELTAS.values():
            raise only_read(self.device, self._subformat)
        for part in self._parts:
            if part.delta:
                raise only_read(self.device, part.line.kind)

    def verify(self) -> None:
        verify(self._parts)

    def accounted_end(self) -> int:
        if self._own and self._own.is_stream:
            return self._own.end_of_stream()
        if self._own:
            return Census(self._own).end
        return self.device.length if self._home.journal else len(self._descriptor.text)

    def grow(self, size: int, below: Stack, preallocation: str) -> Iterator[Patch]:
        return self._writer().absorb(no_changes, size, below, preallocation)

    def shrink(self, size: int) -> Iterator[Patch]:
        return self._writer().shrink(size) if size < self.size or self._home.journal else iter(())

    def finish(self) -> Iterator[Patch]:
        return self.shrink(self.size)

    def absorb(self, changes: Changes, size: int, below: Stack) -> Iterator[Patch]:
        return self._writer().absorb(changes, size, below)

    def breaks_link(self, child_format: str, size: int) -> bool:
        """VMware refuses a child whose size is not its parent's."""
        return child_format == self.format and size != self.size

    def relink(self, name: str, parent: Image) -> Iterator[Patch]:
        parent_id = id_to_link(parent)
        return self._writer().relink(name, parent_id)

    def empty(self, name: str, parent: Image) -> Iterator[Patch]:
        """The link comes first: without its data, the image would show what the layers in between still hold.

        A copy of the parent has its CID too, so the link must lead to the very file that took the data.
        """
        if self._has_stand_in and name == self._hints[0]:
            name = relative_name(self.device, parent.device)
        yield from self.relink(name, parent)
        yield from Writer(self.device, self._home, self._parts).empty()

    def check(self, found: Report, left: Report, repair: str) -> Iterator[Patch]:
        if repair != "none":
            self.refuse_if_read_only()
        check = Check(self.device, self._home, self._parts, found)
        if found.problems and check.is_repairable and may_repair(repair, is_corrupt=found.corruptions > 0):
            self._require_writable()
            yield from check.repair(left)
        else:
            left.take(found)

    def _writer(self) -> Writer:
        self._require_writable()
        self.verify()
        return Writer(self.device, self._home, self._parts)

    def _require_in_reach(self, size: int) -> None:
        if size + max(line.offset for line in self._descriptor.lines) > MAX_SIZE:
            raise self.device.corrupt("its extents reach past 8 EiB")

    def _refuse_variants(self, own: Sparse | None) -> None:
        descriptor = self._descriptor
        if self._subformat not in _READABLE:
            cause = f"has the createType {self._subformat}, which is not supported. Clone it to another with VMware."
        elif self._is_encrypted:
            cause = "is encrypted, and encrypted images are not supported."
        elif own and (len(descriptor.lines) > 1 or not own.size):
            cause = "is a sparse extent whose descriptor refers to other files, which is not supported."
        elif not self.backing and descriptor.value("ddb.uuid.parent").strip("0-"):
            cause = "is a VirtualBox snapshot, which names its parent only by UUID. Clone it with VBoxManage first."
        elif not self.backing and self._parent_id not in (None, 0, NO_PARENT):
            raise self.device.corrupt(f"it has the parentCID {_hex(self._parent_id)}, but no parentFileNameHint")
        else:
            return
        raise self.device.error(Code.UNSUPPORTED, cause)

    def _require_writable(self) -> None:
        self.refuse_if_read_only()
        for part in self._parts:
            if cause := self._read_only_because(part):
                raise self.device.error(Code.UNSUPPORTED, cause)

    def _read_only_because(self, part: Part) -> str | None:
        sparse = part.sparse
        if self._subformat == "streamOptimized" or (sparse and sparse.is_stream):
            return "is streamOptimized, which cannot be changed in place. Convert it to another subformat first."
        if self._descriptor.raw("changetrackpath") or (sparse and sparse.fields["version"] == layout.MAX_VERSION):
            return "has changed block tracking, and backups would miss this change. Turn that off in VMware first."
        if part.line.access != "RW" or not part.device:
            return f"has a {part.line.access if part.device else part.line.kind} extent, which cannot be written."
        if self.device.is_block:
            return "is a VMDK on a block device, which can only be read. Copy it to a file first."
        if sparse and part.device is not self.device and _embeds_descriptor(sparse):
            return f"refers to {part.device.name}, which has a descriptor of its own. Name that file instead."
        return None


def id_to_link(parent: Image) -> int:
    """The parentCID for a child of `parent`."""
    if (content_id := _id_of(parent)) is None:
        raise parent.device.corrupt("its descriptor has no CID")
    return content_id


def _find_descriptor(device: Device) -> tuple[Home, Sparse | None]:
    """And the sparse extent that it is embedded in, if it is."""
    magic = device.read(0, 4)
    if magic.startswith((b"\xff\xfe", b"\xfe\xff")) or magic[:2].count(0) == 1:
        raise device.error(Code.UNSUPPORTED, "is a descriptor in UTF-16, which no hypervisor reads. Save it as UTF-8.")
    if variant := layout.DELTAS.get(magic):
        cause = f"is the {variant} extent of an ESXi snapshot. Name its descriptor instead, such as disk-000001.vmdk."
        raise device.error(Code.UNSUPPORTED, cause)
    if magic != layout.MAGIC:
        return Home(device), None
    sparse = open_sparse(device)
    offset, room = (sparse.fields[field] * SECTOR for field in ("descriptor_offset", "descriptor_size"))
    if offset + room > device.length:
        raise device.corrupt(f"its descriptor reaches {PAST_THE_END}")
    if not _embeds_descriptor(sparse):
        raise device.error(Code.INVALID_ARGUMENT, "is one extent of a split VMDK. Name the disk's descriptor instead.")
    return Home(device, offset, room), sparse


def _embeds_descriptor(sparse: Sparse) -> bool:
    offset = sparse.fields["descriptor_offset"] * SECTOR
    return bool(
        sparse.fields["descriptor_size"] and 0 < offset < sparse.device.length and any(sparse.device.read(offset, 1))
    )


def _id_of(image: Image) -> int | None:
    return image._id if isinstance(image, Vmdk) else None


def _hex(content_id: int | None) -> str | None:
    return None if content_id is None else f"{content_id:08x}"
