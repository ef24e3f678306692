"""What image_create and image_convert share: making an image, or finding that it is there already."""

from __future__ import annotations

import contextlib
import os
import stat
from collections.abc import Sequence
from typing import NamedTuple

from ..._protocol.calls import FileFacts
from ..._protocol.errors import Code, DiskError
from ..._protocol.requests import (
    BuildDifference,
    BuildOutline,
    Built,
    CompareBuild,
    Effect,
    LayerDescription,
    NewImage,
    OutlineBuild,
    PerformBuild,
    RehearseBuild,
)
from ..._protocol.units import MAX_SIZE
from ..session.executor import Executor
from ..session.read_back import ReadBack
from ..session.session import Layers, Session
from ..storage import atomic, devices, flags, format_marks, paths, space
from ..storage.chain import Chain
from ..storage.files import File, files_of, identity_of, os_errors_as
from ..task.params import FileOptions
from ..task.task import Task
from ..users import dependents
from ..users.dependents import Impact
from . import verify
from .device_draft import DeviceDraft, DeviceWriter
from .draft import Draft
from .source import Alone
from .source import Input as Input
from .stale_files import StaleDraftFiles, record_of

_OR_REPACK = ", or set force: true to convert it under its own"


class Made(NamedTuple):
    description: LayerDescription
    bytes_copied: int
    file_size: int
    disk_usage: int


