"""Giving an image another parent, or none."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Iterator

from .._formats.chain import chain_of, open_chain, walk
from .._formats.device import Device, Host
from .._formats.dirty import Handover, pull_up, warning_of_loss
from .._formats.extents import DATA, UNALLOCATED, Extent
from .._formats.guesses import require_plausible
from .._formats.image import Backing, Image, no_changes
from .._formats.registry import open_image
from .._formats.stack import Stack, differences, first_difference
from .._formats.under_qcow2 import require_legible_to_qemu, require_no_misreading
from .._protocol.calls import FileFacts
from .._protocol.changes import RebaseOutcome, RebaseRequest
from .._protocol.errors import Code, DiskError
from .._protocol.patches import Patch
from .._protocol.requests import ImageFile
from .change import Change


class Rebase(Change):
    """First the image takes in whatever it shows of the old parent that the new one does not hold, then the link moves.

    Neither step changes what a guest sees. An `unsafe` rebase only moves the link, and never opens the old parent.
    """

    def __init__(self, host: Host, file: ImageFile, parent: FileFacts | None, request: RebaseRequest) -> None:
        self._request = request
        self.images = [open_image(host.device(file.file), file.format)] if request.unsafe else chain_of(host, file)
        self._parent = host.device(parent) if parent else None
        self._image = image = self.images[0]
        image.require_readable()
        name = request.backing_file
        declared: str | None = request.backing_format
        if not declared and image.backing and image.backing.name == name:
            declared = image.backing.format
        self._parents = parents = self._open_parents(self._parent, declared) if self._parent else []
        self._backing = Backing(name, parents[0].format if parents else declared) if name else None
        self._old_below, self._new_below = Stack(self.images[1:]), Stack(parents)
        self._copied = 0
        self._handover = Handover()
        if not request.unsafe and image.bitmaps():
            leaving = [old for old in self.images[1:] if old not in parents]
            self._handover = pull_up(image.bitmaps(), [old.bitmaps() for old in leaving])
            image.accept_bitmaps(self._handover)

    def validate(self) -> None:
        if self._backing != self._recorded_backing and self._image.format == "qcow2":
            require_legible_to_qemu(self._image.device, self._new_chain())
            require_no_misreading(self.images)
        if self._request.unsafe:
            return
        self._copied = sum(extent.length for extent in self._changes(0, self._image.size) if extent.kind is DATA)
        for snapshot in [] if self._request.ignore_snapshots else self._image.snapshots():
            before, after = (Stack([snapshot.layer, *below.layers]) for below in (self._old_below, self._new_below))
            if first_difference(before, after, 0, before.size) is not None:
                raise self._image.device.error(
                    Code.WOULD_LOSE_DATA,
                    f"has an internal snapshot {snapshot.name!r} that would read differently on the new parent. "
                    "Delete it with image_snapshot first, or set ignore_snapshots: true.",
                )

    def patches(self) -> Iterator[Patch]:
        changes = no_changes if self._request.unsafe else self._changes
        return self._image.rebase(self._backing, changes, self._new_below)

    def outcome(self) -> RebaseOutcome:
        old = self._image.backing
        return RebaseOutcome(
            old_backing_file=old.name if old else "",
            old_backing_format=old.format if old else None,
            backing_format=self._backing.format if self._backing else None,
            bytes_copied=self._copied,
            bitmaps_dropped=list(self._handover.dropped),
        )

    def warnings(self) -> Iterator[str]:
        if self._handover.dropped:
            yield warning_of_loss(self._handover.dropped, self._image.device.name)

    def bitmaps_lost_through(self, index: int) -> Collection[str]:
        return self._handover.dropped

    @property
    def _recorded_backing(self) -> Backing | None:
        old = self._image.backing
        return old._replace(format="vhd") if old and old.format == "vpc" else old

    def _new_chain(self) -> Iterator[Image]:
        """For an unsafe rebase, as much of it as can be opened."""
        if not self._request.unsafe:
            yield from self._parents
        elif self._backing and self._parent:
            with contextlib.suppress(DiskError):
                yield from walk(self._parent, self._backing.format)

    def _open_parents(self, device: Device, declared: str | None) -> list[Image]:
        """Where the new chain joins the old one it gets the same objects, so that shared data need not be compared."""
        if self._request.unsafe:
            parents = [] if declared else [open_image(device, None)]
            require_plausible(parents)  # Its format is about to be recorded.
            return parents
        parents = open_chain(device, declared)
        junction = self._request.junction
        if junction and parents[junction.in_new].format == self.images[junction.in_old].format:
            parents[junction.in_new :] = self.images[junction.in_old :]
        return parents

    def _changes(self, start: int, end: int) -> Iterator[Extent]:
        gaps = (extent for extent in self._image.extents(start, end) if extent.kind is UNALLOCATED)
        shown = (extent for gap in gaps for extent in self._old_below.extents(gap.start, gap.end))
        bottom = self._parents[-1] if self._parents else None
        if not bottom or bottom in self.images or bottom.narrowest == bottom.size:
            return differences(shown, self._new_below)
        return self._without_relying_on_tail(shown, bottom)

    def _without_relying_on_tail(self, shown: Iterator[Extent], bottom: Image) -> Iterator[Extent]:
        """Some readers see zeros at the end of the new `bottom` layer, so data there is taken in even if it has it."""
        for extent in shown:
            inner = (edge for edge in (bottom.narrowest, bottom.size) if extent.start < edge < extent.end)
            edges = [extent.start, *inner, extent.end]
            for piece in map(extent.clip, edges, edges[1:]):
                if piece.kind is DATA and bottom.narrowest <= piece.start < bottom.size:
                    yield piece
                else:
                    yield from differences([piece], self._new_below)
