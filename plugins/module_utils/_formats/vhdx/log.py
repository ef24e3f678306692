"""Entries of the log: building one, and finding those that are still to be replayed."""

from __future__ import annotations

import struct
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..._protocol.errors import Code
from ..._protocol.units import MIB, round_down, round_up
from .. import limits
from ..device import PAST_THE_END, Device
from . import layout
from .checksum import is_intact, sealed
from .headers import Headers
from .layout import PAGE

_DESCRIPTOR = struct.Struct("<4s4s8sQQ")
"""Signature, a page's last bytes, its first bytes (or the length of a run of zeros), file offset, sequence number."""
_GUID = slice(32, 48)


class Update(NamedTuple):
    """A page, or without `data` a run of zeros."""

    offset: int
    length: int
    data: bytes | None


class Entry(NamedTuple):
    number: int
    length: int
    tail: int
    """Where in the log the oldest entry lies that must be replayed with this one."""
    flushed_length: int
    """The file was at least this long."""
    needed_length: int
    updates: list[Update]


def build_entry(updates: Sequence[Update], guid: bytes, number: int, tail: int, flushed: int, needed: int) -> bytes:
    opening, closing = _frame(number)
    descriptors = data = b""
    for offset, length, page in updates:
        if page is None:
            descriptors += _DESCRIPTOR.pack(b"zero", bytes(4), length.to_bytes(8, "little"), offset, number)
        else:
            descriptors += _DESCRIPTOR.pack(b"desc", page[-4:], page[:8], offset, number)
            data += opening + page[8:-4] + closing
    start = _data_start(len(updates))
    header: bytes = layout.LOG_ENTRY.build(
        {
            "signature": b"loge",
            "checksum": 0,
            "entry_length": start + len(data),
            "tail": tail,
            "sequence_number": number,
            "descriptor_count": len(updates),
            "log_guid": guid,
            "flushed_file_offset": flushed,
            "last_file_offset": needed,
        }
    )
    return sealed((header + descriptors).ljust(start, b"\0") + data)


def active_sequence(device: Device, headers: Headers) -> list[Entry]:
    """The newest complete run of entries, oldest first. It is empty if a writer stopped before its first entry."""
    if not headers.has_open_log:
        return []
    if headers.log_version:
        raise device.error(Code.UNSUPPORTED, f"has a pending log of version {headers.log_version}. Only 0 is known.")
    if headers.log_offset + headers.log_length > device.length:
        raise device.corrupt(f"its pending log lies {PAST_THE_END}")
    entries = dict(_entries(device, headers))
    for head in sorted(entries.values(), key=lambda entry: -entry.number):
        sequence: list[Entry] = []
        at = head.tail
        while (entry := entries.get(at)) and (not sequence or entry.number == sequence[-1].number + 1):
            sequence.append(entry)
            if entry is head:
                return sequence
            at = (at + entry.length) % headers.log_length
    if entries:
        raise device.corrupt("its pending log lacks an entry that the later ones build on")
    return []


def _entries(device: Device, headers: Headers) -> Iterator[tuple[int, Entry]]:
    """Those that belong to the open log and were written completely, with their places in it."""
    guid, log, ring = headers.log_guid, headers.log_offset, headers.log_length
    total = descriptors = 0
    stored = (range(round_down(start - log, MIB), end - log, MIB) for start, end in device.stored(log, log + ring))
    for window in sorted({window for windows in stored for window in windows}):
        data = device.read(log + window, MIB)
        for at in range(window, window + MIB, PAGE):
            page = data[at - window : at - window + PAGE]
            if not page.startswith(b"loge") or page[_GUID] != guid:
                continue
            length = layout.LOG_ENTRY.parse(page).entry_length
            if length % PAGE or not 0 < length <= ring:
                continue
            total += length
            limits.PENDING_BYTES.charge(device, total)
            straight = min(length, ring - at)
            whole = device.read(log + at, straight) + device.read(log, length - straight)
            if is_intact(whole, b"loge"):
                descriptors += layout.LOG_ENTRY.parse(page).descriptor_count
                limits.PENDING_UPDATES.charge(device, descriptors)
                yield at, _parse(device, whole)


def _parse(device: Device, entry: bytes) -> Entry:
    header, first = layout.LOG_ENTRY.parse(entry), layout.LOG_ENTRY.sizeof()
    number, count = header.sequence_number, header.descriptor_count
    malformed = device.corrupt(f"entry {number} of its pending log is malformed")
    position, frame, updates = _data_start(count), _frame(number), []
    if position > len(entry):
        raise malformed
    descriptors = _DESCRIPTOR.iter_unpack(entry[first : first + count * _DESCRIPTOR.size])
    for signature, trailing, leading, offset, its_number in descriptors:
        page = entry[position : position + PAGE]
        if signature == b"zero":
            updates.append(Update(offset, int.from_bytes(leading, "little"), None))
        elif signature == b"desc" and (page[:8], page[-4:]) == frame:
            updates.append(Update(offset, PAGE, leading + page[8:-4] + trailing))
            position += PAGE
        else:
            raise malformed
        if its_number != number or offset % PAGE or updates[-1].length % PAGE:
            raise malformed
    return Entry(number, len(entry), header.tail, header.flushed_file_offset, header.last_file_offset, updates)


def _data_start(descriptors: int) -> int:
    return round_up(layout.LOG_ENTRY.sizeof() + descriptors * _DESCRIPTOR.size, PAGE)


def _frame(number: int) -> tuple[bytes, bytes]:
    """What takes the place of a logged page's first and last bytes."""
    digits = number.to_bytes(8, "little")
    return b"data" + digits[4:], digits[:4]
