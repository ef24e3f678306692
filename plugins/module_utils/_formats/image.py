"""What every format offers. Operations know images only through this class."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

from .._protocol.errors import Code
from .._protocol.patches import Patch
from .._protocol.units import SECTOR
from .._protocol.wire import Format
from .compaction import Compaction
from .device import Device, abridged
from .dirty import DirtyBitmap, Handover
from .extents import ZERO, Extent, Layer
from .stack import Stack

Changes = Callable[[int, int], Iterator[Extent]]
"""The data and zero extents to take in between two offsets, in order. A writer may ask more than once."""

_PROBLEMS_LISTED = 100


def no_changes(_start: int, _end: int) -> Iterator[Extent]:
    return iter(())


def with_zeros(changes: Changes, old_size: int, size: int) -> Iterator[Extent]:
    """The changes, and zeros for the rest of the added range."""
    yield from changes(0, old_size)
    if size > old_size:
        position = old_size
        for extent in changes(old_size, size):
            if position < extent.start:
                yield Extent(position, extent.start, ZERO)
            yield extent
            position = extent.end
        if position < size:
            yield Extent(position, size, ZERO)


class Backing(NamedTuple):
    """An image's reference to its parent, as it is recorded."""

    name: str
    format: str | None
    absolute_name: str | None = None
    """With slashes, in a format that records one beside a relative `name`."""


class Snapshot(NamedTuple):
    id: str
    name: str
    layer: Layer


@dataclass
class Report:
    """What a check found."""

    corruptions: int = 0
    leaks: int = 0
    image_end_offset: int = 0
    problems: list[str] = field(default_factory=list)

    def add(self, problem: str, *, corruptions: int = 0, leaks: int = 0) -> None:
        self.corruptions += corruptions
        self.leaks += leaks
        if len(self.problems) < _PROBLEMS_LISTED:
            self.problems.append(abridged(problem))

    def take(self, other: Report) -> None:
        vars(self).update(vars(other), problems=list(other.problems))


def may_repair(repair: str, *, is_corrupt: bool) -> bool:
    """By the `repair` option. What looks like a leak in a corrupt image may be in use."""
    return repair == "all" or (repair == "leaks" and not is_corrupt)


