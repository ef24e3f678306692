"""What the images outside a chain refer to, and whether one would notice a change to the chain."""

from __future__ import annotations

import itertools

from .._formats.chain import follow
from .._formats.device import Host
from .._formats.references import outline
from .._formats.stack import Stack, first_difference
from .._protocol.references import HEAD_LENGTH
from .._protocol.wire import Message
from .change import Change


def outlines(host: Host, request: Message) -> Message:
    """The references of each of the `files`. Each comes with its `head`, less the zeros at its end."""
    found = []
    for entry in request["files"]:
        device = host.device(entry["file"])
        host.charged = {}  # They are no chain.
        host.fetched = [(device, 0, bytes.fromhex(entry["head"]).ljust(HEAD_LENGTH, b"\0"))]
        format, references, damage = outline(device, entry["format"])
        found.append({"format": format, "references": [each._asdict() for each in references], "damage": damage})
    return {"outlines": found}


def reads_differently(host: Host, request: Message, change: Change) -> bool:
    """The `neighbour` rests directly on layer `member` of the changing chain."""
    overlay, *parents = itertools.islice(follow(host.device(request["neighbour"]), None), 2)
    member = request["member"]
    if not parents or parents[0].format != change.images[member].format or change.breaks_link(member, overlay.format):
        return True
    overlay.require_readable()
    for top in (overlay, *(snapshot.layer for snapshot in overlay.snapshots())):
        before = Stack([top, *change.images[member:]])
        after = Stack([top, *change.layers_after(member)])
        if first_difference(before, after, 0, top.size) is not None:
            return True
    return False
