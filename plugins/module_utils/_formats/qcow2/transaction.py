"""Changes to an image's metadata that take effect all at once.

A COPIED flag must agree with its cluster's refcount, and the two lie in different tables. So no order of writes in
place can share a cluster, or stop sharing it, without a moment that `qemu-img check` calls corrupt. A transaction
instead writes each table that changes to free clusters, the refcounts too, and then switches the header to all of them.
After a crash the image is as before or as after, and has not even a leak.
"""

from __future__ import annotations

import itertools
from collections.abc import Generator, Iterator, Mapping

from ..._protocol.patches import Patch, Sync, Write
from ..._protocol.units import round_up
from ..runs import WORD, word_at
from . import flags, layout
from .layout import COPIED, OFFSET_MASK
from .metadata import Metadata
from .shadow_refcounts import ShadowRefcounts
from .tables import FEW_RUNS
from .writer import census_for_writing

_COPIED_BYTE = COPIED >> 56


def begin(image: Metadata, refcount_bits: int | None = None) -> Generator[Patch, None, Transaction]:
    transaction = Transaction(image, refcount_bits or image.header.refcount_bits)
    autoclear = image.header.fields["autoclear_features"]
    if autoclear & ~layout.KNOWN_AUTOCLEAR:  # What such a bit vouches for may lie in clusters that seem free.
        yield from image.header.update(autoclear_features=autoclear & layout.KNOWN_AUTOCLEAR)
    return transaction


def listed_tables(l1: bytes) -> Iterator[tuple[int, int]]:
    """The index and offset of each L2 table."""
    for index in itertools.compress(itertools.count(), memoryview(l1).cast("Q")):
        if offset := word_at(l1, index) & OFFSET_MASK:
            yield index, offset


class Transaction:
    """`fields` and `extensions` are what `commit` changes in the header. It also mends stale refcounts and flags."""

    def __init__(self, image: Metadata, refcount_bits: int) -> None:
        census = census_for_writing(image)
        self.header = header = image.header
        self.refcounts = ShadowRefcounts(header, census, refcount_bits)
        self.fields: dict[str, int] = {}
        self.extensions: dict[int, bytes | None] = {}
        self.old_l1 = bytes(image.active.hold_l1())
        self._active = image.active
        self._cluster = header.cluster_size
        self._flags_are_right = census.all_copied
        self._new_tables: set[int] = set()

    def place(self, data: bytes, users: int = 1) -> Generator[Patch, None, int]:
        """Write to free clusters, and return their offset."""
        offset = self.refcounts.allocate_table(len(data), users)
        if data:
            yield Write(self.header.device.number, offset, data.ljust(round_up(len(data), self._cluster), b"\0"))
        return offset

    def add_references(self, l1: bytes, users: int) -> None:
        """To all L2 tables and data that an L1 table leads to. `users` may be negative."""
        codec, offsets = self._active.codec, (offset for _index, offset in listed_tables(l1))
        for offset, table in self.header.device.read_each(offsets, self._cluster):
            self.refcounts.add(offset, self._cluster, users)
            for number, mapping in enumerate(codec.decode(table, 0, self.header.l2_entries)):
                if number == FEW_RUNS and (found := codec.references(table[mapping.first * WORD :])):
                    self.refcounts.add_each(found.clusters, users)
                    break
                if mapping.host is not None:
                    length = mapping.compressed_length or mapping.clusters * self._cluster
                    self.refcounts.add(mapping.host, length, users)

    def replace_table(self, offset: int, table: bytes, users: int) -> Generator[Patch, None, int]:
        """Move so many references from an L2 table to a new one, whose flags must be the final ones."""
        self.refcounts.add(offset, self._cluster, -users)
        new_offset = yield from self.place(table, users)
        self._new_tables.add(new_offset)
        return new_offset

    def with_right_flags(self, table: bytes) -> bytes:
        """An L2 table, by the refcounts as they are now."""
        codec, counts = self._active.codec, self.refcounts.counts
        is_scattered = any(itertools.islice(codec.decode(table, 0, self.header.l2_entries), FEW_RUNS, None))
        if is_scattered and (hosts := codec.host_clusters(table)) is not None:
            flagged = bytearray(table)
            flagged[::WORD] = bytes(_COPIED_BYTE if host and counts[host] == 1 else 0 for host in hosts)
            return bytes(flagged)
        return flags.correct_table(self._active, table, self._runs_of_refcounts)[1]

    def activate(self, l1: bytes, users: int = 1) -> Generator[Patch, None, bytes]:
        """Make `l1` the disk's, once all data has its final refcounts. Returns it as it is stored.

        Its L2 tables are replaced where their flags are wrong. `users` is the number of L1 tables that will be like it.
        """
        counts, entries = self.refcounts.counts, bytearray(l1)
        old_tables, to_read = itertools.tee(each for each in listed_tables(l1) if each[1] not in self._new_tables)
        tables = self.header.device.read_each((offset for _index, offset in to_read), self._cluster)
        for (index, _offset), (offset, table) in zip(old_tables, tables):
            if (flagged := self.with_right_flags(table)) != table:
                new_offset = yield from self.replace_table(offset, flagged, users)
                entries[index * WORD : (index + 1) * WORD] = new_offset.to_bytes(WORD, "big")
        for index, offset in listed_tables(bytes(entries)):
            entries[index * WORD] = _COPIED_BYTE if counts[offset // self._cluster] == 1 else 0
        if entries != self.old_l1:
            self.refcounts.release(self._active.l1_offset, len(self.old_l1))
            self.fields["l1_table_offset"] = yield from self.place(bytes(entries))
            self.fields["l1_size"] = len(entries) // WORD
        self._flags_are_right = True
        return bytes(entries)

    def commit(self, *, version: int | None = None, punch: bool = False) -> Iterator[Patch]:
        """With `punch`, the filesystem gets the free clusters back."""
        header = self.header
        if not self._flags_are_right:
            yield from self.activate(self.old_l1)
        fields = {**self.fields, **(yield from self.refcounts.store())}
        yield Sync()  # The header must never point at a table that is not on disk.
        extensions: Mapping[int, bytes | None] = self.extensions
        if version and version != header.version:
            header.set_version(version)
            extensions = {**extensions, layout.EXT_FEATURE_NAMES: None, layout.EXT_BITMAPS: None}
        features = header.fields["incompatible_features"] & ~layout.DIRTY
        yield from header.update(extensions, incompatible_features=features, **fields)
        if punch:
            yield from self.refcounts.punch()
        yield from self.refcounts.cut()

    def _runs_of_refcounts(self, first: int, clusters: int) -> Iterator[tuple[int, int]]:
        return (run[1:] for run in self.refcounts.counts.runs(first, clusters))
