"""What the journal of an unfinished merge means to a chain that has its base.

A revert replaces the domain's overlay, so a journal may outlive the child that it names.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Sequence
from typing import NamedTuple

from ..._host.session.describe import LayerInfo
from ..._host.storage import journal
from ..._host.storage.files import File
from ..._host.storage.journal import MergeJournal
from ..._host.task.task import Task
from ..keys import key_of


class UnfinishedMerge(NamedTuple):
    journal: MergeJournal | None = None
    """The merge that this chain has to finish."""
    is_adopted: bool = False
    """`journal` names this chain's overlay in place of one that has gone, and has not been saved so yet."""
    has_spoiled_chain: bool = False
    """The chain reads a half-merged base, and no merge can mend that."""
    notice: str | None = None


def find(task: Task, layers: Sequence[LayerInfo]) -> UnfinishedMerge:
    names = [layer.path for layer in layers]
    foreign = UnfinishedMerge()
    for layer in layers:
        if not layer.file.illegal:
            continue
        with contextlib.closing(File.alone(layer.path)) as file:
            record = journal.find(file, task.settings.state_dir)
        if record and key_of(record.base) in map(key_of, names):
            merge = _judge(record, names)
            if merge.journal or merge.has_spoiled_chain:
                return merge
            foreign = merge
    return foreign


def _judge(record: MergeJournal, names: list[str]) -> UnfinishedMerge:
    keys = [key_of(name) for name in names]
    merged = [key_of(layer[0].name) for layer in record.layers]
    overlay = record.child or record.path
    if key_of(overlay) in keys:
        return UnfinishedMerge(record)
    if not record.child and (record.is_copied or os.path.exists(overlay)):
        return UnfinishedMerge(record)  # The domain has moved to the base. The merge refuses if that was too early.
    if os.path.exists(overlay) and record.live and record.live.phase == "switched":
        return UnfinishedMerge(
            notice=f"A live merge into {record.base} has ended, and {overlay} has left the chain since, as by virsh "
            f"blockcommit. If nothing else uses that file, delete it, {', '.join(record.merged_layers)} and the "
            f"journal {record.location}. Merge none of them again."
        )
    if os.path.exists(overlay):
        return UnfinishedMerge(notice=f"{names[0]} does not rest on {overlay}, and yet: {record.refusal().msg}")

    # The chain reads true if it has all the merged layers, or none of them above a base that holds them all.
    if merged and merged[0] in keys:
        index = keys.index(merged[0])
    elif record.is_copied and not any(key in keys for key in merged):
        index = keys.index(key_of(record.base))
    else:
        index = 0
    lost = f"The merge into {record.base} was interrupted, and its overlay {overlay} has gone since, as by a revert."
    if index > 0:
        adopted = record._replace(path=names[0], child=names[index - 1])
        return UnfinishedMerge(adopted, is_adopted=True, notice=f"{lost} It is finished for {names[index - 1]}.")
    return UnfinishedMerge(has_spoiled_chain=True, notice=f"{lost} {_remedy(record, names[0])}")


def _remedy(record: MergeJournal, active: str) -> str:
    harm = f"{active} may show a mixture of old and new data that the disk never held."
    newest = record.layers[0][0].name if record.layers else ""
    if os.path.exists(newest):
        way_back = f"Give the domain a new overlay on {newest}, which still reads true, and run the task again."
    else:
        way_back = "Restore the disk from a backup."
    return f"{harm} {way_back} To keep the disk as it is instead, delete the journal {record.location}."