class Build:
    """The new `image` has the content of `source`, or rests on `parent`. A repack replaces its source.

    If it `verifies`, a copy is read back from storage and compared with its source before it counts as made.
    """

    def __init__(
        self,
        task: Task,
        image: NewImage,
        allowed_paths: Sequence[str],
        file_options: FileOptions | None,
        *,
        source: Input | None = None,
        parent: Input | None = None,
        is_repack: bool = False,
        verifies: bool = False,
    ) -> None:
        self._task = task
        self._image = image
        self._name = image.name
        self._allowed_paths = allowed_paths
        self._file_options = file_options
        self._source = source
        self._parent = parent
        self._chains = [each.chain for each in (source, parent) if each]
        self._session = Session(task.sandbox)
        self._nocow = False
        self._is_repack = is_repack
        self._verifies = verifies
        if not is_repack:
            self.require_apart(image.name)
        if not task.check_mode:  # A killed run may have renamed or deleted files in the page cache only.
            atomic.sync_if_writable(os.path.dirname(os.path.realpath(image.name)))

    def require_apart(self, name: str) -> None:
        """Whatever links lead there, or other nodes of the same device."""
        identity = identity_of(os.stat(name)) if os.path.exists(name) else None
        for chain in self._chains:
            if twin := next((file for file in chain.files if file.identity == identity), None):
                can_repack = self._source and name == chain.layers[0].name and not twin.is_block
                raise DiskError(
                    Code.INVALID_ARGUMENT,
                    f"{name} is {twin.name}, which belongs to the chain of {chain.layers[0].name}. "
                    f"Choose another name for the new image{_OR_REPACK if can_repack else ''}.",
                )

    def difference(self, existing: Chain) -> str | None:
        """How an image differs from the one that would be made."""
        if self._verifies and not self._is_repack:
            with contextlib.closing(ReadBack(existing, existing.layers[0])) as stored:
                answer = self._compare(Session(self._task.sandbox), stored)
        else:
            answer = self._compare(self._session, existing)
        self._take_notes(answer)
        needed = set() if self._is_repack else {file.identity for file in self._inputs}
        if shared := next((part for part in existing.layers[0].parts if part.identity in needed), None):
            return f"it keeps its data in {shared.name}"
        return answer.difference

    def keep(self, existing: Chain) -> None:
        """For an image that is as it should be. The task that made it may not have got to its end."""
        image = existing.layers[0]
        for file in [image] if image.is_block else files_of([image]):
            self._set_file_options(file)
            if self._nocow and not flags.read(file.fd) & flags.NOCOW:
                self._task.warn(f"{file.name} exists without nocow, which only a new file can get. Make a copy.")
        if os.path.lexists(record_of(image.real)):
            stale = self._find_stale(image.real, existing.files)
            self._task.changed = True
            if not self._task.check_mode:
                stale.remove()

    def forecast(self) -> Made:
        """It reads the whole source."""
        with contextlib.closing(Draft(os.path.realpath(self._name))) as draft:
            session = Session(self._task.sandbox)
            facts, image = session.introduce(draft), self._request(session)
            outline = session.call(OutlineBuild(image, facts), BuildOutline)
            return _forecast_of(outline, session.call(RehearseBuild(image, facts), Built), facts)

    def overwrite(self, device: File, *, is_blank: bool) -> Made:
        """Old data goes only once all of the source is known to be sound."""
        task, session = self._task, self._session
        if any(devices.overlap(file, device) for file in self._inputs):
            raise DiskError(Code.INVALID_ARGUMENT, f"{self._name} holds its own source, or lies in it. Choose another.")
        draft = task.keep_open(DeviceDraft(device))
        facts = session.introduce(draft)
        outline = session.call(OutlineBuild(self._request(), facts), BuildOutline)
        self._take_notes(outline)
        if task.check_mode or not is_blank or outline.length > device.length:
            forecast = _forecast_of(outline, session.call(RehearseBuild(self._request(), facts), Built), facts)
            space.require(self._name, forecast.file_size, device.length, forecast.file_size, is_block=True)
            if task.check_mode:
                task.changed = True
                return forecast._replace(file_size=device.length, disk_usage=device.length)
        device.open_for_writing()
        task.progress.expect(outline.moved)
        task.progress.enter("copy")
        writer = session.executor = DeviceWriter(session.files, draft, task.progress, is_blank=is_blank)
        task.changed = True
        writer.begin()
        built = session.call(PerformBuild(self._request(), facts), Built)
        writer.complete(device.length if self._image.format == "raw" else draft.length)
        if self._verifies and self._source:
            verify.publish_device(task, draft, writer, self._source, self._request)
        else:
            writer.publish()
        writer.drop_cache()
        self._set_file_options(device)
        return Made(outline.description, built.bytes_copied, device.length, device.length)

    def make(self, old: Impact | None = None) -> Made:
        """`old` deletes the old image and its parts.

        The source is read only once, unless this is check mode or it takes a rehearsal to tell whether there is room.
        """
        task, session = self._task, self._session
        replaced = old.deleted if old else ()
        draft = task.keep_open(Draft(replaced[0].real if replaced else self._name))
        draft.image.require_writable()
        facts = session.introduce(draft)
        outline = session.call(OutlineBuild(self._request(), facts), BuildOutline)
        self._take_notes(outline)
        stale = self._find_stale(draft.image.real, replaced)
        self._require_names(draft, {file.real for file in (*replaced, *stale.orphans)})
        with os_errors_as(f"{self._name} cannot be created"):
            free = space.free_in(draft.image.folder) + stale.usage
        if task.check_mode:
            forecast = self._rehearse(facts, outline, free)
            task.changed = True
            return forecast
        if outline.space > free:
            self._rehearse(facts, outline, free)

        task.changed |= bool(stale.orphans)
        stale.remove()
        model = min(replaced or stale.orphans, key=_readers, default=None)
        draft.open(model, self._new_mode(), self._configure)
        if self._is_repack:
            format_marks.mark_converted(draft.image, self._image.format)
        stale.close()  # An open file keeps its space.
        task.progress.expect(outline.moved)
        task.progress.enter("copy")
        executor = session.executor = Executor(session.files, dict.fromkeys(draft.files, MAX_SIZE), task.progress)
        built = session.call(PerformBuild(self._request(), facts), Built)
        if self._verifies and self._source:
            verify.draft(task, draft, self._source, self._request)
        executor.drop_cache()
        if old:
            dependents.require_still_none(task, old)
        try:
            draft.publish(replaced)
        finally:
            task.changed |= draft.has_changed
        for file in draft.files:
            self._set_file_options(file)
        made = Made(outline.description, built.bytes_copied, draft.image.length, draft.image.usage)
        draft.close()  # Its lock would make it look in use.
        return made

    @property
    def _inputs(self) -> list[File]:
        return [file for chain in self._chains for file in chain.files]

    def _compare(self, session: Session, existing: Layers) -> BuildDifference:
        facts = session.introduce(existing)
        return session.call(CompareBuild(self._request(session), facts), BuildDifference)

    def _take_notes(self, answer: BuildOutline | BuildDifference) -> None:
        self._task.warn(*answer.warnings)
        self._nocow = answer.nocow and flags.has_nocow(os.path.dirname(os.path.realpath(self._name)))
        if answer.nocow and not self._nocow:
            self._task.warn(f"nocow has no effect on {self._name}, which is not on btrfs.")

    def _configure(self, draft: File, path: str) -> None:
        if self._nocow:
            flags.set_nocow(draft.fd)
        if self._file_options:
            self._file_options(path, True)

    def _set_file_options(self, file: File) -> None:
        if not self._file_options or not self._file_options(file.real, False):
            return
        self._task.changed = True
        if not self._task.check_mode:
            with os_errors_as(f"{file.name} cannot be written"):
                os.fsync(file.fd)

    def _new_mode(self) -> int:
        """The group and others get no access to a copy of what they cannot read."""
        mode = 0o666
        for file in self._source.chain.files if self._source else ():
            mode &= 0o600 | _readers(file) | _readers(file) >> 1
        return mode

    def _find_stale(self, image: str, needed: Sequence[File]) -> StaleDraftFiles:
        stale = self._task.keep_open(StaleDraftFiles(image))
        stale.find([*needed, *self._inputs])
        if orphans := stale.orphans:  # Someone may have found a use for them since.
            with contextlib.closing(
                Chain(orphans[0].real, paths.Policy(orphans[0].real, self._allowed_paths))
            ) as chain:
                dependents.require_none(self._task, Impact(chain, deleted=orphans))
        return stale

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
            if self._is_repack and part.real in given_up:  # The name would lead nowhere for a moment.
                raise DiskError(
                    Code.UNSUPPORTED,
                    f"{self._name} cannot be replaced in one step, since the old and the new disk both need "
                    f"{part.real}. Convert it to another name, or to a subformat with one file.",
                )
            if os.path.lexists(part.real) and part.real not in given_up:
                self.require_apart(part.real)
                raise DiskError(
                    Code.WOULD_LOSE_DATA,
                    f"{self._name} needs the name {part.real}, which is taken. Move that file away.",
                )

    def _rehearse(self, draft: FileFacts, outline: BuildOutline, free: int) -> Made:
        built = self._session.call(RehearseBuild(self._request(), draft), Built)
        spaces = sum(map(_space_of, built.effects))
        space.require(self._name, spaces, free, sum(effect.length for effect in built.effects))
        return _forecast_of(outline, built, draft)

    def _request(self, session: Session | None = None) -> NewImage:
        session, image = session or self._session, self._image
        if self._parent:
            return image._replace(parent=session.image(self._parent.chain, self._parent.format))
        if self._source and self._source.sequential:
            holder, disk = self._source.sequential
            packing = disk.packing._replace(file=session.introduce(Alone(holder)))
            return image._replace(sequential=disk._replace(packing=packing))
        return image._replace(source=session.image(self._source.layers, self._source.format)) if self._source else image


def _forecast_of(outline: BuildOutline, built: Built, draft: FileFacts) -> Made:
    own = [effect for effect in built.effects if effect.device == draft.number]
    return Made(outline.description, built.bytes_copied, sum(each.length for each in own), sum(map(_space_of, own)))


def _space_of(effect: Effect) -> int:
    """What is first set aside and then written counts twice in `space`."""
    return min(effect.space, effect.length)


def _readers(file: File) -> int:
    return os.fstat(file.fd).st_mode & (stat.S_IRGRP | stat.S_IROTH)
