"""What the operations that write have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Sequence

from .._formats.extents import Layer
from .._formats.image import Image
from .._protocol.changes import Outcome
from .._protocol.patches import Patch


class Change(ABC):
    images: list[Image]
    """The chain, newest first."""
    only_reads = False
    fits_its_room = False
    """Whether it gives space back as it goes, and takes no more at a time than its request allows."""

    def validate(self) -> None:  # noqa: B027
        """The refusals that `patches` does not come upon by itself."""

    @abstractmethod
    def patches(self) -> Iterator[Patch]:
        """None at all if there is nothing to do."""

    @abstractmethod
    def outcome(self) -> Outcome:
        """Known once `patches` has run to its end."""

    def warnings(self) -> Iterable[str]:
        """Likewise."""
        return ()

    def layers_after(self, index: int) -> Sequence[Layer]:
        """What will be seen through `images[index]` afterwards, in terms of today's files."""
        return self.images[index:]

    def breaks_link(self, index: int, child_format: str) -> bool:
        """Whether a child of `images[index]` from outside the chain will no longer accept it as its parent."""
        return False

    def bitmaps_lost_through(self, index: int) -> Collection[str]:
        """Those whose record is incomplete afterwards for a child of `images[index]`."""
        return ()
