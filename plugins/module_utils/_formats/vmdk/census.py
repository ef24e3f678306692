"""A walk over all the metadata of a sparse extent: what lies where, and whether the two copies of the tables agree."""

from __future__ import annotations

from array import array
from collections.abc import Iterator, Sequence
from functools import lru_cache

from ..._protocol.errors import Code
from ..._protocol.units import SECTOR, div_up
from ..device import PAST_THE_END
from ..image import Report
from . import layout
from .layout import ABSENT, ENTRY, ZERO_GRAIN
from .sparse import Sparse

_LOW = (1 << 32) - 1


class Census:
    """Of the first `size` bytes. The first of the directories at `offsets` is taken for the true one.

    report    the damage
    end       where the last thing in use ends
    grains    how many grains are stored within the file
    used      the tables that have entries
    lagging   those whose redundant copy lacks some of them, as a crash leaves it
    is_stale  whether the last table has entries past the size, as a crash leaves them
    """

    def __init__(self, sparse: Sparse, size: int | None = None, offsets: Sequence[int] = ()) -> None:
        self._sparse = sparse
        self._size = sparse.size if size is None else size
        self._step = step = sparse.grain // SECTOR
        self._length = sparse.device.length
        self._regions: list[int] = []
        """Of metadata, each as its first sector and its length in one number."""
        slots = 0 if sparse.is_compressed else min(self._length // SECTOR, _LOW) // step
        if slots > layout.MAX_GRAINS_IN_FILE:
            raise sparse.device.error(Code.LIMIT_EXCEEDED, f"is over {layout.MAX_GRAINS_IN_FILE} grains long.")
        self._slots = array("B" if step < 256 else "H", [0]) * (slots + 3)
        """For each grain's worth of the file: 0, or one more than the sector in it at which a grain starts."""
        self.report = Report()
        self.end = self.metadata_end = self.grains = 0
        self.used, self.lagging = array("I"), array("I")
        self.is_stale = False

        fields = sparse.fields
        self._claim("the header", 0, SECTOR)
        if fields["descriptor_offset"] and fields["descriptor_size"]:
            self._claim("the descriptor", fields["descriptor_offset"] * SECTOR, fields["descriptor_size"] * SECTOR)
        self.directories = [self._directory(offset) for offset in offsets or sparse.directories]
        for index, copies in enumerate(zip(*map(self._tables, self.directories))):
            self._take(index, copies)
        self._separate()
        del self._slots

    def gaps(self) -> Iterator[tuple[int, int]]:
        """The start and end of each range that lies between metadata, and past the overhead."""
        position = self._sparse.fields["overhead"] * SECTOR
        for region in self._regions:
            if position < (start := (region >> 32) * SECTOR):
                yield position, start
            position = max(position, start + (region & _LOW) * SECTOR)

    def _damage(self, problem: str, count: int = 1) -> None:
        self.report.add(problem, corruptions=count)

    def _claim(self, what: str, offset: int, length: int) -> bool:
        if offset + length > self._length:
            self._damage(f"{what} at {offset:#x} reaches {PAST_THE_END}")
            return False
        self._regions.append(offset // SECTOR << 32 | min(div_up(length, SECTOR), _LOW))
        return True

    def _directory(self, offset: int) -> array[int]:
        """With no table in place of each that cannot be read."""
        sparse = self._sparse
        length = sparse.tables_for(self._size) * ENTRY
        if not self._claim("the grain directory", offset, length):
            return layout.unpack(bytes(length))
        directory = sparse.read_directory(offset, self._size)
        for index in layout.repeats(directory):
            self._damage(f"grain table {index} is listed more than once")
            directory[index] = 0
        for index, sector in enumerate(directory):
            if sector and not self._claim(f"grain table {index}", sector * SECTOR, sparse.entries * ENTRY):
                directory[index] = 0
        return directory

    def _tables(self, directory: array[int]) -> Iterator[bytes]:
        absent = bytes(self._sparse.entries * ENTRY)
        stored = self._sparse.device.read_each((sector * SECTOR for sector in directory if sector), len(absent))
        return (next(stored)[1] if sector else absent for sector in directory)

    def _take(self, index: int, copies: Sequence[bytes]) -> None:
        trimmed = [self._sparse.trimmed(table, index, self._size) for table in copies]
        self.is_stale |= trimmed != list(copies)
        if trimmed[0] != trimmed[-1]:
            pairs = zip(layout.unpack(trimmed[0]), layout.unpack(trimmed[-1]))
            if wrong := sum(copy > ZERO_GRAIN or true == ABSENT for true, copy in pairs if true != copy):
                self._damage(f"the two copies of grain table {index} contradict each other in {wrong} entries", wrong)
            else:
                self.lagging.append(index)
        elif len(copies) > 1 and self.directories[0][index] and not self.directories[1][index]:
            self.lagging.append(index)
        if trimmed[0].count(0) == len(trimmed[0]):
            return
        self.used.append(index)
        for at, count, entry in layout.runs(layout.unpack(trimmed[0]), self._step):
            start = index * self._sparse.span + at * self._sparse.grain
            if entry > ZERO_GRAIN:
                self._claim_grains(start, entry, count)
            elif entry == ZERO_GRAIN and not self._sparse.has_zero_grains:
                self._damage(f"it has zero grains at byte {start}, but its header does not allow those", count)

    def _claim_grains(self, start: int, sector: int, count: int) -> None:
        sparse, slots = self._sparse, self._slots
        needed = SECTOR if sparse.is_compressed else min(count * sparse.grain, self._size - start)
        if sector * SECTOR + needed > self._length:
            self._damage(f"the grains from byte {start} on reach {PAST_THE_END}", count)
            return
        self.grains += count
        if sparse.is_compressed:  # Each has its place in the disk and a checksum, which reading it tests.
            return
        self.end = max(self.end, sector * SECTOR + count * sparse.grain)
        slot, mark = sector // self._step, sector % self._step + 1
        is_free = not slots[slot] if count == 1 else slots[slot : slot + count].count(0) == count
        if not is_free or slots[slot - 1] > mark or 0 < slots[slot + count] < mark:
            self._damage(f"the grains from byte {start} on overlap others at {sector * SECTOR:#x}")
        slots[slot : slot + count] = array(slots.typecode, [mark]) * count

    def _separate(self) -> None:
        self._regions.sort()
        position, step = 0, self._step
        for region in self._regions:
            start, end = region >> 32, (region >> 32) + (region & _LOW)
            if start < position:
                self._damage(f"two pieces of metadata overlap at {start * SECTOR:#x}")
            position = max(position, end)
            first = max(start // step - 1, 0)
            for slot, mark in enumerate(self._slots[first : div_up(end, step)], first):
                if mark and start - step < slot * step + mark - 1 < end:
                    self._damage(f"a grain overlaps the metadata at {start * SECTOR:#x}")
                    break
        overhead = self._sparse.fields["overhead"] * SECTOR
        if overhead > self._length:
            self._damage(f"the file ends before its {overhead} bytes of metadata do, and may be cut off")
        self.metadata_end = max(position * SECTOR, min(overhead, self._length))
        self.end = self._length if self._sparse.is_stream else max(self.end, self.metadata_end)


@lru_cache(maxsize=1)
def verified(sparse: Sparse) -> Census:
    """A disk is verified as a whole before its extents are written, and with one extent that takes a single walk."""
    census = Census(sparse)
    if census.report.problems:
        raise sparse.device.corrupt(census.report.problems[0])
    return census
