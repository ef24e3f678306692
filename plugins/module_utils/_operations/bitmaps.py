"""Changes to nothing but the dirty bitmaps of a chain's newest layer."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from .._formats.chain import chain_of, tables_of
from .._formats.device import Host
from .._formats.image import Image
from .._protocol.changes import ContinueBitmapsOutcome, ContinueBitmapsRequest, DropBitmapsOutcome, DropBitmapsRequest
from .._protocol.patches import Patch
from .._protocol.requests import ImageFile
from .change import Change


class ContinueBitmaps(Change):
    """A parent's bitmaps go on in a new overlay, as when libvirt snapshots a running domain."""

    def __init__(self, host: Host, image: ImageFile, request: ContinueBitmapsRequest) -> None:
        self.images = chain_of(host, image)
        wanted = set(request.continued) - {bitmap.name for bitmap in self.images[0].bitmaps()}
        # A part on top of one that has missed writes would make the record look complete.
        parts = (bitmap for parent in self.images[1:2] for bitmap in parent.bitmaps() if bitmap.is_valid)
        self._added = [part._replace(ranges=lambda: iter(())) for part in parts if part.name in wanted]

    def patches(self) -> Iterator[Patch]:
        return self.images[0].add_bitmaps(self._added) if self._added else iter(())

    def outcome(self) -> ContinueBitmapsOutcome:
        return ContinueBitmapsOutcome([bitmap.name for bitmap in self._added])


class DropBitmaps(Change):
    def __init__(self, host: Host, image: ImageFile, request: DropBitmapsRequest) -> None:
        self.images = tables_of(host, image)
        self._names = [bitmap.name for bitmap in self.images[0].bitmaps() if bitmap.name in request.unwanted]

    def patches(self) -> Iterator[Patch]:
        return self.images[0].drop_bitmaps(self._names)

    def outcome(self) -> DropBitmapsOutcome:
        return DropBitmapsOutcome(self._names)


def uneven_bitmaps(chain: Sequence[Image], size: int) -> list[str]:
    """Those with a lower part of another size once the newest layer has `size`. qemu cannot join them for a backup."""
    own = {bitmap.name for bitmap in chain[0].bitmaps() if bitmap.is_valid}
    lower = [image for image in chain[1:] if own and image.size != size]
    return sorted(own.intersection(bitmap.name for image in lower for bitmap in image.bitmaps()))
