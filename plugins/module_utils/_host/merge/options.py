"""What a merge is asked to do, and what it reports."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ..storage.chain import ImageSpec
from ..task.results import Diff


class MergeOptions(NamedTuple):
    """It leaves the `keep` newest overlays, unless a `top` is named: then that is the newest layer to go."""

    image: ImageSpec
    keep: int = 1
    top: str | None = None
    base: str | None = None
    prune_bitmaps: bool = False
    defer_delete: bool = False
    ignore_snapshots: bool = False
    verify: bool = False
    also_named: Sequence[str] = ()
    """Further layers that it may write or delete, wherever they lie."""

    @property
    def named_layers(self) -> list[str]:
        return [path for path in (self.top, self.base, *self.also_named) if path]


class MergeResult(NamedTuple):
    """`msg` says why layers stay that the task might be expected to merge."""

    active: str
    chain_before: list[str]
    chain: list[str]
    removed: list[str]
    obsolete: list[str]
    bytes_committed: int
    bytes_freed: int
    bitmaps_dropped: list[str]
    required_size: int
    verified: bool
    diff: Diff
    msg: str | None = None
    bytes_extended: int | None = None


def result_for(before: list[str], after: list[str], required_size: int) -> MergeResult:
    """So far with nothing moved or deleted."""
    return MergeResult(
        active=after[0],
        chain_before=before,
        chain=after,
        removed=[],
        obsolete=[],
        bytes_committed=0,
        bytes_freed=0,
        bitmaps_dropped=[],
        required_size=required_size,
        verified=False,
        diff=Diff({"chain": before}, {"chain": after}),
    )
