"""What the images outside a chain refer to, and whether one would notice a change to the chain."""

from __future__ import annotations

import itertools

from .._formats.chain import follow
from .._formats.device import Host
from .._formats.image import Image
from .._formats.references import references_of
from .._formats.stack import Stack, first_difference
from .._protocol.requests import HEAD_LENGTH, CompareOverlay, Comparison, ReadReferences, References
from .change import Change


def read_references(host: Host, request: ReadReferences) -> References:
    found = []
    for neighbour in request.neighbours:
        device = host.device(neighbour.file)
        host.charged = {}  # They are no chain.
        host.fetched = [(device, 0, bytes.fromhex(neighbour.head).ljust(HEAD_LENGTH, b"\0"))]
        found.append(references_of(device, neighbour.format))
    return References(found)


def compare(host: Host, request: CompareOverlay, change: Change) -> Comparison:
    overlay, *parents = itertools.islice(follow(host.device(request.overlay), None), 2)
    if _reads_differently(overlay, parents, request.member, change):
        return Comparison(differs=True, cut_bitmaps=[])
    dropped = change.bitmaps_lost_through(request.member)
    names = [bitmap.name for bitmap in overlay.bitmaps() if bitmap.is_valid] if dropped else []
    return Comparison(differs=False, cut_bitmaps=[name for name in names if name in dropped])


def _reads_differently(overlay: Image, parents: list[Image], member: int, change: Change) -> bool:
    if not parents or parents[0].format != change.images[member].format or change.breaks_link(member, overlay.format):
        return True
    overlay.require_readable()
    for top in (overlay, *(snapshot.layer for snapshot in overlay.snapshots())):
        before = Stack([top, *change.images[member:]])
        after = Stack([top, *change.layers_after(member)])
        if first_difference(before, after, 0, top.size) is not None:
            return True
    return False
