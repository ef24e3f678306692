"""What version 2 lacks: refusing it, or, for zero flags, doing without."""

from __future__ import annotations

from collections.abc import Generator, Iterator

from ..._protocol.errors import Code, DiskError
from ..._protocol.patches import Patch, Zero
from ..._protocol.units import show_size
from ..ciphertext import KeyNeededError
from ..runs import WORD
from . import layout
from .counts import Counts
from .layout import READS_ZERO
from .metadata import Metadata
from .snapshot_table import read_l1, read_records, store_records
from .tables import Mapping
from .transaction import Transaction, listed_tables

_TABLE_BUDGET = 64
_WITHOUT_ZERO_FLAG = bytes(byte for byte in range(256) if not byte & READS_ZERO)
_NOT_COMPRESSED = bytes(byte for byte in range(256) if not byte & layout.COMPRESSED >> 56)
_CONVERT = "Copy it with image_convert and compat: 0.10 instead."


def require_downgradable(image: Metadata) -> None:
    header = image.header
    if header.has(layout.EXTERNAL_DATA):
        raise _refusal(image, "an external data file", _CONVERT)
    if header.extended:
        raise _refusal(image, "extended L2 entries", _CONVERT)
    if header.has_unknown_fields:
        raise _refusal(image, "header fields that are not known here", _CONVERT)
    if bitmaps := image.bitmaps.bitmaps:
        raise _refusal(image, f"the bitmap {bitmaps[0].name!r}", "Remove its bitmaps first, with image_bitmap.")
    advice = "Delete that first, with image_snapshot."
    for entry in image.snapshots:
        if entry.disk_size is not None and entry.disk_size != header.size:
            what = f"an internal snapshot {entry.name!r} of another size, {show_size(entry.disk_size)}"
            raise _refusal(image, what, advice)
        if entry.vm_state_size >= 1 << 32:
            raise _refusal(image, f"an internal snapshot {entry.name!r} with 4 GiB of VM state or more", advice)


def _refusal(image: Metadata, what: str, advice: str) -> DiskError:
    return image.header.device.error(Code.UNSUPPORTED, f"has {what}, which rules out compat 0.10. {advice}")


class Downgrade:
    """Takes the zero flags out of all L2 tables, those of snapshots too. Tables that were shared stay shared.

    Without a backing file, an unallocated cluster reads as zeros. With one, it takes a cluster of real zeros.
    """

    def __init__(self, image: Metadata, transaction: Transaction) -> None:
        self._image = image
        self._header = image.header
        self._cluster = image.header.cluster_size
        self._codec = image.active.codec
        self._transaction = transaction
        self._refcounts = transaction.refcounts

    def patches(self) -> Iterator[Patch]:
        flagged = self._release_zero_clusters()  # First, since the COPIED flags in the new tables depend on it.
        moved: dict[int, int] = {}
        for offset, table in self._header.device.read_each(flagged, self._cluster):
            expanded = yield from self._expand(table, flagged[offset])
            moved[offset] = yield from self._transaction.replace_table(offset, expanded, flagged[offset])
        if moved:
            yield from self._transaction.activate(_with_moved(self._transaction.old_l1, moved))
            yield from self._update_snapshots(moved)

    def _release_zero_clusters(self) -> dict[int, int]:
        """Returns the offset of each table that has zero flags, with its number of users."""
        users = self._count_tables()
        offsets = (c * self._cluster for first, length, _ in users.used() for c in range(first, first + length))
        flagged = {}
        for offset, table in self._header.device.read_each(offsets, self._cluster):
            if self._header.compression != "zlib" and table[::WORD].translate(None, _NOT_COMPRESSED):
                raise _refusal(self._image, f"clusters compressed with {self._header.compression}", _CONVERT)
            for mapping in self._zero_runs(table):
                flagged[offset] = users[offset // self._cluster]
                if mapping.host is not None:
                    self._refcounts.add(mapping.host, mapping.clusters * self._cluster, -flagged[offset])
        return flagged

    def _count_tables(self) -> Counts:
        users = Counts(_TABLE_BUDGET)
        for entry in (None, *self._image.snapshots):
            l1 = read_l1(self._image, entry) if entry else self._transaction.old_l1
            users.add_each((offset // self._cluster for _index, offset in listed_tables(l1)), 1)
        return users

    def _zero_runs(self, table: bytes) -> Iterator[Mapping]:
        if table[WORD - 1 :: WORD].translate(None, _WITHOUT_ZERO_FLAG):
            yield from (mapping for mapping in self._codec.decode(table, 0, self._header.l2_entries) if mapping.zero)

    def _expand(self, table: bytes, users: int) -> Generator[Patch, None, bytes]:
        device, entries = self._header.device, bytearray(table)
        for mapping in self._zero_runs(table):
            if not self._header.backing_name:
                self._codec.encode(entries, Mapping(mapping.first, mapping.clusters, None, 0, 0))
                continue
            if self._header.ciphertext:
                raise KeyNeededError(device, "storing its zero clusters as data for compat 0.10")
            first = mapping.first
            for host, clusters in self._refcounts.allocate_data(mapping.clusters, users):
                yield Zero(device.number, host, clusters * self._cluster)
                self._codec.encode_data(entries, first, clusters, host)
                first += clusters
        return self._transaction.with_right_flags(bytes(entries))

    def _update_snapshots(self, moved: dict[int, int]) -> Iterator[Patch]:
        records = []
        for entry, record in zip(self._image.snapshots, read_records(self._image)):
            l1, offset = read_l1(self._image, entry), entry.l1_offset
            if (updated := _with_moved(l1, moved)) != l1:
                self._refcounts.release(offset, len(l1))
                offset = yield from self._transaction.place(updated)
            records.append(record.with_l1_at(offset))
        yield from store_records(self._transaction, self._image, records)


def _with_moved(l1: bytes, moved: dict[int, int]) -> bytes:
    entries = bytearray(l1)
    for index, offset in listed_tables(l1):
        if offset in moved:
            entries[index * WORD : (index + 1) * WORD] = moved[offset].to_bytes(WORD, "big")
    return bytes(entries)
