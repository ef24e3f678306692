"""The parent locator of a differencing disk: pairs of UTF-16 texts."""

from __future__ import annotations

import codecs

from ..._protocol.errors import Code
from .. import limits
from ..device import Device
from ..windows import Link, from_windows, to_windows, verbatim
from . import layout

_LINKAGES = ("parent_linkage", "parent_linkage2")
_PATHS = ("relative_path", "volume_path", "absolute_win32_path")


class Locator:
    def __init__(self, device: Device, pairs: dict[str, str]) -> None:
        self._device = device
        self._pairs = pairs
        self.paths = [path for key in _PATHS if (path := pairs.get(key))]
        """In the order in which they are to be tried."""
        self.absolute_name = from_windows(pairs.get("absolute_win32_path", "")) or None
        first, second = ("{" + pairs.get(key, "").strip("{} ").lower() + "}" for key in _LINKAGES)
        self.linkages = [first] if second in ("{}", layout.show_guid(layout.NO_GUID)) else [first, second]
        """The parent's DataWriteGuid must be one of these."""
        if first == "{}" or not self.paths:
            raise device.corrupt("its parent locator lacks parent_linkage or a path")

    @classmethod
    def parse(cls, device: Device, item: bytes) -> Locator:
        malformed = device.corrupt("its parent locator is malformed")
        first, step = layout.length(layout.LOCATOR), layout.length(layout.LOCATOR_PAIR)
        if len(item) < first:
            raise malformed
        header = layout.parsed(layout.LOCATOR, item[:first])
        if header.type != layout.VHDX_LOCATOR:
            raise device.error(
                Code.UNSUPPORTED, f"has a parent locator of the unknown type {layout.show_guid(header.type)}."
            )
        end = first + header.count * step
        if end > len(item):
            raise malformed
        limits.VHDX_ENTRIES.charge(device, header.count, "locator")
        texts, total = [], 0
        for at in range(first, end, step):
            pair = layout.parsed(layout.LOCATOR_PAIR, item[at : at + step])
            for offset, length in ((pair.key_offset, pair.key_length), (pair.value_offset, pair.value_length)):
                total += length
                if offset + length > len(item) or total > layout.MAX_LOCATOR_LENGTH:
                    raise malformed
                try:
                    texts.append(codecs.utf_16_le_decode(item[offset : offset + length], None, True)[0].rstrip("\0"))
                except UnicodeError:
                    raise malformed from None
        limits.HEADERS.charge(device, total)
        return cls(device, dict(zip(texts[::2], texts[1::2])))

    def linked(self, *guids: bytes, link: Link | None = None) -> Locator:
        """Accepting just these one or two GUIDs. A new `link` replaces all paths, since they lead to the old parent."""
        pairs = {key: value for key, value in self._pairs.items() if key != _LINKAGES[1]}
        ordered = sorted(guids, key=any)  # In second place, a GUID of zeros would mean that there is none.
        pairs.update(zip(_LINKAGES, map(layout.show_guid, ordered)))
        if link:
            for name in filter(None, link):
                if "\\" in name or any("\ud800" <= character <= "\udfff" for character in name):
                    raise self._device.error(
                        Code.UNSUPPORTED, f"cannot record {name!r} as a Windows path. Rename that parent first."
                    )
            pairs = {key: value for key, value in pairs.items() if key not in _PATHS}
            pairs["relative_path"] = to_windows(link.relative)
            if link.absolute:
                pairs["absolute_win32_path"] = verbatim(link.absolute)
        return Locator(self._device, pairs)

    def means_the_same(self, other: Locator) -> bool:
        return (self.linkages, self.paths) == (other.linkages, other.paths)

    def build(self) -> bytes:
        table = [layout.LOCATOR.build({"type": layout.VHDX_LOCATOR, "count": len(self._pairs)})]
        texts: list[bytes] = []
        at = layout.length(layout.LOCATOR) + len(self._pairs) * layout.length(layout.LOCATOR_PAIR)
        for pair in self._pairs.items():
            key, value = (codecs.utf_16_le_encode(text)[0] for text in pair)
            lengths = {"key_length": len(key), "value_length": len(value)}
            table.append(layout.LOCATOR_PAIR.build({"key_offset": at, "value_offset": at + len(key), **lengths}))
            texts += key, value
            at += len(key) + len(value)
        limits.VHDX_ENTRIES.charge(self._device, len(self._pairs), "locator", is_planned=True)
        limits.HEADERS.charge(self._device, sum(map(len, texts)), is_planned=True)
        return b"".join(table + texts)
