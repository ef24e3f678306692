"""Making libvirt forget merged layers: first in the snapshots, then in the domain. Each step can be repeated."""

from __future__ import annotations

import copy
from collections.abc import Collection, Mapping
from xml.etree.ElementTree import Element

from .._protocol.errors import Code, DiskError
from . import power
from .disks import Disk, disk_at, overlays, saved_disks
from .markup import attribute
from .steps import key_of
from .virsh import Domain


def lost_snapshots(domain: Domain, gone: Collection[object], base: str | None) -> dict[str, Element]:
    """Those whose state is in the layers with the keys `gone`, or was in `base` before it took them in."""

    def is_lost(snapshot: Element) -> bool:
        internal = {each.get("name") for each in snapshot.findall("disks/disk[@snapshot='internal']")}
        saved = [disk for disk in saved_disks(domain.libvirt, snapshot) if disk.path]
        return any(key_of(disk.path) in gone for disk in (*saved, *overlays(domain.libvirt, snapshot))) or any(
            base and key_of(disk.path) == key_of(base) and disk.target not in internal for disk in saved
        )

    return {name: snapshot for name, snapshot in domain.snapshots().items() if is_lost(snapshot)}


def memory_files(snapshots: Collection[Element]) -> list[str]:
    return list(filter(None, (attribute(snapshot, "memory", "file") for snapshot in snapshots)))


def update_snapshots(domain: Domain, gone: Collection[object], lost: Collection[str]) -> None:
    """Those that stay are first moved out from under those that are `lost`.

    When it drops a snapshot, even just the metadata, libvirt 9.0 rewrites the disks of its descendants as though it
    had merged the snapshot's overlay.
    """
    snapshots = domain.snapshots()
    for name, snapshot in snapshots.items():
        if name not in lost:
            forgotten = [disk.forget(gone) for disk in saved_disks(domain.libvirt, snapshot)]
            if _adopt(snapshot, snapshots, lost) or any(forgotten):
                domain.redefine_snapshot(name, snapshot)
    for name in lost:
        domain.forget_snapshot(name)


def _adopt(snapshot: Element, snapshots: Mapping[str, Element], lost: Collection[str]) -> bool:
    """Make the nearest ancestor that stays its parent. Returns whether that is a change."""
    has_changed = False
    while (parent := snapshot.find("parent")) is not None and (name := parent.findtext("name", "")) in lost:
        snapshot.remove(parent)
        snapshot.extend(snapshots[name].findall("parent"))
        has_changed = True
    return has_changed


def follow_images(domain: Domain, old: Disk) -> None:
    """Take the whole chain out of the XML, so that libvirt asks each image for its parent."""
    definition = domain.definition()
    element = disk_at(domain.libvirt, definition, old.target).element
    element[:] = [child for child in element if child.tag != "backingStore"]
    domain.define(definition)


def update_domain(domain: Domain, old: Disk, gone: Collection[object], active: str, format: str) -> None:
    """Call it with the chain locked. The XML is read afresh, since a merge may take hours."""
    definition = domain.definition()
    original, disk = copy.deepcopy(definition), disk_at(domain.libvirt, definition, old.target)
    if disk.path != old.path:
        raise DiskError(Code.IN_USE, f"{old.target} of {domain.name} was changed meanwhile. Run the task again.")
    moves = key_of(active) != key_of(disk.path)
    if not disk.forget({*gone, key_of(active)}) and not moves:
        return
    if moves:
        disk.point_at(old.name_for(active), format)
    domain.define(definition)
    try:
        power.require_off(domain)
    except DiskError:
        domain.define(original)  # A start that is under way has read the old XML, and may write to the old top.
        raise
