"""Why domain_snapshot would refuse to delete a snapshot now. Its own planner is asked, with what the audit has read."""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Collection, Sequence

from ..._host.storage.files import File
from ..._protocol.errors import Code, DiskError
from ..libvirt.users import snapshot_as_user
from ..snapshots.forest import Forest, Layer
from ..snapshots.plan import Means, Planner
from ..snapshots.sharing import Sharing
from .disks import Disk, DiskReader, unless_unreadable
from .records import DomainRecord
from .usage import Usage


class Obstacles:
    """Those of one domain. Nothing is read until the first question."""

    def __init__(
        self, record: DomainRecord, disks: Sequence[Disk], stale: Collection[str], reader: DiskReader, usage: Usage
    ) -> None:
        self._record = record
        self._disks = disks
        self._stale = stale
        self._reader = reader
        self._usage = usage

    def to_deleting(self, name: str) -> str | None:
        record = self._record
        if record.definition is None:
            return f"{record.name} is transient. Make it persistent with virsh define."
        if broken := next((disk for disk in self._frozen_disks if disk.error), None):
            return f"The chain of {broken.label} cannot be read. Mend that first."
        if name in self._stale:
            return self._spoiled_branches(name)
        saved = DiskError(Code.IN_USE, f"{record.name} has a saved state. Start it first.")
        means = Means(
            record.is_on, saved if record.state == "saved" else None, may_hold_guest=True, ignore_snapshots=False
        )
        for forest, sharing in self._forests:
            for refusal in Planner(forest, sharing, means, [name], ()).plan().blocked.values():
                return refusal.msg
        return None

    def _spoiled_branches(self, stale: str) -> str | None:
        """Only the stale snapshot tells that the layer under them was written, so it stays as long as they do."""
        states = {each.state_key for each in self._record.snapshot_disks if each.snapshot == stale and each.overlays}
        branches: set[str] = set()
        for forest, _sharing in self._forests:
            overwritten = states.intersection(layer.key for layer in forest.main)
            for name, chain in forest.states.items():
                if forest.index_of(chain[0]) is None and any(layer.key in overwritten for layer in chain):
                    branches.add(name)
        if not branches:
            return None
        return f"Its side branch is stale too. Delete the snapshots of that first: {', '.join(sorted(branches))}."

    @functools.cached_property
    def _frozen_disks(self) -> list[Disk]:
        targets = {each.state.target for each in self._record.snapshot_disks if each.overlays}
        return [disk for disk in self._disks if disk.target in targets and not disk.xml.reason_for_no_snapshot()]

    @functools.cached_property
    def _forests(self) -> list[tuple[Forest, Sharing]]:
        return [(self._forest_of(disk), self._sharing_of(disk)) for disk in self._frozen_disks if disk.is_whole]

    def _forest_of(self, disk: Disk) -> Forest:
        """A state in the disk's own chain stands without the layers below it, which keeps a long chain quick."""
        main = [Layer.of(info) for info in disk.layers]
        by_key = {layer.key: layer for layer in main}
        states: dict[str, list[Layer]] = {}
        for each in self._record.snapshot_disks:
            is_sound = each.overlays and each.snapshot not in self._stale
            if each.state.target != disk.target or not is_sound or each.snapshot in states:
                continue
            if each.state_key in by_key:
                states[each.snapshot] = [by_key[each.state_key]]
            elif (branch := self._reader.read(self._record, each.state)).is_whole:
                states[each.snapshot] = [Layer.of(info) for info in branch.layers]
        return Forest(disk.target, main, states, {}, {}, {}, [], ())

    def _sharing_of(self, disk: Disk) -> Sharing:
        own = {disk.label, *(snapshot_as_user(self._record.domain, name) for name in self._record.snapshots)}
        shared: dict[object, str] = {}
        reason = None  # It holds for all layers below, too.
        for layer, key in zip(disk.layers, disk.keys):
            if user := next((each for each in self._usage.users_of(key) if each not in own), None):
                reason = f"{user} uses it"
            reason = reason or _protection_of(layer.path)
            if reason:
                shared[key] = reason
        return Sharing(shared, {})


def _protection_of(path: str) -> str | None:
    with unless_unreadable(), contextlib.closing(File.alone(path)) as file:
        if file.is_write_protected or file.is_immutable:
            return "it is protected from writing"
        if os.fstat(file.fd).st_nlink > 1:
            return "it has a hard link"
    return None
