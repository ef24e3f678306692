"""image_check for VHDX."""

from __future__ import annotations

from collections.abc import Iterator

from ..._protocol.patches import Patch
from ..image import Report, may_repair
from ..runs import WORD
from . import layout
from .census import Census
from .structures import Structures
from .writer import Writer


def leaked_blocks(image: Structures) -> int:
    """Those that the BAT still lists past the end of the disk, as after an interrupted resize."""
    states = (byte & layout.STATE_MASK for _, piece in image.entries_past(image.size) for byte in piece[::WORD])
    return sum(state >= layout.FULLY_PRESENT for state in states)


def check(image: Structures, found: Report, left: Report, repair: str) -> Iterator[Patch]:
    """The image is judged as it reads with its log replayed. Nothing is written to one that stays corrupt."""
    census = Census(image, image.size)
    found.take(census.report)
    for name, damaged in (("header", image.headers.damaged), ("region table", image.regions.damaged)):
        for index in damaged:
            found.add(f"{name} {index + 1} has a wrong signature or checksum", corruptions=1)
    if leaks := leaked_blocks(image):
        found.add(f"{leaks} blocks are listed past the end of the disk", leaks=leaks)
    if image.headers.has_open_log:
        found.add("its log is still to be replayed")

    if census.report.problems or not may_repair(repair, is_corrupt=found.corruptions > 0) or not found.problems:
        left.take(found)
        return
    writer = Writer(image, census)
    yield from writer.shrink(image.size, None) if leaks else writer.repair()
    left.image_end_offset = found.image_end_offset
