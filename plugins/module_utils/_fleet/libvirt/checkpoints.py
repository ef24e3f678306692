"""A domain's checkpoints. Each stands for a bitmap on some of its disks, from which an incremental backup is made."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from xml.etree.ElementTree import Element

from ..._host.session.describe import LayerInfo
from .virsh import Domain


def bitmaps_on(domain: Domain, target: str) -> dict[str, str]:
    """The name of each checkpoint's bitmap on one disk."""
    each = ((name, bitmaps_in(checkpoint)) for name, checkpoint in domain.checkpoints().items())
    return {name: bitmaps[target] for name, bitmaps in each if target in bitmaps}


def bitmaps_in(checkpoint: Element) -> dict[str, str]:
    """The name of its bitmap on each disk, by target."""
    disks = checkpoint.findall("disks/disk[@checkpoint='bitmap']")
    return {disk.get("name", ""): disk.get("bitmap", checkpoint.findtext("name", "")) for disk in disks}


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


def has_no_bad_part(bitmap: str, layers: Sequence[LayerInfo]) -> bool:
    """Whether it is enabled and consistent from the first of these layers down to where it starts."""
    parts = [next((each for each in layer.image.bitmaps if each.name == bitmap), None) for layer in layers]
    while parts and not parts[-1]:
        parts.pop()
    return all(part and part.enabled and not part.in_use for part in parts)
