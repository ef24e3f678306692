"""image_create."""

from __future__ import annotations

import os
from typing import NamedTuple

from ..._protocol.errors import Code, DiskError
from ..._protocol.requests import NewImage
from ..._protocol.wire import Format
from ..publish.build import Build, Input
from ..session.describe import Describer, FileInfo, LayerInfo
from ..session.session import Session
from ..storage import locks
from ..storage.chain import Chain
from ..storage.paths import Policy
from ..task.params import BackingFile, FileOptions, Params
from ..task.results import Diff
from ..task.task import Task
from .info import ImageEntry


class CreateOptions(NamedTuple):
    path: str
    format: Format
    size: int | None
    options: dict[str, object]
    parent: BackingFile | None
    allowed_paths: list[str]
    file_options: FileOptions | None = None


def read_options(params: Params) -> CreateOptions:
    path = params.new_path("path")
    return CreateOptions(
        path=path,
        parent=params.backing_file(path),
        size=params.size("size"),
        format=params.format("format") or "qcow2",
        options=params.mapping("options"),
        allowed_paths=params.paths("allowed_paths"),
        file_options=params.file_options,
    )


class CreateResult(NamedTuple):
    image: ImageEntry
    diff: Diff | None = None

    def as_result(self) -> dict[str, object]:
        return {**self.image.as_result(), **({"diff": self.diff} if self.diff else {})}


def run(task: Task, options: CreateOptions) -> CreateResult:
    path, backing = options.path, options.parent
    if options.size is None and not backing:
        raise DiskError(Code.INVALID_ARGUMENT, f"{path} needs a size, or a backing_file to take its size from.")
    exists, policy = os.path.lexists(path), Policy(path, options.allowed_paths, [backing.path] if backing else [])
    parent, parent_format = None, None
    if backing:  # An image that is there already may well be in use, and so may its parent.
        parent = Input(
            task.keep_open(Chain(backing.path, policy, locks.NONE if exists else locks.READER)), backing.format
        )
        parent_format = Session(task.sandbox).survey(parent.chain, parent.format)[0].format
    image = NewImage(path, options.format, options.options, options.size, backing_file=backing.name if backing else "")
    build = Build(task, image, options.allowed_paths, options.file_options, parent=parent)
    if exists:
        _keep(build, task.keep_open(Chain(path, policy)))
        return CreateResult(ImageEntry(path, Describer(task).whole(path, options.format, policy)))

    if parent:
        task.require_no_unfinished_merge(*parent.chain.layers)
        parent.chain.require_room_for(path)
    made = build.make()
    if parent:
        parent.chain.close()  # Its locks would make it look in use.
    if task.check_mode:
        file = FileInfo(path, made.file_size, made.disk_usage, in_use=False, illegal=False)
        below = Describer(task).whole(backing.path, parent_format, policy) if backing else []
        layers = [LayerInfo(file, made.description), *below]
    else:
        layers = Describer(task).whole(path, options.format, policy)
    new = layers[0].image
    shown = {"path": path, "format": new.format, "virtual_size": new.virtual_size, "backing_file": new.backing_file}
    return CreateResult(ImageEntry(path, layers), Diff({}, shown))


def _keep(build: Build, existing: Chain) -> None:
    if difference := build.difference(existing):
        raise DiskError(
            Code.WOULD_LOSE_DATA,
            f"{existing.layers[0].name} exists, and is not the image that the task describes: {difference}. "
            "Remove it to have it made anew, or use image_resize, image_rebase or image_convert to change it.",
        )
    build.keep(existing)
