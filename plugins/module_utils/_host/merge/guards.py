"""What a commit or a merge refuses, whichever engine copies. None of it takes a lock, and none of it writes."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from ..._protocol.changes import CommitOutcome
from ..._protocol.errors import Code, DiskError
from ..session.plan import Plan
from ..storage import access
from ..storage.files import File, files_of
from ..storage.unfinished import UnfinishedMerges
from ..task.task import Task
from ..users import dependents
from ..users.dependents import Impact
from .locked_chain import LockedChain, MergeRange

if TYPE_CHECKING:
    from ..users.search import Search


def require_sound_range(task: Task, span: MergeRange, *, resumes: bool = False) -> None:
    """A merge that `resumes` may go on with the layers that it has spoiled itself."""
    layers, base = span.chain.layers, span.base_layer
    if span.base <= span.top:
        raise DiskError(Code.INVALID_ARGUMENT, f"The base {base.name} is not below {layers[span.top].name}.")
    if not span.chain.is_ours(span.base):
        raise DiskError(
            Code.NOT_ALLOWED,
            f"{base.name} is outside the folder of {layers[0].name}, "
            "so other images may rest on it. To write to it all the same, name it in base.",
        )
    base.require_unprotected()
    # The top hides all that the base takes in. The layers between the two do not.
    _require_unprotected(span.merged[1:], f"would read differently once {base.name} has changed")

    spoiled_by = UnfinishedMerges(task.settings.state_dir).spoiling_each(layers)
    own = spoiled_by[span.base] if resumes else None
    for index in reversed(range(max(span.top - 1, 0), span.base + 1)):
        journal = spoiled_by[index]
        if journal and not (own and journal.location == own.location):
            raise journal.refusal(layers[index].name)


def deletable(chain: LockedChain, indexes: Iterable[int]) -> list[File]:
    """Those of these layers that the task is to delete. Block devices never are, nor files in other folders."""
    layers = [chain.layers[index] for index in indexes if chain.is_ours(index) and not chain.layers[index].is_block]
    for file in files_of(layers):
        file.require_deletable()
    return layers


def warn_of_wider_access(task: Task, span: MergeRange, outcome: CommitOutcome) -> None:
    if outcome.bytes_committed:
        task.warn(*access.warnings_of_wider_access(span.merged, span.base_layer))


class Bystanders:
    """The images outside a chain. `undeleted` are files that an earlier run has taken out of it, and that are to go."""

    def __init__(self, task: Task, chain: LockedChain, undeleted: Sequence[File] = ()) -> None:
        self._task = task
        self._chain = chain
        self._undeleted = undeleted
        self._search: Search | None = None
        task.scope.merges = True

    def folders_of(self, layer: File) -> set[str]:
        """Those from which any of them opens a layer of the chain."""
        return set() if self._task.scope.ignore_dependents else self._first_search().folders_of(layer)

    def overlays_on(self, layer: File) -> list[str]:
        if self._task.scope.ignore_dependents:
            return []
        return [user.name for user in self._first_search().overlays_on(layer)]

    def warn_of_overlays_on(self, base: File) -> None:
        if overlays := self.overlays_on(base):
            self._task.warn(f"No VM may write to {base.name}, on which these rest: {'; '.join(overlays[:20])}.")

    def require_unharmed(self, span: MergeRange, plan: Plan[CommitOutcome], removed: Sequence[File]) -> None:
        """By a commit, after which the layers `removed` are deleted."""
        # An overlay on any layer of the chain may hold a part of a bitmap that is dropped.
        first_changed = 0 if plan.outcome.bitmaps_dropped else span.top + 1
        changed = span.chain.layers[first_changed : span.base + 1]
        impact = self._deleting(span, removed)._replace(plan=plan, changed=changed)
        _require_unprotected(_lost(span, removed), "would lose its parent")
        dependents.require_none(self._task, impact, self._first_search)

    def require_no_user_of_undeleted(self) -> None:
        dependents.require_none(self._task, self._deleting(None, ()), self._first_search)

    def look_again(self, span: MergeRange | None, removed: Sequence[File], *, hands_over_base: bool = False) -> None:
        """The last look before files are deleted. If the VM is to write to the base, no overlay on it survives that."""
        impact = self._deleting(span, removed)
        if span and hands_over_base:
            impact = impact._replace(changed=[span.base_layer])
        search = dependents.require_still_none(self._task, impact)
        if span and search and self._search:
            known = self.overlays_on(span.base_layer)
            for user in search.overlays_on(span.base_layer):
                if user.name not in known:
                    self._task.warn(
                        f"{user.name} was made on {span.base_layer.name} while that was being written. "
                        "It may not show the disk that it was meant to."
                    )

    def _deleting(self, span: MergeRange | None, removed: Sequence[File]) -> Impact:
        lost = _lost(span, removed) if span else []
        return Impact(self._chain.chain, lost=[*lost, *self._undeleted], deleted=[*files_of(removed), *self._undeleted])

    def _first_search(self) -> Search:
        """Made once, before anything is written."""
        if not self._search:
            self._search = dependents.search_around(
                self._task, self._chain.chain, self._undeleted, top=self._chain.image.path
            )
        return self._search


def _lost(span: MergeRange, removed: Sequence[File]) -> list[File]:
    """A merged layer that stays is no disk any more if one below it is deleted."""
    if not removed:
        return []
    lowest = span.chain.layers.index(removed[-1])
    return span.chain.layers[span.top : lowest + 1]


def _require_unprotected(layers: Iterable[File], harm: str) -> None:
    for layer in layers:
        if any(file.is_write_protected or file.is_immutable for file in (layer, *layer.parts)):
            raise DiskError(
                Code.NOT_ALLOWED,
                f"{layer.name} is protected by its mode or by chattr, and {harm}. "
                "Choose a base above it, or lift the protection.",
            )
