"""The table of internal snapshots."""

from __future__ import annotations

import os
from typing import NamedTuple

from ..._protocol.units import KIB, MAX_SIZE, SECTOR, round_down, round_up
from .. import limits
from ..runs import WORD
from . import layout
from .header import Header
from .layout import SNAPSHOT, SNAPSHOT_EXTRA

_READ_AHEAD = 64 * KIB


class SnapshotEntry(NamedTuple):
    id: str
    name: str
    l1_offset: int
    l1_size: int
    disk_size: int | None
    """None in the oldest images, whose snapshots have whatever size the disk has."""
    vm_state_size: int
    date: int
    position: int
    """Of this entry in the table."""


def read_table(header: Header) -> tuple[list[SnapshotEntry], int]:
    """The snapshots, and the length of their table."""
    device, offset, count = header.device, header.fields["snapshots_offset"], header.fields["nb_snapshots"]
    header.require_table("snapshot table", offset, count * SNAPSHOT.sizeof())
    limits.SNAPSHOTS.charge(device, count)
    table, position, l1_bytes = bytearray(), 0, 0

    def take(length: int) -> bytes:
        nonlocal position
        position += length
        if position > len(table):
            table.extend(device.read(offset + len(table), position - len(table) + _READ_AHEAD))
        return bytes(table[position - length : position])

    entries: list[SnapshotEntry] = []
    l1_offsets: set[int] = set()
    for _number in range(count):
        start = position = round_up(position, WORD)
        fixed = SNAPSHOT.parse(take(SNAPSHOT.sizeof()))
        if fixed.extra_data_size > layout.MAX_SNAPSHOT_EXTRA or fixed.l1_size * WORD > layout.MAX_L1_BYTES:
            raise device.corrupt(f"snapshot number {len(entries) + 1} has an invalid entry")
        extra = SNAPSHOT_EXTRA.parse(take(fixed.extra_data_size).ljust(SNAPSHOT_EXTRA.sizeof(), b"\0"))
        if max(extra.disk_size, extra.vm_state_size) > MAX_SIZE:
            raise device.corrupt(f"snapshot number {len(entries) + 1} has a size past 8 EiB")
        header.require_within("a snapshot id and name", fixed.id_size + fixed.name_size, layout.MAX_SNAPSHOT_NAME)
        entry = SnapshotEntry(
            id=os.fsdecode(take(fixed.id_size)),
            name=os.fsdecode(take(fixed.name_size)),
            l1_offset=fixed.l1_table_offset,
            l1_size=fixed.l1_size,
            disk_size=round_down(extra.disk_size, SECTOR) if fixed.extra_data_size >= SNAPSHOT_EXTRA.sizeof() else None,
            vm_state_size=extra.vm_state_size if fixed.extra_data_size >= WORD else fixed.vm_state_size,
            date=fixed.date_seconds,
            position=start,
        )
        header.require_table(f"L1 table of snapshot {entry.name!r}", entry.l1_offset, entry.l1_size * WORD)
        if entry.l1_size and entry.l1_offset in l1_offsets:
            raise device.corrupt(f"the L1 table of snapshot {entry.name!r} overlaps that of another")
        l1_offsets.add(entry.l1_offset if entry.l1_size else 0)
        l1_bytes += entry.l1_size * WORD
        limits.SNAPSHOT_TABLES.charge(device, l1_bytes)
        entries.append(entry)
    header.require_table("snapshot table", offset, position)
    return entries, position
