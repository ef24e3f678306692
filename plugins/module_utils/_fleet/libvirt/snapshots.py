"""A domain's snapshots, and what a change to one of its chains does to them.

A snapshot's state is the layer below the overlay that it made. So merging that overlay down voids the snapshot, and
moves the state of the next one into the base.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping
from typing import NamedTuple
from xml.etree.ElementTree import Element

from ..._protocol.errors import Code, DiskError
from ..keys import key_of
from ..programs import NoAnswerError
from . import set_aside
from .disks import XmlDisk, overlays, saved_disks
from .markup import attribute
from .power import OFF
from .virsh import Domain, Libvirt


class SnapshotDisk(NamedTuple):
    """What one snapshot says about one disk."""

    snapshot: str
    parent: str | None
    state: XmlDisk
    """The disk that the domain gets if it is reverted."""
    overlays: list[str]
    """Those that taking the snapshot, or reverting to it, has made. None if it is internal or leaves the disk out."""
    is_internal: bool

    @property
    def is_left_out(self) -> bool:
        """Then `state` is only the layer that the domain was writing to, and nothing has frozen it."""
        return not self.overlays and not self.is_internal

    @property
    def state_key(self) -> object:
        return key_of(self.state.path)

    @property
    def overlay_keys(self) -> set[object]:
        return {key_of(path) for path in self.overlays}


class Move(NamedTuple):
    """The base comes to read exactly as the layer with the key `source` did, and `child` comes to rest on it."""

    source: object
    child: object
    base: str
    base_format: str


class ChainChange(NamedTuple):
    gone: Collection[object]
    """The keys of the layers that leave the chain."""
    overwritten: object | None = None
    """The key of the base, if anything is still to be merged into it."""
    move: Move | None = None
    heir: Move | None = None
    """The base, for the snapshots that leave this disk out. They promise nothing of it, and so they stay."""
    may_void: Collection[str] | None = None
    """The only snapshots that the task may drop, if it may not drop just any."""
    spared: Collection[str] = ()
    """Those that are stale already, and are not the task's to drop."""

    def move_for(self, disk: SnapshotDisk) -> Move | None:
        if disk.is_left_out and self.heir and disk.state_key in self.gone:
            return self.heir
        if not self.move or disk.is_internal or disk.state_key != self.move.source:
            return None
        if disk.overlays and self.move.child not in disk.overlay_keys:
            return None  # Its own overlay has left the chain, so its state may have been written since.
        return self.move

    def voids(self, disk: SnapshotDisk) -> bool:
        if self.move_for(disk) or (disk.is_left_out and self.heir) or disk.snapshot in self.spared:
            return False
        if any(key in self.gone for key in (disk.state_key, *disk.overlay_keys)):
            return True
        return disk.state_key == self.overwritten and not disk.is_internal


def disks_in(libvirt: Libvirt, name: str, snapshot: Element) -> Iterator[SnapshotDisk]:
    """A snapshot of a running domain has each disk twice: as it ran, and then as it was defined."""
    internal = {each.get("name") for each in snapshot.findall("disks/disk[@snapshot='internal']")}
    made = overlays(libvirt, snapshot)
    for state in saved_disks(libvirt, snapshot):
        if state.path:
            paths = [overlay.path for overlay in made if overlay.target == state.target and overlay.path]
            yield SnapshotDisk(name, snapshot.findtext("parent/name"), state, paths, state.target in internal)


def voided(domain: Domain, change: ChainChange) -> dict[str, Element]:
    found = {
        name: snapshot
        for name, snapshot in domain.snapshots().items()
        if any(change.voids(disk) for disk in disks_in(domain.libvirt, name, snapshot))
    }
    if change.may_void is not None and (others := [name for name in found if name not in change.may_void]):
        raise DiskError(
            Code.WOULD_LOSE_DATA,
            f"The merge would also cost {domain.name} its snapshot {others[0]!r}. If that was taken just now, run the "
            "task again. Otherwise delete it first.",
        )
    return found


def memory_files(snapshots: Collection[Element]) -> list[str]:
    return list(filter(None, (attribute(snapshot, "memory", "file") for snapshot in snapshots)))


def drop(domain: Domain, names: Collection[str]) -> None:
    """Only their metadata. An interruption leaves each of the others as it was, but for its parent.

    When libvirt drops a snapshot, it rewrites the disks of its descendants as though it had merged the snapshot's
    overlay. So none may have a descendant by then: those that stay are moved out first, and children go before parents.
    """
    if not names:
        return
    snapshots = domain.snapshots()
    staying = {name: snapshot for name, snapshot in snapshots.items() if name not in names}
    redefine(domain, {name: snapshot for name, snapshot in staying.items() if _adopt(snapshot, snapshots, names)})
    for name in sorted(snapshots.keys() & names, key=lambda name: (-_depth(name, snapshots), name)):
        domain.forget_snapshot(name)


def repoint(domain: Domain, change: ChainChange) -> None:
    """Take the layers that have gone out of each snapshot. Call it only once the base durably holds their data."""
    changed = {}
    for name, snapshot in domain.snapshots().items():
        for disk in list(disks_in(domain.libvirt, name, snapshot)):
            move = change.move_for(disk)
            if move:
                disk.state.forget({*change.gone, key_of(move.base)})
                disk.state.point_at(move.base, move.base_format)
                changed[name] = snapshot
            elif disk.state.forget(change.gone):
                changed[name] = snapshot
    redefine(domain, changed)


def redefine(domain: Domain, snapshots: Mapping[str, Element]) -> None:
    def redefine_all() -> None:
        for name, snapshot in snapshots.items():
            domain.redefine_snapshot(name, snapshot)

    _despite_checkpoints(domain, redefine_all)


def make_current(domain: Domain, snapshot: Element) -> None:
    """It may be a new one."""
    _despite_checkpoints(domain, lambda: domain.put_snapshot(snapshot, is_current=True))


def _despite_checkpoints(domain: Domain, define: Callable[[], None]) -> None:
    try:
        define()
    except DiskError as error:  # Its text is in the daemon's language, so that cannot tell the cause.
        if isinstance(error, NoAnswerError) or domain.state() != OFF or not domain.checkpoints():
            raise
        with set_aside.checkpoints(domain):
            define()


def _adopt(snapshot: Element, snapshots: Mapping[str, Element], lost: Collection[str]) -> bool:
    """Make the nearest ancestor that stays its parent. Returns whether that is a change."""
    has_changed = False
    while (parent := snapshot.find("parent")) is not None and (name := parent.findtext("name", "")) in lost:
        snapshot.remove(parent)
        snapshot.extend(snapshots[name].findall("parent"))
        has_changed = True
    return has_changed


def _depth(name: str, snapshots: Mapping[str, Element]) -> int:
    depth = 0
    while name in snapshots and depth <= len(snapshots):
        name = snapshots[name].findtext("parent/name", "")
        depth += 1
    return depth
