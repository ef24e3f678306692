"""Which layers a merge takes, by its options."""

from __future__ import annotations

import os
from typing import NamedTuple

from ..._protocol.errors import Code, DiskError
from ..task.task import Task
from .default_base import default_base
from .earlier_run import EarlierRun
from .locked_chain import LockedChain
from .options import MergeOptions


class Chosen(NamedTuple):
    """The indexes of the newest layer to merge, if there is one, and of the base. `note` says why other layers stay."""

    top: int | None
    base: int
    note: str | None = None


def choose(task: Task, chain: LockedChain, options: MergeOptions, earlier: EarlierRun | None) -> Chosen:
    base = chain.require_index_of(options.base, "base") if options.base else None
    if options.top:
        return _by_top(chain, options.top, base, earlier)
    note = None
    if base is None:
        base, note = _default_base(task, chain, options.keep, earlier)
    return Chosen(options.keep if options.keep < base else None, base, note)


def _default_base(task: Task, chain: LockedChain, keep: int, earlier: EarlierRun | None) -> tuple[int, str | None]:
    has_more_than_wanted = keep < len(chain.layers) - 1
    if chain.layers[0].is_block and has_more_than_wanted:
        raise DiskError(Code.INVALID_ARGUMENT, f"{chain.layers[0].name} is a block device, so name the base.")
    found = default_base(chain.layers, chain.is_ours)
    if earlier and found.base < earlier.base and chain.is_ours(earlier.base):
        return earlier.base, None  # Only this merge makes it whole again, so the guards must say what is in the way.
    if not found.reason or not has_more_than_wanted:
        return found.base, None
    if not found.is_deliberate:
        task.warn(found.reason)
    return found.base, found.reason


def _by_top(chain: LockedChain, path: str, base: int | None, earlier: EarlierRun | None) -> Chosen:
    last = len(chain.layers) - 1
    # What an earlier run has taken out of the chain is gone, or is a device, or is in its journal.
    journalled = [os.path.realpath(name) for name in earlier.journal.merged_layers] if earlier else []
    may_be_merged_already = not os.path.isfile(path) or os.path.realpath(path) in journalled
    top = chain.index_of(path) if may_be_merged_already else chain.require_index_of(path, "top")
    if top is None:
        if not os.path.isdir(os.path.dirname(path)):
            raise DiskError(Code.NOT_FOUND, f"Neither the top {path} nor its folder exists.")
        return Chosen(
            None, last if base is None else base, f"{path} is not in the chain, so there is nothing to merge."
        )
    if base is not None:
        return Chosen(top, base)
    if top == last:
        raise DiskError(Code.INVALID_ARGUMENT, f"The top {path} has no backing file to merge into.")
    return Chosen(top, top + 1)
