"""Refusing tables that would make a small file take hours to walk. qemu writes none of them."""

from __future__ import annotations

from array import array

from ..._protocol.errors import Code
from ..._protocol.units import KIB, MIB
from ..limits import repeats
from ..runs import WORD
from . import layout
from .header import Header

_HARMLESS = 4 * MIB
"""So many bytes of L2 tables take no time to walk, whatever they hold."""
_FILESYSTEM_BLOCK = 4 * KIB


def require_walkable(header: Header, l1_offset: int, l1_size: int) -> None:
    if l1_size * header.cluster_size <= _HARMLESS:
        return
    tables = again = 0
    end = l1_offset + l1_size * WORD
    for offset in range(l1_offset, end, 2 * MIB):
        if (data := header.device.read(offset, min(2 * MIB, end - offset))) == bytes(len(data)):
            continue
        entries = array("Q", data)
        tables += len(entries) - entries.count(0)
        again += repeats(entries, 0)
        if again * header.cluster_size > _HARMLESS:
            raise header.device.corrupt(f"its L1 table at {l1_offset:#x} lists the same L2 tables over and over")
        require_stored(header, tables)


def require_stored(header: Header, tables: int) -> None:
    """A table that holds anything takes a block of the filesystem. Some empty ones may have become holes."""
    stored = header.device.usage // min(header.cluster_size, _FILESYSTEM_BLOCK)
    most = min(layout.MAX_HOLLOW_TABLES, layout.MAX_HOLLOW_BYTES // header.cluster_size)
    if tables > stored + most:
        raise header.device.error(
            Code.LIMIT_EXCEEDED,
            f"has more than {most} tables that are only holes in its file. Convert it with qemu-img if it is sound.",
        )
