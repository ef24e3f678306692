"""Snapshots that no longer describe a disk's chain, because it was merged without libvirt's snapshots being told.

`virsh blockcommit` leaves such snapshots, and so does a merge by path. libvirt 11 reverts to one without complaint, and
gives the domain other data than the snapshot had. A side branch, which a revert leaves, is not stale.
"""

from __future__ import annotations

import os
import shlex
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from ..keys import has_vanished, key_of
from .snapshots import SnapshotDisk, disks_in
from .virsh import Domain


class StaleSnapshot(NamedTuple):
    """`vanished` and `dead` are the files that it names outside the chain: those that are gone, and its overlays."""

    domain: str
    name: str
    vanished: list[str]
    dead: list[str]

    @property
    def advice(self) -> str:
        command = shlex.join(["virsh", "snapshot-delete", self.domain, self.name, "--metadata"])
        text = (
            f"The snapshot {self.name} of {self.domain} is stale: the chain was changed under it, as by virsh "
            f"blockcommit, so a revert may give other data than it had. Remove it with: {command}"
        )
        if not self.dead:
            return text
        return (
            f"{text} ; then delete {', '.join(self.dead)} if that was committed. "
            "If it was not, it holds writes that the domain no longer sees."
        )


def find(domain: Domain, chain: Sequence[object], merging: Collection[object]) -> list[StaleSnapshot]:
    """`chain` has the keys of a disk's layers, newest first. An unfinished merge sees to the layers `merging`."""
    snapshots = domain.snapshots().items()
    disks = (disk for name, snapshot in snapshots for disk in disks_in(domain.libvirt, name, snapshot))
    return among(disks, domain, chain, merging)


def among(
    in_snapshots: Iterable[SnapshotDisk], domain: Domain, chain: Sequence[object], merging: Collection[object]
) -> list[StaleSnapshot]:
    """As `find`, for snapshots that have been read already."""
    external: dict[tuple[str, str], SnapshotDisk] = {}
    for disk in in_snapshots:
        if disk.overlays and not (merging and any(key in merging for key in (disk.state_key, *disk.overlay_keys))):
            external.setdefault((disk.snapshot, disk.state.target), disk)
    disks = list(external.values())
    stale = [disk for disk in disks if _contradicts(disk, chain, disks)]
    for known in stale:  # It grows: those that share a layer outside the chain were merged together.
        outside = {known.state_key, *known.overlay_keys}.difference(chain)
        stale += [disk for disk in disks if disk not in stale and outside & {disk.state_key, *disk.overlay_keys}]
    return [_described(domain, disk, chain) for disk in stale]


def _contradicts(disk: SnapshotDisk, chain: Sequence[object], others: Sequence[SnapshotDisk]) -> bool:
    has_overlay_in_chain = not disk.overlay_keys.isdisjoint(chain)
    if disk.state_key not in chain:
        return has_overlay_in_chain
    index = chain.index(disk.state_key)
    if index == 0:
        return True  # The domain writes to what was to be frozen.
    above = chain[index - 1]
    if above in disk.overlay_keys:
        return False
    if has_overlay_in_chain or any(above in other.overlay_keys for other in others):
        return True
    if any(other.parent == disk.snapshot and other.state_key == above for other in others):
        return False  # A revert to it made that layer, and libvirt forgot so when it took the next snapshot.
    return all(has_vanished(path) for path in disk.overlays)


def _described(domain: Domain, disk: SnapshotDisk, chain: Sequence[object]) -> StaleSnapshot:
    outside = [path for path in (disk.state.path, *disk.overlays) if key_of(path) not in chain]
    vanished = [path for path in outside if has_vanished(path)]
    dead = [path for path in outside if path in disk.overlays and os.path.exists(path)]
    return StaleSnapshot(domain.name, disk.snapshot, vanished, dead)
