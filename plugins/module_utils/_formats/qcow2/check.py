"""image_check for qcow2, counting as qemu-img check does."""

from __future__ import annotations

from collections.abc import Iterator

from ..._protocol.patches import Patch
from ..image import Report, may_repair
from . import flags, layout
from .census import Census
from .metadata import Metadata
from .writer import Writer


def check(image: Metadata, found: Report, left: Report, repair: str) -> Iterator[Patch]:
    """Nothing is repaired in an image that stays corrupt: what looks like a leak there may be all that is left."""
    header, census = image.header, Census(image)
    found.take(census.report)
    if census.can_walk and (not census.all_copied or census.wrong_blocks):
        wrong = sum(count for count, _patch in flags.correct(image.active, census.stored))
        if wrong:
            found.add(f"{wrong} entries have a COPIED flag that contradicts their refcount", corruptions=wrong)
    if header.has(layout.CORRUPT):
        found.add("it is marked as corrupt")

    is_dirty = header.has(layout.DIRTY)
    is_corrupt = header.has(layout.CORRUPT) or (found.corruptions > 0 and not is_dirty)
    if census.damage or not may_repair(repair, is_corrupt=is_corrupt) or not (found.problems or is_dirty):
        left.take(found)
        return
    image = Metadata(header.device)  # Counting the flags has corrected them in the L1 table that `image` holds.
    yield from Writer(image, census).repair()
    left.image_end_offset = census.counts.end() * header.cluster_size
