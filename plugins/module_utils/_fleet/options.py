"""The options of disk_merge and disk_resize."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import NamedTuple, get_args

from .._host.merge.options import MergeOptions
from .._host.storage.chain import ImageSpec
from .._host.task.params import Params, checked_path
from .arguments import IfRunning, IfSaved


class DomainSpec(NamedTuple):
    """A domain as a task names it, and what may be done to its guest."""

    name: str
    uri: str | None
    if_running: IfRunning
    if_saved: IfSaved
    shutdown_timeout: int


def read_domain(params: Params) -> DomainSpec | None:
    """None for a task that goes by path."""
    name = params.optional_text("domain")
    if name is None:
        return None
    if_running: IfRunning = params.choice("if_running", get_args(IfRunning))
    if_saved: IfSaved = params.choice("if_saved", get_args(IfSaved))
    return DomainSpec(name, params.optional_text("uri"), if_running, if_saved, params.number("shutdown_timeout"))


class DomainMergeOptions(NamedTuple):
    """What holds for each of a domain's disks. A relative `base` starts at the disk's folder."""

    keep: int
    base: str | None
    allowed_paths: Sequence[str]
    prune_bitmaps: bool
    ignore_snapshots: bool

    def for_image(self, image: ImageSpec) -> MergeOptions:
        return MergeOptions(
            image,
            keep=self.keep,
            base=None if self.base is None else checked_path(self.base, "base", os.path.dirname(image.path)),
            prune_bitmaps=self.prune_bitmaps,
            ignore_snapshots=self.ignore_snapshots,
        )
