"""A census that leaves out the L2 tables, so that growing a large image costs the same whatever it holds."""

from __future__ import annotations

from ..._protocol.units import MIB, div_up
from ..runs import WORD, equal_runs
from . import layout, refblocks
from .census import Census
from .counts import Counts
from .metadata import Metadata

_CHEAP = 4 * MIB
"""So many bytes of L2 tables take no time to walk."""


def outline(image: Metadata) -> Census | None:
    """Enough for a writer that touches no L2 table and no data. None if a full census is cheap, or is called for."""
    header, active = image.header, image.active
    if header.device.is_block or active.data is not header.device or header.has(layout.DIRTY | layout.CORRUPT):
        return None
    l1 = active.hold_l1()
    if sum(count for _, count, entry in active.codec.l1_runs(bytes(l1)) if entry) * header.cluster_size <= _CHEAP:
        return None
    last_table = (active.size // header.l2_span + 1) * WORD
    tail = active.extents(active.size, div_up(active.size, header.l2_span) * header.l2_span)
    if l1[last_table - WORD * (not active.size % header.l2_span) :].strip(b"\0") or any(e.source for e in tail):
        return None  # Something past the end of the disk has to be cleared.
    census = _Outline(image)
    return None if census.damage or census.too_low or census.has_leaks else census


class _Outline(Census):
    """`counts` are the stored ones, and only in the blocks that such a writer may change. It may only append.

    A file that was cut off shows by refcounts past its end.
    """

    def _count_data(self, tables: Counts) -> None:
        pass

    def _compare(self) -> None:
        header, entries = self._header, self._header.block_entries
        self.floor = self._file_clusters
        self.all_copied = True
        self.counts = Counts(len(self.blocks) + 1)
        indices = {c // entries for r in self._regions for c in range(r.first, r.first + r.clusters)}
        indices.update(range(self.floor // entries, len(self.blocks)))
        for index in sorted(index for index in indices if index < len(self.blocks) and self.blocks[index]):
            cluster = index * entries
            stored = refblocks.unpack(header.device.read(self.blocks[index], self._cluster), header.refcount_bits)
            for length, refcount in equal_runs(stored):
                self.counts.add(cluster, length, min(refcount, 1 << 62))
                self.has_leaks |= refcount > 1 << 62
                cluster += length
        self.has_leaks |= self.counts.end() > self.floor
        if any(count != 1 for r in self._regions for _, _, count in self.counts.runs(r.first, r.clusters)):
            self.too_low = "its metadata has wrong refcounts"
