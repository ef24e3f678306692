"""The search for images outside a chain that a change to it would harm.

It has a sandbox of its own, which can write nothing. The one that can write never sees a neighbour.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterable, Sequence

from .._protocol.errors import Code, DiskError
from .._sandbox.process import Sandbox
from . import paths
from .chain import Chain
from .files import File
from .folders import files_in
from .plan import Plan
from .session import Session
from .task import Task

_NAMED = 20


def require_none(
    task: Task, chain: Chain, plan: Plan | None, removed: Sequence[File] = (), leftovers: Sequence[File] = ()
) -> None:
    """`removed` are the layers that will be deleted, newest first, and `leftovers` files that have left the chain."""
    can_ignore = "ignore_dependents" in task.options  # image_create has no such option.
    if (can_ignore and task.options["ignore_dependents"]) or not ((plan and plan.writes) or removed or leftovers):
        return
    search = _Search(task, chain, plan, removed, leftovers)
    harmed = [f"{name} {harm}" for name in search.neighbours() if (harm := search.harm_to(name))]
    if search.unreadable:
        task.warnings.append(f"Not known whether these depend on {chain.layers[0].name}: {_some(search.unreadable)}")
    if harmed:
        otherwise = ", or set ignore_dependents: true to give them up" if can_ignore else ""
        raise DiskError(
            Code.HAS_DEPENDENTS,
            f"Other images rest on the chain of {chain.layers[0].name}: {_some(harmed)}. "
            f"Rebase or remove them first{otherwise}.",
        )


class _Search:
    def __init__(
        self, task: Task, chain: Chain, plan: Plan | None, removed: Sequence[File], leftovers: Sequence[File]
    ) -> None:
        self._task = task
        self._chain = chain
        self._plan = plan
        self._members = {layer.identity: index for index, layer in enumerate(chain.layers)}
        self._lost = _lost_places(chain, plan, removed)
        parts = (part for layer in removed for part in layer.parts)
        self._touched = {file.identity for file in (*(plan.writes if plan else ()), *removed, *parts)}
        self._leftovers = {file.identity for file in leftovers}
        files = [layer for layer in chain.layers if not layer.is_block]
        self._folders = sorted({folder for file in files for folder in (file.folder, paths.folder_of(file.name))})
        allowed = [*task.path_list("allowed_paths"), *self._folders]
        self._policy = paths.Policy(chain.layers[0].name, allowed, (file.real for file in chain.files))
        self._sandbox: Sandbox | None = None
        self._unreadable: dict[str, str] = {}
        self._parts: set[str] = set()

    @property
    def unreadable(self) -> list[str]:
        """Why, for each neighbour that could not be read and is not part of another that could."""
        return [why for name, why in self._unreadable.items() if os.path.realpath(name) not in self._parts]

    def neighbours(self) -> list[str]:
        own, names = {file.real for file in self._chain.files}, []
        for folder in self._folders:
            try:
                names += [name for name in files_in(folder) if os.path.realpath(name) not in own]
            except DiskError as error:
                self._unreadable[folder] = error.msg
        return names

    def harm_to(self, name: str) -> str | None:
        try:
            neighbour = Chain(name, self._policy)
        except DiskError as error:
            self._unreadable[name] = error.msg
            return None
        with contextlib.closing(neighbour):
            if neighbour.layers[0].identity in self._leftovers:
                return None
            failure = self._session().trace(neighbour, None)
            self._parts.update(part.real for part in neighbour.layers[0].parts)
            for depth, layer in enumerate(neighbour.layers):
                member = self._members.get(layer.identity)
                if member is not None and not depth:
                    return "is another name for a layer that is to go" if member in self._lost else None
                if member is not None:
                    return self._harm_through(neighbour, depth, member)
                if any(file.identity in self._leftovers for file in (layer, *layer.parts)):
                    return "would lose its parent"
                if any(file.identity in self._touched for file in (layer, *layer.parts)):
                    return "shares a data file with it"
            if failure:
                self._unreadable[name] = failure.msg
            return None

    def _harm_through(self, neighbour: Chain, depth: int, member: int) -> str | None:
        if member in self._lost:
            return "would lose its parent"
        if not self._plan:
            return None
        try:
            session = self._session()
            chains = {"neighbour": session.introduce(neighbour), "image": session.introduce(self._chain)}
            answer = session.ask(
                "compare", {"differs": bool}, depth=depth, member=member, **chains, **self._plan.request
            )
        except DiskError as error:
            return f"may read differently ({error.msg})"
        return "would read differently or stop working" if answer["differs"] else None

    def _session(self) -> Session:
        if not self._sandbox or self._sandbox.is_closed:
            self._sandbox = self._task.new_sandbox()
        return Session(self._sandbox)


def _lost_places(chain: Chain, plan: Plan | None, removed: Sequence[File]) -> range:
    """A merged layer that is not deleted is lost all the same if one below it is."""
    if not removed:
        return range(0)
    newest = plan.request["top"] if plan else 0
    return range(newest, chain.layers.index(removed[-1]) + 1)


def _some(items: Iterable[str]) -> str:
    listed = list(items)
    return "; ".join(listed[:_NAMED]) + (f"; and {len(listed) - _NAMED} more" if len(listed) > _NAMED else "")
