"""Writing a streamOptimized extent, which can be read in one pass.

After the header and the descriptor come the compressed grains of each table and then that table, all behind markers.
The directory, the footer and the end-of-stream marker close it. A table without grains is left out.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

from ..._protocol.patches import Patch, Write
from ..._protocol.units import SECTOR, round_up
from .. import bulk
from ..device import Device
from ..extents import Extent, in_whole_units
from ..image import Changes
from . import layout
from .layout import TABLE_ENTRIES
from .new_sparse import DESCRIPTOR_ROOM, TABLE_LENGTH, NewSparse, require_addressable


class NewStream(NewSparse):
    _footer: dict[str, Any]

    @property
    def metadata_length(self) -> int:
        """At most."""
        return self._start + self.tables * (SECTOR + TABLE_LENGTH) + self.directory_length + 4 * SECTOR

    def blank(self, device: Device, descriptor: bytes) -> Iterator[Patch]:
        header = self._header(descriptor)
        header.update(
            version=3,
            flags=header["flags"] & ~layout.REDUNDANT | layout.COMPRESSED | layout.MARKERS,
            compression=layout.DEFLATE,
            rgd_offset=0,
            gd_offset=layout.GD_AT_END,
            overhead=self._start // SECTOR,
        )
        self._footer = header
        yield Write(device.number, 0, layout.HEADER.build(header) + descriptor)
        yield from self._stream(device, ())

    def fill(self, device: Device, content: Changes) -> Iterator[Patch]:
        """Over the end of the empty stream, which is never the longer one."""
        return self._stream(device, content(0, self.size))

    @property
    def _start(self) -> int:
        return round_up(SECTOR + DESCRIPTOR_ROOM, self.grain)

    def _stream(self, device: Device, extents: Iterable[Extent]) -> Iterator[Patch]:
        directory, end = layout.unpack(bytes(self.directory_length)), self._start
        streams = bulk.compressed(device.host, in_whole_units(extents, self.grain), self.grain, "vmdk")
        numbered = ((parts[0].start // self.grain, packed) for parts, packed in streams)
        for index, grains in itertools.groupby(numbered, lambda grain: grain[0] // TABLE_ENTRIES):
            table = layout.unpack(bytes(TABLE_LENGTH))
            for number, stream in grains:
                packed = layout.GRAIN_MARKER.pack(number * self.grain // SECTOR, len(stream)) + stream
                table[number % TABLE_ENTRIES] = end // SECTOR
                yield Write(device.number, end, packed + bytes(-len(packed) % SECTOR))
                end += round_up(len(packed), SECTOR)
                require_addressable(device, end + 2 * SECTOR + TABLE_LENGTH, self.grain)
            directory[index] = end // SECTOR + 1
            yield Write(device.number, end, _marked(layout.TABLE_MARKER, layout.pack(table)))
            end += SECTOR + TABLE_LENGTH
        footer = layout.HEADER.build({**self._footer, "gd_offset": end // SECTOR + 1})
        ending = _marked(layout.DIRECTORY_MARKER, layout.pack(directory)) + _marked(layout.FOOTER_MARKER, footer)
        yield Write(device.number, end, ending + _marked(layout.END_OF_STREAM, b""))


def _marked(kind: int, metadata: bytes) -> bytes:
    return layout.MARKER.pack(len(metadata) // SECTOR, kind) + metadata