class Image(ABC):
    """One layer of a chain.

    The methods that yield patches are run twice, each time on a freshly opened image: first as a rehearsal, in which
    nothing is written, and then for real. So they raise whatever they will raise in the rehearsal, and where and how
    much they write never depends on reading back their own patches. An image is spent after one such call.
    After a crash at any point the disk reads as before or as after, and the same call completes the work.
    """

    format: ClassVar[Format]
    preallocations: ClassVar[tuple[str, ...]] = ("off", "falloc", "full")

    sector = SECTOR
    backing: Backing | None = None
    starts_with_data = False
    """Whether the first bytes of the file are the guest's, so that it can make the file look like any format."""
    is_guessed = False
    """Whether its format was detected, since neither the task nor its child states it."""

    def __init__(self, device: Device, size: int) -> None:
        self.device = device
        self.size = size

    @property
    def widest(self) -> int:
        """The largest size that any reader sees, where readers disagree. `extents` answers up to here."""
        return self.size

    @property
    def narrowest(self) -> int:
        """The smallest size that any reader sees, counting old versions of qemu."""
        return self.size

    @property
    def obstacle_to_qemu(self) -> str | None:
        """Why qemu does not see this image's content, as the end of a sentence that starts with its name."""
        return None

    def as_misread_by_qemu(self) -> Layer | None:
        """What qemu shows in place of this image and all below it, if it opens the image despite an obstacle."""
        return None

    def is_shorter_than(self, size: int) -> bool:
        return self.size < size

    @abstractmethod
    def extents(self, start: int, end: int) -> Iterator[Extent]:
        """See `Layer`."""

    def describe(self) -> dict[str, object]:
        """The format's share of an image_info entry."""
        return {
            "format": self.format,
            "subformat": None,
            "virtual_size": self.size,
            "cluster_size": None,
            "backing_file": self.backing and self.backing.name,
            "backing_format": self.backing and self.backing.format,
            "snapshots": [],
            "bitmaps": [],
            "dirty": False,
            "corrupt": False,
            "encrypted": False,
            "details": {},
        }

    def open_parts(self) -> None:  # noqa: B027
        """Open the other files that this image is made of. Until then only its link to its parent may be used."""

    def open_backing(self, backing: Backing) -> Device:
        return self.device.open_backing(backing.name)

    def accept_parent(self, parent: Image) -> None:  # noqa: B027
        """Raise unless `parent` is the very image that this one was made on, where the format can tell."""

    def require_readable(self) -> None:  # noqa: B027
        """Raise if the image can be described but not read."""

    def refuse_if_read_only(self) -> None:  # noqa: B027
        """Raise if images of its kind are never changed, committed or merged."""

    def verify(self) -> None:  # noqa: B027
        """Raise unless all of the image's content can be trusted, before it is copied and the original given up."""

    def accounted_end(self) -> int:
        """Where all that its header and tables account for ends in its own file. See `guesses`."""
        return self.device.length

    def used_length(self) -> int:
        """How much of a device it takes, if that can be told without a walk through its tables."""
        return 0

    def snapshots(self) -> list[Snapshot]:
        return []

    def bitmaps(self) -> list[DirtyBitmap]:
        return []

    def accept_bitmaps(self, handover: Handover) -> bool:
        """Have the next `absorb` or `rebase` do this too. False if the image cannot hold bitmaps."""
        return False

    def add_bitmaps(self, bitmaps: Sequence[DirtyBitmap]) -> Iterator[Patch]:
        """Enabled ones, under names that the image does not have yet."""
        raise self.device.error(
            Code.UNSUPPORTED, "cannot hold bitmaps. That takes qcow2 with compat 1.1, which image_amend can set."
        )

    def drop_bitmaps(self, names: Collection[str]) -> Iterator[Patch]:
        """Remove those of them that the image has, durably. It can still `relink` or `empty` afterwards."""
        return iter(())

    def as_measured(self, layer: Layer) -> Layer:
        """`layer`, which is this image or one of its snapshots, with what qemu-img measure counts as data."""
        return layer

    @abstractmethod
    def grow(self, size: int, below: Stack, preallocation: str) -> Iterator[Patch]:
        """The added range reads as zeros, whatever the file or the layers `below` hold there."""

    @abstractmethod
    def shrink(self, size: int) -> Iterator[Patch]:
        """With the present size, this completes a shrink that was interrupted, and otherwise yields nothing."""

    @abstractmethod
    def absorb(self, changes: Changes, size: int, below: Stack) -> Iterator[Patch]:
        """Take in `changes` and grow to `size`, durably. After a crash, changed ranges may hold either content."""

    def finish(self) -> Iterator[Patch]:
        """For a task with nothing else to do: end one whose change was already in effect when it was interrupted."""
        return iter(())

    def breaks_link(self, child_format: str, size: int) -> bool:
        """Whether a child in that format stops working once this image has been written, and has `size`."""
        return False

    def before_parent_changes(self, parent: Image) -> Iterator[Patch]:
        """Make sure of still recognising `parent` at every moment of its `absorb`. This does not spend the image."""
        self.refuse_if_read_only()
        return iter(())

    def after_parent_changed(self, parent: Image) -> Iterator[Patch]:
        """The counterpart of `before_parent_changes`. It does not spend the image either."""
        return iter(())

    def relink(self, name: str, parent: Image) -> Iterator[Patch]:
        """Rest on `parent`, which has just absorbed what lay between, and is found under `name`."""
        self.refuse_if_read_only()
        raise self.device.error(Code.UNSUPPORTED, f"is {self.format}, which has no backing file.")

    def empty(self, name: str, parent: Image) -> Iterator[Patch]:
        """As `relink`, and then let go of all data. Yields nothing if that is so already."""
        self.refuse_if_read_only()
        raise self.device.error(Code.UNSUPPORTED, f"is {self.format}, which has no backing file.")

    def rebase(self, backing: Backing | None, changes: Changes, below: Stack) -> Iterator[Patch]:
        """Take in `changes`, and then rest on `backing`, which shows `below`. Yields nothing if that is so already."""
        self.refuse_if_read_only()
        raise self.device.error(Code.UNSUPPORTED, f"is {self.format}. Only qcow2 images can be rebased.")

    def compact(self, compaction: Compaction, parents: Sequence[Image]) -> Iterator[Patch]:
        """Give back the space that makes no difference to a guest. Yields nothing if there is none."""
        self.refuse_if_read_only()
        raise self.device.error(
            Code.UNSUPPORTED,
            f"is {self.format}, and only qcow2 and raw can be compacted in place. Repack it with image_convert: give "
            f"it as both path and dest, with target_format: {self.format} and force: true.",
        )

    def check(self, found: Report, left: Report, repair: str) -> Iterator[Patch]:
        """Fill in what is `found` now, yield the repairs, and fill in what is `left` after them."""
        raise self.device.error(Code.UNSUPPORTED, f"is {self.format}, which has no metadata to check.")
