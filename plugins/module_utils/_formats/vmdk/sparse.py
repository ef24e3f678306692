"""Reading a hosted sparse extent: its header, grain directory, grain tables and grains."""

from __future__ import annotations

import itertools
import zlib
from array import array
from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

from ..._protocol.errors import Code
from ..._protocol.pieces import CODECS, LARGEST_STREAM, Stream
from ..._protocol.units import SECTOR, div_up, round_down, show_size
from .. import limits
from ..device import PAST_THE_END, Device
from ..extents import DATA, UNALLOCATED, ZERO, Extent
from ..packed import Compressed
from . import layout
from .layout import ABSENT, ENTRY, ZERO_GRAIN

_READ_AHEAD = 64


def open_sparse(device: Device) -> Sparse:
    """By its header, or by the footer that stands in for it."""
    sector = device.read(0, SECTOR)
    if variant := layout.DELTAS.get(sector[:4]):
        raise device.error(Code.UNSUPPORTED, f"is a {variant} extent, but its descriptor calls it SPARSE.")
    if not sector.startswith(layout.MAGIC):
        raise device.corrupt("it does not start with the header of a sparse extent")
    if device.length < SECTOR:
        raise device.corrupt(f"its header reaches {PAST_THE_END}")
    fields = dict(layout.HEADER.parse(sector))
    if fields["flags"] & layout.HAS_LINE_ENDS and fields["line_ends"] != layout.LINE_ENDS:
        raise device.corrupt("its line ends were converted, as by a transfer in text mode")
    if has_footer := fields["gd_offset"] == layout.GD_AT_END:
        sector = device.read(max(round_down(device.length, SECTOR) - 2 * SECTOR, 0), SECTOR)
        fields = dict(layout.HEADER.parse(sector))
        if fields["magic"] != layout.MAGIC or fields["gd_offset"] == layout.GD_AT_END:
            raise device.corrupt("the footer of its stream is missing, as in a download that was cut off")
    return Sparse(device, fields, has_footer=has_footer)


