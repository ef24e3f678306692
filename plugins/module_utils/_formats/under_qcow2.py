"""qcow2 overlays on images that qemu misreads or cannot open. Only qemu runs such an overlay, so its view counts."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from .._protocol.errors import Code, DiskError
from .device import Device
from .image import Image
from .stack import Stack, first_difference


class Misreading(NamedTuple):
    depth: int
    """Of the misread image in its chain."""
    error: DiskError


def require_legible_to_qemu(overlay: Device, chain: Iterable[Image]) -> None:
    """For a qcow2 `overlay` that is to rest on `chain`."""
    for image in chain:
        if image.obstacle_to_qemu:
            raise overlay.error(
                Code.UNSUPPORTED,
                f"would be a qcow2 overlay on {image.device.name}, which {image.obstacle_to_qemu}. "
                "Convert that to a qcow2 image with image_convert, and use the copy.",
            )


def find_misreading(chain: Sequence[Image]) -> Misreading | None:
    """The layer because of which qemu shows a guest another disk than the chain holds."""
    for depth, (child, parent) in enumerate(zip(chain, chain[1:])):
        misread = parent.as_misread_by_qemu() if child.format == "qcow2" else None
        if misread is None:
            continue
        offset = first_difference(Stack(chain[depth:]), Stack([child, misread]), 0, child.size)
        if offset is not None:
            cause = (
                f"rests on {parent.device.name}, which {parent.obstacle_to_qemu}. So qemu sees another disk than the "
                f"chain holds, from near byte {offset}. To keep what qemu sees, copy it with `qemu-img convert`. "
                f"To use the whole chain, convert {parent.device.name} with image_convert, and move the overlay to "
                "the copy by image_rebase with unsafe: true."
            )
            return Misreading(depth + 1, child.device.error(Code.UNSUPPORTED, cause))
    return None


def require_no_misreading(chain: Sequence[Image]) -> None:
    """Before our reading of the chain takes the place of qemu's."""
    if misreading := find_misreading(chain):
        raise misreading.error
