"""Each change to a qcow2 image, as a sequence of steps that are safe to interrupt."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence

from ..._protocol.errors import Code
from ..._protocol.patches import Patch, Sync, Truncate, Write
from ..._protocol.units import div_up, round_up, show_size
from ..._protocol.wire import FORMATS
from .. import limits
from ..compaction import Compaction
from ..dirty import DirtyBitmap, Handover
from ..image import Backing, Changes, Image, no_changes, with_zeros
from ..runs import WORD
from ..signatures import detect_in
from ..stack import NOTHING, Stack
from . import flags, layout
from .census import Census
from .compaction.steps import Compactor
from .metadata import Metadata
from .packing import Packer
from .refcounts import Refcounts
from .remap import Remap
from .tracking import Tracking

_NO_HANDOVER = Handover()


def verified(image: Metadata) -> Census:
    """The census of an image whose content can be trusted."""
    device = image.header.device
    if image.header.has(layout.CORRUPT):
        raise device.error(Code.CORRUPT, "is marked as corrupt. Run image_check on it with repair: all.")
    data = image.active.data
    if data is not device and (found := detect_in(data)) != "raw" and found in FORMATS:
        raise device.error(
            Code.NOT_ALLOWED, f"names {data.name} as its data file, but that looks like a {found} image of its own."
        )
    census = Census(image)
    if census.damage:
        raise device.corrupt(census.damage)
    return census


def census_for_writing(image: Metadata) -> Census:
    """Every cluster that it does not count may be overwritten."""
    census = verified(image)
    if census.too_low and not image.header.has(layout.DIRTY):
        raise image.header.device.error(
            Code.CORRUPT, f"has wrong refcounts: {census.too_low}. Run image_check on it with repair: all."
        )
    if any(kind not in layout.KNOWN_EXTENSIONS for kind, _ in image.header.extensions):
        census.adopt_leaks()  # They may belong to the extension.
    return census


class Writer:
    def __init__(self, image: Metadata, census: Census) -> None:
        self._image = image
        self._header = header = image.header
        self._active = image.active
        self._census = census
        self._refcounts = Refcounts(header, census)
        self._tracking = Tracking(header, image.bitmaps, self._refcounts)
        self._is_repaired = False

    @classmethod
    def open(cls, image: Metadata) -> Writer:
        return cls(image, census_for_writing(image))

    def repair(self) -> Iterator[Patch]:
        """Make the stored refcounts and flags the true ones. Every other change starts with this."""
        if self._is_repaired:
            return
        self._is_repaired = True
        header, census = self._header, self._census
        autoclear = header.fields["autoclear_features"]
        if autoclear & ~layout.KNOWN_AUTOCLEAR:
            yield from header.update(autoclear_features=autoclear & layout.KNOWN_AUTOCLEAR)
        if census.wrong_blocks or census.table_is_wrong:
            yield from self._refcounts.secure()
            self._refcounts.settle()
            yield from self._refcounts.finish()
        if not census.all_copied:
            counts = self._refcounts.counts
            true = lambda first, clusters: (run[1:] for run in counts.runs(first, clusters))  # noqa: E731
            yield from (patch for _wrong, patch in flags.correct(self._active, true))
            yield Sync()
        if header.has(layout.DIRTY | layout.CORRUPT):
            features = header.fields["incompatible_features"] & ~(layout.DIRTY | layout.CORRUPT)
            yield from header.update(incompatible_features=features)

    def absorb(
        self, changes: Changes, size: int, below: Stack, preallocation: str = "off", handover: Handover = _NO_HANDOVER
    ) -> Iterator[Patch]:
        """The added range is prepared while it is still out of sight. The new size comes last."""
        old_size = self._header.size
        if size > old_size:
            self._require_resizable()
        yield from self.repair()
        yield from self._tracking.drop(handover.dropped)
        self._tracking.unmarked = handover.new
        yield from self._tracking.mark(changes)
        yield from self._make_room(size)
        remap = Remap(self._active, self._refcounts, below, preallocation)
        end = (
            round_up(size, self._header.cluster_size) if size > old_size else size
        )  # A whole last cluster needs no data.
        yield from remap.write(with_zeros(changes, old_size, end))
        if size > old_size:
            yield from self._refcounts.finish()
            yield from self._tracking.set_size(size, changes)
        yield from self._tracking.carry(handover.carried)
        yield from self._refcounts.finish()
        if self._header.device.is_block:  # The device's own length says nothing about how much of it is needed.
            yield Truncate(self._header.device.number, self._refcounts.counts.end() * self._header.cluster_size)

    def fill(self, content: Changes, preallocation: str, *, compress: bool) -> Iterator[Patch]:
        """For an image that is new and empty. An overlay gets no content, so there is nothing below to hide."""
        yield from self.repair()
        size = self._header.size
        remap = (Packer if compress else Remap)(self._active, self._refcounts, NOTHING, preallocation)
        whole = round_up(size, self._header.cluster_size)
        yield from remap.write(content(0, size) if preallocation == "off" else with_zeros(content, 0, whole))
        yield from self._refcounts.finish()

    def shrink(self, size: int) -> Iterator[Patch]:
        """The new size comes first, so that the guest never sees a disk with its tail half gone."""
        remap, data = Remap(self._active, self._refcounts), self._active.data
        shrinks = size < self._header.size
        if shrinks:
            self._require_resizable()
        elif not remap.has_mappings(size) and not self._census.has_leaks:
            return
        yield from self.repair()
        if shrinks:
            yield from self._tracking.set_size(size, no_changes)
        yield from remap.unmap(size)
        if data is not self._header.device and not data.is_block:
            yield Truncate(data.number, size)
        yield from self._tracking.move_down()
        yield from self._give_back()

    def compact(self, compaction: Compaction, parents: Sequence[Image]) -> Iterator[Patch]:
        compactor = Compactor(self._image, self._refcounts, compaction)
        yield from self.repair()
        yield from compactor.patches(parents)

    def add_bitmaps(self, bitmaps: Iterable[DirtyBitmap]) -> Iterator[Patch]:
        yield from self.repair()
        yield from self._tracking.carry([bitmap] for bitmap in bitmaps)
        yield from self._refcounts.finish()

    def drop_bitmaps(self, names: Collection[str]) -> Iterator[Patch]:
        yield from self.repair()
        yield from self._tracking.drop(names)
        yield from self._refcounts.finish()

    def relink(self, backing: Backing) -> Iterator[Patch]:
        yield from self.repair()
        yield from self.link(backing)

    def empty(self, backing: Backing | None) -> Iterator[Patch]:
        """The link comes first: without its data, the image would show what the layers in between still hold."""
        remap = Remap(self._active, self._refcounts)
        if backing or remap.has_mappings(0) or self._census.has_leaks:
            yield from self.repair()
            if backing:
                yield from self.link(backing)
            yield from remap.unmap(0)
            yield from self._give_back()

    def link(self, backing: Backing) -> Iterator[Patch]:
        recorded = backing.format.encode() if backing.format else None
        yield from self._header.update({layout.EXT_BACKING_FORMAT: recorded}, backing.name)

    def _give_back(self) -> Iterator[Patch]:
        if self._refcounts.has_room_before(self._active.l1_offset, self._active.l1_size * WORD):
            yield from self._move_l1()
        yield from self._refcounts.trim()
        yield from self._refcounts.finish()

    def _require_resizable(self) -> None:
        snapshots = self._image.snapshots
        if snapshots and (self._header.version == 2 or any(entry.disk_size is None for entry in snapshots)):
            raise self._header.device.error(
                Code.UNSUPPORTED,
                "has internal snapshots in the version 2 layout, which qemu cannot revert to after a resize. "
                "Upgrade it to compat 1.1 with image_amend, or delete the snapshots with image_snapshot.",
            )

    def _make_room(self, size: int) -> Iterator[Patch]:
        """Let the L1 table, and any data file, cover `size`."""
        header, active, l1 = self._header, self._active, self._active.hold_l1()
        if active.data is not header.device and active.data.length < size:
            yield Truncate(active.data.number, size)
        active.size = size
        old_length, length = len(l1), div_up(size, header.l2_span) * WORD
        if length > layout.MAX_L1_BYTES:
            largest = show_size(layout.MAX_L1_BYTES // WORD * header.l2_span)
            raise header.device.error(Code.LIMIT_EXCEEDED, f"cannot be larger than {largest} with its cluster size.")
        limits.TABLES.charge(header.device, header.top_level_bytes(max(length, old_length), size), is_planned=True)
        if length <= old_length:
            return
        l1.extend(bytes(length - old_length))
        if length <= round_up(old_length, header.cluster_size):
            yield Write(header.device.number, active.l1_offset + old_length, bytes(l1[old_length:]))
            yield Sync()
            active.l1_size = length // WORD
            yield from header.update(l1_size=active.l1_size)
        else:
            yield from self._move_l1()

    def _move_l1(self) -> Iterator[Patch]:
        """Store the L1 table anew, with the length that it has in memory."""
        active, l1 = self._active, self._active.hold_l1()
        self._refcounts.release(active.l1_offset, active.l1_size * WORD)
        active.l1_offset, active.l1_size = self._refcounts.allocate_table(len(l1)), len(l1) // WORD
        yield Write(self._header.device.number, active.l1_offset, bytes(l1))
        yield from self._refcounts.secure()  # The header must never point at a table that is not on disk.
        yield from self._header.update(l1_table_offset=active.l1_offset, l1_size=active.l1_size)
        self._refcounts.settle()
