"""Taking, deleting and reverting to an internal snapshot, each in one `Transaction`."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator

from ..._protocol.errors import Code
from ..._protocol.patches import Patch
from ..._protocol.units import div_up, show_size
from .. import limits
from ..extents import DATA, Extent, within
from ..runs import WORD, word_at
from . import layout
from .bitmap_edits import BitmapEdits
from .layout import COPIED, OFFSET_MASK
from .metadata import Metadata
from .snapshot_table import new_record, read_l1, read_records, store_records
from .snapshots import SnapshotEntry
from .transaction import begin

_WITHOUT_COPIED = bytes(byte & ~(COPIED >> 56) for byte in range(256))
_NOT_ZERO = re.compile(rb"[^\0]+")
_NUMBER = re.compile(r"[0-9]{1,18}")


def next_id(image: Metadata) -> str:
    """One more than the highest, as in qemu. It skips names, since qemu-img would take those for this id."""
    number = max((int(entry.id) for entry in image.snapshots if _NUMBER.fullmatch(entry.id)), default=0) + 1
    taken = {text for entry in image.snapshots for text in (entry.id, entry.name)}
    while str(number) in taken:
        number += 1
    return str(number)


def take(image: Metadata, name: str, time_ns: int) -> Iterator[Patch]:
    header = image.header
    if header.has(layout.EXTERNAL_DATA):
        raise header.device.error(
            Code.UNSUPPORTED,
            "has an external data file, which rules out internal snapshots. Make an overlay with image_create instead.",
        )
    if len(os.fsencode(name)) > layout.MAX_NEW_SNAPSHOT_NAME:
        raise header.device.error(
            Code.INVALID_ARGUMENT,
            f"cannot have an internal snapshot whose name is longer than {layout.MAX_NEW_SNAPSHOT_NAME} bytes.",
        )
    transaction = yield from begin(image)
    transaction.add_references(transaction.old_l1, 1)
    l1 = yield from transaction.activate(transaction.old_l1, users=2)
    l1_offset = yield from transaction.place(l1)
    record = new_record(next_id(image), name, l1_offset, len(l1) // WORD, header.size, time_ns)
    yield from store_records(transaction, image, [*read_records(image), record])
    yield from transaction.commit()


def delete(image: Metadata, entry: SnapshotEntry) -> Iterator[Patch]:
    transaction = yield from begin(image)
    transaction.add_references(read_l1(image, entry), -1)
    transaction.refcounts.release(entry.l1_offset, entry.l1_size * WORD)
    yield from transaction.activate(transaction.old_l1)
    kept = [record for other, record in zip(image.snapshots, read_records(image)) if other is not entry]
    yield from store_records(transaction, image, kept)
    yield from transaction.commit(punch=True)


def revert(image: Metadata, entry: SnapshotEntry) -> Iterator[Patch]:
    """The snapshot's VM state lies past the end of its disk, and stays the snapshot's alone."""
    header, size = image.header, image.snapshot_map(entry).size
    if size != header.size:
        _require_size(image, size)
    transaction = yield from begin(image)
    l1 = _fitted(read_l1(image, entry), div_up(size, header.l2_span))
    transaction.add_references(l1, 1)
    transaction.add_references(transaction.old_l1, -1)
    yield from transaction.activate(l1)
    if image.bitmaps.bitmaps:
        yield from BitmapEdits(image, transaction).follow(size, lambda: changed_by_revert(image, entry))
    if size != header.size:
        transaction.fields["size"] = size
        if any(other.disk_size is None for other in image.snapshots):
            yield from store_records(transaction, image, read_records(image))
    yield from transaction.commit(punch=True)


def changed_by_revert(image: Metadata, entry: SnapshotEntry) -> Iterator[Extent]:
    """The ranges that a snapshot maps otherwise than the disk does, and all that it has past the disk's end.

    No data is read: a cluster that both of them use cannot have been written to.
    """
    header, size = image.header, image.snapshot_map(entry).size
    common = min(size, header.size)
    count = div_up(common, header.l2_span)
    ours, theirs = _fitted(bytes(image.active.hold_l1()), count), _fitted(read_l1(image, entry), count)
    for first, beyond in _differing_entries(ours, theirs, WORD):
        for index in range(first, beyond):
            tables = _table(image, word_at(ours, index)), _table(image, word_at(theirs, index))
            base, cluster = index * header.l2_span, header.cluster_size
            runs = _differing_entries(*tables, image.active.codec.entry_size)
            yield from within(
                (Extent(base + low * cluster, base + high * cluster, DATA) for low, high in runs), 0, common
            )
    if size > common:
        yield Extent(common, size, DATA)


def _require_size(image: Metadata, size: int) -> None:
    header, device = image.header, image.header.device
    if header.version == 2:
        raise device.error(
            Code.UNSUPPORTED,
            f"has compat 0.10, and so cannot be reverted to an internal snapshot of another size, {show_size(size)}. "
            "Upgrade it to compat 1.1 with image_amend.",
        )
    if not size and image.bitmaps.bitmaps:
        raise device.error(
            Code.UNSUPPORTED, "would be a disk of 0 bytes, which cannot have bitmaps. Remove them with image_bitmap."
        )
    l1_bytes = div_up(size, header.l2_span) * WORD
    if l1_bytes > layout.MAX_L1_BYTES:
        raise device.corrupt(f"its internal snapshot of {show_size(size)} is too large for its cluster size")
    limits.TABLES.charge(device, header.top_level_bytes(l1_bytes, size), is_planned=True)


def _fitted(l1: bytes, entries: int) -> bytes:
    return l1[: entries * WORD].ljust(entries * WORD, b"\0")


def _table(image: Metadata, l1_entry: int) -> bytes:
    header, offset = image.header, l1_entry & OFFSET_MASK
    header.require_table("L2 table", offset, header.cluster_size if offset else 0)
    return header.device.read_table(offset, header.cluster_size) if offset else bytes(header.cluster_size)


def _differing_entries(one: bytes, other: bytes, entry_size: int) -> Iterator[tuple[int, int]]:
    """The first and the past-the-last index of each run in which two tables differ by more than the COPIED flag."""
    differing = 0
    for place in range(entry_size):
        ours, theirs = (
            table[place::entry_size].translate(None if place else _WITHOUT_COPIED) for table in (one, other)
        )
        differing |= int.from_bytes(ours, "big") ^ int.from_bytes(theirs, "big")
    return (match.span() for match in _NOT_ZERO.finditer(differing.to_bytes(len(one) // entry_size, "big")))
