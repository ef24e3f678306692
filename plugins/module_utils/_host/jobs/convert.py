"""image_convert."""

from __future__ import annotations

import os

from ..._protocol.errors import Code, DiskError
from ..publish.build import Build
from ..publish.stale_files import is_named_after
from ..session.session import Session
from ..storage import locks
from ..storage.chain import Chain
from ..task.task import Result, Task, new_path
from ..users import dependents
from ..users.dependents import Impact


def run(task: Task) -> Result:
    options, dest = task.options, new_path(task.options["dest"], "dest")
    source = task.open(locks.READER)
    Session(task.sandbox).survey(source, task.format())
    task.require_no_unfinished_merge(*source.layers)
    request = {
        "format": task.format(),
        "snapshot": options["snapshot"],
        "target_format": task.format("target_format"),
        "target_options": options["target_options"] or {},
        "compress": options["compress"],
    }
    build = Build(task, dest, {"source": source}, request)
    replaced: Impact | None = None
    before = {}
    if os.path.lexists(dest):
        existing = task.keep_open(Chain(dest, task.policy(dest), locks.READER))
        difference = build.difference(existing)
        if not difference:
            build.keep(existing)
            return {"dest": dest, "bytes_copied": 0, "file_size": existing.layers[0].length}
        before = {"path": dest, "file_size": existing.layers[0].length}
        replaced = _give_up(task, existing, source, difference)
    made = build.make(replaced)
    return {
        "dest": dest,
        "bytes_copied": made["bytes_copied"],
        "file_size": made["file_size"],
        "diff": {"before": before, "after": {"path": dest, "file_size": made["file_size"]}},
    }


def _give_up(task: Task, existing: Chain, source: Chain, difference: str) -> Impact:
    """Lock the files of an image that is to be replaced. Of its parts, only those that are named after it go."""
    image = existing.layers[0]
    if image.is_block:
        raise DiskError(
            Code.UNSUPPORTED, f"{image.name} is a block device, which cannot be replaced in one step. Name a file."
        )
    if not task.options["force"]:
        raise DiskError(
            Code.WOULD_LOSE_DATA,
            f"{image.name} exists, and is no copy of {source.layers[0].name}: {difference.rstrip('.')}. "
            "Set force: true to replace it.",
        )
    session = Session(task.sandbox)  # This opens its parts, also if it has another format than the new image.
    answer = session.ask("open-replaced", {"surely_its_own": bool}, image=session.introduce(existing))
    needed = {file.identity for file in source.files}
    files = [image]
    for part in image.parts:
        is_own = answer["surely_its_own"] and is_named_after(image.real, part.real)
        if is_own and not part.is_block and part.identity not in needed:
            files.append(part)
        else:
            task.warnings.append(f"{part.name} is kept. The old {image.name} had data in it, and the new one has none.")
    for file in files:
        file.lock(locks.WRITER)
        file.require_deletable()
    task.require_no_unfinished_merge(image)
    impact = Impact(existing, deleted=files, keeps_names=True)
    dependents.require_none(task, impact)
    return impact
