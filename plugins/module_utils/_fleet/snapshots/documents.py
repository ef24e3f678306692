"""Writing the XML of snapshots, and the definition that a revert gives a domain."""

from __future__ import annotations

import copy
import time
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement

from ..keys import key_of
from ..libvirt.disks import XmlDisk, disks_of
from ..libvirt.virsh import Domain
from .record import NewOverlay

_OWN_NAMESPACES = "urn:hermetic.disk:"
_PLACE_ON_THE_BUS = ("address", "boot")


def request(domain: Domain, name: str, description: str | None, xml: Element, overlays: Mapping[str, str]) -> Element:
    """What libvirt needs to take a snapshot of a domain with this `xml`. `overlays` are by target."""
    snapshot = Element("domainsnapshot")
    SubElement(snapshot, "name").text = name
    if description:
        SubElement(snapshot, "description").text = description
    SubElement(snapshot, "memory", snapshot="no")
    entries = SubElement(snapshot, "disks")
    for disk in disks_of(domain.libvirt, xml):
        entry = SubElement(entries, "disk", name=disk.target, snapshot="no")
        if disk.target in overlays:
            name_overlay(entry, overlays[disk.target])
            entry[-1].extend(copy.deepcopy(disk.element.findall("source/seclabel")))
    return snapshot


def as_taken(snapshot: Element, definition: Element, parent: str | None, *, was_live: bool) -> Element:
    """A `request` with all that libvirt would have added. `definition` is the domain's from before."""
    SubElement(snapshot, "state").text = "disk-snapshot" if was_live else "shutoff"
    SubElement(snapshot, "creationTime").text = str(int(time.time()))
    if parent is not None:
        SubElement(SubElement(snapshot, "parent"), "name").text = parent
    snapshot.append(copy.deepcopy(definition))
    strip_own_metadata(snapshot)
    return snapshot


def name_overlay(entry: Element, path: str) -> None:
    """In a <disk> of a snapshot's <disks>."""
    is_device = Path(path).is_block_device()
    entry.attrib.update(snapshot="external", type="block" if is_device else "file")
    entry[:] = [Element("driver", type="qcow2"), Element("source", {"dev" if is_device else "file": path})]


def strip_own_metadata(xml: Element) -> bool:
    """From a domain or a snapshot, or a revert would bring back old marks and records. Returns whether it had any."""
    had_any = False
    for parent in (xml, *xml.findall("domain"), *xml.findall("inactiveDomain")):
        for metadata in parent.findall("metadata"):
            for own in _own(metadata):
                metadata.remove(own)
                had_any = True
            if not len(metadata):
                parent.remove(metadata)
    return had_any


def rests_on(domain: Domain, xml: Element, overlays: list[NewOverlay]) -> bool:
    """Whether each of them is the top of its disk."""
    tops = {disk.target: key_of(disk.path) for disk in disks_of(domain.libvirt, xml)}
    return all(tops.get(overlay.target) == key_of(overlay.path) for overlay in overlays)


def without_overlays(domain: Domain, definition: Element, overlays: list[NewOverlay]) -> Element:
    """The definition as it was before these were put on top."""
    earlier, by_target = copy.deepcopy(definition), {overlay.target: overlay for overlay in overlays}
    for disk in disks_of(domain.libvirt, earlier):
        if overlay := by_target.get(disk.target):
            disk.forget({key_of(overlay.parent)})
            disk.point_at(overlay.parent, overlay.parent_format)
    return earlier


class Reverted(NamedTuple):
    """`dropped` are the disks that the snapshot has left out, and that the domain no longer has."""

    xml: Element
    dropped: list[str]


def reverted(domain: Domain, saved: Element, present: Element, overlays: list[NewOverlay]) -> Reverted:
    """A domain that a snapshot has `saved`, on new overlays. The disks that the snapshot left out stay as they are."""
    xml, dropped = copy.deepcopy(saved), []
    xml.tag = "domain"
    xml.attrib.pop("id", None)
    for name in xml.findall("name"):
        name.text = domain.name
    by_target = {overlay.target: overlay for overlay in overlays}
    now = {disk.target: disk for disk in disks_of(domain.libvirt, present)}
    for disk in disks_of(domain.libvirt, xml):
        if disk.target in by_target:
            disk.put_on_top(by_target[disk.target].path)
        elif disk.target in now:
            follow(disk, now[disk.target])
        else:
            dropped.append(disk.target)
            for devices in xml.findall("devices"):
                devices.remove(disk.element)
    strip_own_metadata(xml)
    if own := [each for metadata in present.findall("metadata") for each in _own(metadata)]:
        metadata = xml.find("metadata")
        (SubElement(xml, "metadata") if metadata is None else metadata).extend(copy.deepcopy(own))
    return Reverted(xml, dropped)


def with_frozen_disks(domain: Domain, definition: Element, states: Mapping[str, XmlDisk]) -> Element:
    """A copy. A running domain may have had disks that its definition lacked, or had with other files."""
    xml = copy.deepcopy(definition)
    defined = {disk.target: disk for disk in disks_of(domain.libvirt, xml)}
    for target, state in states.items():
        if target not in defined:
            element = copy.deepcopy(state.element)
            element[:] = [child for child in element if child.tag not in _PLACE_ON_THE_BUS]
            xml.findall("devices")[0].append(element)
        elif key_of(defined[target].path) != key_of(state.path):
            follow(defined[target], state)
    return xml


def follow(disk: XmlDisk, present: XmlDisk) -> None:
    """Make a disk in a snapshot's XML what it is now. It keeps its place among the snapshot's other devices."""
    place = [child for child in disk.element if child.tag in _PLACE_ON_THE_BUS]
    settings = [copy.deepcopy(child) for child in present.element if child.tag not in _PLACE_ON_THE_BUS]
    disk.element.attrib = dict(present.element.attrib)
    disk.element[:] = [*settings, *place]


def _own(metadata: Element) -> list[Element]:
    return [each for each in metadata if any(value.startswith(_OWN_NAMESPACES) for value in each.attrib.values())]
