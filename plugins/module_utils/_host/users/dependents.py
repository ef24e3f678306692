"""Refusing a change that would harm an image outside the task's chain."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from ..._protocol.changes import Outcome
from ..._protocol.errors import Code, DiskError
from ..session.plan import Plan
from ..storage.chain import Chain
from ..storage.files import File
from ..task.task import Task

if TYPE_CHECKING:
    from .search import Search

_NAMED = 20


class Impact(NamedTuple):
    """What a task does to the files of `chain`, besides the writes of its `plan`.

    changed  layers through which another disk may be seen afterwards. The plan can tell if an overlay would notice.
    lost     layers that are no disk any more, whether they are deleted or not
    deleted  files whose names go, or are given to a new file
    """

    chain: Chain
    plan: Plan[Outcome] | None = None
    changed: Sequence[File] = ()
    lost: Sequence[File] = ()
    deleted: Sequence[File] = ()
    keeps_names: bool = False
    """Whether a new file takes the place of each deleted image, so that links to it still lead somewhere."""
    is_written_by_qemu: bool = False
    """Whether the `changed` layers are written, though there is no plan."""
    removed_bitmap: str | None = None
    """If the removal of this bitmap is all that changes in the `changed` layers."""

    @property
    def written(self) -> list[File]:
        if self.is_written_by_qemu:
            return list(self.changed)
        return self.plan.writes if self.plan else []


def search_around(task: Task, chain: Chain, others: Iterable[File] = (), top: str | None = None) -> Search:
    from .search import Search  # Not at the top: a task that changes nothing starts faster without it.

    return Search(task, chain, others, top)


def require_none(task: Task, impact: Impact, search: Callable[[], Search] | None = None) -> None:
    """`search` gives one that the task needs anyway."""
    if not _needs_a_search(task, impact):
        return
    found = search() if search else search_around(task, impact.chain, (*impact.lost, *impact.deleted))
    if objection := _objection(task, impact, found):
        raise DiskError(Code.HAS_DEPENDENTS, f"{objection} {_advice(task)}")


def require_still_none(task: Task, impact: Impact) -> Search | None:
    """The last look before files are deleted. No lock keeps `qemu-img create` from making an overlay meanwhile."""
    if task.check_mode or not _needs_a_search(task, impact):
        return None
    found = search_around(task, impact.chain, (*impact.lost, *impact.deleted))
    if objection := _objection(task, impact, found):
        kept = _some(file.name for file in impact.deleted)
        raise DiskError(
            Code.HAS_DEPENDENTS,
            f"{objection} That has changed while the task ran, so nothing was deleted, and these are kept: {kept}. "
            f"{_advice(task)} Then run the task again.",
        )
    return found


def _needs_a_search(task: Task, impact: Impact) -> bool:
    return not task.scope.ignore_dependents and bool(impact.written or impact.lost or impact.deleted)


def _objection(task: Task, impact: Impact, search: Search) -> str | None:
    """Who would be harmed, and how, as a sentence. What is no reason to stop becomes a warning."""
    from .harms import Harms

    subject = f"the chain of {impact.chain.layers[0].name}"
    if harms := Harms(task, impact, search).first(_NAMED + 1):
        return f"Other images depend on {subject}: {_some(harms)}."

    doubts = [doubt.why for doubt in search.doubts]
    # Mere growth harms only a descriptor, which is no reason to stop for every file of another user.
    is_at_stake = bool(impact.changed or impact.lost or impact.deleted)
    blocking = [doubt.why for doubt in search.doubts if doubt.must_be_read and is_at_stake]
    if blocking and not task.scope.ignore_unreadable:
        otherwise = "" if task.scope.ignore_unreadable is None else ", or set ignore_unreadable: true"
        return f"Not known whether these depend on {subject}: {_some(blocking)}. Make them readable{otherwise}."
    if doubts:
        task.warn(f"Not known whether these depend on {subject}: {_some(doubts)}.")
    if damaged := [node.file.name for node in search.damaged]:
        task.warn(f"These images are damaged. Nothing that can be read of them leads to {subject}: {_some(damaged)}.")
    return None


def _advice(task: Task) -> str:
    otherwise = "" if task.scope.ignore_dependents is None else ", or set ignore_dependents: true to give them up"
    return f"Rebase or remove them first{otherwise}."


def _some(items: Iterable[str]) -> str:
    listed = list(items)
    return "; ".join(listed[:_NAMED]) + ("; and more" if len(listed) > _NAMED else "")
