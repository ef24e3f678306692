"""Keeping true what snapshots say about their overlays, their lower layers and the disks that they leave out.

The first matters because virsh, when it reverts, deletes whatever the current snapshot names as its overlay.
"""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable, Sequence
from xml.etree.ElementTree import Element

from ..._host.session.describe import Describer
from ..keys import key_of
from ..libvirt import snapshots
from ..libvirt.disks import XmlDisk, disks_of
from ..libvirt.virsh import Domain
from . import documents
from .context import Context
from .forest import Forest
from .record import Label, NewOverlay
from .tree import SnapshotTree


def due(tree: SnapshotTree, forests: Iterable[Forest]) -> list[Label]:
    """Each snapshot in a disk's chain is to name the layer that rests on its state there, and no other."""
    labels, outdated = [], set()
    for forest in forests:
        indexes = {layer.key: index for index, layer in enumerate(forest.main)}
        for name, chain in forest.states.items():
            index = indexes.get(chain[0].key)
            if index and name in tree.by_name:
                above = forest.main[index - 1]
                labels.append(Label(name, forest.target, above.path))
                if [key_of(path) for path in tree.by_name[name].overlays[forest.target]] != [above.key]:
                    outdated.add(name)
    return [label for label in labels if label.snapshot in outdated]


def apply(domain: Domain, labels: Collection[Label]) -> None:
    if not labels:
        return
    present, changed = domain.snapshots(), {}
    for label in labels:
        if label.snapshot not in present:
            continue
        xml = changed[label.snapshot] = present[label.snapshot]
        xml[:] = [child for child in xml if child.tag != "revertDisks"]
        for entry in xml.findall("disks/disk"):
            if entry.get("name") == label.target:
                documents.name_overlay(entry, label.overlay)
    snapshots.redefine(domain, changed)


def release(context: Context, going: Collection[object]) -> None:
    """Take the layers with these keys out of the snapshots that name them without needing them."""
    domain, changed = context.domain, {}
    present = {disk.target: disk for disk in disks_of(domain.libvirt, domain.definition())}
    for name, xml in domain.snapshots().items():
        for disk in snapshots.disks_in(domain.libvirt, name, xml):
            named = {key_of(path) for path in disk.state.paths()}.intersection(going)
            if named and disk.is_left_out and disk.state.target in present:
                documents.follow(disk.state, present[disk.state.target])
                changed[name] = xml
            elif named and disk.overlays and disk.state.forget(named & skipped_by_images(context, disk.state)):
                changed[name] = xml
    snapshots.redefine(domain, changed)


def skipped_by_images(context: Context, disk: XmlDisk, allowed: Sequence[str] = ()) -> set[object]:
    """The keys of the layers that the XML spells out, though they have left the chain. Empty if that cannot be told."""
    if not os.path.exists(disk.path):
        return set()
    image = context.image(disk, allowed)
    found = Describer(context.task).in_part(image.path, image.format, image.policy())
    if found.error:
        return set()
    return {key_of(layer.path) for layer in disk.layers if layer.path} - set(map(key_of, found.paths))


def on_overlays(context: Context, saved: Element, new: list[NewOverlay]) -> Element:
    """The XML to revert to. Where the snapshot spells out a layer that has left its chain, the images decide."""
    domain = context.domain
    xml = documents.reverted(domain, saved, domain.definition(), new).xml
    targets = {overlay.target for overlay in new}
    for disk in disks_of(domain.libvirt, xml):
        if disk.target in targets:
            disk.forget(skipped_by_images(context, disk, SnapshotTree(domain).paths()))
    return xml