class Sparse:
    """Sizes are in bytes. `directories` are the offsets of the grain directory and of its redundant copy, if any."""

    def __init__(self, device: Device, fields: dict[str, Any], *, has_footer: bool = False) -> None:
        self.device = device
        self.fields = fields
        self._has_footer = has_footer
        self.size: int = fields["capacity"] * SECTOR
        self.grain: int = fields["grain_size"] * SECTOR
        self.entries: int = fields["table_entries"]
        self.span = self.grain * self.entries
        self.is_compressed = bool(fields["compression"] or fields["flags"] & layout.COMPRESSED)
        self.codec = CODECS.index("marked vmdk" if fields["flags"] & layout.MARKERS else "vmdk")
        self.longest_stream = self.grain + self.grain // 8 + SECTOR  # Deflate never expands more.
        self.is_stream = self.is_compressed or has_footer
        """Whether it needs its file to the very end, although no table says so."""
        self.has_zero_grains = bool(fields["flags"] & layout.ZERO_GRAINS)
        self.directories: list[int] = [fields["gd_offset"] * SECTOR]
        if fields["flags"] & layout.REDUNDANT and fields["rgd_offset"]:
            self.directories.append(fields["rgd_offset"] * SECTOR)
        self._validate()

    @cached_property
    def directory(self) -> array[int]:
        if self.size and self.directories[0] + self.tables_for(self.size) * ENTRY > self.device.length:
            raise self.device.corrupt(f"its grain directory lies {PAST_THE_END}")
        directory = self.read_directory(self.directories[0], self.size)
        for index in layout.repeats(directory):
            raise self.device.corrupt(f"grain table {index} is listed more than once")
        return directory

    def tables_for(self, size: int) -> int:
        return div_up(size, self.span)

    def read_directory(self, offset: int, size: int) -> array[int]:
        return layout.unpack(self.device.read(offset, self.tables_for(size) * ENTRY))

    def table(self, index: int, size: int | None = None) -> array[int]:
        """A grain table, without any entries past the disk's size."""
        sector, length = self.directory[index], self.entries * ENTRY
        if not sector:
            return layout.unpack(bytes(length))
        if sector * SECTOR + length > self.device.length:
            raise self.device.corrupt(f"grain table {index} lies {PAST_THE_END}")
        upcoming = (later * SECTOR for later in self.directory[index + 1 : index + _READ_AHEAD] if later)
        table = self.device.read_table(sector * SECTOR, length, upcoming)
        return layout.unpack(self.trimmed(table, index, self.size if size is None else size))

    def end_of_stream(self) -> int:
        """Where its last table or grain ends at the latest. A compressed grain may be longer than a plain one."""
        if self._has_footer:
            return self.device.length
        last_table = max(self.directory, default=0)
        last_grain = max((max(self.table(index)) for index, sector in enumerate(self.directory) if sector), default=0)
        return max(
            self.fields["overhead"] * SECTOR,
            max(self.directories) + self.tables_for(self.size) * ENTRY,
            last_table * SECTOR + self.entries * ENTRY,
            last_grain * SECTOR + 2 * self.grain,
        )

    def trimmed(self, table: bytes, index: int, size: int) -> bytes:
        return table[: div_up(size - index * self.span, self.grain) * ENTRY].ljust(len(table), b"\0")

    def extents(self, start: int, end: int) -> Iterator[Extent]:
        grain = self.grain
        indices = range(start // self.span, self.tables_for(end))
        for index in itertools.compress(indices, memoryview(self.directory)[indices.start : indices.stop]):
            base = index * self.span
            low, high = max(start, base), min(end, base + self.span)
            if start < low:
                yield Extent(start, low, UNALLOCATED)
            start = high
            first = round_down(low, grain)
            entries = self.table(index)[(first - base) // grain : div_up(high - base, grain)]
            for at, count, entry in layout.runs(entries, grain // SECTOR):
                run = Extent(first + at * grain, first + (at + count) * grain, DATA, self.device, entry * SECTOR)
                if entry == ABSENT or (entry == ZERO_GRAIN and self.has_zero_grains):
                    yield Extent(max(run.start, low), min(run.end, high), ZERO if entry else UNALLOCATED)
                else:
                    yield from self._stored(run, entry, low, high)
        if start < end:
            yield Extent(start, end, UNALLOCATED)

    def _stored(self, run: Extent, entry: int, low: int, high: int) -> Iterator[Extent]:
        if entry == ZERO_GRAIN:
            raise self.device.corrupt(f"it has a zero grain at byte {run.start}, but its header does not allow those")
        part = run.clip(low, high)
        if (run.offset + SECTOR if self.is_compressed else part.offset + part.length) > self.device.length:
            raise self.device.corrupt(f"the grains from byte {run.start} on reach {PAST_THE_END}")
        if not self.is_compressed:
            yield part
            return
        for start in range(run.start, run.end, self.grain):
            packed = CompressedGrain(self, run.offset + start - run.start, start)
            yield Extent(start, start + self.grain, DATA, packed).clip(low, high)

    def _validate(self) -> None:
        device, fields = self.device, self.fields
        if not 1 <= fields["version"] <= layout.MAX_VERSION:
            raise device.error(Code.UNSUPPORTED, f"is a sparse extent of the unknown version {fields['version']}.")
        if fields["compression"] > layout.DEFLATE:
            raise device.error(Code.UNSUPPORTED, f"uses the unknown compression method {fields['compression']}.")
        if not self.grain or self.grain & (self.grain - 1):
            raise device.corrupt(f"its grain size of {fields['grain_size']} sectors is not a power of two")
        if not 1 <= self.entries <= layout.TABLE_ENTRIES:
            raise device.corrupt(f"its grain tables claim {self.entries} entries each")
        if self.grain > (largest := layout.MAX_COMPRESSED_GRAIN if self.is_compressed else layout.MAX_GRAIN):
            raise device.error(Code.LIMIT_EXCEEDED, f"has grains of over {show_size(largest)}. {layout.CLONE}")
        if self.tables_for(self.size) > layout.MAX_TABLES:
            raise device.error(Code.LIMIT_EXCEEDED, f"has more than {layout.MAX_TABLES} grain tables. {layout.CLONE}")
        limits.TABLES.charge(device, self.tables_for(self.size) * ENTRY)


class CompressedGrain(Compressed):
    """The grain that is stored at `host`, and holds the disk from `start` on."""

    __slots__ = ("_place",)

    def __init__(self, sparse: Sparse, host: int, start: int) -> None:
        self._place = sparse, host, start
        self.device, self.stream = sparse.device, None
        length = sparse.longest_stream
        is_whole = start + sparse.grain <= sparse.size and host + length <= sparse.device.length
        if is_whole and length <= LARGEST_STREAM:  # The disk's last grain may be short, and the file's cut off.
            self.stream = Stream(sparse.device.number, host, length, sparse.grain, sparse.codec, start // SECTOR)

    def read(self, offset: int, length: int) -> bytes:
        return _inflate(_Grain(*self._place))[offset : offset + length]


class _Grain(NamedTuple):
    sparse: Sparse
    host: int
    start: int


@lru_cache(maxsize=2)
def _inflate(grain: _Grain) -> bytes:
    sparse, device = grain.sparse, grain.sparse.device
    packed = device.read(grain.host, sparse.longest_stream)
    if sparse.fields["flags"] & layout.MARKERS:
        sector, length = layout.GRAIN_MARKER.unpack_from(packed)
        if sector * SECTOR != grain.start:
            raise device.corrupt(f"the grain for byte {grain.start} is marked as that for {sector * SECTOR}")
        if grain.host + layout.GRAIN_MARKER.size + length > device.length:
            raise device.corrupt(f"the grain for byte {grain.start} reaches {PAST_THE_END}")
        packed = packed[layout.GRAIN_MARKER.size :][:length]
    inflater = zlib.decompressobj()
    try:
        data = inflater.decompress(packed, sparse.grain + 1)
    except zlib.error:
        data = b""
    if not inflater.eof or not min(sparse.grain, sparse.size - grain.start) <= len(data) <= sparse.grain:
        raise device.corrupt(f"the grain for byte {grain.start} cannot be decompressed")
    return data
