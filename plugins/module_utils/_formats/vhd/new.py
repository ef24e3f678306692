"""Writing a new VHD. A dynamic one is the footer's copy, the header, any locators, the BAT, blocks and the footer."""

from __future__ import annotations

import itertools
import os
import time
from collections.abc import Iterator

from ..._protocol.patches import Allocate, Patch, Write
from ..._protocol.units import SECTOR, div_up
from ..device import Device
from ..extents import split
from ..filling import put, slotted
from ..image import Changes, with_zeros
from ..windows import Link
from . import layout
from .blocks import Blocks
from .disk import last_sector
from .footer import Footer
from .header import Header

_VERSION = layout.MAJOR_VERSION << 16
_RESERVED_FEATURE = 2
"""Always set."""
_NOWHERE = (1 << 64) - 1
_YEAR_2000 = 946684800


def new_footer(disk_type: int, size: int, geometry: tuple[int, int, int]) -> Footer:
    """Its creator makes qemu go by current_size, as every other reader but Virtual PC does."""
    return Footer(bytes(SECTOR)).changed(
        cookie=layout.FOOTER_COOKIE,
        features=_RESERVED_FEATURE,
        version=_VERSION,
        data_offset=_NOWHERE if disk_type == layout.FIXED else layout.USUAL_HEADER_OFFSET,
        timestamp=(int(time.time()) - _YEAR_2000) % (1 << 32),
        creator=layout.EXACT_CREATOR,
        creator_version=_VERSION,
        creator_os=b"Wi2k",
        original_size=size,
        current_size=size,
        **dict(zip(("cylinders", "heads", "sectors"), geometry)),
        disk_type=disk_type,
        unique_id=os.urandom(16),
    )


def blank_dynamic(device: Device, footer: Footer, block_size: int, link: tuple[Link, bytes] | None) -> Iterator[Patch]:
    """`link` is the names and the UUID of a parent."""
    header = Header(footer.header_offset, dict(layout.HEADER.parse(bytes(layout.HEADER_LENGTH))), []).changed(
        cookie=layout.HEADER_COOKIE,
        data_offset=_NOWHERE,
        version=_VERSION,
        entries=div_up(footer.size, block_size),
        block_size=block_size,
    )
    end = header.offset + layout.HEADER_LENGTH
    if link:
        header = header.linked(device, *link)
        offsets = itertools.accumulate((locator.length for locator in header.locators), initial=end)
        header = header.placed(header.offset, list(offsets))
    header = header.changed(table_offset=end + sum(locator.length for locator in header.locators))
    locators = b"".join(locator.data.ljust(locator.length, b"\0") for locator in header.locators)
    table = layout.UNUSED_BYTE * layout.table_length(header.entries)
    yield Write(device.number, 0, b"".join((footer.data, header.data, locators, table, footer.data)))


def fill_dynamic(device: Device, content: Changes, size: int, preallocation: str) -> Iterator[Patch]:
    """The first bitmap takes the place of the trailing footer."""
    number, end = device.number, last_sector(device)
    header = Header.read(device, layout.USUAL_HEADER_OFFSET, has_parent=False)
    blocks, unit = Blocks(device, header, by_sector=False), header.block_size
    table, bitmap = bytearray(blocks.table), blocks.bitmap((1 << unit // SECTOR) - 1)
    if preallocation != "off":
        yield Allocate(number, end, header.entries * blocks.stride)
    extents = content(0, size) if preallocation == "off" else with_zeros(content, 0, size)
    for piece, _slot, added in slotted(split(extents, unit), unit):
        for index in added:
            layout.ENTRY.pack_into(table, index * layout.ENTRY.size, end // SECTOR)
            yield Write(number, end, bitmap)
            end += blocks.stride
        yield from put(piece, device, end - unit + piece.start % unit, preallocation)
    if end > last_sector(device):
        yield Write(number, header.table_offset, bytes(table))
        yield Write(number, end, device.read(0, SECTOR))
