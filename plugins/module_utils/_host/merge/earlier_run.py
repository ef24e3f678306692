"""Finding the journal of a merge that an earlier run has begun, and what it asks of this one."""

from __future__ import annotations

import os
from typing import NamedTuple

from ..storage import journal
from ..storage.journal import MergeJournal
from ..task.task import Task
from .locked_chain import LockedChain, MergeRange
from .options import MergeOptions


class EarlierRun(NamedTuple):
    """An unfinished merge into the layer at `base`. `in_chain` are the indexes of its layers that have not left yet."""

    journal: MergeJournal
    base: int
    in_chain: list[int]

    def require_same_merge(self, span: MergeRange | None) -> None:
        """The base holds a mixture of layers, which only a merge of all of them can make whole again."""
        if span and span.base != self.base:
            raise self.journal.refusal()
        if any(not span or index not in span.indexes for index in self.in_chain):
            raise self.journal.refusal()


def find(task: Task, chain: LockedChain) -> EarlierRun | None:
    for index, layer in enumerate(chain.layers):
        found = journal.find(layer, task.settings.state_dir)
        if found and _is_of_this_chain(found, chain, index):
            indexes = (chain.index_of(name) for name in found.merged_layers)
            return EarlierRun(found, index, [each for each in indexes if each is not None])
    return None


def _is_of_this_chain(found: MergeJournal, chain: LockedChain, base: int) -> bool:
    """Other chains may share the base."""
    if found.child:
        return chain.index_of(found.child) is not None
    # The merge takes in the VM's own layer. Then the VM may have moved to the base, or that layer may be deleted.
    return chain.index_of(found.path) is not None or base == 0 or not os.path.exists(found.path)


def journal_of_deleted_image(task: Task, options: MergeOptions) -> MergeJournal | None:
    """That of a merge which has deleted the very layer that the task names."""
    path, base = options.image.path, options.base
    folders = [task.settings.state_dir, os.path.dirname(path), os.path.dirname(os.path.realpath(path))]
    if base:
        folders.append(os.path.dirname(os.path.realpath(base)) if os.path.isfile(base) else journal.DEVICE_STATE_DIR)
    for folder in filter(None, dict.fromkeys(folders)):
        for found in journal.all_in(folder):
            if not found.child and os.path.realpath(found.path) == os.path.realpath(path):
                return found
    return None


def report_orphaned_merges(task: Task, chain: LockedChain) -> None:
    """A chain that rests on the base of a merge which nothing can finish is not as it should be."""
    for layer in chain.layers:
        found = journal.find(layer, task.settings.state_dir)
        if found and found.is_orphaned:
            if not found.is_copied:
                raise found.refusal()
            task.warn(found.refusal().msg)
