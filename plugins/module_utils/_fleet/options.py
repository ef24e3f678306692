"""The options of the modules that work on domains."""

from __future__ import annotations

import os
import time
from collections.abc import Collection, Sequence
from typing import NamedTuple, get_args

from .._host.merge.options import MergeOptions
from .._host.storage.chain import ImageSpec
from .._host.task.params import Params, checked_path
from .._protocol.errors import Code, DiskError
from .arguments import IfRunning, IfSaved
from .lvm.room import LvmRules


class DomainRules(NamedTuple):
    """How a task reaches its domains, and what may be done to their guests."""

    uri: str | None
    if_running: IfRunning
    if_saved: IfSaved
    shutdown_timeout: int


def read_domain_rules(params: Params) -> DomainRules:
    if_running: IfRunning = params.choice("if_running", get_args(IfRunning))
    if_saved: IfSaved = params.choice("if_saved", get_args(IfSaved))
    return DomainRules(params.optional_text("uri"), if_running, if_saved, params.number("shutdown_timeout"))


class Limits(NamedTuple):
    """Of a live merge. `deadline` is a time of the monotonic clock."""

    max_pause: float
    deadline: float | None

    @property
    def is_late(self) -> bool:
        return self.deadline is not None and time.monotonic() >= self.deadline


def read_limits(params: Params) -> Limits:
    seconds = params.duration("deadline")
    if seconds == 0:
        raise DiskError(Code.INVALID_ARGUMENT, "deadline: 0 leaves no time. Leave it out if there is to be none.")
    max_pause = params.duration("max_pause")
    return Limits(1.0 if max_pause is None else max_pause, None if seconds is None else time.monotonic() + seconds)


class SnapshotDeletion(NamedTuple):
    """What differs in a merge that deletes snapshots.

    layers    the range and its child, which may be written and deleted wherever they lie
    branches  the domain's layers outside its chain. The caller has seen to it that the merge does not harm them.
    may_void  see `ChainChange`
    """

    layers: Sequence[str]
    branches: Sequence[str]
    may_void: Collection[str] | None


class DomainMergeOptions(NamedTuple):
    """What holds for each of a domain's disks. A relative `base` starts at the disk's folder."""

    keep: int
    base: str | None
    allowed_paths: Sequence[str]
    prune_bitmaps: bool
    ignore_snapshots: bool
    lvm: LvmRules
    limits: Limits
    verify: bool = False
    deletion: SnapshotDeletion | None = None

    def for_image(self, image: ImageSpec) -> MergeOptions:
        return MergeOptions(
            image,
            keep=self.keep,
            base=None if self.base is None else checked_path(self.base, "base", os.path.dirname(image.path)),
            prune_bitmaps=self.prune_bitmaps,
            ignore_snapshots=self.ignore_snapshots,
            verify=self.verify,
            also_named=self.deletion.layers if self.deletion else (),
        )
