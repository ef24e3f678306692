"""Deleting snapshots.

plan      See plan.py. Every merge and pull is rehearsed before the first of them.
record    The freed layers and the files to delete, since nothing else tells of them once their snapshots are gone.
pull      Their snapshots stay true meanwhile, and go afterwards.
discard   The layers that nothing needs.
merge     The one merge flow, which drops each snapshot before it writes to its state.
forget    The snapshots that are left over, and then their memory files.

After an interruption, any task finishes the merge or the pull that was under way. One that deletes does the rest too.
"""

from __future__ import annotations

import contextlib
import dataclasses
import sys
from collections.abc import Collection, Iterator, Mapping, Sequence

from ..._host.task.task import Task
from ..._protocol.errors import Code, DiskError
from ..keys import key_of
from ..libvirt import snapshots
from ..libvirt.domain_merge import DomainMerge
from ..libvirt.live import hold
from ..libvirt.power import Power
from ..options import SnapshotDeletion
from ..report import DiskReport
from . import discard, forest, labels
from .context import Context, Outcome
from .deletion import Deletion, Survey
from .forest import Forest
from .plan import PRESENT, Means
from .pull import Pull
from .record import PendingDeletion, Span, Unneeded
from .tree import SnapshotTree

_REASONS_TO_WAIT = (Code.HAS_DEPENDENTS, Code.NOT_ALLOWED, Code.WOULD_LOSE_DATA, Code.UNSUPPORTED)


def delete(context: Context, tree: SnapshotTree, due: Collection[str], *, may_wait: bool) -> None:
    """If they `may_wait`, those that cannot be deleted now are only reported."""
    earlier = context.record.value.deletion
    if not due and not earlier:
        return
    forests, deletion = _plan(context, tree, due, may_wait=may_wait)
    if _needs_a_stop(context, deletion.work, forests):
        context.power.stop()
        if not context.task.check_mode:
            tree = SnapshotTree(context.domain)
            forests, deletion = _plan(context, tree, due, may_wait=may_wait)
    work = deletion.work
    if earlier:
        context.task.changed = True
        context.outcome.snapshots_removed += [name for name in earlier.snapshots if name not in tree.by_name]
    for target, each in forests.items():
        report = context.report(target)
        report.chain = [layer.path for layer in each.main]
        report.chain_before = report.chain_before or report.chain
    if context.task.check_mode:
        discard.forecast(context, work.files)
        context.outcome.snapshots_removed += work.snapshots
    else:
        _perform(context, tree, forests, work)
    context.task.changed |= bool(work.snapshots)
    _report(context, forests, deletion)


def settle(context: Context, pending: PendingDeletion) -> None:
    """Bring to an end what would stand in the way of any other work."""
    disks, tree = context.disks(), SnapshotTree(context.domain)
    for span in pending.pulls:
        pull = Pull(context, span, [*context.merge.allowed_paths, *tree.paths()])
        if span.target in disks:
            pull.wait()
        if pull.has_happened():
            pull.reconcile()
            context.task.changed = True
            _forget(context, span.snapshots)
            pending = pending._replace(pulls=[each for each in pending.pulls if each != span])
            context.record.save(context.record.value._replace(deletion=pending))
    for span in pending.merges:
        disk = disks.get(span.target)
        if not disk or disk.reason_for_no_snapshot():
            continue
        chain = context.chain(disk, [*tree.paths(), *span.freed])
        if chain.journal and key_of(chain.journal.base) == key_of(span.freed[-1]):
            context.report(span.target).chain_before = context.report(span.target).chain_before or chain.names
            named = [*filter(None, [chain.journal.child]), *chain.journal.merged_layers, span.top, *span.freed]
            deletion = SnapshotDeletion(named, tree.paths(), may_void=None)
            _run_merge(context, span.target, sys.maxsize, None, deletion)
            disks = context.disks()


def means_of(context: Context) -> Means:
    may_hold_guest = context.merge.limits.max_pause >= hold.SHORTEST
    return Means(context.power.is_live, context.obstacle(), may_hold_guest, context.merge.ignore_snapshots)


