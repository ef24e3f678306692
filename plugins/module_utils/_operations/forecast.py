"""What a stream of patches would do to each file."""

from __future__ import annotations

from collections.abc import Iterable

from .._formats.device import Device, Host
from .._protocol.patches import Allocate, Copy, Delete, Fill, Patch, Sync, Truncate, Write, end_of
from .._protocol.wire import Message

_HEARTBEAT = 1024


def forecast(host: Host, patches: Iterable[Patch]) -> list[Message]:
    """For each device that is patched:

    length    its length afterwards
    longest   the greatest length on the way
    reach     the end of the furthest patch
    space     the bytes that the filesystem may have to find
    """
    effects: dict[int, dict[str, int]] = {}
    for count, patch in enumerate(patches, 1):
        if count % _HEARTBEAT == 0:
            host.heartbeat()
        if isinstance(patch, Sync):
            continue
        device, end = host.devices[patch.device], end_of(patch)
        effect = effects.get(device.number)
        if not effect:
            start = {"device": device.number, "length": device.length, "longest": device.length, "reach": 0, "space": 0}
            effect = effects[device.number] = start
        if isinstance(patch, (Truncate, Delete)):
            effect["length"] = end
        elif isinstance(patch, (Write, Copy, Fill)):
            effect["length"] = max(effect["length"], end)
        effect["longest"] = max(effect["longest"], effect["length"])
        effect["reach"] = max(effect["reach"], end)
        if isinstance(patch, (Write, Fill, Allocate)):
            effect["space"] += _holes(device, patch.offset, end)
        elif isinstance(patch, Copy):
            shift = patch.offset - patch.source_offset
            for low, high in host.devices[patch.source].stored(patch.source_offset, end - shift):
                effect["space"] += _holes(device, low + shift, high + shift)
    return list(effects.values())


def _holes(device: Device, start: int, end: int) -> int:
    return end - start - sum(high - low for low, high in device.stored(start, end))
