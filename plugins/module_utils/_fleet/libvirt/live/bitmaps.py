"""Bitmaps in a live merge. libvirt carries a sound one into a base of qcow2 version 3, and drops any other in silence.

What the remaining overlays hold of a dropped one would pass for the whole, and make a short backup.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from xml.etree.ElementTree import Element, SubElement

from ...._host.session.describe import LayerInfo
from ...._protocol.errors import DiskError
from .. import checkpoints
from ..virsh import Domain

_HANDLE = "hermetic.disk-dropping-a-bitmap"
"""libvirt removes a bitmap only with a checkpoint. This one is made for that, so that no backup can start from it."""


def lost_in_merge(domain: Domain, target: str, layers: Sequence[LayerInfo], top: int, base: int) -> list[str]:
    """Those that cannot be carried, and those of checkpoints that are broken already."""
    lost = set(broken(domain, target).values())
    in_range = checkpoints.bitmap_names(layers[top:base])
    if (layers[base].image.format, layers[base].image.subformat) != ("qcow2", "v3"):
        lost.update(in_range)
        if top == 0:  # qemu stores a new bitmap only when it closes the layer.
            lost.update(checkpoints.bitmaps_on(domain, target).values())
    lost.update(name for name in in_range if not checkpoints.has_no_bad_part(name, layers[max(top, 1) :]))
    return sorted(lost)


def to_prune(layers: Sequence[LayerInfo], top: int, base: int) -> set[str]:
    return checkpoints.bitmap_names([layers[base]]) - checkpoints.bitmap_names([layers[top]])


def broken(domain: Domain, target: str) -> dict[str, str]:
    """The checkpoints from which libvirt would make no backup of this disk, each with its bitmap."""
    bitmaps = checkpoints.bitmaps_on(domain, target)
    return {name: bitmap for name, bitmap in bitmaps.items() if not _has_size(domain, target, name)}


def remove(domain: Domain, target: str, names: Collection[str]) -> None:
    """From every layer that still has a part of one."""
    in_checkpoints = checkpoints.bitmaps_on(domain, target)
    if in_checkpoints.pop(_HANDLE, None):
        domain.forget_checkpoint(_HANDLE)
    for name in sorted(set(names) - set(in_checkpoints.values())):
        handle = Element("domaincheckpoint")
        SubElement(handle, "name").text = _HANDLE
        SubElement(handle, "creationTime").text = "1"
        SubElement(SubElement(handle, "disks"), "disk", name=target, checkpoint="bitmap", bitmap=name)
        domain.redefine_checkpoint(handle)
        try:
            domain.ask("checkpoint-delete", f"--checkpointname={_HANDLE}")
        except DiskError:  # As it does if no layer has the bitmap.
            is_still_there = _has_size(domain, target, _HANDLE)
            domain.forget_checkpoint(_HANDLE)
            if is_still_there:
                raise


def _has_size(domain: Domain, target: str, checkpoint: str) -> bool:
    disks = domain.checkpoint(checkpoint, with_sizes=True).findall("disks/disk")
    return any(disk.get("name") == target and disk.get("size") is not None for disk in disks)
