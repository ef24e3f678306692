"""One persistent bitmap of a chain's newest layer, as the user asks for it.

Bitmaps of the same name in other layers are parts of the same record. No change here may leave parts that pass for a
whole record but miss a write.
"""

from __future__ import annotations

from collections.abc import Iterator

from .._formats.device import Host
from .._formats.dirty import DirtyBitmap
from .._formats.extents import UNALLOCATED, Extent
from .._formats.image import Image
from .._formats.qcow2 import bitmap_edits
from .._protocol.changes import BitmapOutcome, BitmapRequest, PersistentBitmap
from .._protocol.errors import Code
from .._protocol.patches import Patch
from .._protocol.requests import ImageFile
from .edit import Edit


class EditBitmap(Edit):
    def __init__(self, host: Host, file: ImageFile, request: BitmapRequest) -> None:
        super().__init__(host, file, "persistent bitmaps")
        self._request = request
        self._name = request.name
        self._before = [_described(bitmap) for bitmap in self._image.bitmaps()]
        self._old = next((bitmap for bitmap in self._before if bitmap.name == self._name), None)
        self._new = self._wanted()
        self._holders = [image for image in self.images[1:] if self._part_in(image)]
        """The backing files that have a part of it."""

    def validate(self) -> None:
        if self._new and self._old:
            self._require_as_asked(self._old)
        elif self._new:
            self._require_whole_below()

    def patches(self) -> Iterator[Patch]:
        old, new = self._old, self._new
        if new and not old:
            yield from bitmap_edits.add(self._metadata, new.name, new.granularity, self._missed(), enabled=new.enabled)
        elif old and not new:
            yield from bitmap_edits.remove(self._metadata, old.name)
        elif new and new != old:
            yield from bitmap_edits.set_enabled(self._metadata, new.name, enabled=new.enabled)

    def outcome(self) -> BitmapOutcome:
        after: dict[str, PersistentBitmap | None] = {bitmap.name: bitmap for bitmap in self._before}
        after[self._name] = self._new
        return BitmapOutcome(self._old, [bitmap for bitmap in after.values() if bitmap])

    def warnings(self) -> Iterator[str]:
        old, new, subject = self._old, self._new, f"The bitmap {self._name!r} of {self._image.device.name}"
        if old and new and new.enabled and not old.enabled:
            yield (
                f"{subject} has not recorded what was written while it was disabled. "
                "If anything was, take a full backup before you rely on it."
            )
        if old and not new and self._holders:
            yield f"{subject} has another part in {self._holders[0].device.name}, which stays."
        if new and not old and self._holders:
            yield (
                f"{subject} continues the one in {self._holders[0].device.name}, "
                "so all that the overlay holds is marked as changed."
            )
            if any(image.size != self._image.size for image in self._holders):
                yield f"{subject} has parts of another size in its backing files, so a backup from it will fail."

    def _wanted(self) -> PersistentBitmap | None:
        request = self._request
        if request.state == "absent":
            return None
        granularity = request.granularity
        if granularity is None:
            granularity = bitmap_edits.default_granularity(self._metadata)
        bitmap = self._old or PersistentBitmap(self._name, granularity, enabled=True, in_use=False)
        return bitmap if request.enabled is None else bitmap._replace(enabled=request.enabled)

    def _part_in(self, image: Image) -> DirtyBitmap | None:
        return next((bitmap for bitmap in image.bitmaps() if bitmap.name == self._name), None)

    def _missed(self) -> Iterator[Extent]:
        """What was written since the part in the backing file stopped recording."""
        if self._holders:
            yield from (each for each in self._image.extents(0, self._image.size) if each.kind is not UNALLOCATED)

    def _require_as_asked(self, bitmap: PersistentBitmap) -> None:
        advice = "Remove it with state: absent, add it again, and take a full backup."
        if bitmap.in_use:
            raise self._image.device.error(
                Code.CORRUPT,
                f"has a bitmap {self._name!r} that is flagged in-use: qemu ended without saving it, so it has missed "
                f"writes. {advice}",
            )
        if self._request.granularity not in (None, bitmap.granularity):
            raise self._image.device.error(
                Code.INVALID_ARGUMENT,
                f"has a bitmap {self._name!r} with granularity {bitmap.granularity}, which cannot be changed to "
                f"{self._request.granularity}. {advice}",
            )

    def _require_whole_below(self) -> None:
        if not self._holders:
            return
        for image in self.images[1 : self.images.index(self._holders[-1]) + 1]:
            part = self._part_in(image)
            if not part or not part.is_valid:
                raise self._image.device.error(
                    Code.INVALID_ARGUMENT,
                    f"would continue the bitmap {self._name!r} of its backing files, but that has not recorded all "
                    f"writes to {image.device.name}. Choose another name.",
                )


def _described(bitmap: DirtyBitmap) -> PersistentBitmap:
    return PersistentBitmap(bitmap.name, bitmap.granularity, bitmap.enabled, bitmap.in_use)
