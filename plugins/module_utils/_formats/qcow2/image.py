"""qcow2 versions 2 and 3, as an `Image`."""

from __future__ import annotations

import functools
from collections.abc import Collection, Iterator, Sequence

from ..._protocol.errors import Code
from ..._protocol.patches import Patch
from ..._protocol.units import MIB
from ..ciphertext import KeyNeededError
from ..compaction import Compaction
from ..device import Device
from ..dirty import DirtyBitmap, Handover
from ..extents import Extent, Layer
from ..image import Backing, Changes, Image, Report, Snapshot, no_changes
from ..stack import Stack
from . import layout, refblocks
from .bitmaps import dirty_ranges
from .census import Census
from .check import check
from .clusters import ClusterMap
from .compaction.steps import require_movable
from .luks import luks_region
from .measured import Measured
from .metadata import Metadata
from .outline import outline
from .writer import Writer, verified


class Qcow2(Image):
    format = "qcow2"
    preallocations = ("off", "metadata", "falloc", "full")

    def __init__(self, device: Device) -> None:
        self.metadata = Metadata(device)
        self._header = header = self.metadata.header
        super().__init__(device, header.size)
        self._handover = Handover()
        if header.backing_name:
            self.backing = Backing(header.backing_name, header.text(layout.EXT_BACKING_FORMAT))

    def extents(self, start: int, end: int) -> Iterator[Extent]:
        return self.metadata.active.extents(start, end)

    def describe(self) -> dict[str, object]:
        header = self._header
        return {
            **super().describe(),
            "subformat": f"v{header.version}",
            "cluster_size": header.cluster_size,
            "snapshots": [
                {
                    "id": entry.id,
                    "name": entry.name,
                    "virtual_size": self.size if entry.disk_size is None else entry.disk_size,
                    "vm_state_size": entry.vm_state_size,
                    "date": entry.date,
                }
                for entry in self.metadata.snapshots
            ],
            "bitmaps": [
                {"name": b.name, "granularity": b.granularity, "enabled": b.enabled, "in_use": b.in_use}
                for b in self.metadata.bitmaps.bitmaps
            ],
            "dirty": header.has(layout.DIRTY),
            "corrupt": header.has(layout.CORRUPT),
            "encrypted": bool(header.fields["crypt_method"]),
            "details": {
                "refcount_bits": header.refcount_bits,
                "extended_l2": header.extended,
                "lazy_refcounts": bool(header.fields["compatible_features"] & layout.LAZY_REFCOUNTS),
                "compression_type": header.compression,
                "data_file": header.text(layout.EXT_DATA_FILE),
                "data_file_raw": header.has_raw_data_file,
                **({"encryption": self._encryption} if header.ciphertext else {}),
            },
        }

    def require_readable(self) -> None:
        if self._header.ciphertext and self._encryption != "luks":
            raise self.device.error(
                Code.UNSUPPORTED,
                f"is encrypted ({self._encryption.upper()}), which is not supported. Convert it to LUKS with qemu-img.",
            )
        luks_region(self._header)
        if self._header.has_raw_data_file and self.backing:
            raise self.device.corrupt("it has both a raw data file and a backing file")
        _ = self.metadata.active  # This opens the data file.
        if self._header.ciphertext:  # Last, for `require_tables`.
            raise KeyNeededError(self.device, "reading or changing its data")

    def verify(self) -> None:
        verified(self.metadata)

    def accounted_end(self) -> int:
        """The refcounts tell at once. They may be stale or damaged, so the tables are walked if much lies past them."""
        end = refblocks.end_in_use(self._header)
        if self.device.length - end < MIB:
            return end
        return max(end, Census(self.metadata).report.image_end_offset)

    def used_length(self) -> int:
        return refblocks.end_in_use(self._header)

    def snapshots(self) -> list[Snapshot]:
        return [Snapshot(entry.id, entry.name, self.metadata.snapshot_map(entry)) for entry in self.metadata.snapshots]

    def bitmaps(self) -> list[DirtyBitmap]:
        return [
            DirtyBitmap(b.name, b.granularity, b.enabled, b.in_use, functools.partial(dirty_ranges, self._header, b))
            for b in self.metadata.bitmaps.bitmaps
        ]

    def accept_bitmaps(self, handover: Handover) -> bool:
        if self._header.version == 3:
            self._handover = handover
        return self._header.version == 3

    def add_bitmaps(self, bitmaps: Sequence[DirtyBitmap]) -> Iterator[Patch]:
        if self._header.version < 3:
            return super().add_bitmaps(bitmaps)
        return Writer.open(self.metadata).add_bitmaps(bitmaps)

    def drop_bitmaps(self, names: Collection[str]) -> Iterator[Patch]:
        own = [bitmap.name for bitmap in self.metadata.bitmaps.bitmaps if bitmap.name in names]
        if own:
            yield from self._child_writer.drop_bitmaps(own)

    def as_measured(self, layer: Layer) -> Layer:
        """qemu asks the filesystem for holes only if the file takes clearly less space than its refcounts say."""
        real = self.device.usage // self._header.cluster_size
        is_preallocated = refblocks.has_in_use(self._header, max(real * 10 // 9, real + 2))
        skips_holes = is_preallocated and not self._header.ciphertext
        return Measured(layer if isinstance(layer, ClusterMap) else self.metadata.active, skips_holes=skips_holes)

    def grow(self, size: int, below: Stack, preallocation: str) -> Iterator[Patch]:
        only_appends = preallocation == "off" and below.size <= self.size
        census = outline(self.metadata) if only_appends else None
        writer = Writer(self.metadata, census) if census else Writer.open(self.metadata)
        try:
            yield from writer.absorb(no_changes, size, below, preallocation)
        except KeyNeededError:
            if not self._header.ciphertext:
                raise
            raise KeyNeededError(self.device, *self._why_growth_writes(below, preallocation)) from None

    def shrink(self, size: int) -> Iterator[Patch]:
        if self._header.ciphertext:
            return iter(())  # `Resize` refuses a smaller size, so there is no interrupted shrink to complete.
        return Writer.open(self.metadata).shrink(size)

    def absorb(self, changes: Changes, size: int, below: Stack) -> Iterator[Patch]:
        return Writer.open(self.metadata).absorb(changes, size, below, handover=self._handover)

    def relink(self, name: str, parent: Image) -> Iterator[Patch]:
        return self._child_writer.relink(recorded(Backing(name, parent.format)))

    def empty(self, name: str, parent: Image) -> Iterator[Patch]:
        is_linked = self.backing and self.backing.name == name
        return self._child_writer.empty(None if is_linked else recorded(Backing(name, parent.format)))

    def rebase(self, backing: Backing | None, changes: Changes, below: Stack) -> Iterator[Patch]:
        wanted = recorded(backing or Backing("", None))
        if backing and self._header.has_raw_data_file:
            raise self.device.error(Code.UNSUPPORTED, "has a raw data file, which rules out a backing file.")
        if wanted != (self.backing or Backing("", None)):
            writer = Writer.open(self.metadata)
            yield from writer.absorb(changes, self.size, below, handover=self._handover)
            yield from writer.link(wanted)

    def compact(self, compaction: Compaction, parents: Sequence[Image]) -> Iterator[Patch]:
        require_movable(self._header)
        return Writer.open(self.metadata).compact(compaction, parents)

    def check(self, found: Report, left: Report, repair: str) -> Iterator[Patch]:
        return check(self.metadata, found, left, repair)

    @property
    def _encryption(self) -> str:
        method = self._header.fields["crypt_method"]
        return {layout.CRYPT_AES: "aes", layout.CRYPT_LUKS: "luks"}.get(method, f"method {method}")

    def _why_growth_writes(self, below: Stack, preallocation: str) -> tuple[str, str]:
        """The action that needs the key, and the remedy."""
        if preallocation != "off":
            return "preallocating", "Leave preallocation out."
        remedy = "Grow it while its VM runs, by disk_resize with if_running: live, or with qemu-img and the key."
        if self._header.has_raw_data_file:
            return "clearing the new part of its raw data file", remedy
        if self._header.version == 2 and below.size > self.size:
            return "hiding the rest of its longer backing file", "Upgrade it to compat 1.1 with image_amend."
        return "clearing the rest of the cluster in which it ends", remedy

    @functools.cached_property
    def _child_writer(self) -> Writer:
        """One for dropping bitmaps and for the link that follows, since a rehearsal cannot read back the first."""
        return Writer.open(self.metadata)


def recorded(backing: Backing) -> Backing:
    """With qemu's name for the format."""
    return backing._replace(format="vpc") if backing.format == "vhd" else backing
