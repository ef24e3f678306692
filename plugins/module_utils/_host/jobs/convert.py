"""image_convert."""

from __future__ import annotations

import os
from typing import NamedTuple

from ..._protocol.errors import Code, DiskError
from ..._protocol.requests import NewImage, OpenReplaced, Replaced
from ..._protocol.wire import Format
from ..publish.build import Build, Input
from ..publish.stale_files import is_named_after
from ..session.session import Session
from ..storage import locks
from ..storage.chain import Chain, ImageSpec
from ..task.params import FileOptions, Params
from ..task.results import Diff
from ..task.task import Task
from ..users import dependents


class ConvertOptions(NamedTuple):
    source: ImageSpec
    dest: str
    format: Format
    options: dict[str, object]
    snapshot: str | None = None
    compress: bool = False
    force: bool = False
    file_options: FileOptions | None = None


def read_options(params: Params) -> ConvertOptions:
    return ConvertOptions(
        dest=params.new_path("dest"),
        source=params.image(),
        format=params.format("target_format") or "qcow2",
        options=params.mapping("target_options"),
        snapshot=params.optional_text("snapshot"),
        compress=params.flag("compress"),
        force=params.flag("force"),
        file_options=params.file_options,
    )


class ConvertResult(NamedTuple):
    dest: str
    bytes_copied: int
    file_size: int
    diff: Diff | None = None


def run(task: Task, options: ConvertOptions) -> ConvertResult:
    dest, source = options.dest, task.open(options.source, locks.READER)
    Session(task.sandbox).survey(source, options.source.format)
    task.require_no_unfinished_merge(*source.layers)
    image = NewImage(dest, options.format, options.options, compress=options.compress, snapshot=options.snapshot)
    build = Build(
        task, image, options.source.allowed_paths, options.file_options, source=Input(source, options.source.format)
    )
    replaced, before = None, {}
    if os.path.lexists(dest):
        existing = task.open(options.source.at(dest), locks.READER)
        difference = build.difference(existing)
        if not difference:
            build.keep(existing)
            return ConvertResult(dest, bytes_copied=0, file_size=existing.layers[0].length)
        _require_force(options, existing, difference)
        before = {"path": dest, "file_size": existing.layers[0].length}
        replaced = _give_up(task, existing, source)
    made = build.make(replaced)
    return ConvertResult(
        dest, made.bytes_copied, made.file_size, Diff(before, {"path": dest, "file_size": made.file_size})
    )


def _require_force(options: ConvertOptions, existing: Chain, difference: str) -> None:
    image = existing.layers[0]
    if image.is_block:
        raise DiskError(
            Code.UNSUPPORTED, f"{image.name} is a block device, which cannot be replaced in one step. Name a file."
        )
    if not options.force:
        raise DiskError(
            Code.WOULD_LOSE_DATA,
            f"{image.name} exists, and is no copy of {options.source.path}: {difference.rstrip('.')}. "
            "Set force: true to replace it.",
        )


def _give_up(task: Task, existing: Chain, source: Chain) -> dependents.Impact:
    """Lock the files of an image that is to be replaced. Of its parts, only those that are named after it go."""
    image, session = existing.layers[0], Session(task.sandbox)
    answer = session.call(OpenReplaced(session.introduce(existing)), Replaced)
    needed = {file.identity for file in source.files}
    files = [image]
    for part in image.parts:
        is_own = answer.parts_are_its_own and is_named_after(image.real, part.real)
        if is_own and not part.is_block and part.identity not in needed:
            files.append(part)
        else:
            task.warn(f"{part.name} is kept. The old {image.name} had data in it, and the new one has none.")
    for file in files:
        file.lock(locks.WRITER)
        file.require_deletable()
    task.require_no_unfinished_merge(image)
    impact = dependents.Impact(existing, deleted=files, keeps_names=True)
    dependents.require_none(task, impact)
    return impact
