"""Compacting a qcow2 image in place.

1. `pruning` drops the entries that the image does not need.
2. `repacking` gathers compressed clusters that lie thinly spread.
3. Whatever lies past the length that the image needs moves into the gaps before it, and the file is cut.

Moving goes in rounds. Each round takes no more space than is at hand, and gives as much back. The rounds end when none
finds anything to move, so a second run finds nothing either.

A round copies only to free clusters. It raises their refcounts, switches the pointers, and then frees the old ones.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from ...._protocol.errors import Code
from ...._protocol.patches import Discard, Patch, Sync
from ...compaction import Compaction, Release
from ...image import Image
from .. import layout, refblocks
from ..header import Header
from ..metadata import Metadata
from ..refcounts import Refcounts
from .pointers import Pointers
from .pruning import Pruner
from .relocation import Relocator
from .repacking import Repacker
from .streams import streams_of

_MOST_ROUNDS = 256
"""With less room than this share of the tail, the walks through the tables would take far longer than the copying."""


def require_movable(header: Header) -> None:
    for kind, _data in header.extensions:
        if kind not in layout.KNOWN_EXTENSIONS:
            raise header.device.error(
                Code.UNSUPPORTED,
                f"has a header extension ({kind:#x}) that is not known here, and that may point at clusters which "
                "would be moved. Repack the image with image_convert, which leaves the extension out.",
            )


class Compactor:
    def __init__(self, image: Metadata, refcounts: Refcounts, compaction: Compaction) -> None:
        self._image = image
        self._device = image.header.device
        self._cluster = image.header.cluster_size
        self._refcounts = refcounts
        self._compaction = compaction
        self._pointers = Pointers(image)
        self._streams = streams_of(image, self._pointers)
        self._release = Release(self._device, compaction)
        self._length_before = refblocks.end_in_use(image.header)

    def patches(self, parents: Sequence[Image]) -> Iterator[Patch]:
        """The refcounts must be true by now."""
        active, counts, compaction = self._image.active, self._refcounts.counts, self._compaction
        if active.data is not self._device and not active.data.is_block:
            yield from compaction.punch_zeros(active.data)
        yield from Pruner(active, self._refcounts, parents, self._streams, compaction).prune()
        yield from self._refcounts.drop_unused_blocks()
        used, unneeded = counts.in_use(), self._unneeded_storage()
        yield from self._give_back(range(0))
        yield from self._move(unneeded)
        compaction.used_length = counts.end() * self._cluster
        if self._device.is_block:
            compaction.bytes_freed += max(0, self._length_before - compaction.used_length)
        else:
            compaction.used_length = min(compaction.used_length, self._refcounts.length)
            compaction.bytes_freed += max(0, unneeded + (used - counts.in_use()) * self._cluster)

    def _unneeded_storage(self) -> int:
        """What the file's free clusters take."""
        end = self._refcounts.counts.end()
        for gap in self._refcounts.gaps(range(end)):
            self._release.add(*gap)
        self._release.add(end * self._cluster, max(end * self._cluster, self._device.length))
        return self._release.total

    def _move(self, unneeded: int) -> Iterator[Patch]:
        """It takes half of the free space. The rest is left to running VMs, and to the filesystem's own tables."""
        compaction, counts = self._compaction, self._refcounts.counts
        tail, room = counts.in_use(counts.in_use()) * self._cluster, compaction.free_space // 2
        if room < tail:  # Otherwise it is quicker to write over the gaps as they are.
            yield from self._punch_stored_gaps()
            room += unneeded // 2
        if room < max(tail // _MOST_ROUNDS, self._cluster):
            compaction.lacks_room = tail > 0
            return
        repacker = Repacker(self._image, self._refcounts, self._pointers, self._streams, room)
        relocator = Relocator(self._image.header, self._refcounts, self._pointers, self._streams, room)
        has_changed, used = bool(compaction.found.edges), counts.in_use()
        while vacated := (yield from repacker.gather()):
            has_changed = True
            yield from self._give_back(vacated)
            if counts.in_use() >= used:  # New refcount blocks have eaten the gain.
                break
            used = counts.in_use()
        while vacated := (
            (yield from relocator.move_table())
            or (yield from relocator.move_clusters())
            or (yield from repacker.move_down())
            or (yield from relocator.move_refcount_blocks())
        ):
            has_changed = True
            yield from self._give_back(vacated)
        compaction.lacks_room = relocator.lacks_room
        if has_changed:
            yield from self._give_back(range(counts.end()))

    def _punch_stored_gaps(self) -> Iterator[Patch]:
        for gap in self._refcounts.gaps(range(self._refcounts.counts.end())):
            start, end = self._compaction.whole_blocks(*gap)
            if start < end and any(self._device.stored(start, end)):
                yield Discard(self._device.number, start, end - start)
        yield Sync()  # Some filesystems hand out freed space only once that is durable.

    def _give_back(self, vacated: range) -> Iterator[Patch]:
        yield from self._refcounts.give_back(vacated)
        yield from self._refcounts.finish()
