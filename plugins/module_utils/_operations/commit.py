"""Moving the layers from `top` down to just above `base` into `base`. Both image_commit and image_merge do this."""

from __future__ import annotations

from collections import deque
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cached_property

from .._formats.chain import chain_of, tables_of
from .._formats.device import Host
from .._formats.dirty import Handover, hand_over, losing_a_part, warning_of_loss
from .._formats.extents import DATA, UNALLOCATED, ZERO, Extent, Layer
from .._formats.image import Changes
from .._formats.preview import Preview
from .._formats.registry import apparent_format
from .._formats.signatures import content_in
from .._formats.stack import Stack, differences, first_difference
from .._formats.under_qcow2 import Misreading, find_misreading
from .._protocol.changes import BitmapRules, CommitOutcome, CommitRequest
from .._protocol.errors import Code
from .._protocol.patches import Patch
from .._protocol.requests import ImageFile
from .change import Change
from .room import room_for


class Commit(Change):
    """Nothing that the top shows is touched until the base holds it durably, so the view never changes."""

    def __init__(self, host: Host, image: ImageFile, request: CommitRequest) -> None:
        self.images = images = tables_of(host, image) if request.without_key else chain_of(host, image)
        self._request = request
        self._top = request.top
        self._base = request.base
        self._overlay_action = request.overlay_action
        self._upper = Stack(images[self._top : self._base], see_through=True)
        self._lower = Stack(images[self._base :])
        self._size = max(self._upper.size, self._lower.size)
        # A longer child reads zeros past the end of the top. It must still do so when it rests on a longer base.
        reach = self._upper.size
        if self._top:
            child = images[self._top - 1]
            reach = max(reach, child.size, *(snapshot.layer.size for snapshot in child.snapshots()))
        self._zeros_end = min(reach, self._size)
        self._tally = {DATA: 0, ZERO: 0}
        self._tallied_to = 0
        self._is_validated = False
        self._misreading: Misreading | None = None
        self._handover = self._hand_over_bitmaps(request.bitmaps) if request.bitmaps else Handover()
        self._base_bitmaps = images[self._base].bitmaps()
        self._names_above_base = {bitmap.name for image in images[: self._base] for bitmap in image.bitmaps()}
        # An emptied top keeps its own parts of the bitmaps, and a top that is kept keeps its whole chain.
        self._first_to_leave = {"drop": self._top, "empty": self._top + 1, "keep": self._base}[self._overlay_action]
        self._incomplete_bitmaps = self._losing_a_part(range(self._first_to_leave, self._base))
        self._dropped_bitmaps = self._incomplete_bitmaps | self._losing_a_part(request.lost)
        if request.lost_bitmaps is not None:
            self._incomplete_bitmaps = self._dropped_bitmaps = set(request.lost_bitmaps)

    def validate(self) -> None:
        for image in self.images[self._top : self._base + 1]:
            image.refuse_if_read_only()
        for image in self.images[self._top : self._base]:
            image.verify()
        self._misreading = find_misreading(self.images)
        if self._misreading and self._top <= self._misreading.depth < self._base:  # qemu's view would become ours.
            raise self._misreading.error
        self._keep_base_recognisable()
        if not self._request.ignore_snapshots:
            self._protect_snapshots()
        # A kept top's changes depend on the base, which cannot be read once it has absorbed them.
        if self._overlay_action == "keep":
            self._finish_tally()
        self._is_validated = True

    def patches(self) -> Iterator[Patch]:
        if "absorb" in self._request.steps:
            yield from self._absorb()
        if self._is_validated:
            self._finish_tally()
        if "link" in self._request.steps and self._request.link is not None:
            if self._overlay_action == "empty":
                yield from self.images[self._top].empty(self._request.link, self.images[self._base])
            else:
                yield from self.images[self._top - 1].relink(self._request.link, self.images[self._base])

    def outcome(self) -> CommitOutcome:
        return CommitOutcome(
            bytes_committed=self._tally[DATA],
            bytes_zeroed=self._tally[ZERO],
            new_bitmaps=list(self._handover.new),
            bitmaps_dropped=sorted(self._dropped_bitmaps),
        )

    def layers_after(self, index: int) -> Sequence[Layer]:
        if not self._top < index <= self._base:
            return self.images[index:]
        return [*self.images[index : self._base], _Merged(self._size, self._all_changes, self._lower)]

    def breaks_link(self, index: int, child_format: str) -> bool:
        was_handed_over = self._request.resumes and not self._changes_base  # Then an overlay may be the VM's own.
        if index == self._base and self._request.takes_over and not was_handed_over:
            return True  # The VM is about to write to it.
        return index == self._base and self.images[index].breaks_link(child_format, self._size) and self._changes_base

    def bitmaps_lost_through(self, index: int) -> Collection[str]:
        return self._incomplete_bitmaps if index < self._base else self._handover.dropped

    def _absorb(self) -> Iterator[Patch]:
        base, child = self.images[self._base], self.images[self._base - 1]
        if self._request.without_key and any(image.describe()["encrypted"] for image in self.images):
            self._finish_tally()
            if self._changes_base:
                yield from room_for(base, self._changes, self._size)
            return
        # First, while a second run can still see which they are.
        if self._incomplete_bitmaps and self._request.lost_bitmaps is None:
            for image in self.images[: self._first_to_leave]:
                yield from image.drop_bitmaps(self._incomplete_bitmaps)
        if self._changes_base or self._handover.carried or self._handover.dropped:
            yield from child.before_parent_changes(base)
            yield from base.absorb(self._tallied, self._size, Stack(self.images[self._base + 1 :]))
            yield from child.after_parent_changed(base)
        else:
            yield from base.finish()
            if self._base - 1 not in self._request.lost:
                yield from child.finish()

    def _hand_over_bitmaps(self, rules: BitmapRules) -> Handover:
        bitmaps = [image.bitmaps() for image in self.images[self._top :]]
        merged = self._base - self._top
        if rules.merged_before and merged == 1 and not self._changes_base:
            return Handover()  # The VM may have moved to the base since, whose bitmaps are then the newer ones.
        handover = hand_over(bitmaps[:merged], bitmaps[merged:], prune=rules.prune, made_earlier=rules.new)
        return handover if self.images[self._base].accept_bitmaps(handover) else Handover()

    def _losing_a_part(self, leaving: Iterable[int]) -> set[str]:
        bitmaps = [bitmap for index in leaving for bitmap in self.images[index].bitmaps()]
        return losing_a_part(bitmaps, self._base_bitmaps, self._handover)

    def warnings(self) -> Iterator[str]:
        top, base = self.images[self._top].device.name, self.images[self._base].device.name
        if self._request.lost and not self._top and self._size > self._upper.size:
            yield f"{base} is larger than {top} was, and keeps its old content past that size."
        if self._misreading:
            yield self._misreading.error.msg
        if lost := self._dropped_bitmaps & self._names_above_base:  # The others were pruned on request.
            yield warning_of_loss(lost, base)

    @cached_property
    def _changes_base(self) -> bool:
        """First asked before the base is written, and kept: a spent image cannot be read."""
        return self._size > self._lower.size or next(self._changes(0, self._size), None) is not None

    def _all_changes(self, start: int, end: int) -> Iterator[Extent]:
        """With unallocated extents where the base stays as it is."""
        yield from self._upper.extents(start, min(end, self._zeros_end))
        if end > self._zeros_end:
            yield Extent(max(start, self._zeros_end), end, UNALLOCATED)

    def _changes(self, start: int, end: int) -> Iterator[Extent]:
        changes = (extent for extent in self._all_changes(start, end) if extent.kind is not UNALLOCATED)
        return differences(changes, self._lower) if self._overlay_action == "keep" else changes

    def _tallied(self, start: int, end: int) -> Iterator[Extent]:
        """The changes, counted in passing, so that they need no walk of their own. Each byte counts once."""
        if start > self._tallied_to:
            yield from self._changes(start, end)
            return
        for extent in self._changes(start, end):
            if extent.end > self._tallied_to:
                self._tally[extent.kind] += extent.end - max(extent.start, self._tallied_to)
                self._tallied_to = extent.end
            yield extent
        self._tallied_to = max(self._tallied_to, end)

    def _finish_tally(self) -> None:
        if self._tallied_to < self._size:
            deque(self._tallied(self._tallied_to, self._size), maxlen=0)

    def _protect_snapshots(self) -> None:
        for index in range(self._top, self._base):
            image = self.images[index]
            below = self.layers_after(
                self._base if index == self._top and self._overlay_action == "empty" else index + 1
            )
            for snapshot in image.snapshots():
                before = Stack([snapshot.layer, *self.images[index + 1 :]])
                if index in self._request.lost:
                    harm = "be deleted with it"
                elif first_difference(before, Stack([snapshot.layer, *below]), 0, before.size) is not None:
                    harm = f"read differently once {self.images[self._base].device.name} has changed"
                else:
                    continue
                raise image.device.error(
                    Code.WOULD_LOSE_DATA,
                    f"has an internal snapshot {snapshot.name!r} that would {harm}. "
                    "Delete it with image_snapshot first, or set ignore_snapshots: true.",
                )

    def _keep_base_recognisable(self) -> None:
        """A guest can write anything to its disk, including the header of an image."""
        base, child = self.images[self._base], self.images[self._base - 1]
        if base.starts_with_data and child.backing and not child.backing.format:
            after = Preview(base.device, Stack(self.layers_after(self._base)))
            looks_like = apparent_format(after)
            if looks_like == base.format == "raw" and (content := content_in(after)):
                looks_like = content.name
            if looks_like not in ("raw", base.format):
                raise base.device.error(
                    Code.NOT_ALLOWED,
                    f"would look like a {looks_like} image afterwards, and {child.device.name} does not record that it "
                    f"is {base.format}. Record the backing format there first.",
                )


class _Merged:
    """The base as it will be."""

    def __init__(self, size: int, changes: Changes, lower: Stack) -> None:
        self.size = size
        self._changes = changes
        self._lower = lower

    def extents(self, start: int, end: int) -> Iterator[Extent]:
        for extent in self._changes(start, end):
            yield from self._lower.extents(extent.start, extent.end) if extent.kind is UNALLOCATED else [extent]
