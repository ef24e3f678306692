"""The dynamic disk header, and the names by which it refers to a parent."""

from __future__ import annotations

import codecs
import os
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from ..._protocol.errors import Code
from ..._protocol.units import SECTOR, round_up
from .. import limits
from ..device import PAST_THE_END, Device
from ..windows import Link, from_windows, to_windows
from . import layout

_PLATFORMS = (b"W2ru", b"Wi2r", b"MacX", b"W2ku", b"Wi2k")
"""The locators that hold a name, relative ones first."""
_CONVERT = "Convert it with Hyper-V if it is sound."
_NO_LOCATOR = bytes(layout.LOCATOR.sizeof())


class Locator(NamedTuple):
    platform: bytes
    data: bytes
    offset: int = 0
    space: int = 0
    """The bytes that are set aside for it."""

    @property
    def length(self) -> int:
        return round_up(len(self.data), SECTOR)

    def names(self) -> Iterator[str]:
        if self.platform.startswith(b"W2"):
            yield _native(codecs.utf_16_le_decode(self.data, "replace", True)[0])
        elif self.platform == b"MacX":
            path = re.sub(rb"^file://(localhost)?", b"", self.data.partition(b"\0")[0])
            yield os.fsdecode(path)  # Xen does not escape its URLs.
            yield os.fsdecode(re.sub(rb"%(?!00)([0-9A-Fa-f]{2})", lambda match: bytes([int(match[1], 16)]), path))
        else:
            yield os.fsdecode(self.data.partition(b"\0")[0])


