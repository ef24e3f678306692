"""image_check for VMDK. A leak is a grain's worth of space at the end of an extent that nothing uses."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence

from ..._protocol.errors import DiskError
from ..._protocol.patches import Patch, Sync, Truncate, Write
from ..._protocol.units import SECTOR, div_up, round_up
from ..device import Device
from ..extents import DATA
from ..image import Report
from . import layout
from .census import Census
from .layout import ENTRY
from .parts import Part, misfits
from .rewrite import Home
from .sparse import Sparse
from .tables import Tables
from .writer import Writer

_ENOUGH = 1000


class Check:
    """Nothing is repaired in an image that stays corrupt: what looks like a leak there may be all that is left."""

    def __init__(self, device: Device, home: Home, parts: Sequence[Part], found: Report) -> None:
        self._device = device
        self._home = home
        self._parts = parts
        self._found = found
        self._untidy: list[Sparse] = []
        self._good_copies: dict[Sparse, int] = {}
        self.is_repairable = True
        for file, problem in misfits(parts):
            self._add(file, problem, corruptions=1)
            self.is_repairable = False
        for part in parts:
            if part.sparse:
                self._examine(part.sparse)
            elif part.delta:
                part.delta.check(found)
            elif part.device:
                found.image_end_offset += part.line.offset + part.size
        last = parts[-1]
        if last.device and last.size > last.line.size:
            self._add(last.device, last.mismatch, corruptions=0 if home.journal else 1)
        if home.journal:
            found.add("its descriptor holds the journal of an interrupted task")

    def repair(self, left: Report) -> Iterator[Patch]:
        left.image_end_offset = self._found.image_end_offset
        for sparse, good in self._good_copies.items():
            census = Census(sparse, offsets=[sparse.directories[good]])
            left.image_end_offset -= Census(sparse).end
            yield from _rebuild(sparse, good, census, left)
        for sparse in self._untidy:
            census = Census(sparse)
            tables = Tables(sparse, census)
            yield from tables.extend(sparse.size) if census.lagging else tables.shrink(sparse.size)
            yield from tables.trim()
            left.image_end_offset += tables.end - census.end
        descriptor = self._home.descriptor.resized([part.size for part in self._parts])
        yield from Writer(self._device, self._home, self._parts).rewrite(descriptor)

    def _add(self, file: Device, problem: str, *, corruptions: int = 0, leaks: int = 0) -> None:
        place = "" if file is self._device else f"in {os.path.basename(file.name)}, "
        self._found.add(place + problem, corruptions=corruptions, leaks=leaks)

    def _examine(self, sparse: Sparse) -> None:
        census, device = Census(sparse), sparse.device
        self._found.image_end_offset += census.end
        for problem in census.report.problems:
            self._add(device, problem)
        self._found.corruptions += census.report.corruptions
        if census.report.corruptions:
            if (good := _good_copy(sparse)) is None:
                self.is_repairable = False
            else:
                self._good_copies[sparse] = good
            return
        if sparse.is_compressed:
            self._decompress(sparse)
        unused = 0 if device.is_block else device.length - round_up(census.end, sparse.grain)
        if unused > 0:
            self._add(device, f"the last {unused} bytes are unused", leaks=div_up(unused, sparse.grain))
        if census.lagging:
            self._add(device, f"{len(census.lagging)} redundant grain tables are behind the primary ones")
        if census.is_stale:
            self._add(device, "its last grain table has entries past the end of the disk")
        if unused > 0 or census.lagging or census.is_stale:
            self._untidy.append(sparse)

    def _decompress(self, sparse: Sparse) -> None:
        """A table can list millions of bad grains, so the count ends somewhere."""
        for extent in sparse.extents(0, sparse.size):
            if self._found.corruptions >= _ENOUGH:
                return
            try:
                if extent.kind is DATA:
                    extent.read()
            except DiskError:
                self._add(sparse.device, f"the compressed grain for byte {extent.start} is damaged", corruptions=1)
                self.is_repairable = False


def _good_copy(sparse: Sparse) -> int | None:
    """Which directory is sound, if just one is, and if it is not merely so because it maps less than the other."""
    copies = [Census(sparse, offsets=[offset]) for offset in sparse.directories]
    sound = [index for index, census in enumerate(copies) if not census.report.corruptions]
    if len(copies) == 1 or len(sound) != 1 or sparse.is_stream:
        return None
    good, bad = copies[sound[0]], copies[1 - sound[0]]
    was_never_kept = good is copies[1] and not good.grains
    return None if was_never_kept or good.grains < bad.grains else sound[0]


def _rebuild(sparse: Sparse, good: int, census: Census, left: Report) -> Iterator[Patch]:
    """A new second copy at the end of the file. Nothing is overwritten but the header."""
    device, length = sparse.device, round_up(sparse.entries * ENTRY, SECTOR)
    sources = census.directories[0]
    directory = sources[:]
    start = round_up(max(device.length, census.end), SECTOR)
    end = start + round_up(len(directory) * ENTRY, SECTOR)
    present = [index for index, sector in enumerate(sources) if sector]
    if end + len(present) * length > layout.longest_file(sparse.grain):
        raise device.corrupt("one copy of its grain tables is damaged, and the file has no room for a new one")
    tables = device.read_each((sources[index] * SECTOR for index in present), sparse.entries * ENTRY)
    for index, (_, table) in zip(present, tables):
        directory[index] = end // SECTOR
        yield Write(device.number, end, table)
        end += length
    yield Write(device.number, start, layout.pack(directory))
    yield Truncate(device.number, round_up(end, sparse.grain))
    yield Sync()
    field = "gd_offset" if good else "rgd_offset"
    yield Write(device.number, 0, layout.HEADER.build({**sparse.fields, field: start // SECTOR}))
    yield Sync()
    left.image_end_offset += end
