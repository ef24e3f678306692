"""What the fixed and the dynamic kind of VHD have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator

from ..._protocol.patches import Patch
from ..._protocol.units import SECTOR, round_down
from ..device import Device
from ..extents import Extent
from ..image import Changes, Report
from ..stack import Stack
from .footer import Footer


def last_sector(device: Device) -> int:
    """Where the footer belongs. The 511-byte footers of early Virtual PC start there too."""
    return round_down(max(device.length - 1, 0), SECTOR)


def uncovered(extents: Iterable[Extent], start: int, end: int) -> Iterator[tuple[int, int]]:
    """The parts of a range that none of its sorted `extents` covers."""
    for extent in extents:
        if start < extent.start:
            yield start, extent.start
        start = extent.end
    if start < end:
        yield start, end


class Disk(ABC):
    """`footers` are the intact copies. `size` is the largest that any reader takes from one of them."""

    is_interrupted: bool
    """Whether the footers are not where and as they should be."""

    def __init__(self, device: Device, footers: list[Footer]) -> None:
        for footer in footers:
            footer.require_supported(device)
        self.device = device
        self.footers = footers
        self.footer = footers[0]
        self.readings = {size for footer in footers for size in footer.readings}
        self.size = max(self.readings)

    @abstractmethod
    def extents(self, start: int, end: int) -> Iterator[Extent]: ...

    def verify(self) -> None:  # noqa: B027
        """Raise unless the metadata can be trusted."""

    @abstractmethod
    def absorb(self, changes: Changes, size: int | None, below: Stack, preallocation: str) -> Iterator[Patch]:
        """Take in `changes`. With a `size`, make that the only reading, and cut off nothing to do so."""

    @abstractmethod
    def can_shrink_to(self, size: int) -> bool:
        """Whether the file holds a disk of that size already."""

    @abstractmethod
    def shrink(self, size: int) -> Iterator[Patch]:
        """Make `size` the only reading, and give up what lies beyond."""

    @abstractmethod
    def check(self, found: Report, left: Report, repair: str) -> Iterator[Patch]: ...
