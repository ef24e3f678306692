"""image_commit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, NamedTuple, get_args

from ..._protocol.changes import OverlayAction
from ..._protocol.errors import Code, DiskError
from .. import log
from ..merge import finished, guards
from ..merge.commit_plan import CommitPlan, CommitRules, lock_for_writing
from ..merge.locked_chain import LockedChain, MergeRange
from ..storage import locks
from ..storage.chain import ImageSpec
from ..storage.files import File, files_of
from ..task.params import Params
from ..task.results import Diff
from ..task.task import Task

Overlay = Literal["empty", "keep", "delete"]


class CommitOptions(NamedTuple):
    image: ImageSpec
    base: str | None
    overlay: Overlay
    ignore_snapshots: bool = False
    warns_of_access: bool = True


def read_options(params: Params) -> CommitOptions:
    image = params.image()
    overlay: Overlay = params.choice("overlay", get_args(Overlay))
    return CommitOptions(
        image, params.optional_path("base", beside=image.path), overlay, params.flag("ignore_snapshots")
    )


class CommitResult(NamedTuple):
    base: str
    bytes_committed: int
    bytes_zeroed: int
    bitmaps_dropped: list[str]
    required_size: int
    obsolete: list[str]
    diff: Diff | None = None


def run(task: Task, options: CommitOptions) -> CommitResult:
    deletes = options.overlay == "delete"
    if deletes and (done := finished.base_of(task, options.image, options.base, leaves_layers=True)):
        return CommitResult(done.top.path, 0, 0, bitmaps_dropped=[], required_size=done.top.file_size, obsolete=[])
    span = _open(task, options)
    lost = range(1) if deletes else range(0)
    removed = guards.deletable(span.chain, lost)
    guards.require_sound_range(task, span)
    rules = CommitRules(_overlay_action(options.overlay, removed), lost, options.ignore_snapshots)
    lock_for_writing(span, rules)
    for file in files_of(removed):
        file.lock(locks.WRITER)
    bystanders = guards.Bystanders(task, span.chain)
    plan = CommitPlan(task, span, rules, bystanders.folders_of).plan
    if options.warns_of_access:
        guards.warn_of_wider_access(task, span, plan.outcome)
    bystanders.require_unharmed(span, plan, removed)
    if removed:
        bystanders.warn_of_overlays_on(span.base_layer)

    before, outcome = span.chain.names, plan.outcome
    after = {"keep": before, "empty": before[:1] + span.names_after, "delete": span.names_after}[options.overlay]
    result = CommitResult(
        base=span.base_layer.name,
        bytes_committed=outcome.bytes_committed,
        bytes_zeroed=outcome.bytes_zeroed,
        bitmaps_dropped=outcome.bitmaps_dropped,
        required_size=plan.required_size(span.base_layer),
        obsolete=before[0 if deletes and not removed else 1 : span.base],
        diff=Diff(
            {"chain": before, "uncommitted_bytes": outcome.bytes_committed + outcome.bytes_zeroed},
            {"chain": after, "uncommitted_bytes": 0},
        ),
    )
    if plan.writes and not task.check_mode:
        log.line(f"committing {before[0]} into {result.base}")
    plan.perform()
    if removed:
        task.changed = True
    if removed and not task.check_mode:
        bystanders.look_again(span, removed)
        finished.note_left_behind(task, result.base, options.image.path, result.obsolete)
        for file in files_of(removed):
            file.delete()
    return result


def _open(task: Task, options: CommitOptions) -> MergeRange:
    chain = LockedChain(task, options.image, [options.base] if options.base else [], locks.WRITER)
    if len(chain.layers) == 1:
        raise DiskError(Code.INVALID_ARGUMENT, f"{chain.layers[0].name} has no backing file to commit to.")
    return MergeRange(chain, top=0, base=chain.require_index_of(options.base, "base") if options.base else 1)


def _overlay_action(overlay: Overlay, removed: Sequence[File]) -> OverlayAction:
    if overlay == "keep":
        return "keep"
    if removed:
        return "drop"
    return "empty"  # Also a device that was to be deleted, or a second run would undo newer writes to the base.
