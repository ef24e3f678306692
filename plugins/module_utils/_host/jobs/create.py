"""image_create."""

from __future__ import annotations

import os

from ..._protocol.errors import Code, DiskError
from ..._protocol.units import parse_size
from ..publish.build import Build
from ..session.session import Session
from ..storage import locks
from ..storage.chain import Chain
from ..task.task import Result, Task, new_path
from . import info


def run(task: Task) -> Result:
    options, path, declared = task.options, new_path(task.options["path"], "path"), task.format("backing_format")
    name, parent = task.backing_name(), task.backing_path()
    if options["size"] is None and not parent:
        raise DiskError(Code.INVALID_ARGUMENT, f"{path} needs a size, or a backing_file to take its size from.")
    exists, policy, chains = os.path.lexists(path), task.policy(path, [parent]), {}
    if parent:  # An image that is there already may well be in use, and so may its parent.
        chains["parent"] = task.keep_open(Chain(parent, policy, locks.NONE if exists else locks.READER))
        surveyed = Session(task.sandbox).survey(chains["parent"], declared)
    request: Result = {
        "size": None if options["size"] is None else parse_size(options["size"], "size"),
        "target_format": task.format() or "qcow2",
        "target_options": options["options"] or {},
        "backing_file": name,
        "backing_format": declared,
    }
    build = Build(task, path, chains, request)
    if exists:
        existing = task.keep_open(Chain(path, policy))
        if difference := build.difference(existing):
            raise DiskError(
                Code.WOULD_LOSE_DATA,
                f"{path} exists, and is not the image that the task describes: {difference}. "
                "Remove it to have it made anew, or use image_resize, image_rebase or image_convert to change it.",
            )
        build.keep(existing)
        return _entry(task, path, parent, request["target_format"])
    if parent:
        task.require_no_unfinished_merge(*chains["parent"].layers)
        chains["parent"].require_room_for(path)
    made = build.make()
    if parent:
        chains["parent"].close()  # Its locks would make it look in use.
    if task.check_mode:
        entry = {**made["description"], **{key: made[key] for key in ("file_size", "disk_usage")}}
        entry.update(path=path, in_use=False, illegal=False, chain=[])
        if parent:
            below = _entry(task, parent, parent, surveyed[0]["format"])
            entry["chain"] = [below, *below.pop("chain")]
    else:
        entry = _entry(task, path, parent, request["target_format"])
    shown = {key: entry[key] for key in ("path", "format", "virtual_size", "backing_file")}
    return {**entry, "diff": {"before": {}, "after": shown}}


def _entry(task: Task, path: str, parent: str | None, declared: str) -> Result:
    policy = task.policy(task.path("path") or "", [parent])
    return info.describe(task, path, policy, declared, backing_chain=True)
