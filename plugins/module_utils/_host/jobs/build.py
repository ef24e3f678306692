"""What image_create and image_convert share: making an image, or finding that it is there already."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence

from ..._protocol.errors import Code, DiskError
from ..._protocol.units import MAX_SIZE
from ..._protocol.wire import Message
from .. import locks, paths, space
from ..chain import Chain
from ..draft import Draft
from ..executor import Executor
from ..files import File, explained, identity_of
from ..plan import EFFECT
from ..session import Session
from ..task import Task
from .info import LAYER

_UNSAID = {"format": None, "size": None, "snapshot": None, "backing_file": None, "backing_format": None}


class Build:
    """`chains` are the `source` or the `parent`, surveyed and locked. See `_operations/build.py` for the `request`."""

    def __init__(self, task: Task, name: str, chains: Mapping[str, Chain], request: Message) -> None:
        self._task = task
        self._name = name
        self._chains = chains
        self._request = {**_UNSAID, "compress": False, "name": name, **request}
        self._session = Session(task.sandbox)
        self.require_apart(name)

    def require_apart(self, name: str) -> None:
        """Whatever links lead there, or other nodes of the same device."""
        identity = identity_of(os.stat(name)) if os.path.exists(name) else None
        for chain in self._chains.values():
            if twin := next((file for file in chain.files if file.identity == identity), None):
                raise DiskError(
                    Code.INVALID_ARGUMENT,
                    f"{name} is {twin.name}, which belongs to the chain of {chain.layers[0].name}. "
                    "Choose another name for the new image.",
                )

    def difference(self, existing: Chain) -> str | None:
        """How an image differs from the one that would be made."""
        introduced = self._session.introduce(existing)
        difference: str | None = self._ask("compare-build", {"difference": (None, str)}, existing=introduced)[
            "difference"
        ]
        return difference

    def make(self, replaced: Sequence[File] = (), *, force: bool = False) -> Message:
        """`replaced` are the old image and its parts. Returns the `description`, `bytes_copied` and the sizes.

        The source is read only once, unless this is check mode or it takes a rehearsal to tell whether there is room.
        """
        task = self._task
        draft = task.keep_open(Draft(replaced[0].real if replaced else self._name))
        draft.image.require_writable()
        self._request["draft"] = self._session.introduce(draft)
        outline = self._ask("outline", {"space": int, "moved": int, "description": LAYER})
        in_the_way = [name for name in draft.in_the_way() if all(name != file.real for file in replaced)]
        replaced = [*replaced, *(self._claim(name, force=force) for name in in_the_way)]
        with explained(f"{self._name} cannot be created"):
            is_tight = outline["space"] > space.free_in(draft.image.folder)
        if task.check_mode or is_tight:
            forecast = self._rehearse(draft)
            if task.check_mode:
                task.changed = True
                return {**outline, **forecast}
        draft.open(replaced[0] if replaced else None)
        for name in draft.hidden_names:
            task.set_file_options(name, is_draft=True)
        task.progress.total = outline["moved"]
        task.progress.enter("copy")
        allowances = dict.fromkeys(draft.files, MAX_SIZE)
        executor = self._session.executor = Executor(self._session.files, allowances, task.progress)
        done = self._ask("build", {"bytes_copied": int})
        executor.finish()
        task.changed = True
        draft.publish(replaced)
        for file in draft.files:
            task.set_file_options(file.real)
        sizes = {"file_size": draft.image.length, "disk_usage": draft.image.usage}
        draft.close()  # Its lock would make it look in use.
        return {**outline, **done, **sizes}

    def _rehearse(self, draft: Draft) -> Message:
        answer = self._ask("rehearse-build", {"effects": [EFFECT], "bytes_copied": int})
        needed, effects = sum(effect["space"] for effect in answer["effects"]), answer["effects"]
        own = next((e for e in effects if e["device"] == self._request["draft"]["number"]), {"length": 0, "space": 0})
        space.require(self._name, needed, space.free_in(draft.image.folder), sum(e["length"] for e in effects))
        return {"bytes_copied": answer["bytes_copied"], "file_size": own["length"], "disk_usage": own["space"]}

    def _claim(self, name: str, *, force: bool) -> File:
        """A file that has the name of a part of the new image."""
        self.require_apart(name)
        if not force or os.path.islink(name) or not os.path.isfile(name):
            raise DiskError(
                Code.WOULD_LOSE_DATA, f"{self._name} needs the name {name}, which is taken. Move that file away."
            )
        file = self._task.keep_open(File(name, paths.Policy(name, [])))
        file.lock(locks.WRITER)
        file.require_deletable()
        return file

    def _ask(self, kind: str, shape: Message, **more: object) -> Message:
        chains = {key: self._session.introduce(chain) for key, chain in self._chains.items()}
        return self._session.ask(kind, shape, **self._request, **chains, **more)
