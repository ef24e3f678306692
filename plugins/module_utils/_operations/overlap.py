"""What an overlay holds itself, and what it leaves to its parent."""

from __future__ import annotations

import itertools

from .._formats.chain import chain_of, follow
from .._formats.device import Host
from .._formats.extents import DATA, UNALLOCATED, ZERO, without_holes
from .._formats.stack import Stack, differences
from .._protocol.errors import Code
from .._protocol.requests import AskIfEmpty, AskIfPulled, Emptiness, MeasureOverlap, Overlap, Pulled


def measure_overlap(host: Host, request: MeasureOverlap) -> Overlap:
    """Only tables are read, never data."""
    image, *below = itertools.islice(follow(host.device(request.image.file), request.image.format), 2)
    if not below:
        raise image.device.error(Code.INVALID_ARGUMENT, "has no backing file.")
    for layer in (image, *below):
        layer.require_readable()
    parent, zeros_hide = Stack(below, see_through=True), below[0].backing is not None
    own, inherited, needs_parent = 0, 0, False
    for extent in without_holes(image.extents(0, image.size)):
        if extent.kind is DATA:
            own += extent.length
        elif extent.kind is UNALLOCATED and extent.start < parent.size:
            for shown in without_holes(parent.extents(extent.start, min(extent.end, parent.size))):
                inherited += shown.length if shown.kind is DATA else 0
                needs_parent |= shown.kind is DATA or (shown.kind is ZERO and zeros_hide)
                if needs_parent and request.quick:
                    return Overlap(own, inherited, needs_parent=True)
    return Overlap(own, inherited, needs_parent)


def emptiness(host: Host, request: AskIfEmpty) -> Emptiness:
    image = next(follow(host.device(request.image.file), request.image.format))
    image.require_readable()
    is_unallocated = all(extent.kind is UNALLOCATED for extent in image.extents(0, image.size))
    return Emptiness(is_unallocated and not image.snapshots())


def pulled(host: Host, request: AskIfPulled) -> Pulled:
    image, *below = chain_of(host, request.image)
    left = Stack(chain_of(host, request.former)[: request.layers], see_through=True)
    for gap in image.extents(0, image.size):
        if gap.kind is UNALLOCATED:
            lost = (extent for extent in left.extents(gap.start, gap.end) if extent.kind is not UNALLOCATED)
            if next(differences(lost, Stack(below)), None):
                return Pulled(is_complete=False)
    return Pulled(is_complete=True)
