"""Planning the way of a range of layers down into its base. Both image_commit and the merge do this."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import NamedTuple

from ..._protocol.changes import BitmapRules, CommitOutcome, CommitRequest, OverlayAction
from ..._protocol.errors import DiskError
from ..session.plan import Plan
from ..storage import locks, paths
from ..storage.chain import ImageSpec
from ..storage.files import File
from ..task.task import Task
from .locked_chain import LockedChain, MergeRange

FoldersOf = Callable[[File], set[str]]
"""The folders from which other images open a layer."""


class CommitRules(NamedTuple):
    """See `CommitRequest`. `lost` are the indexes of the layers that cannot be opened afterwards."""

    overlay_action: OverlayAction
    lost: range
    ignore_snapshots: bool
    bitmaps: BitmapRules | None = None
    takes_over: bool = False
    resumes: bool = False


class CommitPlan:
    """Constructing it rehearses the commit, which needs no write lock."""

    def __init__(self, task: Task, span: MergeRange, rules: CommitRules, folders_of: FoldersOf) -> None:
        chain, relinked = span.chain, layer_to_relink(span, rules.overlay_action)
        self._request = CommitRequest(
            top=span.top,
            base=span.base,
            overlay_action=rules.overlay_action,
            link=None if relinked is None else _name_for_base(span, relinked, folders_of),
            lost=list(rules.lost),
            bitmaps=rules.bitmaps,
            takes_over=rules.takes_over,
            resumes=rules.resumes,
            ignore_snapshots=rules.ignore_snapshots,
            steps=["absorb", "link"],
        )
        above = [index for index in range(span.top) if chain.is_ours(index)]  # They may have to drop a bitmap.
        writable = [chain.layers[index] for index in (*_written(span, rules), *above)]
        self.plan = Plan(task, chain.chain, chain.format, self._request, CommitOutcome, writable=writable)

    def absorb(self) -> None:
        self.plan.perform("merge", self._request._replace(steps=["absorb"]))

    def link(self) -> None:
        self.plan.perform("finalize", self._request._replace(steps=["link"]))


def adds_nothing(task: Task, image: ImageSpec, base: str) -> bool:
    """Whether an image reads exactly as one of its lower layers does. It takes no lock, and says no if in doubt."""
    try:
        with task.step(rehearsal=True) as step:
            chain = LockedChain(step, image, [base], locks.NONE)
            request = CommitRequest(
                top=0,
                base=chain.require_index_of(base, "base"),
                overlay_action="keep",
                link=None,
                lost=[0],
                bitmaps=None,
                takes_over=False,
                resumes=True,
                ignore_snapshots=False,
                steps=["absorb"],
                lost_bitmaps=[],
            )
            outcome = Plan(step, chain.chain, chain.format, request, CommitOutcome, writable=chain.layers).outcome
    except DiskError:
        return False
    return not (outcome.bytes_committed or outcome.bytes_zeroed)


def lock_for_writing(span: MergeRange, rules: CommitRules) -> None:
    """The layers that a commit writes to or gives up. Others may go on reading the rest of the chain."""
    for index in (*_written(span, rules), *rules.lost):
        span.chain.layers[index].lock(locks.WRITER)


def layer_to_relink(span: MergeRange, action: OverlayAction) -> int | None:
    if action == "empty":
        return span.top
    if action == "drop" and not span.includes_active:
        return span.top - 1
    return None


def _written(span: MergeRange, rules: CommitRules) -> list[int]:
    # In some formats the base's child has to be told that its parent is about to change.
    indexes = [span.base, span.base - 1]
    relinked = layer_to_relink(span, rules.overlay_action)
    if relinked is not None:
        indexes.append(relinked)
    return [index for index in indexes if span.chain.is_ours(index)]


def _name_for_base(span: MergeRange, child: int, folders_of: FoldersOf) -> str:
    """The name under which the layer `child` is to record the base. It works wherever the child is opened from."""
    layer, base = span.chain.layers[child], span.base_layer.name
    old_names = [each.backing_file for each in span.chain.surveyed[child : span.base]]
    if len(old_names) == 1:
        return old_names[0]
    if os.path.isabs(old_names[0]):
        return base
    # The folder in the child's old name may be there for a link that no search finds, so the new name keeps it.
    way, own_spelling = os.path.dirname(old_names[0]), old_names[-1]
    candidates = []
    if not way or own_spelling.startswith(way + "/") or os.path.isabs(own_spelling):
        candidates.append(own_spelling)
    candidates.append(os.path.normpath(os.path.join(*map(os.path.dirname, old_names[:-1]), own_spelling)))
    candidates.append(paths.reference_to(base, layer.name, relative=True))
    folders = {paths.folder_of(layer.name), *folders_of(layer)}
    for name in candidates:
        if all(paths.leads_to(name, folder, base) for folder in folders):
            return name
    return base
