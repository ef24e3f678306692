"""Whether an image outside a chain would notice a change to it."""

from __future__ import annotations

import itertools

from .._formats.chain import follow
from .._formats.device import Host
from .._formats.stack import Stack, first_difference
from .._protocol.wire import Message
from .change import Change


def reads_differently(host: Host, request: Message, change: Change) -> bool:
    """The `neighbour` has `depth` layers of its own, and then rests on layer `member` of the changing chain."""
    *own, parent = itertools.islice(follow(host.device(request["neighbour"]), None), request["depth"] + 1)
    member = request["member"]
    if parent.format != change.images[member].format or change.breaks_link(member, own[-1].format):
        return True
    for image in own:
        image.require_readable()
    for top in (own[0], *(snapshot.layer for snapshot in own[0].snapshots())):
        before = Stack([top, *own[1:], *change.images[member:]])
        after = Stack([top, *own[1:], *change.layers_after(member)])
        if first_difference(before, after, 0, top.size) is not None:
            return True
    return False
