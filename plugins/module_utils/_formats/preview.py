"""A raw file as it will be after a change, so that detection can be tried on it beforehand."""

from __future__ import annotations

from collections.abc import Iterator

from .device import Device
from .extents import DATA, without_holes
from .stack import Stack


class Preview(Device):
    """It answers `read` and `stored`, which is all that detection asks."""

    def __init__(self, device: Device, content: Stack) -> None:
        super().__init__(device.host, device.facts._replace(length=content.size))
        self._content = content

    def read(self, offset: int, length: int) -> bytes:
        return self._content.read(offset, length)

    def stored(self, start: int, end: int) -> Iterator[tuple[int, int]]:
        for extent in without_holes(self._content.extents(start, end)):
            if extent.kind is DATA:
                yield extent.start, extent.end
