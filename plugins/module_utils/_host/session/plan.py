"""A change, from its rehearsal through the host's own refusals to its performance."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ..._protocol.errors import Code, DiskError
from ..._protocol.wire import FORMATS, Message
from ..storage import format_marks, locks, space
from ..storage.chain import Chain
from ..storage.files import File
from ..storage.unfinished import UnfinishedMerges
from ..task.task import Task
from .executor import Executor
from .session import Session

EFFECT = {"device": int, "length": int, "longest": int, "reach": int, "moved": int, "space": int}
_NOTES = {"warnings": (None, [str]), "marks": (None, [{"device": int, "format": FORMATS}])}


class Plan:
    """Constructing it rehearses the change, and raises all that the sandbox or the host has against it.

    `targets` are the layers that the user's options allow to be written. The image has no say in that.
    `if_needed` are more of them, which get a writer's lock only if the change turns out to write to them.
    `lost` are the layers that are no disk afterwards.
    `resumed` is the base of the unfinished merge that this change is to finish.
    `others` are further chains that the request refers to, by their keys.
    """

    def __init__(
        self,
        task: Task,
        chain: Chain,
        targets: Iterable[File],
        request: Message,
        shape: dict[str, Any],
        *,
        if_needed: Iterable[File] = (),
        lost: Iterable[File] = (),
        resumed: File | None = None,
        others: Mapping[str, Chain] | None = None,
    ) -> None:
        self._task = task
        self._chain = chain
        self._chains = {"image": chain, **(others or {})}
        self._targets = list(targets)
        self._has_begun = False
        self.request = {"format": task.format(), **request}
        for layer in self._targets:
            layer.lock(locks.WRITER)
        self._require_no_unfinished_merge([*self._targets, *lost], resumed)
        known = len(chain.layers)
        self._targets += if_needed
        self._session = session = Session(task.sandbox)
        answer = self._ask("rehearse", {"effects": [EFFECT], "result": shape, **_NOTES})
        task.warn(*answer["warnings"] or ())
        self.result: Message = answer["result"]
        if any(effect["device"] >= len(session.files) for effect in answer["effects"]):
            raise DiskError(Code.SANDBOX_FAILED, f"The plan for {chain.layers[0].name} writes to an unknown file.")
        self._effects = {session.files[effect["device"]]: effect for effect in answer["effects"]}
        if self._effects and len(chain.layers) > known:  # Only the rehearsal has opened its ancestors.
            self._require_no_unfinished_merge(self._targets, resumed)
        for file in self._effects:
            self._require_writable(file)
        formats = {mark["device"]: mark["format"] for mark in answer["marks"] or ()}
        written = (effect["device"] for effect in answer["effects"])
        self._marks = {session.files[number]: formats[number] for number in written if number in formats}

    @property
    def writes(self) -> list[File]:
        return list(self._effects)

    def length_after(self, file: File) -> int:
        return file.length if file.is_block or file not in self._effects else int(self._effects[file]["length"])

    def required_size(self, file: File) -> int:
        return int(self._effects[file]["longest"]) if file in self._effects else file.length

    def perform(self, phase: str = "copy", **part: object) -> None:
        """In check mode this ends with the last refusal. `part` changes the request, to perform it a part at a time."""
        if not self._has_begun:
            self._begin()
        if self._task.check_mode or not self._effects:
            self._task.changed |= bool(self._effects)
            return
        self._task.progress.enter(phase)
        allowances = {file: max(effect["reach"], file.length) for file, effect in self._effects.items()}
        executor = self._session.executor = Executor(self._session.files, allowances, self._task.progress)
        try:
            with format_marks.marked(self._marks):
                self._ask("perform", {}, **part)
            executor.sync()  # Whether or not the plan ends with a barrier.
            executor.drop_cache()
        finally:
            self._task.changed |= executor.has_written

    def _begin(self) -> None:
        self._has_begun = True
        self.require_space()
        if self._task.check_mode:
            return
        # A killed run may have left writes in the page cache. This one must not build on them, or vouch for them.
        for file in filter(self._owner, self._chain.files):
            file.sync()
        for chain in self._chains.values():
            chain.is_sealed = True
        for file in self._effects:
            file.open_for_writing()
        self._task.progress.expect(sum(effect["moved"] for effect in self._effects.values()))

    def _ask(self, kind: str, shape: dict[str, Any], **part: object) -> Message:
        chains = {key: self._session.introduce(chain) for key, chain in self._chains.items()}
        return self._session.ask(kind, shape, **{**self.request, **part, **chains})

    def _require_no_unfinished_merge(self, layers: Sequence[File], resumed: File | None) -> None:
        if not layers:
            return
        records = dict(
            zip(self._chain.layers, UnfinishedMerges(self._task.state_dir).spoiling_each(self._chain.layers))
        )
        own = records[resumed] if resumed else None
        for layer in layers:
            record = records[layer]
            if record and not (own and record.location == own.location):
                raise record.refusal(layer.name)

    def _owner(self, file: File) -> File | None:
        return next((layer for layer in self._targets if file is layer or file in layer.parts), None)

    def _require_writable(self, file: File) -> None:
        owner = self._owner(file)
        if not owner:
            raise DiskError(
                Code.NOT_ALLOWED,
                f"{file.name} would have to be written, but the task does not name it, "
                f"and it is not in the folder of {self._chain.layers[0].name}.",
            )
        if file is not owner and (file.is_block or file.folder != owner.folder):
            raise DiskError(
                Code.NOT_ALLOWED,
                f"{owner.name} keeps its data in {file.real}. allowed_paths only grants reading: "
                "a data file is written only if it is in the same folder as its image.",
            )
        file.require_writable()
        file.lock(locks.WRITER)

    def require_space(self) -> None:
        needs: Counter[int] = Counter()
        for file, effect in self._effects.items():
            required = self.required_size(file)
            if file.is_block:
                needed, free = required, file.length
            else:
                # Space that was reserved beforehand looks like holes, but is part of the usage.
                filesystem = os.stat(file.folder).st_dev
                needs[filesystem] += min(effect["space"], max(0, required - file.usage))
                needed, free = needs[filesystem], space.free_in(file.folder)
            space.require(file.name, needed, free, required, is_block=file.is_block)
