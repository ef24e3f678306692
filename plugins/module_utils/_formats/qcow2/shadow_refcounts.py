"""The refcounts that an image will have after a `Transaction`. Those that it has now are never written to."""

from __future__ import annotations

from array import array
from collections.abc import Collection, Generator, Iterator

from ..._protocol.errors import Code
from ..._protocol.patches import Discard, Patch, Truncate, Write, Zero
from ..._protocol.units import div_up
from ..runs import WORD
from . import layout, refblocks
from .census import Census
from .counts import CHUNK
from .free_space import FreeSpace, gaps
from .header import Header


class ShadowRefcounts:
    """A count falls at once, but only clusters that were free from the start are allocated."""

    def __init__(self, header: Header, census: Census, bits: int) -> None:
        self.counts = census.counts
        self._header = header
        self._device = header.device
        self._cluster = header.cluster_size
        self._bits = bits
        self._entries = header.cluster_size * 8 // bits
        self._space = FreeSpace(census.counts)
        self._blocks = {index: offset for index, offset in enumerate(census.blocks) if offset}
        """The present ones that are still right."""
        self._stale = set(census.wrong_blocks)
        if census.table_is_wrong:
            self._stale.add(0)
        if bits != header.refcount_bits:
            self._stale = set(range(div_up(self._space.end, self._entries)))
            while self._blocks:
                self.release(self._blocks.popitem()[1], self._cluster)

    def add(self, offset: int, length: int, users: int) -> None:
        """To each cluster that a range touches."""
        if length:
            first, beyond = offset // self._cluster, div_up(offset + length, self._cluster)
            self.counts.add(first, beyond - first, users)
            self._stale.update(range(first // self._entries, div_up(beyond, self._entries)))

    def add_each(self, clusters: Collection[int], users: int) -> None:
        self.counts.add_each(clusters, users)
        self._stale.update({cluster // self._entries for cluster in clusters})

    def release(self, offset: int, length: int) -> None:
        self.add(offset, length, -1)

    def allocate_table(self, length: int, users: int = 1) -> int:
        """The offset of `length` bytes in one piece."""
        if not length:
            return 0
        offset = self._space.take(div_up(length, self._cluster)) * self._cluster
        self.add(offset, length, users)
        return offset

    def allocate_data(self, clusters: int, users: int) -> Iterator[tuple[int, int]]:
        """The offset and the number of clusters of each piece."""
        while clusters:
            first, taken = self._space.take_up_to(clusters)
            self.add(first * self._cluster, taken * self._cluster, users)
            clusters -= taken
            yield first * self._cluster, taken

    def store(self) -> Generator[Patch, None, dict[str, int]]:
        """Write the blocks that differ and a new table. Returns the fields that switch the header to them."""
        if not self._stale:
            return {}
        fields = self._header.fields
        offset, clusters = fields["refcount_table_offset"], fields["refcount_table_clusters"]
        new_blocks: dict[int, int] = {}
        needed = clusters
        while True:  # The table and the blocks also count themselves.
            self.release(offset, clusters * self._cluster)
            offset, clusters = self.allocate_table(needed * self._cluster), needed
            self._replace_stale_blocks(new_blocks)
            needed = self._table_clusters(max(self._blocks.keys() | new_blocks.keys()) + 1)
            if needed <= clusters:
                break
        if self._space.end * self._cluster > self._device.length:
            yield Truncate(self._device.number, self._space.end * self._cluster)
        table = array("Q", bytes(clusters * self._cluster))
        for index, block in sorted({**self._blocks, **new_blocks}.items()):
            table[index] = block
            if index in new_blocks:
                yield Write(self._device.number, block, self._pack(index))
        yield Write(self._device.number, offset, refblocks.pack_table(table))
        order = self._bits.bit_length() - 1
        return {"refcount_table_offset": offset, "refcount_table_clusters": clusters, "refcount_order": order}

    def cut(self) -> Iterator[Patch]:
        """After the switch: drop the end of the file, if that has just become free."""
        end, taken = self.counts.end() * self._cluster, self._space.end * self._cluster
        if self._device.is_block or (end < taken and self._device.length <= taken):
            yield Truncate(self._device.number, end)
        elif end < self._device.length:  # It may be preallocated. Old data there would make the header look forged.
            yield Zero(self._device.number, end, self._device.length - end)

    def punch(self) -> Iterator[Patch]:
        """After the switch: give all free clusters back to the filesystem."""
        if not self._device.is_block:
            for first, clusters in gaps(self.counts, self._space.end):
                yield Discard(self._device.number, first * self._cluster, clusters * self._cluster)

    def _replace_stale_blocks(self, new_blocks: dict[int, int]) -> None:
        """To free an old block and to allocate a new one can each make another block stale."""
        while self._stale:
            indices, self._stale = sorted(self._stale), set()
            for index in indices:
                if index in self._blocks:
                    self.release(self._blocks.pop(index), self._cluster)
            for index in indices:
                self._device.host.worked(32)
                if index not in new_blocks and self._is_in_use(index):
                    new_blocks[index] = self.allocate_table(self._cluster)

    def _is_in_use(self, index: int) -> bool:
        return any(count for _first, _length, count in self.counts.runs(index * self._entries, self._entries))

    def _table_clusters(self, blocks: int) -> int:
        if blocks * WORD > layout.MAX_REFCOUNT_TABLE_BYTES:
            raise self._device.error(
                Code.LIMIT_EXCEEDED, "would outgrow the largest refcount table. Convert it to a larger cluster size."
            )
        return div_up(blocks * WORD, self._cluster)

    def _pack(self, index: int) -> bytes:
        step, pieces = min(self._entries, CHUNK), []
        for first in range(index * self._entries, (index + 1) * self._entries, step):
            counts = self.counts.read(first, step)
            if not refblocks.fits(counts, self._bits):
                raise self._device.error(
                    Code.LIMIT_EXCEEDED,
                    f"would have a cluster with {max(counts)} references, and refcount_bits {self._bits} counts only "
                    f"to {(1 << self._bits) - 1}. Set a larger refcount_bits with image_amend.",
                )
            pieces.append(refblocks.pack(counts, self._bits))
        return b"".join(pieces)
