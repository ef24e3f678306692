"""The start of a file that exists only inside another."""

from __future__ import annotations

from ..._protocol.units import KIB
from ..device import Device
from .readers import Reader

_LENGTH = 64 * KIB


class Head(Device):
    """Enough of a device to tell its format by, and to name it in errors."""

    def __init__(self, holder: Device, reader: Reader, name: str | None = None) -> None:
        self.data = reader.read(0, _LENGTH)
        super().__init__(holder.host, holder.facts._replace(name=name or reader.name, length=len(self.data)))

    def read(self, offset: int, length: int) -> bytes:
        return self.data[offset : offset + length].ljust(length, b"\0")
