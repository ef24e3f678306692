"""The internal snapshots of a chain's newest layer."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from .._formats.device import Host
from .._formats.extents import Layer
from .._formats.qcow2 import snapshot_edits
from .._formats.qcow2.snapshots import SnapshotEntry
from .._protocol.changes import InternalSnapshot, SnapshotOutcome, SnapshotRequest
from .._protocol.errors import Code
from .._protocol.patches import Patch
from .._protocol.requests import ImageFile
from .bitmaps import uneven_bitmaps
from .edit import Edit

_LISTED = 10


class _SnapshotEdit(Edit):
    """A name is never taken for an id."""

    def __init__(self, host: Host, file: ImageFile, request: SnapshotRequest) -> None:
        super().__init__(host, file, "internal snapshots")
        self._request = request
        self._entries = self._metadata.snapshots
        self._matches = [each for each in self._entries if each.name == request.name and request.id in (None, each.id)]
        self._with_that_id = [each for each in self._entries if each.id == request.name != each.name]

    def _the_match(self) -> SnapshotEntry | None:
        if len(self._matches) > 1:
            ids = ", ".join(repr(each.id) for each in self._matches[:_LISTED])
            raise self._image.device.error(
                Code.INVALID_ARGUMENT,
                f"has {len(self._matches)} internal snapshots named {self._request.name!r}. Set id to one of {ids}.",
            )
        return self._matches[0] if self._matches else None

    def _no_match(self) -> str:
        """As the end of a sentence that starts with the image's name."""
        name, id = self._request.name, self._request.id
        text = f"has no internal snapshot named {name!r}" + ("." if id is None else f" with the id {id!r}.")
        if self._with_that_id:
            text += f" {name!r} is the id of the one named {self._with_that_id[0].name!r}."
        return text

    def _described(self, entry: SnapshotEntry) -> InternalSnapshot:
        size = self._old_size if entry.disk_size is None else entry.disk_size
        return InternalSnapshot(entry.id, entry.name, size, entry.vm_state_size)

    def _leaving(self, snapshots: list[InternalSnapshot]) -> SnapshotOutcome:
        names = [entry.name for entry in self._entries]
        return SnapshotOutcome(names, snapshots, False, self._old_size, self._old_size, uneven_bitmaps=[])

    @property
    def _old_size(self) -> int:
        return self._image.size


class _Take(_SnapshotEdit):
    def patches(self) -> Iterator[Patch]:
        if not self._matches:
            yield from snapshot_edits.take(self._metadata, self._request.name, self._request.time_ns)

    def outcome(self) -> SnapshotOutcome:
        snapshots = [self._described(entry) for entry in self._entries]
        if not self._matches:
            id = snapshot_edits.next_id(self._metadata)
            snapshots.append(InternalSnapshot(id, self._request.name, self._old_size, vm_state_size=0))
        return self._leaving(snapshots)

    def warnings(self) -> Iterator[str]:
        if self._with_that_id and not self._matches:
            yield (
                f"In {self._image.device.name}, {self._request.name!r} is also the id of the internal snapshot "
                f"{self._with_that_id[0].name!r}. `qemu-img snapshot -a` would revert to that one."
            )


class _Delete(_SnapshotEdit):
    def patches(self) -> Iterator[Patch]:
        if entry := self._the_match():
            yield from snapshot_edits.delete(self._metadata, entry)

    def outcome(self) -> SnapshotOutcome:
        deleted = self._the_match()
        return self._leaving([self._described(entry) for entry in self._entries if entry is not deleted])

    def warnings(self) -> Iterator[str]:
        if self._with_that_id and not self._matches:
            yield f"{self._image.device.name} {self._no_match()} Nothing was deleted."


class _Revert(_SnapshotEdit):
    def __init__(self, host: Host, file: ImageFile, request: SnapshotRequest) -> None:
        super().__init__(host, file, request)
        entry = self._the_match()
        if not entry:
            raise self._image.device.error(Code.NOT_FOUND, self._no_match())
        self._entry = entry
        self._layer = self._metadata.snapshot_map(entry)
        self._resizes = self._layer.size != self._old_size
        self._reverts = self._resizes or any(snapshot_edits.changed_by_revert(self._metadata, entry))

    def validate(self) -> None:
        if self._reverts and not self._request.discard_data:
            raise self._image.device.error(
                Code.WOULD_LOSE_DATA,
                f"has changed since its internal snapshot {self._entry.name!r}, and a revert throws those changes "
                "away. Set discard_data: true. To keep them, take another internal snapshot first.",
            )

    def patches(self) -> Iterator[Patch]:
        if self._reverts:
            yield from snapshot_edits.revert(self._metadata, self._entry)

    def outcome(self) -> SnapshotOutcome:
        outcome = self._leaving([self._described(entry) for entry in self._entries])
        return outcome._replace(
            reverts=self._reverts,
            new_size=self._layer.size,
            uneven_bitmaps=uneven_bitmaps(self.images, self._layer.size) if self._resizes else [],
        )

    def warnings(self) -> Iterator[str]:
        if self._reverts and self._entry.vm_state_size:
            yield (
                f"The internal snapshot {self._entry.name!r} of {self._image.device.name} also holds the memory of a "
                "running VM. Only the disk is reverted, so the guest will boot as after a power failure."
            )

    def layers_after(self, index: int) -> Sequence[Layer]:
        return self.images[index:] if index else [self._layer, *self.images[1:]]


def edit_snapshot(host: Host, file: ImageFile, request: SnapshotRequest) -> Edit:
    if request.state == "present":
        return _Take(host, file, request)
    if request.state == "absent":
        return _Delete(host, file, request)
    return _Revert(host, file, request)
