"""What image_create and image_convert share: making an image, or finding that it is there already."""

from __future__ import annotations

import contextlib
import os
import stat
from collections.abc import Mapping, Sequence

from ..._protocol.errors import Code, DiskError
from ..._protocol.units import MAX_SIZE
from ..._protocol.wire import Message
from ..jobs.info import LAYER
from ..merge.locked_chain import files_of
from ..session.executor import Executor
from ..session.plan import EFFECT
from ..session.session import Session
from ..storage import atomic, flags, paths, space
from ..storage.chain import Chain
from ..storage.files import File, identity_of, os_errors_as
from ..task.task import Task
from ..users import dependents
from ..users.dependents import Impact
from .draft import Draft
from .stale_files import StaleDraftFiles, record_of

_UNSAID = {"format": None, "size": None, "snapshot": None, "backing_file": None, "backing_format": None}
_NOTES = {"nocow": bool, "warnings": [str]}


class Build:
    """`chains` are the `source` or the `parent`, surveyed and locked. See `_operations/build.py` for the `request`."""

    def __init__(self, task: Task, name: str, chains: Mapping[str, Chain], request: Message) -> None:
        self._task = task
        self._name = name
        self._chains = chains
        self._request = {**_UNSAID, "compress": False, "name": name, **request}
        self._session = Session(task.sandbox)
        self._nocow = False
        self.require_apart(name)
        if not task.check_mode:  # A killed run may have renamed or deleted files in the page cache only.
            atomic.sync_if_writable(os.path.dirname(os.path.realpath(name)))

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
        shape = {"difference": (None, str), **_NOTES}
        answer = self._ask("compare-build", shape, existing=self._session.introduce(existing))
        self._take_notes(answer)
        needed = {file.identity for file in self._inputs}
        if shared := next((part for part in existing.layers[0].parts if part.identity in needed), None):
            return f"it keeps its data in {shared.name}"
        difference: str | None = answer["difference"]
        return difference

    def keep(self, existing: Chain) -> None:
        """For an image that is as it should be. The task that made it may not have got to its end."""
        image = existing.layers[0]
        for file in files_of([image]):
            self._set_file_options(file)
            if self._nocow and not flags.read(file.fd) & flags.NOCOW:
                self._task.warn(f"{file.name} exists without nocow, which only a new file can get. Make a copy.")
        if os.path.lexists(record_of(image.real)):
            remains = self._find_remains(image.real, existing.files)
            self._task.changed = True
            if not self._task.check_mode:
                remains.remove()

    def make(self, old: Impact | None = None) -> Message:
        """`old` deletes the old image and its parts. Returns the `description`, `bytes_copied` and the sizes.

        The source is read only once, unless this is check mode or it takes a rehearsal to tell whether there is room.
        """
        task, replaced = self._task, old.deleted if old else ()
        draft = task.keep_open(Draft(replaced[0].real if replaced else self._name))
        draft.image.require_writable()
        self._request["draft"] = self._session.introduce(draft)
        outline = self._ask("outline", {"space": int, "moved": int, "description": LAYER, **_NOTES})
        self._take_notes(outline)
        remains = self._find_remains(draft.image.real, replaced)
        self._require_names(draft, {file.real for file in (*replaced, *remains.orphans)})
        with os_errors_as(f"{self._name} cannot be created"):
            free = space.free_in(draft.image.folder) + remains.usage
        if task.check_mode or outline["space"] > free:
            forecast = self._rehearse(free)
            if task.check_mode:
                task.changed = True
                return {**outline, **forecast}
        task.changed |= bool(remains.orphans)
        remains.remove()
        model = min(replaced or remains.orphans, key=_readers, default=None)
        draft.open(model, self._new_mode(), self._configure)
        remains.close()  # An open file keeps its space.
        task.progress.expect(outline["moved"])
        task.progress.enter("copy")
        allowances = dict.fromkeys(draft.files, MAX_SIZE)
        executor = self._session.executor = Executor(self._session.files, allowances, task.progress)
        done = self._ask("build", {"bytes_copied": int})
        executor.drop_cache()
        if old:
            dependents.require_still_none(task, old)
        try:
            draft.publish(replaced)
        finally:
            task.changed |= draft.has_changed
        for file in draft.files:
            self._set_file_options(file)
        sizes = {"file_size": draft.image.length, "disk_usage": draft.image.usage}
        draft.close()  # Its lock would make it look in use.
        return {**outline, **done, **sizes}

    @property
    def _inputs(self) -> list[File]:
        return [file for chain in self._chains.values() for file in chain.files]

    def _take_notes(self, answer: Message) -> None:
        self._task.warn(*answer["warnings"])
        self._nocow = answer["nocow"] and flags.has_nocow(os.path.dirname(os.path.realpath(self._name)))
        if answer["nocow"] and not self._nocow:
            self._task.warn(f"nocow has no effect on {self._name}, which is not on btrfs.")

    def _configure(self, draft: File, path: str) -> None:
        if self._nocow:
            flags.set_nocow(draft.fd)
        self._task.set_file_options(path, is_draft=True)

    def _set_file_options(self, file: File) -> None:
        if not self._task.set_file_options(file.real):
            return
        self._task.changed = True
        if not self._task.check_mode:
            with os_errors_as(f"{file.name} cannot be written"):
                os.fsync(file.fd)

    def _new_mode(self) -> int:
        """The group and others get no access to a copy of what they cannot read."""
        mode = 0o666
        for file in self._chains["source"].files if "source" in self._chains else ():
            mode &= 0o600 | _readers(file) | _readers(file) >> 1
        return mode

    def _find_remains(self, image: str, needed: Sequence[File]) -> StaleDraftFiles:
        remains = self._task.keep_open(StaleDraftFiles(image))
        remains.find([*needed, *self._inputs])
        if orphans := remains.orphans:  # Someone may have found a use for them since.
            with contextlib.closing(Chain(orphans[0].real, self._task.policy(orphans[0].real))) as chain:
                dependents.require_none(self._task, Impact(chain, deleted=orphans))
        return remains

    def _require_names(self, draft: Draft, given_up: set[str]) -> None:
        """Not even `force` takes a name from a file that is no part of the old image. It may be another disk's."""
        if draft.parts and paths.folder_of(self._name) != draft.image.folder:
            raise DiskError(
                Code.UNSUPPORTED,
                f"{self._name} is a link into another folder, through which the extent files would not be found. "
                f"Name {draft.image.real} instead.",
            )
        for part in draft.parts:
            part.require_writable()
            if os.path.lexists(part.real) and part.real not in given_up:
                self.require_apart(part.real)
                raise DiskError(
                    Code.WOULD_LOSE_DATA,
                    f"{self._name} needs the name {part.real}, which is taken. Move that file away.",
                )

    def _rehearse(self, free: int) -> Message:
        answer = self._ask("rehearse-build", {"effects": [EFFECT], "bytes_copied": int})
        # What is first set aside and then written counts twice in `space`.
        spaces = {effect["device"]: min(effect["space"], effect["length"]) for effect in answer["effects"]}
        lengths = {effect["device"]: effect["length"] for effect in answer["effects"]}
        space.require(self._name, sum(spaces.values()), free, sum(lengths.values()))
        own = self._request["draft"]["number"]
        sizes = {"file_size": lengths.get(own, 0), "disk_usage": spaces.get(own, 0)}
        return {"bytes_copied": answer["bytes_copied"], **sizes}

    def _ask(self, kind: str, shape: Message, **more: object) -> Message:
        chains = {key: self._session.introduce(chain) for key, chain in self._chains.items()}
        return self._session.ask(kind, shape, **self._request, **chains, **more)


def _readers(file: File) -> int:
    return os.fstat(file.fd).st_mode & (stat.S_IRGRP | stat.S_IROTH)