class Header(NamedTuple):
    offset: int
    fields: dict[str, Any]
    locators: list[Locator]

    @classmethod
    def read(cls, device: Device, offset: int, *, has_parent: bool) -> Header:
        if offset + layout.HEADER_LENGTH > device.length:
            raise device.corrupt(f"its dynamic header at byte {offset} lies {PAST_THE_END}")
        data = device.read(offset, layout.HEADER_LENGTH)
        if not data.startswith(layout.HEADER_COOKIE):
            raise device.corrupt(f"its dynamic header at byte {offset} is missing")
        if data != layout.sealed(data, layout.HEADER_CHECKSUM_AT):
            raise device.corrupt("its dynamic header has a wrong checksum")
        fields = dict(layout.HEADER.parse(data))
        entries = (layout.LOCATOR.parse(entry) for entry in fields["locators"] if has_parent and entry != _NO_LOCATOR)
        used = [entry for entry in entries if any(entry["platform"]) and entry["length"]]
        header = cls(offset, fields, [_read_locator(device, entry) for entry in used])
        header._require_supported(device)
        limits.HEADERS.charge(device, sum(len(locator.data) for locator in header.locators))
        limits.TABLES.charge(device, header.entries * layout.ENTRY.size)
        return header

    @property
    def block_size(self) -> int:
        return int(self.fields["block_size"])

    @property
    def entries(self) -> int:
        return int(self.fields["entries"])

    @property
    def table_offset(self) -> int:
        return int(self.fields["table_offset"])

    @property
    def table_end(self) -> int:
        return self.table_offset + layout.table_length(self.entries)

    @property
    def parent_id(self) -> bytes:
        return bytes(self.fields["parent_id"])

    @property
    def data(self) -> bytes:
        return layout.sealed(layout.HEADER.build(self.fields), layout.HEADER_CHECKSUM_AT)

    @property
    def absolute_name(self) -> str | None:
        names = (name for locator in self.locators if locator.platform == b"W2ku" for name in locator.names())
        return next(map(from_windows, names), None)

    def parent_names(self) -> list[str]:
        """In the order in which to try them."""
        ordered = (locator for platform in _PLATFORMS for locator in self.locators if locator.platform == platform)
        names = [name for locator in ordered for name in locator.names()]
        names.append(_native(codecs.utf_16_be_decode(self.fields["parent_name"], "replace", True)[0]))
        return [name for name in names if name]

    def changed(self, **fields: object) -> Header:
        return self._replace(fields={**self.fields, **fields})

    def placed(self, offset: int, locator_offsets: list[int]) -> Header:
        locators = [old._replace(offset=at, space=old.length) for old, at in zip(self.locators, locator_offsets)]
        entries = [layout.LOCATOR.build({**new._asdict(), "length": len(new.data), "reserved": 0}) for new in locators]
        entries += [_NO_LOCATOR] * (layout.LOCATORS - len(entries))
        return Header(offset, {**self.fields, "locators": entries}, locators)

    def linked(self, device: Device, link: Link, parent_id: bytes) -> Header:
        """With another parent, and none of the old one's names. It has yet to be `placed`."""
        names = {b"W2ru": link.relative, b"W2ku": link.absolute}
        locators = [
            Locator(platform, codecs.utf_16_le_encode(to_windows(_recordable(device, name)))[0])
            for platform, name in names.items()
            if name
        ]
        limits.HEADERS.charge(device, sum(len(locator.data) for locator in locators), is_planned=True)
        file_name = codecs.utf_16_be_encode(_recordable(device, link.relative).rpartition("/")[2])[0]
        parent_name = file_name.ljust(layout.NAME_LENGTH, b"\0")[: layout.NAME_LENGTH]
        header = self.changed(parent_id=parent_id, parent_timestamp=0, parent_name=parent_name)
        return header._replace(locators=locators)

    def _require_supported(self, device: Device) -> None:
        block_size = self.block_size
        if (version := self.fields["version"] >> 16) != layout.MAJOR_VERSION:
            raise device.error(Code.UNSUPPORTED, f"has a dynamic header of version {version}, which is not supported.")
        if block_size < SECTOR or block_size & (block_size - 1):
            raise device.corrupt(f"its block size {block_size} is not a power of two times {SECTOR}")
        if not layout.MIN_BLOCK_SIZE <= block_size <= layout.MAX_BLOCK_SIZE:
            raise device.error(
                Code.LIMIT_EXCEEDED,
                f"has {block_size}-byte blocks. The limits are {layout.MIN_BLOCK_SIZE} and {layout.MAX_BLOCK_SIZE}. "
                + _CONVERT,
            )
        if self.table_offset + self.entries * layout.ENTRY.size > device.length:
            raise device.corrupt(f"its BAT at byte {self.table_offset} reaches {PAST_THE_END}")
        if self.entries > layout.MAX_ENTRIES:
            raise device.error(
                Code.LIMIT_EXCEEDED, f"has {self.entries} blocks. The limit is {layout.MAX_ENTRIES}. {_CONVERT}"
            )
        if self.offset % SECTOR or self.table_offset % SECTOR:
            raise device.error(Code.UNSUPPORTED, "has a dynamic header or a BAT that does not start at a sector.")


def salvage_parent_names(device: Device) -> list[str]:
    """The header has a checksum of its own, so it holds whatever else is damaged."""
    return Header.read(device, layout.USUAL_HEADER_OFFSET, has_parent=True).parent_names()


def _read_locator(device: Device, entry: dict[str, Any]) -> Locator:
    offset, length, space = entry["offset"], entry["length"], entry["space"]
    if offset + length > device.length:
        raise device.corrupt(f"its parent locator at byte {offset} reaches {PAST_THE_END}")
    if length > layout.MAX_LOCATOR_LENGTH:
        raise device.error(
            Code.LIMIT_EXCEEDED,
            f"has a parent locator of {length} bytes. The limit is {layout.MAX_LOCATOR_LENGTH}. {_CONVERT}",
        )
    # The specification counts the space in sectors, and Windows in bytes.
    return Locator(entry["platform"], device.read(offset, length), offset, space * (SECTOR if space < SECTOR else 1))


def _recordable(device: Device, name: str) -> str:
    text = os.fsencode(name).decode(errors="replace")
    if _native(text) != name or "\\" in text:
        raise device.error(
            Code.UNSUPPORTED,
            f"cannot record the parent {name!r}: a VHD needs valid UTF-8 without a backslash. Rename it first.",
        )
    return text


def _native(text: str) -> str:
    """Up to the first NUL, as the name of a file whose bytes are UTF-8."""
    return os.fsdecode(text.partition("\0")[0].encode())
