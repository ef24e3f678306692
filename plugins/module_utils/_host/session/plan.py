"""A change, from its rehearsal through the host's own refusals to its performance."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterable
from typing import Generic, TypeVar

from ..._protocol.changes import ChangeRequest, Outcome
from ..._protocol.errors import Code, DiskError
from ..._protocol.requests import Done, Effect, Perform, Rehearsal, Rehearse
from ..._protocol.wire import Format
from ..storage import format_marks, locks, space
from ..storage.chain import Chain
from ..storage.files import File
from ..task.progress import Phase
from ..task.task import Task
from .session import Session

_Outcome = TypeVar("_Outcome", bound=Outcome, covariant=True)


class Plan(Generic[_Outcome]):
    """Constructing it rehearses the change, and raises all that the sandbox or the host has against it.

    That takes no lock, and opens nothing for writing. `writable` are the layers that the user's options allow to be
    written: the image has no say in that. `parent` is the new chain of a rebase.
    """

    def __init__(
        self,
        task: Task,
        chain: Chain,
        format: Format | None,
        change: ChangeRequest,
        outcome: type[_Outcome],
        *,
        writable: Iterable[File],
        parent: Chain | None = None,
    ) -> None:
        self._task = task
        self._chain = chain
        self._format = format
        self._change = change
        self._parent = parent
        self._writable = list(writable)
        self._has_begun = False
        self._session = session = Session(task.sandbox)
        rehearsal = session.call(self.request_in(session), Rehearsal)
        knows_the_files = all(effect.device < len(session.files) for effect in rehearsal.effects)
        if not knows_the_files or not isinstance(rehearsal.outcome, outcome):
            raise DiskError(Code.SANDBOX_FAILED, f"The plan for {chain.layers[0].name} is not what was asked for.")
        task.warn(*rehearsal.warnings)
        self.outcome: _Outcome = rehearsal.outcome
        self._effects: dict[File, Effect] = {session.files[effect.device]: effect for effect in rehearsal.effects}
        for file in self._effects:
            self._require_writable(file)
        detected = {each.device: each.format for each in rehearsal.detected}
        self._marks = {file: detected[each.device] for file, each in self._effects.items() if each.device in detected}

    @property
    def writes(self) -> list[File]:
        return list(self._effects)

    def request_in(self, session: Session) -> Rehearse:
        """With the files as they are now, and as that session knows them."""
        image = session.image(self._chain, self._format)
        return Rehearse(image, session.introduce(self._parent) if self._parent else None, self._change)

    def length_after(self, file: File) -> int:
        if file.is_block or file not in self._effects:
            return file.length
        return self._effects[file].length

    def required_size(self, file: File) -> int:
        return self._effects[file].longest if file in self._effects else file.length

    def lock(self) -> None:
        for file in self._effects:
            file.lock(locks.WRITER)

    def require_space(self) -> None:
        needs: Counter[int] = Counter()
        for file, effect in self._effects.items():
            if file.is_block:
                needed, free = effect.longest, file.length
            else:
                # Space that was reserved beforehand looks like holes, but is part of the usage.
                filesystem = os.stat(file.folder).st_dev
                needs[filesystem] += min(effect.space, max(0, effect.longest - file.usage))
                needed, free = needs[filesystem], space.free_in(file.folder)
            space.require(file.name, needed, free, effect.longest, is_block=file.is_block)

    def perform(self, phase: Phase = "copy", part: ChangeRequest | None = None) -> None:
        """In check mode this ends with the last refusal. A change may be performed one `part` at a time."""
        if not self._has_begun:
            self._begin()
        if not self._effects:
            return
        if self._task.check_mode:
            self._task.changed = True
            return
        from .executor import Executor  # Not at the top: a task that writes nothing starts faster without it.

        self._task.progress.enter(phase)
        allowances = {file: max(effect.reach, file.length) for file, effect in self._effects.items()}
        executor = self._session.executor = Executor(self._session.files, allowances, self._task.progress)
        try:
            image, parent, change = self.request_in(self._session)
            with format_marks.marked(self._marks):
                self._session.call(Perform(image, parent, change if part is None else part), Done)
                executor.sync()  # Whether or not the plan ends with a barrier.
            executor.drop_cache()
        finally:
            self._task.changed |= executor.has_written

    def _begin(self) -> None:
        self._has_begun = True
        self.lock()
        self.require_space()
        if self._task.check_mode:
            return
        # A killed run may have left writes in the page cache. This one must not build on them, or vouch for them.
        for file in filter(self._layer_of, self._chain.files):
            file.sync()
        for chain in filter(None, (self._chain, self._parent)):
            chain.is_sealed = True
        for file in self._effects:
            file.open_for_writing()
        self._task.progress.expect(sum(effect.moved for effect in self._effects.values()))

    def _layer_of(self, file: File) -> File | None:
        """Among the writable ones."""
        return next((layer for layer in self._writable if file is layer or file in layer.parts), None)

    def _require_writable(self, file: File) -> None:
        layer = self._layer_of(file)
        if not layer:
            raise DiskError(
                Code.NOT_ALLOWED,
                f"{file.name} would have to be written, but the task does not name it, "
                f"and it is not in the folder of {self._chain.layers[0].name}.",
            )
        if file is not layer and (file.is_block or file.folder != layer.folder):
            raise DiskError(
                Code.NOT_ALLOWED,
                f"{layer.name} keeps its data in {file.real}. allowed_paths only grants reading: "
                "a data file is written only if it is in the same folder as its image.",
            )
        file.require_writable()


def plan_for_top(
    task: Task,
    chain: Chain,
    format: Format | None,
    change: ChangeRequest,
    outcome: type[_Outcome],
    parent: Chain | None = None,
) -> Plan[_Outcome]:
    """For a change that writes to nothing but the newest layer."""
    known = len(chain.layers)
    task.require_no_unfinished_merge(*chain.layers)
    plan = Plan(task, chain, format, change, outcome, writable=chain.layers[:1], parent=parent)
    if plan.writes and len(chain.layers) > known:  # Only the rehearsal has opened its ancestors.
        task.require_no_unfinished_merge(*chain.layers)
    plan.lock()
    return plan
