"""Count who really uses each cluster, and hold the stored refcounts against that.

Writers go by this count and never by the stored one, so a wrong refcount cannot make them overwrite anything.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from ..._protocol.units import div_up
from ..image import Report
from ..runs import WORD, equal_runs, is_uniform, runs
from . import layout, refblocks
from .counts import CHUNK, Counts, Values
from .layout import COPIED, OFFSET_MASK
from .luks import luks_region
from .metadata import Metadata
from .plausibility import require_stored, require_walkable
from .tables import FEW_RUNS, Mapping

_BUDGET = 2112
"""Chunks of counts to keep ready: 66 MiB, which is a little over 4 TiB of 64 KiB clusters."""
_TABLE_BUDGET = 544
_STEPS = 32
"""What it takes to count one L2 table, of which there can be millions."""
_INFLATING_STEPS = 1024
"""What it may take to count one run, in a file whose counts do not all fit in the budget."""
_PAST_THE_END = "lies past the end of the file, which may be cut off"


class _Region(NamedTuple):
    what: str
    first: int
    clusters: int


class Census:
    """
    counts        the true number of references to each cluster
    blocks        the refcount table, without the blocks that are unusable
    wrong_blocks  the indices at which the stored refcounts are not the true ones
    damage        the first fault that no repair of refcounts can mend
    can_walk      the L1 tables are sound, so that the L2 tables can be read
    floor         the first cluster that may be taken if its count is zero
    too_low       the first refcount that is less than the truth
    all_copied    every L2 table and cluster in use has one user and says so, in which case no flag is wrong
    """

    def __init__(self, image: Metadata) -> None:
        self._image = image
        self._header = header = image.header
        self._cluster = header.cluster_size
        self._file_clusters = div_up(header.device.length, header.cluster_size)
        self._regions: list[_Region] = []
        self.report = Report()
        self.counts = Counts(_BUDGET)
        self.wrong_blocks: set[int] = set()
        self.damage: str | None = None
        self.too_low: str | None = None
        self.all_copied = True
        self.has_leaks = False
        self.floor = 0

        tables = self._count_metadata()
        self.can_walk = not self.damage
        self.blocks = refblocks.read_table(header)
        require_stored(header, len(self.blocks) - self.blocks.count(0))
        self._count_data(tables)
        self.table_is_wrong = False
        self._count_blocks()
        self._find_overlaps(tables)
        self._compare()
        if self.damage and not self.report.corruptions:
            self.report.corruptions = 1

    def stored(self, first: int, clusters: int) -> Iterator[tuple[int, int]]:
        """The length and value of each run of stored refcounts."""
        header = self._header
        while clusters:
            index, start = divmod(first, header.block_entries)
            length = min(clusters, header.block_entries - start)
            if index not in self.wrong_blocks:
                yield from equal_runs(self.counts.read(first, length))
            elif index < len(self.blocks) and self.blocks[index]:
                block, bits = header.device.read_table(self.blocks[index], self._cluster), header.refcount_bits
                piece = block[start // 8 * bits : div_up(start + length, 8) * bits]
                yield from equal_runs(refblocks.unpack(piece, bits)[start % 8 : start % 8 + length])
            else:
                yield length, 0
            first, clusters = first + length, clusters - length

    def adopt_leaks(self) -> None:
        """Count each cluster of the file that has a refcount and no known user as used."""
        entries = self._header.block_entries
        for index in self.wrong_blocks:
            cluster = index * entries
            for length, refcount in list(self.stored(cluster, max(0, min(entries, self._file_clusters - cluster)))):
                for first, clusters, users in list(self.counts.runs(cluster, length)) if refcount else ():
                    if not users:
                        self.counts.add(first, clusters)
                cluster += length
        self.has_leaks = False

    def _count_metadata(self) -> Counts:
        """Count everything but data and refcount blocks. Returns how many L1 entries point at each L2 table."""
        image, fields = self._image, self._header.fields
        self._claim("header", 0, self._cluster)
        self._claim("LUKS header", *luks_region(self._header))
        self._claim(
            "refcount table", fields["refcount_table_offset"], fields["refcount_table_clusters"] * self._cluster
        )
        self._claim("snapshot table", fields["snapshots_offset"], image.snapshot_table_length)
        self._count_bitmaps()
        tables = Counts(_TABLE_BUDGET)
        owners = [("L1 table", image.active.l1_offset, image.active.l1_size)]
        owners += [(f"L1 table of snapshot {s.name!r}", s.l1_offset, s.l1_size) for s in image.snapshots]
        for what, offset, size in owners:
            if not self._claim(what, offset, size * WORD):
                continue
            if offset != image.active.l1_offset:
                require_walkable(self._header, offset, size)
            for index, count, entry in image.active.codec.l1_runs(self._header.device.read(offset, size * WORD)):
                self._header.device.host.worked(_STEPS)
                if fault := image.active.codec.l1_fault(entry):
                    self._damaged(f"entry {index} of its {what} {fault}", count)
                first = (entry & OFFSET_MASK) // self._cluster
                if entry & OFFSET_MASK and (inside := self._inside("L2 table", first, count)):
                    tables.add(first, inside)
                    self.counts.add(first, inside)
                    self.all_copied &= bool(entry & COPIED)
        if image.snapshots:
            require_stored(self._header, sum(length for _, length, _ in tables.used()))
        return tables

    def _count_bitmaps(self) -> None:
        directory = self._image.bitmaps
        self._claim("bitmap directory", directory.offset, directory.length)
        for bitmap in directory.bitmaps:
            what = f"bitmap {bitmap.name!r}"
            if not self._claim(f"table of {what}", bitmap.table_offset, bitmap.table_size * WORD):
                continue
            table = self._header.device.read(bitmap.table_offset, bitmap.table_size * WORD)
            for index, count, entry in runs(table, lambda entry: self._cluster if entry & OFFSET_MASK else 0):
                if entry in (0, layout.BITMAP_ALL_ONES):
                    continue
                if entry & ~OFFSET_MASK or entry % self._cluster:
                    self._damaged(f"entry {index} of {what} is not valid", count)
                else:
                    self._claim(what, entry, self._inside(what, entry // self._cluster, count) * self._cluster)

    def _count_data(self, tables: Counts) -> None:
        """A table that several snapshots share is read once, and counts once for each."""
        active, header = self._image.active, self._header
        if active.data is not header.device:
            self._inspect_data_file()
            return
        steps = _INFLATING_STEPS if self._file_clusters > _BUDGET * CHUNK else 0
        offsets = (c * self._cluster for first, length, _ in tables.used() for c in range(first, first + length))
        for offset, table in header.device.read_each(offsets, self._cluster):
            users = tables[offset // self._cluster]
            for number, mapping in enumerate(active.codec.decode(table, 0, header.l2_entries)):
                header.device.host.worked(steps)
                if number == FEW_RUNS and self._count_at_once(table[mapping.first * WORD :], users):
                    header.device.host.worked(steps * header.l2_entries)
                    break
                if mapping.fault:
                    self._damaged(
                        f"entry {mapping.first} of the L2 table at {offset:#x} {mapping.fault}", mapping.clusters
                    )
                if mapping.host is not None:
                    self._count_mapping(mapping, mapping.host, users)

    def _count_at_once(self, entries: bytes, users: int) -> bool:
        """False, with nothing counted, if any of the entries needs a closer look."""
        found = self._image.active.codec.references(entries)
        if found is None or max(found.clusters, default=0) >= self._file_clusters:
            return False
        self.counts.add_each(found.clusters, users)
        self.all_copied &= users == 1 and found.all_copied
        return True

    def _count_mapping(self, mapping: Mapping, host: int, users: int) -> None:
        first = host // self._cluster
        if not mapping.compressed_length:
            self.all_copied &= mapping.copied and users == 1
            self.counts.add(first, self._inside("data", first, mapping.clusters), users)
        elif self._inside("compressed data", first, 1):  # Its length is rounded up, and may overshoot the file.
            self.counts.add(first, div_up(host + mapping.compressed_length, self._cluster) - first, users)

    def _inspect_data_file(self) -> None:
        """Its clusters have no refcounts."""
        active, header = self._image.active, self._header
        if self._image.snapshots:
            self._damaged("it has both a data file and internal snapshots")
        if not self.can_walk:
            return
        for index, table in active.tables(0, active.l1_size):
            for mapping in active.codec.decode(table, 0, header.l2_entries):
                guest = index * header.l2_span + mapping.first * self._cluster
                if mapping.fault or active.is_misplaced(mapping, guest):
                    self._damaged(
                        f"the L2 entry for offset {guest:#x} {mapping.fault or 'is misplaced'}", mapping.clusters
                    )
                elif guest < header.size and active.is_cut_off(mapping):
                    self._damaged(f"in {active.data.name}, the data for offset {guest:#x} {_PAST_THE_END}")
                self.all_copied &= mapping.host is None or mapping.copied

    def _count_blocks(self) -> None:
        """A block in the wrong place is treated as missing: a repair makes a new one."""
        for index, offset in enumerate(self.blocks):
            if not offset:
                continue
            cluster = offset // self._cluster
            if offset % self._cluster or cluster >= self._file_clusters or self.counts[cluster]:
                fault = _PAST_THE_END if cluster >= self._file_clusters else "is not in a cluster of its own"
                self._low(f"refcount block {index} at {offset:#x} {fault}", 1)
                self.blocks[index] = 0
                self.table_is_wrong = True
            else:
                self.counts.add(cluster, 1)

    def _find_overlaps(self, tables: Counts) -> None:
        """These are not counted as corruptions of their own: qemu-img counts them through the refcounts."""
        expected = itertools.chain(
            ((region, 1) for region in self._regions),
            ((_Region("L2 table", first, length), users) for first, length, users in tables.used()),
        )
        for region, users in expected:
            self._header.device.host.worked(_STEPS)
            for first, _length, count in self.counts.runs(region.first, region.clusters):
                if count != users:
                    self._damaged(f"its {region.what} at {first * self._cluster:#x} overlaps something else", 0)

    def _compare(self) -> None:
        header, entries = self._header, self._header.block_entries
        seen = set()
        for index, block in refblocks.stored_blocks(header, self.blocks):
            seen.add(index)
            self._compare_block(index, block)
        for chunk in self.counts.chunks():
            for index in range(chunk * CHUNK // entries, div_up((chunk + 1) * CHUNK, entries)):
                if index not in seen and index * entries <= self._file_clusters:
                    seen.add(index)
                    self._compare_block(index, bytes(self._cluster))
        self.report.image_end_offset = max(self.report.image_end_offset, self.counts.end() * self._cluster)

    def _compare_block(self, index: int, block: bytes) -> None:
        bits, entries = self._header.refcount_bits, self._header.block_entries
        step = min(entries, CHUNK)
        for start in range(0, entries, step):
            first, stored = index * entries + start, block[start * bits // 8 : (start + step) * bits // 8]
            true = self.counts.read(first, step)
            self.all_copied &= isinstance(true, bytearray) and _at_most_one(true)
            if not refblocks.fits(true, bits):
                self._damaged(
                    f"a cluster after {first * self._cluster:#x} has more users than its refcount can hold", 0
                )
            elif refblocks.pack(true, bits) == stored:
                continue
            self.wrong_blocks.add(index)
            self._report_differences(first, true, refblocks.unpack(stored, bits))

    def _report_differences(self, cluster: int, true: Values, stored: Values) -> None:
        for (users, refcount), group in itertools.groupby(zip(true, stored)):
            length = sum(1 for _ in group)
            problem = f"{length} clusters at {cluster * self._cluster:#x} have refcount {refcount} and {users} users"
            if refcount < users:
                self._low(problem, length)
            elif refcount > users:
                self.has_leaks = True
                if (leaked := min(length, self._file_clusters - cluster)) > 0:  # qemu-img looks no further.
                    self.report.add(problem, leaks=leaked)
                    end = (cluster + leaked) * self._cluster
                    self.report.image_end_offset = max(self.report.image_end_offset, end)
            cluster += length

    def _claim(self, what: str, offset: int, length: int) -> bool:
        """Count metadata that has one user and its clusters to itself. False if they are taken already."""
        region = _Region(what, offset // self._cluster, div_up(length, self._cluster))
        is_free = self.counts.free_run(region.first, region.clusters) == region.clusters
        if not is_free:
            self._damaged(f"its {what} at {offset:#x} overlaps something else", 0)
        self.counts.add(region.first, region.clusters)
        self._regions.append(region)
        return is_free

    def _inside(self, what: str, first: int, clusters: int) -> int:
        """How many of these clusters the file has. The others are reported."""
        inside = max(0, min(clusters, self._file_clusters - first))
        if inside < clusters:
            self._damaged(f"its {what} at {(first + inside) * self._cluster:#x} {_PAST_THE_END}", clusters - inside)
        return inside

    def _damaged(self, problem: str, corruptions: int = 1) -> None:
        self.damage = self.damage or problem
        self.report.add(problem, corruptions=corruptions)

    def _low(self, problem: str, corruptions: int) -> None:
        self.too_low = self.too_low or problem
        self.report.add(problem, corruptions=corruptions)


def _at_most_one(counts: bytearray) -> bool:
    return counts[0] <= 1 if is_uniform(counts) else not counts.translate(None, b"\0\1")
