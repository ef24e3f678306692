"""Refusing a change that would harm an image outside the task's chain."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from ..._protocol.errors import Code, DiskError
from ..session.plan import Plan
from ..session.session import Session
from ..storage import paths
from ..storage.chain import Chain
from ..storage.files import File
from ..task.task import Task
from .search import Search, User, UserKind

_NAMED = 20


class Impact(NamedTuple):
    """What a task does to the files of `chain`, besides the writes of its `plan`.

    changed  layers through which another disk may be seen afterwards. The plan can tell if an overlay would notice.
    lost     layers that are no disk any more, whether they are deleted or not
    deleted  files whose names go, or are given to a new file
    """

    chain: Chain
    plan: Plan | None = None
    changed: Sequence[File] = ()
    lost: Sequence[File] = ()
    deleted: Sequence[File] = ()
    keeps_names: bool = False
    """Whether a new file takes the place of each deleted image, so that links to it still lead somewhere."""

    @property
    def written(self) -> list[File]:
        return self.plan.writes if self.plan else []


def is_wanted(task: Task) -> bool:
    return not task.options.get("ignore_dependents")


def require_none(task: Task, impact: Impact, search: Callable[[], Search] | None = None) -> None:
    """`search` gives one that the task needs anyway."""
    if harms := find_harms(task, impact, search):
        raise DiskError(Code.HAS_DEPENDENTS, f"{harms} {_advice(task)}")


def require_still_none(task: Task, impact: Impact) -> None:
    """The last look before files are deleted. No lock keeps `qemu-img create` from making an overlay meanwhile."""
    if task.check_mode:
        return
    if harms := find_harms(task, impact):
        kept = _some(file.name for file in impact.deleted)
        raise DiskError(
            Code.HAS_DEPENDENTS,
            f"{harms} That has changed while the task ran, so nothing was deleted, and these are kept: {kept}. "
            f"{_advice(task)} Then run the task again.",
        )


def find_harms(task: Task, impact: Impact, look: Callable[[], Search] | None = None) -> str | None:
    """Who would be harmed, and how, as a sentence."""
    if not is_wanted(task) or not (impact.written or impact.lost or impact.deleted):
        return None
    search = look() if look else Search(task, impact.chain, (*impact.lost, *impact.deleted))
    subject = f"the chain of {impact.chain.layers[0].name}"
    if harms := _Harms(task, impact, search).first(_NAMED + 1):
        return f"Other images depend on {subject}: {_some(harms)}."

    doubts = [doubt.why for doubt in search.doubts]
    # Mere growth harms only a descriptor, which is no reason to stop for every file of another user.
    is_at_stake = bool(impact.changed or impact.lost or impact.deleted)
    blocking = [doubt.why for doubt in search.doubts if doubt.must_be_read and is_at_stake]
    if blocking and not task.options.get("ignore_unreadable"):
        otherwise = ", or set ignore_unreadable: true" if "ignore_unreadable" in task.options else ""
        return f"Not known whether these depend on {subject}: {_some(blocking)}. Make them readable{otherwise}."
    if doubts:
        task.warn(f"Not known whether these depend on {subject}: {_some(doubts)}.")
    if damaged := [node.file.name for node in search.damaged]:
        task.warn(f"These images are damaged. Nothing that can be read of them leads to {subject}: {_some(damaged)}.")
    return None


class _Harms:
    def __init__(self, task: Task, impact: Impact, search: Search) -> None:
        self._task = task
        self._impact = impact
        self._search = search
        self._written = set(impact.written)
        self._changed = set(impact.changed)
        self._lost = set(impact.lost)
        self._deleted = set(impact.deleted)

    def first(self, count: int) -> list[str]:
        """Each further one may take a comparison of whole disks."""
        harms: dict[str, str] = {}
        impact = self._impact
        for file in dict.fromkeys((*impact.lost, *impact.deleted, *impact.changed, *impact.written)):
            for user in self._search.users_of(file):
                if len(harms) >= count:
                    break
                if user.name not in harms and (harm := self._harm_to(user, file)):
                    harms[user.name] = harm
                    for image in self._search.with_descendants(user):
                        harms.setdefault(image.file.name, f"{harm} (through {user.name})")
        return [f"{name} {harm}" for name, harm in harms.items()]

    def _harm_to(self, user: User, file: File) -> str | None:
        if user.kind is UserKind.SYMLINK:
            if file in self._deleted and not self._impact.keeps_names:
                return f"is a link to {file.name}, which is to be deleted"
            return None
        if user.kind is UserKind.HARD_LINK:
            if file in self._written or file in self._changed or file in self._lost:
                return f"is a hard link to {file.name}, and would change with it"
            return None  # To delete one name leaves the other as it is.
        if user.kind is UserKind.OTHER_VIEW:
            if file in self._written or file in self._deleted:
                return f"is the same file as {file.name}, and rests on another parent from there"
            return None
        if user.kind is UserKind.DESCRIPTOR:
            if file in self._written or self._loses(user, file):
                return f"shares a data file with it, {file.name}"
            return None
        if user.kind is UserKind.MAYBE:
            return f"may rest on {file.name}"
        return self._harm_to_overlay(user, file)

    def _harm_to_overlay(self, user: User, file: File) -> str | None:
        if file in self._lost or self._loses(user, file):
            return "would lose its parent"
        if file not in self._impact.chain.layers:
            return f"rests on {file.name}, which holds its data" if file in self._written else None
        reads_its_bytes = user.format == "raw" and file in self._written
        if file in self._changed or reads_its_bytes:
            return self._compare(user, file)
        return None

    def _loses(self, user: User, file: File) -> bool:
        """It does not if it goes by another hard link."""
        by_another_name = file.links > 1 and user.via is not None and user.via.real != file.real
        return file in self._deleted and not by_another_name

    def _compare(self, user: User, layer: File) -> str | None:
        """An overlay that hides all that changes is not harmed."""
        chain, plan = self._impact.chain, self._impact.plan
        if not plan:
            return "would read differently"
        allowed = [*self._task.path_list("allowed_paths"), *self._search.folders]
        policy = paths.Policy(chain.layers[0].name, allowed, [user.name, *(file.real for file in chain.files)])
        session = Session(self._task.neighbours_sandbox)
        try:
            with contextlib.closing(Chain(user.name, policy)) as overlay:
                chains = {"neighbour": session.introduce(overlay), "image": session.introduce(chain)}
                member = chain.layers.index(layer)
                answer = session.ask("compare", {"differs": bool}, member=member, **chains, **plan.request)
                has_that_parent = [file.identity for file in overlay.layers[1:2]] == [layer.identity]
        except DiskError as error:
            return f"may read differently ({error.msg})"
        if answer["differs"] or not has_that_parent:
            return "would read differently or stop working"
        return None


def _advice(task: Task) -> str:
    otherwise = ", or set ignore_dependents: true to give them up" if "ignore_dependents" in task.options else ""
    return f"Rebase or remove them first{otherwise}."


def _some(items: Iterable[str]) -> str:
    listed = list(items)
    return "; ".join(listed[:_NAMED]) + ("; and more" if len(listed) > _NAMED else "")
