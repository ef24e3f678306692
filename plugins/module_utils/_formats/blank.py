"""Reading a new, empty image before the host has written it, so that filling it can be rehearsed."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from .._protocol.calls import FileFacts
from .._protocol.patches import Patch, Sync, Truncate, Write, end_of
from .device import Device, Host


def laid_out(host: Host, patches: Iterable[Patch]) -> Iterator[Patch]:
    """Pass on the patches of a `Target.blank`. Afterwards `host.devices` read as if they had been applied."""
    lengths: dict[int, int] = {}
    writes: dict[int, list[Write]] = {}
    for patch in patches:
        if isinstance(patch, (Write, Truncate)):
            lengths[patch.device] = max(lengths.get(patch.device, 0), end_of(patch))
        if isinstance(patch, Write) and not host.is_performing:
            writes.setdefault(patch.device, []).append(patch)
        yield patch
    yield Sync()
    for number, length in lengths.items():
        facts = host.devices[number].facts._replace(length=length)
        host.devices[number] = (
            Device(host, facts) if host.is_performing else _Simulated(host, facts, writes.get(number, []))
        )


class _Simulated(Device):
    def __init__(self, host: Host, facts: FileFacts, writes: list[Write]) -> None:
        super().__init__(host, facts)
        self._writes = writes

    def read(self, offset: int, length: int) -> bytes:
        data = bytearray(length)
        for write in self._writes:
            start, end = max(offset, write.offset), min(offset + length, write.offset + write.length)
            if start < end:
                data[start - offset : end - offset] = write.data[start - write.offset : end - write.offset]
        return bytes(data)

    def read_each(self, offsets: Iterable[int], length: int) -> Iterator[tuple[int, bytes]]:
        return ((offset, self.read(offset, length)) for offset in offsets)
