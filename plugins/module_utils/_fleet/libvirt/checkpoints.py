"""A domain's checkpoints. Each stands for a bitmap on some of its disks, from which an incremental backup is made."""

from __future__ import annotations

from collections.abc import Collection, Iterable

from ..._host.session.describe import LayerInfo
from .virsh import Domain


def bitmaps_on(domain: Domain, target: str) -> dict[str, str]:
    """The name of each checkpoint's bitmap on one disk."""
    return {
        name: disk.get("bitmap", name)
        for name, checkpoint in domain.checkpoints().items()
        for disk in checkpoint.findall("disks/disk[@checkpoint='bitmap']")
        if disk.get("name") == target
    }


def relying_on(domain: Domain, target: str, bitmaps: Collection[str]) -> list[str]:
    if not bitmaps:
        return []
    return [name for name, bitmap in bitmaps_on(domain, target).items() if bitmap in bitmaps]


def without_bitmap(domain: Domain, target: str, layers: Iterable[LayerInfo]) -> list[str]:
    """Ask only while the domain is off: qemu stores a new bitmap when it closes the image."""
    present = bitmap_names(layers)
    return [name for name, bitmap in bitmaps_on(domain, target).items() if bitmap not in present]


def bitmap_names(layers: Iterable[LayerInfo]) -> set[str]:
    return {bitmap.name for layer in layers for bitmap in layer.image.bitmaps}
