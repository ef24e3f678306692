"""Writing the table of internal snapshots. Each entry keeps the bytes that are not changed on purpose."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..._protocol.patches import Patch
from ..._protocol.units import round_up
from .. import limits
from ..runs import WORD
from .layout import SNAPSHOT, SNAPSHOT_EXTRA
from .metadata import Metadata
from .snapshots import SnapshotEntry
from .transaction import Transaction

_NO_INSTRUCTION_COUNT = b"\xff" * WORD
_SECOND = 10**9


class Record(NamedTuple):
    """An entry as it is stored: its fixed fields, its extra data, and its id followed by its name."""

    fields: dict[str, int]
    extra: bytes
    label: bytes

    def with_l1_at(self, offset: int) -> Record:
        return self._replace(fields={**self.fields, "l1_table_offset": offset})

    def pack(self) -> bytes:
        data = bytes(SNAPSHOT.build({**self.fields, "extra_data_size": len(self.extra)})) + self.extra + self.label
        return data.ljust(round_up(len(data), WORD), b"\0")


def new_record(id: str, name: str, l1_offset: int, l1_size: int, disk_size: int, time_ns: int) -> Record:
    fields = {
        "l1_table_offset": l1_offset,
        "l1_size": l1_size,
        "id_size": len(os.fsencode(id)),
        "name_size": len(os.fsencode(name)),
        "date_seconds": time_ns // _SECOND % (1 << 32),
        "date_nanoseconds": time_ns % _SECOND,
        "vm_clock": 0,
        "vm_state_size": 0,
    }
    extra = SNAPSHOT_EXTRA.build({"vm_state_size": 0, "disk_size": disk_size}) + _NO_INSTRUCTION_COUNT
    return Record(fields, extra, os.fsencode(id + name))


def read_records(image: Metadata) -> list[Record]:
    """One for each of `image.snapshots`. An entry that lacks its disk size gets the present one, which it stood for."""
    header, records = image.header, []
    table = header.device.read(header.fields["snapshots_offset"], image.snapshot_table_length)
    for entry in image.snapshots:
        extra_at = entry.position + SNAPSHOT.sizeof()
        parsed = SNAPSHOT.parse(table[entry.position : extra_at])
        label_at = extra_at + parsed.extra_data_size
        end = label_at + parsed.id_size + parsed.name_size
        extra = table[extra_at:label_at]
        if entry.disk_size is None:
            extra = SNAPSHOT_EXTRA.build({"vm_state_size": entry.vm_state_size, "disk_size": header.size})
        fields = {field.name: parsed[field.name] for field in SNAPSHOT.subcons}
        records.append(Record(fields, extra, table[label_at:end]))
    return records


def read_l1(image: Metadata, entry: SnapshotEntry) -> bytes:
    return image.header.device.read(entry.l1_offset, entry.l1_size * WORD)


def store_records(transaction: Transaction, image: Metadata, records: Sequence[Record]) -> Iterator[Patch]:
    device = image.header.device
    limits.SNAPSHOTS.charge(device, len(records), is_planned=True)
    limits.SNAPSHOT_TABLES.charge(device, sum(record.fields["l1_size"] for record in records) * WORD, is_planned=True)
    transaction.refcounts.release(image.header.fields["snapshots_offset"], image.snapshot_table_length)
    transaction.fields["snapshots_offset"] = yield from transaction.place(b"".join(each.pack() for each in records))
    transaction.fields["nb_snapshots"] = len(records)