def _plan(
    context: Context, tree: SnapshotTree, due: Collection[str], *, may_wait: bool
) -> tuple[dict[str, Forest], Deletion]:
    earlier = context.record.value.deletion
    unfinished = [span.target for span in (*earlier.merges, *earlier.pulls)] if earlier else []
    forests = forest.read_all(context, tree, unfinished)
    with _as_if_deleted(context.task, earlier.files if earlier else ()):
        survey = Survey(context, tree, forests, due)
    refused: dict[str, DiskError] = {}
    while True:
        deletion = survey.plan(forests, [name for name in due if name not in refused], means_of(context), earlier)
        if not may_wait:
            require_none_blocked(context, deletion)
        refusal = _rehearse(context, forests, deletion.work)
        if not refusal:
            return forests, deletion._replace(blocked={**deletion.blocked, **refused})
        span, error = refusal
        if not may_wait or not span.snapshots or error.code not in _REASONS_TO_WAIT:
            raise error
        refused.update(dict.fromkeys(span.snapshots, error))


def _rehearse(context: Context, forests: Mapping[str, Forest], work: PendingDeletion) -> tuple[Span, DiskError] | None:
    """The first merge or pull that is refused. If none is, check mode has its forecast afterwards."""
    with context.task.step(rehearsal=True) as step, _as_if_deleted(step, work.files):
        power = Power(step, context.domain, context.rules) if work.merges else context.power
        trial = dataclasses.replace(context, task=step, power=power, outcome=Outcome())
        for span in (*work.pulls, *work.merges):
            try:
                if span in work.pulls:
                    Pull(trial, span, forests[span.target].allowed_paths).rehearse()
                else:
                    _merge(trial, span, forests, work)
            except DiskError as error:
                return span, error
    if context.task.check_mode:
        context.task.changed |= step.changed
        context.task.warn(*step.warnings)
        context.outcome.snapshots_removed += trial.outcome.snapshots_removed
        for target, report in trial.outcome.disks.items():
            context.report(target).add(report)
    return None


def require_none_blocked(context: Context, deletion: Deletion) -> None:
    for name, error in deletion.blocked.items():
        subject = "present state" if name == PRESENT else f"snapshot {name!r}"
        raise DiskError(error.code, f"The {subject} of {context.domain.name} cannot be deleted. {error.msg}")


@contextlib.contextmanager
def _as_if_deleted(task: Task, files: Sequence[Unneeded]) -> Iterator[None]:
    """A file that is about to go is no user of the layer that it rests on."""
    keys = (key_of(file.path) for file in files if discard.is_unchanged(file))
    going = {key for key in keys if isinstance(key, tuple)} - task.scope.merged
    task.scope.merged |= going
    try:
        yield
    finally:
        task.scope.merged -= going


def _needs_a_stop(context: Context, work: PendingDeletion, forests: Mapping[str, Forest]) -> bool:
    """A side branch can be worked on while the domain runs."""
    if not context.power.is_on or context.power.is_live:
        return False
    return any(span.top == layer.path for span in (*work.merges, *work.pulls) for layer in forests[span.target].main)


def _perform(context: Context, tree: SnapshotTree, forests: Mapping[str, Forest], work: PendingDeletion) -> None:
    record, earlier = context.record, context.record.value.deletion
    if not (work.snapshots or work.merges or work.pulls or work.files):
        record.save(record.value._replace(deletion=None))
        return
    labels.apply(context.domain, labels.due(tree, forests.values()))
    record.save(record.value._replace(deletion=work))
    try:
        _steps(context, forests, work)
    except DiskError:
        with contextlib.suppress(DiskError):
            if not earlier and _has_left_no_trace(context, forests, work):
                record.save(record.value._replace(deletion=None))
        raise
    record.save(record.value._replace(deletion=None))


