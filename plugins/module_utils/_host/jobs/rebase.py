"""image_rebase."""

from __future__ import annotations

import os
from typing import NamedTuple

from ..._protocol.changes import Junction, RebaseOutcome, RebaseRequest
from ..._protocol.errors import Code, DiskError
from ..._protocol.wire import Format
from ..session.plan import Plan, plan_for_top
from ..session.session import Session
from ..storage import access, locks, paths
from ..storage.chain import Chain, ImageSpec
from ..storage.unfinished import UnfinishedMerges
from ..task.params import BackingFile, Params
from ..task.results import Diff
from ..task.task import Task
from ..users import dependents


class RebaseOptions(NamedTuple):
    """Without a `parent`, the image is to stand alone."""

    image: ImageSpec
    parent: BackingFile | None
    unsafe: bool = False
    ignore_snapshots: bool = False
    warns_of_access: bool = True


def read_options(params: Params) -> RebaseOptions:
    image = params.image()
    return RebaseOptions(image, params.backing_file(image.path), params.flag("unsafe"), params.flag("ignore_snapshots"))


class RebaseResult(NamedTuple):
    old_backing_file: str
    backing_file: str
    backing_format: str | None
    bytes_copied: int
    diff: Diff


def run(task: Task, options: RebaseOptions) -> RebaseResult:
    parent = options.parent
    chain = task.open(options.image, locks.WRITER, named=[parent.path] if parent else [])
    name, format = (parent.name, parent.format) if parent else ("", None)
    if not options.unsafe:
        surveyed = Session(task.sandbox).survey(chain, options.image.format)
        index = chain.index_of(parent.path) if parent else None
        if index and not format:
            format = surveyed[index].format  # What the chain records beats detection.
    new_chain = _open_parent(task, options, chain, format)
    junction = junction_of(chain, new_chain) if new_chain else None
    request = RebaseRequest(name, format, junction, options.unsafe, options.ignore_snapshots)
    plan = plan_for_top(task, chain, options.image.format, request, RebaseOutcome, new_chain)
    outcome = plan.outcome
    if plan.writes and not task.scope.ignore_dependents:
        _guard_users(task, options, chain, plan)
    if outcome.bytes_copied and options.warns_of_access:
        left = chain.layers[1 : junction.in_old if junction else None]
        task.warn(*access.warnings_of_wider_access(left, chain.layers[0]))
    plan.perform()
    diff = Diff(
        {"backing_file": outcome.old_backing_file, "backing_format": outcome.old_backing_format},
        {"backing_file": name, "backing_format": outcome.backing_format},
    )
    return RebaseResult(outcome.old_backing_file, name, outcome.backing_format, outcome.bytes_copied, diff)


def _open_parent(task: Task, options: RebaseOptions, old: Chain, format: Format | None) -> Chain | None:
    """Open and lock the new parent's chain. An unsafe rebase that is told the format does without a missing one."""
    if not options.parent or (options.unsafe and format and not os.path.exists(options.parent.path)):
        return None
    image = old.layers[0]
    new = task.keep_open(Chain(options.parent.path, options.image.policy(options.parent.path)))
    if options.unsafe:  # This is how a broken chain is mended, a layer at a time.
        Session(task.sandbox).trace(new, format)
    else:
        Session(task.sandbox).survey(new, format)
    if any(file.identity == image.identity for file in new.files):
        raise DiskError(
            Code.INVALID_ARGUMENT, f"{image.name} cannot rest on {new.layers[0].name}: that would be a loop."
        )
    if not options.unsafe:
        for file in new.files:
            file.lock(locks.READER)
        # A base that holds all of its merge is a whole disk. That is where an overlay on a merged layer has to go,
        # unless the VM is to write to it.
        merge = UnfinishedMerges(task.settings.state_dir).spoiling(new.layers)
        if merge and not (merge.is_copied and merge.child and new.index_of(merge.base) == 0):
            raise merge.refusal(new.layers[0].name)
        new.require_room_for(image.name)
    return new


def junction_of(old: Chain, new: Chain) -> Junction | None:
    in_old = {layer.identity: index for index, layer in enumerate(old.layers)}
    for index, layer in enumerate(new.layers):
        if layer.identity in in_old:
            return Junction(index, in_old[layer.identity])
    return None


def _guard_users(task: Task, options: RebaseOptions, chain: Chain, plan: Plan[RebaseOutcome]) -> None:
    """A safe rebase changes nothing for an overlay, as long as the new name works from where it opens the image."""
    image, parent, search = chain.layers[0], options.parent, dependents.search_around(task, chain)
    changed = [image] if plan.outcome.bitmaps_dropped else []
    dependents.require_none(task, dependents.Impact(chain, plan, changed), lambda: search)
    if not parent or not os.path.exists(parent.path):
        return
    for folder in sorted(search.folders_of(image)):
        if not paths.leads_to(parent.name, folder, parent.path):
            raise DiskError(
                Code.HAS_DEPENDENTS,
                f"{image.name} is also opened from {folder}, and from there {parent.name!r} does not lead to "
                f"{parent.path}. Give an absolute backing_file.",
            )
    old = os.path.join(os.path.dirname(image.name), plan.outcome.old_backing_file)
    if options.unsafe and os.path.isfile(old) and not os.path.samefile(old, parent.path):
        overlays = [user.name for user in search.overlays_on(image)]
        if overlays:
            names = "; ".join(overlays[:20])
            task.warn(f"The overlays on {image.name} now show {parent.path} too, and no longer {old}: {names}.")
