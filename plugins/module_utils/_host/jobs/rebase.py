"""image_rebase."""

from __future__ import annotations

import os

from ..._protocol.errors import Code, DiskError
from ..session.plan import Plan
from ..session.session import Session
from ..storage import access, locks, paths
from ..storage.chain import Chain
from ..task.task import Result, Task
from ..users import dependents
from ..users.search import Search, UserKind

_RESULT = {
    "old_backing_file": str,
    "old_backing_format": (None, str),
    "backing_format": (None, str),
    "bytes_copied": int,
    "warnings": [str],
}


def run(task: Task) -> Result:
    name, declared, unsafe = task.backing_name(), task.format("backing_format"), task.options["unsafe"]
    parent = task.backing_path()
    chain = task.open(locks.WRITER, named=[parent])
    image = chain.layers[0]
    if not unsafe:
        surveyed = Session(task.sandbox).survey(chain, task.format())
        if parent and not declared and (index := chain.index_of(parent)):
            declared = surveyed[index]["format"]  # What the chain records beats detection.
    others, shared = {}, None
    if parent and (os.path.exists(parent) or not (unsafe and declared)):
        others["parent"] = task.keep_open(Chain(parent, task.policy(image.name, [parent])))
        shared = _join(task, chain, others["parent"], declared)
    request = {
        "change": "rebase",
        "backing_file": name,
        "backing_format": declared,
        "unsafe": unsafe,
        "shared": shared,
        "ignore_snapshots": task.options["ignore_snapshots"],
    }
    plan = Plan(task, chain, [image], request, _RESULT, others=others)
    task.warnings += plan.result["warnings"]
    if plan.writes and dependents.is_wanted(task):
        _guard_users(task, chain, plan, parent)
    if plan.result["bytes_copied"] and not task.options.get("passes_on_access"):
        kept = {file.identity for file in others["parent"].layers} if others else set()
        left = [layer for layer in chain.layers[1:] if layer.identity not in kept]
        task.warnings += filter(None, [access.warning_of_wider_access(left, image)])
    plan.perform()
    before = {"backing_file": plan.result["old_backing_file"], "backing_format": plan.result["old_backing_format"]}
    after = {"backing_file": name, "backing_format": plan.result["backing_format"]}
    return {
        **after,
        "old_backing_file": before["backing_file"],
        "bytes_copied": plan.result["bytes_copied"],
        "diff": {"before": before, "after": after},
    }


def _guard_users(task: Task, chain: Chain, plan: Plan, parent: str | None) -> None:
    """A safe rebase changes nothing for an overlay, as long as the new name works from where it opens the image."""
    image, name, search = chain.layers[0], task.backing_name() or "", Search(task, chain)
    dependents.require_none(task, dependents.Impact(chain, plan), lambda: search)
    if not parent or not os.path.exists(parent):
        return
    for folder in sorted(search.folders_of(image)):
        if not paths.leads_to(name, folder, parent):
            raise DiskError(
                Code.HAS_DEPENDENTS,
                f"{image.name} is also opened from {folder}, and from there {name!r} does not lead to {parent}. "
                "Give an absolute backing_file.",
            )
    old = os.path.join(os.path.dirname(image.name), plan.result["old_backing_file"])
    if task.options["unsafe"] and os.path.isfile(old) and not os.path.samefile(old, parent):
        overlays = [user.name for user in search.users_of(image) if user.kind is UserKind.OVERLAY]
        if overlays:
            task.warn(
                f"The overlays on {image.name} now show {parent} too, and no longer {old}: {'; '.join(overlays[:20])}."
            )


def _join(task: Task, old: Chain, new: Chain, declared: str | None) -> tuple[int, int] | None:
    """Open and lock the new parent's chain. Returns its place, and the old chain's, at which the two meet."""
    if task.options["unsafe"]:  # This is how a broken chain is mended, a layer at a time.
        Session(task.sandbox).trace(new, declared)
    else:
        Session(task.sandbox).survey(new, declared)
    indexes = {layer.identity: index for index, layer in enumerate(old.layers)}
    if any(file.identity == old.layers[0].identity for file in new.files):
        raise DiskError(
            Code.INVALID_ARGUMENT, f"{old.layers[0].name} cannot rest on {new.layers[0].name}: that would be a loop."
        )
    if not task.options["unsafe"]:
        for file in new.files:
            file.lock(locks.READER)
        task.require_no_unfinished_merge(*new.layers)
        new.require_room_for(old.layers[0].name)
    return next(
        ((depth, indexes[layer.identity]) for depth, layer in enumerate(new.layers) if layer.identity in indexes), None
    )
