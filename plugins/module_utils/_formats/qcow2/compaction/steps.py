"""Compacting a qcow2 image in place.

1. `pruning` drops the entries that the image does not need, and their space goes back to the filesystem.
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
        yield from self._give_back_unused()
        used = counts.in_use()
        # The other half is left to the VMs that are running, and to the filesystem's own tables.
        yield from self._move((compaction.free_space + self._release.total) // 2)
        compaction.used_length = counts.end() * self._cluster
        if self._device.is_block:
            compaction.bytes_freed += max(0, self._length_before - compaction.used_length)
        else:
            compaction.used_length = min(compaction.used_length, self._refcounts.length)
            compaction.bytes_freed += max(0, self._release.total + (used - counts.in_use()) * self._cluster)

    def _give_back_unused(self) -> Iterator[Patch]:
        """Those free clusters that take space. Moving the tail lives on it."""
        yield from self._refcounts.drop_unused_blocks()
        yield from self._refcounts.finish()
        if self._device.is_block:
            return
        end = self._refcounts.counts.end()
        for free in self._free_ranges(range(end)):
            self._release.add(*free)
            low, high = self._compaction.whole_blocks(*free)
            if low < high and (any(self._device.stored(low, high)) or self._compaction.has_reserved_space):
                yield Discard(self._device.number, low, high - low)
        self._release.add(end * self._cluster, max(end * self._cluster, self._device.length))
        yield from self._cut()

    def _move(self, room: int) -> Iterator[Patch]:
        counts = self._refcounts.counts
        tail = counts.in_use(counts.in_use()) * self._cluster
        if room < max(tail // _MOST_ROUNDS, self._cluster):
            self._compaction.lacks_room = tail > 0
            return
        repacker = Repacker(self._image, self._refcounts, self._pointers, self._streams, room)
        relocator = Relocator(self._image.header, self._refcounts, self._pointers, self._streams, room)
        has_moved, used = False, counts.in_use()
        while vacated := (yield from repacker.gather()):
            has_moved = True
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
            has_moved = True
            yield from self._give_back(vacated)
        if has_moved:
            yield from self._give_back(range(counts.end()))

    def _give_back(self, vacated: range) -> Iterator[Patch]:
        yield from self._refcounts.drop_unused_blocks()
        yield from self._refcounts.finish()
        if self._device.is_block:
            return
        for start, end in self._free_ranges(range(vacated.start, min(vacated.stop, self._refcounts.counts.end()))):
            yield Discard(self._device.number, start, end - start)
        yield from self._cut()

    def _cut(self) -> Iterator[Patch]:
        yield from self._refcounts.cut()
        yield Sync()  # Some filesystems hand out freed space only once that is durable.

    def _free_ranges(self, clusters: range) -> Iterator[tuple[int, int]]:
        for first, length, count in self._refcounts.counts.runs(clusters.start, len(clusters)):
            self._device.host.worked(1)
            if not count:
                yield first * self._cluster, (first + length) * self._cluster
