"""The changes that can be made to a chain, and what each tells of itself. A layer is known by its index."""

from __future__ import annotations

from typing import Literal, NamedTuple, Union

from .compaction import CompactOutcome, CompactRequest
from .wire import Format

OverlayAction = Literal["keep", "empty", "drop"]
CommitStep = Literal["absorb", "link"]
Preallocation = Literal["off", "metadata", "falloc", "full"]
SizeMeaning = Literal["exact", "minimum", "more", "less"]
Repair = Literal["none", "leaks", "all"]
SnapshotState = Literal["present", "absent", "reverted"]
BitmapState = Literal["present", "absent"]


class BitmapRules(NamedTuple):
    """How a merge carries bitmaps into its base.

    prune          whether the base drops those that the newest merged layer lacks
    new            those that an interrupted run has already given the base
    merged_before  whether an empty top may have been merged already, so that the base's bitmaps are the newer ones
    """

    prune: bool
    new: list[str]
    merged_before: bool


class CommitRequest(NamedTuple):
    """Move the layers from `top` down to just above `base` into `base`. `overlay_action` is what becomes of the top:

    keep    nothing, and only what differs is copied
    empty   it rests directly on the base, under the name `link`, and holds no data
    drop    the host deletes it, and its child, if there is one, rests on the base under the name `link`

    `lost` are the layers that cannot be opened afterwards. Only a merge has `bitmaps`. If the base `takes_over`, the VM
    will write to it. A merge that `resumes` may have handed it over already. If qemu is to do the copying, the
    bitmaps are left to it, and `lost_bitmaps` are those that it will not carry. Only a plan that works
    `without_key` takes encrypted layers. It copies nothing then, and tells only how much room the base needs.
    """

    top: int
    base: int
    overlay_action: OverlayAction
    link: str | None
    lost: list[int]
    bitmaps: BitmapRules | None
    takes_over: bool
    resumes: bool
    ignore_snapshots: bool
    steps: list[CommitStep]
    lost_bitmaps: list[str] | None = None
    without_key: bool = False


class CommitOutcome(NamedTuple):
    bytes_committed: int
    bytes_zeroed: int
    new_bitmaps: list[str]
    bitmaps_dropped: list[str]


class Junction(NamedTuple):
    """The first layer that two chains share, by its index in each."""

    in_new: int
    in_old: int


class RebaseRequest(NamedTuple):
    backing_file: str
    backing_format: Format | None
    junction: Junction | None
    unsafe: bool
    ignore_snapshots: bool


class RebaseOutcome(NamedTuple):
    old_backing_file: str
    old_backing_format: str | None
    backing_format: str | None
    bytes_copied: int
    bitmaps_dropped: list[str]


class ResizeRequest(NamedTuple):
    size: int
    meaning: SizeMeaning
    preallocation: Preallocation
    shrink: bool
    discard_data: bool


class ResizeOutcome(NamedTuple):
    """`uneven_bitmaps` have a part of another size in a lower layer."""

    format: Format
    old_size: int
    new_size: int
    grows: bool
    affects_children: bool
    uneven_bitmaps: list[str]


class CheckRequest(NamedTuple):
    """A raw image has nothing to check. That is an error, unless it is checked as a layer `in_chain`."""

    repair: Repair
    in_chain: bool


class CheckReport(NamedTuple):
    corruptions: int
    leaks: int
    image_end_offset: int
    problems: list[str]


class CheckOutcome(NamedTuple):
    """What was `found`, and what is `left` after any repair."""

    format: Format
    has_parent: bool
    found: CheckReport
    left: CheckReport


class FinishRequest(NamedTuple):
    """Tidy up a layer whose change was already in effect when its task was interrupted."""

    layer: int


class FinishOutcome(NamedTuple):
    pass


class ContinueBitmapsRequest(NamedTuple):
    """Give an overlay that was never written an empty part of each of these bitmaps of its parent."""

    continued: list[str]


class ContinueBitmapsOutcome(NamedTuple):
    bitmaps_added: list[str]


class DropBitmapsRequest(NamedTuple):
    """From the newest layer."""

    unwanted: list[str]


class DropBitmapsOutcome(NamedTuple):
    bitmaps_removed: list[str]


class SnapshotRequest(NamedTuple):
    """`id` chooses among internal snapshots of the same name. A new one is dated `time_ns`."""

    name: str
    id: str | None
    state: SnapshotState
    discard_data: bool
    time_ns: int


class InternalSnapshot(NamedTuple):
    id: str
    name: str
    virtual_size: int
    vm_state_size: int


class SnapshotOutcome(NamedTuple):
    """`uneven_bitmaps` are as after a resize."""

    old_names: list[str]
    snapshots: list[InternalSnapshot]
    reverts: bool
    old_size: int
    new_size: int
    uneven_bitmaps: list[str]


class BitmapRequest(NamedTuple):
    """What is None stays as it is, or gets qemu's default."""

    name: str
    state: BitmapState
    enabled: bool | None
    granularity: int | None


class PersistentBitmap(NamedTuple):
    name: str
    granularity: int
    enabled: bool
    in_use: bool


class BitmapOutcome(NamedTuple):
    old_bitmap: PersistentBitmap | None
    bitmaps: list[PersistentBitmap]


class AmendRequest(NamedTuple):
    options: dict[str, object]


class AmendableOptions(NamedTuple):
    compat: Literal["0.10", "1.1"]
    lazy_refcounts: bool
    refcount_bits: int


class AmendOutcome(NamedTuple):
    old_options: AmendableOptions
    new_options: AmendableOptions


ChangeRequest = Union[
    CommitRequest,
    RebaseRequest,
    ResizeRequest,
    CheckRequest,
    FinishRequest,
    CompactRequest,
    ContinueBitmapsRequest,
    DropBitmapsRequest,
    SnapshotRequest,
    BitmapRequest,
    AmendRequest,
]
Outcome = Union[
    CommitOutcome,
    RebaseOutcome,
    ResizeOutcome,
    CheckOutcome,
    FinishOutcome,
    CompactOutcome,
    ContinueBitmapsOutcome,
    DropBitmapsOutcome,
    SnapshotOutcome,
    BitmapOutcome,
    AmendOutcome,
]
