"""Images whose tables are plain and whose data is encrypted. No key is ever given to the sandbox."""

from __future__ import annotations

import contextlib

from .._protocol.errors import Code, DiskError
from .device import Device
from .image import Image


class KeyNeededError(DiskError):
    """All else is in order, so the image's tables may be used."""

    def __init__(self, device: Device, action: str, remedy: str = "Use qemu-img with --object secret.") -> None:
        super().__init__(Code.UNSUPPORTED, f"{device.name} is encrypted (LUKS), and {action} needs the key. {remedy}")


class Ciphertext:
    """The source of an encrypted image's data extents. It is no `Device`, so nothing can copy, scan or compare them.

    Not even a hole among them reads as zeros.
    """

    def __init__(self, device: Device) -> None:
        self._device = device

    def read(self, offset: int, length: int) -> bytes:
        raise KeyNeededError(self._device, "reading its data")


def require_tables(image: Image) -> None:
    """As `require_readable`, for work that only asks what is where."""
    with contextlib.suppress(KeyNeededError):
        image.require_readable()