def _steps(context: Context, forests: Mapping[str, Forest], work: PendingDeletion) -> None:
    pulls = [Pull(context, span, forests[span.target].allowed_paths) for span in work.pulls]
    for pull in pulls:
        pull.perform()
        pull.reconcile()
    # A live merge that libvirt refuses to start puts its snapshots back, so those are left to it.
    in_merges = {name for span in work.merges for name in span.snapshots}
    going = {key_of(file.path) for file in work.files}
    losing_a_file = {name for each in forests.values() for name, chain in each.states.items() if chain[0].key in going}
    pulled = {name for span in work.pulls for name in span.snapshots}
    _forget(context, [name for name in work.snapshots if name not in in_merges - losing_a_file - pulled])
    files = discard.discard(context, work.files)
    for span in work.merges:
        _merge(context, span, forests, work)
    _forget(context, work.snapshots)
    discard.discard(context, files)


def _has_left_no_trace(context: Context, forests: Mapping[str, Forest], work: PendingDeletion) -> bool:
    if work.pulls or not set(work.snapshots) <= context.domain.snapshots().keys():
        return False
    disks = context.disks()
    return not any(
        context.chain(disks[each.target], forests[each.target].allowed_paths).journal for each in work.merges
    )


def _forget(context: Context, names: Collection[str]) -> None:
    present = [name for name in context.domain.snapshots() if name in names] if names else []
    if present:
        context.task.changed = True
        snapshots.drop(context.domain, present)
        context.outcome.snapshots_removed += present


def _merge(context: Context, span: Span, forests: Mapping[str, Forest], work: PendingDeletion) -> None:
    """The layers are counted afresh, since another merge may have shortened the chain."""
    own = forests[span.target]
    names = context.chain(context.disks()[span.target], own.allowed_paths).names
    keys = [key_of(name) for name in names]
    index = keys.index(key_of(span.top)) if key_of(span.top) in keys else len(keys)
    if keys[index + 1 : index + 1 + len(span.freed)] != list(map(key_of, span.freed)):
        raise DiskError(Code.IN_USE, f"The chain of {span.top} was changed meanwhile. Run the task again.")
    deletion = SnapshotDeletion(
        layers=names[max(index - 1, 0) : index + 1 + len(span.freed)],
        branches=[layer.path for chain in own.chains() for layer in chain],
        may_void=work.snapshots,
    )
    _run_merge(context, span.target, index, span.freed[-1], deletion)


def _run_merge(context: Context, target: str, keep: int, base: str | None, deletion: SnapshotDeletion) -> None:
    allowed = [*context.merge.allowed_paths, *deletion.branches]
    options = context.merge._replace(keep=keep, base=base, allowed_paths=allowed, deletion=deletion)
    report = DiskReport(target)
    try:
        with context.task.step() as step:
            DomainMerge(step, context.domain, target, options, report).run(context.power)
    except DiskError:
        report.note_merge(is_verified=False)
        raise
    finally:
        context.report(target).add(report)
        context.outcome.snapshots_removed += report.snapshots_removed
    if report.status == "skipped":
        raise context.busy(report.msg or "")


def _report(context: Context, forests: Mapping[str, Forest], deletion: Deletion) -> None:
    task, work = context.task, deletion.work
    task.warn(*deletion.notes)
    for name, error in deletion.blocked.items():
        context.outcome.waiting[name] = error.msg
        task.warn(f"The snapshot {name!r} of {context.domain.name} is due, and was not deleted. {error.msg}")
    for target, path in deletion.kept:
        context.report(target).obsolete.append(path)
        task.warn(
            f"{path} belonged to a stale snapshot, and differs from what the disk holds now. Delete it if it was "
            "committed. If it was not, it holds writes that the domain no longer sees."
        )
    gone = {path for span in work.pulls for path in span.freed}
    gone.update(path for span in work.merges for path in (span.top, *span.freed[:-1]))
    for target, each in forests.items():
        report = context.report(target)
        report.chain = [layer.path for layer in each.main if layer.path not in gone]
        report.active = next(iter(report.chain), None)
        if report.status == "unchanged" and (report.chain != report.chain_before or report.removed):
            report.status = "merged"
