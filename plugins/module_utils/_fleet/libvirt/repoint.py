"""Making a domain's XML forget merged layers. Each step can be repeated."""

from __future__ import annotations

import copy
import os
from collections.abc import Collection

from ..._host.storage import atomic
from ..._protocol.errors import Code, DiskError
from ..keys import key_of
from . import power
from .disks import XmlDisk, disk_at
from .virsh import Domain


def follow_images(domain: Domain, old: XmlDisk) -> None:
    """Take the whole chain out of the XML, so that libvirt asks each image for its parent."""
    definition = domain.definition()
    element = disk_at(domain.libvirt, definition, old.target).element
    element[:] = [child for child in element if child.tag != "backingStore"]
    domain.define(definition)


def update_domain(domain: Domain, old: XmlDisk, gone: Collection[object], active: str, format: str) -> None:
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


def catch_up_with_qemu(domain: Domain, target: str, gone: Collection[object], active: str, format: str) -> None:
    """After a live merge. libvirt has updated the definition too, unless it was killed or the domain was redefined."""
    definition = domain.definition()
    disk = disk_at(domain.libvirt, definition, target)
    has_stale_top = key_of(disk.path) in gone
    if has_stale_top:
        name = disk.name_for(active)
        disk.forget({*gone, key_of(active)})
        disk.point_at(name, format)
    if has_stale_top or disk.forget(gone):
        domain.define(definition)
    keep_secrets(domain, target)


def keep_secrets(domain: Domain, target: str) -> None:
    """Before and after a live merge: the definition must name every secret that the running disk has."""
    running, definition = disk_at(domain.libvirt, domain.running_xml(), target), domain.definition()
    if disk_at(domain.libvirt, definition, target).take_secrets_from(running):
        domain.define(definition)


def sync_definitions(domain: Domain) -> None:
    """libvirt syncs the file of a definition or a snapshot, but not its renaming or its removal."""
    home = os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config")
    session = os.path.join(home, "libvirt/qemu")
    snapshots = (os.path.join(state, "snapshot", domain.name) for state in ("/var/lib/libvirt/qemu", session))
    for folder in ("/etc/libvirt/qemu", session, *snapshots):
        atomic.sync_if_writable(folder)
