"""What a stream of patches would do to each file."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable

from .._formats.device import Device, Host
from .._protocol.patches import Allocate, Copy, Delete, Fill, Patch, Sync, Truncate, Unpack, Write, end_of
from .._protocol.requests import Effect

_HEARTBEAT = 1024


@dataclasses.dataclass
class _Effect:
    """An `Effect` that is still being added up."""

    device: int
    length: int
    longest: int
    reach: int = 0
    moved: int = 0
    space: int = 0


def forecast(host: Host, patches: Iterable[Patch]) -> list[Effect]:
    """The effect on each device that is changed."""
    effects: dict[int, _Effect] = {}
    stated: dict[int, int] = {}
    for count, patch in enumerate(host.verifying(patches), 1):
        if count % _HEARTBEAT == 0:
            host.heartbeat()
        if isinstance(patch, Sync):
            continue
        device, end = host.devices[patch.device], end_of(patch)
        if device.is_block and isinstance(patch, Truncate):  # This changes nothing, but says how much is in use.
            stated[device.number] = max(end, stated.get(device.number, 0))
            if end <= device.length:
                continue
        if device.number not in effects:
            effects[device.number] = _Effect(device.number, device.length, device.length)
        _add(effects[device.number], patch, end, host)
    for number in stated.keys() & effects.keys():
        effects[number].longest = max(stated[number], effects[number].reach)
    return [Effect(**dataclasses.asdict(effect)) for effect in effects.values()]


def _add(effect: _Effect, patch: Patch, end: int, host: Host) -> None:
    device = host.devices[effect.device]
    if isinstance(patch, (Copy, Unpack, Write, Fill)):
        effect.length = max(effect.length, end)
        effect.moved += patch.length
    elif isinstance(patch, (Truncate, Delete)):
        effect.length = end
    effect.longest = max(effect.longest, effect.length)
    effect.reach = max(effect.reach, end)
    if isinstance(patch, Copy):
        shift = patch.offset - patch.source_offset
        for low, high in host.devices[patch.source].stored(patch.source_offset, end - shift):
            effect.space += _holes(device, low + shift, high + shift)
    elif isinstance(patch, (Unpack, Write, Fill, Allocate)):
        effect.space += _holes(device, patch.offset, end)


def _holes(device: Device, start: int, end: int) -> int:
    if start >= device.length:
        return end - start
    return end - start - sum(high - low for low, high in device.stored(start, end))
