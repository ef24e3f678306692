"""The two headers. They are the only metadata that does not go through the log."""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import Any

from ..._protocol.errors import Code
from ..._protocol.patches import Patch, Sync, Write
from ..._protocol.units import MIB
from ..device import Device
from . import layout
from .checksum import is_intact, sealed

_OURS = b"hrmt"
"""How our GUIDs begin, so that a task can tell its own unfinished work from that of a VM or another program."""


def new_guid() -> bytes:
    guid = bytearray(_OURS + os.urandom(16 - len(_OURS)))
    guid[7], guid[8] = guid[7] & 0x0F | 0x40, guid[8] & 0x3F | 0x80  # Version 4.
    return bytes(guid)


def is_ours(shown_guid: str) -> bool:
    return shown_guid.startswith("{" + _OURS[::-1].hex())


class Headers:
    def __init__(self, device: Device) -> None:
        self._device = device
        if device.read(0, len(layout.MAGIC)) != layout.MAGIC:
            raise device.error(Code.CORRUPT, "is not a VHDX image: it does not start with the signature.")
        if device.length < MIB:
            raise device.corrupt(f"it is cut off after {device.length} bytes, within its header section")
        self._copies = copies = [device.read(offset, layout.PAGE) for offset in layout.HEADER_OFFSETS]
        numbers = [int.from_bytes(page[layout.SEQUENCE_NUMBER], "little") for page in copies]
        newest_first = (1, 0) if numbers[1] > numbers[0] else (0, 1)
        current = next((index for index in newest_first if is_intact(copies[index], b"head")), None)
        if current is None:
            raise device.corrupt("both headers have a wrong signature or checksum")
        self._current, self._page = current, copies[current]
        self._fields: dict[str, Any] = dict(layout.HEADER.parse(self._page))
        # Disk2vhd writes two identical headers.
        if numbers[0] == numbers[1] and copies[0] != copies[1] and not self.damaged:
            raise device.corrupt("its two headers differ, but have the same sequence number")
        if self._fields["version"] != 1:
            raise device.error(Code.UNSUPPORTED, f"has VHDX version {self._fields['version']}. Only 1 is supported.")
        self.log_version: int = self._fields["log_version"]
        self.log_offset: int = self._fields["log_offset"]
        self.log_length: int = self._fields["log_length"]
        if self.log_offset % MIB or self.log_length % MIB or (self.log_length and not self.log_offset):
            raise device.corrupt(f"its log of {self.log_length} bytes at {self.log_offset} is misplaced")

    @property
    def damaged(self) -> list[int]:
        """At the time of opening."""
        return [index for index, page in enumerate(self._copies) if not is_intact(page, b"head")]

    @property
    def data_write_guid(self) -> bytes:
        return bytes(self._fields["data_write_guid"])

    @property
    def log_guid(self) -> bytes:
        return bytes(self._fields["log_guid"])

    @property
    def has_open_log(self) -> bool:
        return self.log_guid != layout.NO_GUID

    @property
    def has_our_log(self) -> bool:
        return self.log_guid.startswith(_OURS)

    @property
    def was_changed_by_us(self) -> bool:
        """Since it was made, and by nobody else after that."""
        is_new = self._fields["sequence_number"] <= len(layout.HEADER_OFFSETS)
        return not is_new and bytes(self._fields["file_write_guid"]).startswith(_OURS)

    def update(self, **fields: bytes) -> Iterator[Patch]:
        """The older copy first, so that one is always whole. Then the other, so that either can be lost later."""
        self._fields.update(fields)
        for _ in layout.HEADER_OFFSETS:
            self._current ^= 1
            self._fields["sequence_number"] += 1
            if self._fields["sequence_number"] >> 64:
                raise self._device.error(Code.LIMIT_EXCEEDED, "has used up its headers' sequence numbers.")
            page = sealed(layout.HEADER.build(self._fields) + self._page[layout.length(layout.HEADER) :])
            yield Write(self._device.number, layout.HEADER_OFFSETS[self._current], page)
            yield Sync()
