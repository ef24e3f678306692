"""Reverting a domain to a snapshot. libvirt 9 cannot, so it is done the same way on every version.

record    The names of the new overlays.
create    An empty overlay on each of the snapshot's states. So far the domain has not noticed.
stop      Power it off.
save      With `save_as`, the layers that it leaves become a snapshot on a side branch.
switch    One `define` changes the disks and the settings, stores the token, and lists the files to discard.
start     The void checkpoints go, the snapshot becomes the current one, and the domain runs if it did before.
discard   The layers that it has left, and then any newer snapshots.

Interrupted before the switch: the next task takes it all back, so that none discards data unless it is asked to.
Only a saved state, which goes just before the switch, cannot be brought back. The next task warns of that.
Interrupted after it: the next task goes on. Until then libvirt makes no backup from a void checkpoint, since the new
overlays lack its bitmap.
"""

from __future__ import annotations

import contextlib
import dataclasses
import os
from collections.abc import Mapping
from xml.etree.ElementTree import Element

from ..._host.storage import locks
from ..._host.storage.files import File
from ..._protocol.errors import Code, DiskError
from ..keys import key_of
from ..libvirt import markup, power, snapshots
from ..libvirt.disks import disks_of
from ..libvirt.power import Power
from ..programs import NoAnswerError
from . import delete, discard, documents, forest, labels, overlays, quiesce, revert_plan, revert_power
from .context import Consistency, Context
from .forest import Forest
from .plan import PRESENT
from .record import PendingDeletion, PendingRevert, digest
from .revert_plan import Revert, RevertPlan
from .tree import Snapshot, SnapshotTree


def revert(context: Context, tree: SnapshotTree, wanted: Revert) -> None:
    record = context.record
    saved = tree.by_name[wanted.name].definition if wanted.name in tree.by_name else None
    if wanted.token_digest and record.knows_token(wanted.token_digest, saved):
        context.outcome.msg = f"{context.domain.name} was reverted to {wanted.name!r} with this token before."
        return
    snapshot = tree.require(wanted.name)
    tree.require_no_internal()
    if wanted.save_as in tree.by_name:
        _require_saved_by_this_revert(context, tree, wanted)
        return
    forests = forest.read_all(context, tree)
    newer = revert_plan.newer_to_delete(context, tree, forests, snapshot, wanted.newer)
    if not wanted.save_as and not newer and _is_as_the_last_revert_left_it(context, forests, snapshot):
        context.task.changed |= wanted.token is not None
        record.save(record.value.with_tokens(wanted.token_digest))
        return
    plan = revert_plan.plan(context, tree, forests, wanted, newer)
    if not context.task.check_mode:
        _perform(context, tree, plan)
        return
    context.task.changed = True
    _report(context, plan, revert_power.consistency_of(context, survives=plan.survives))
    discard.forecast(context, plan.whole.work.files)
    context.outcome.snapshots_removed += newer
    context.outcome.checkpoints_removed += revert_plan.voided_checkpoints(context, plan)
    context.outcome.memory_restored = context.power.holds_locks and revert_power.has_memory(context, snapshot)
    context.task.warn(*plan.whole.notes)


def _report(context: Context, plan: RevertPlan, consistency: Consistency) -> None:
    if plan.wanted.save_as:
        context.outcome.taken, context.outcome.consistency = plan.wanted.save_as, consistency
        context.outcome.taken_targets = list(plan.saved_overlays)
    for overlay in plan.pending.overlays:
        report, chain = context.report(overlay.target), plan.future[overlay.target].main
        report.status, report.active, report.chain = "reverted", overlay.path, [layer.path for layer in chain]


def is_enough_to_finish(context: Context, pending: PendingRevert) -> bool:
    """For the task that has begun it. Without a token or `save_as`, that also discards what was written since."""
    if not pending.is_switched or not _is_on_its_overlays(context, pending):
        return False
    if pending.token or pending.save_as:
        return True
    return context.is_off and all(overlays.is_empty(context.task, overlay.path) for overlay in pending.overlays)


def settle(context: Context, pending: PendingRevert, *, is_own: bool) -> None:
    """One that has not switched is taken back, apart from the power: see `give_back_power`."""
    context.task.changed = True
    if pending.is_switched and _is_on_its_overlays(context, pending):
        _finish(context, pending, is_own=is_own)
        return
    if pending.is_switched:
        context.task.warn(f"The domain has moved on since an unfinished revert to {pending.name!r}, which is given up.")
        _drop_checkpoints(context, pending)
        context.record.note_revert(None)
        return
    if pending.drops_saved_state and context.domain.state() != "saved":
        context.task.warn(revert_power.lost_state_notice(context.domain.name, pending))
    else:
        pending = pending._replace(drops_saved_state=False)
    if pending.freezes and not quiesce.thaw(context.domain):
        context.task.warn(f"The filesystems of {context.domain.name} may be frozen. Try virsh domfsthaw.")
    saved = SnapshotTree(context.domain).by_name.get(pending.save_as or "")
    if saved and not any(os.path.lexists(path) for paths in saved.overlays.values() for path in paths):
        snapshots.drop(context.domain, [saved.name])
    for overlay in pending.overlays:
        overlays.remove_unused(context.task, overlay)
    context.record.note_revert(pending._replace(overlays=[], save_as=None, freezes=False))


def _is_on_its_overlays(context: Context, pending: PendingRevert) -> bool:
    return documents.rests_on(context.domain, context.domain.definition(), pending.overlays)


def give_back_power(context: Context) -> None:
    """At the end of any task: start a domain that was stopped for a revert which then did not happen."""
    pending = context.record.value.revert
    if pending and not pending.is_switched and not pending.overlays and not context.task.check_mode:
        if pending.power != "off" and context.domain.state() == power.OFF:
            revert_power.boot(context, pending.power)
        context.record.note_revert(None)


def _require_saved_by_this_revert(context: Context, tree: SnapshotTree, wanted: Revert) -> None:
    saved, name = tree.by_name[wanted.save_as or ""], context.domain.name
    if wanted.token is not None or _digest_of_saving(saved, wanted.name) not in context.record.value.tokens:
        raise DiskError(
            Code.INVALID_ARGUMENT, f"{name} has a snapshot {saved.name!r} already. Choose another name for save_as."
        )
    context.task.warn(
        f"{name} was not reverted again: an earlier revert to {wanted.name!r} has saved {saved.name!r}. To revert once "
        "more, choose another name for save_as."
    )


def _digest_of_saving(saved: Snapshot, reverted_to: str) -> str:
    return digest("save_as", saved.name, saved.created, reverted_to)


def _is_as_the_last_revert_left_it(context: Context, forests: Mapping[str, Forest], snapshot: Snapshot) -> bool:
    if not context.is_off or context.record.value.last_revert != _digest_of_definition(context, snapshot):
        return False
    for target in snapshot.states:
        top, state = forests[target].main[0], forests[target].states[snapshot.name][0]
        if top.size != state.size or not overlays.is_empty(context.task, top.path):
            return False
    return True


def _digest_of_definition(context: Context, snapshot: Snapshot) -> str:
    definition = context.domain.definition()
    documents.strip_own_metadata(definition)
    return digest(snapshot.name, snapshot.created, markup.text_of(definition).split())


def _perform(context: Context, tree: SnapshotTree, plan: RevertPlan) -> None:
    context.record.note_revert(plan.pending)
    try:
        plan.new.create()
        consistency = revert_power.stop(context, plan.pending, survives=plan.survives)
        _switch(context, tree, plan)
    except NoAnswerError:
        context.task.changed = True
        raise  # The switch may yet happen.
    except DiskError:
        had_changed = context.task.changed
        with contextlib.suppress(DiskError):
            context.record.look_again()
            settle(context, context.record.value.revert or plan.pending, is_own=True)
            context.task.changed = had_changed
        raise
    _report(context, plan, consistency)
    _finish(context, context.record.value.revert or plan.pending, is_own=True)


def _switch(context: Context, tree: SnapshotTree, plan: RevertPlan) -> None:
    """The locks keep a start that has read the old definition from writing to what is saved or given up."""
    domain, record = context.domain, context.record
    pending = record.value.revert or plan.pending
    with context.task.step() as step:
        for disk in plan.left:
            top = step.keep_open(File.alone(disk.path))
            top.lock(locks.READER)
            if pending.save_as:
                top.sync()
        revert_power.require_stopped(context)
        _require_same_disks(context, plan)
        context.task.changed = True
        voided = [_digest_of_checkpoint(domain.checkpoint(x)) for x in revert_plan.voided_checkpoints(context, plan)]
        saving = _save(context, tree, plan, pending.save_as) if pending.save_as else None
        leaving = plan.survey.plan(plan.future, [PRESENT], delete.means_of(context)._replace(obstacle=None), None)
        context.task.warn(*leaving.notes)
        earlier = record.value.deletion or PendingDeletion([], [], [], [])
        switched = record.value.with_tokens(pending.token or saving)._replace(
            revert=pending._replace(is_switched=True, freezes=False, checkpoints=voided),
            deletion=earlier._replace(files=[*leaving.work.files, *earlier.files]),
        )
        saved = revert_plan.definition_in(context, plan.snapshot)
        definition = labels.on_overlays(context, saved, pending.overlays)
        revert_power.drop_saved_state(context, pending)
        record.save_with(switched, definition)


def _digest_of_checkpoint(checkpoint: Element) -> str:
    """A backup tool may give its name to a new one."""
    return digest(checkpoint.findtext("name"), checkpoint.findtext("creationTime"))


def _drop_checkpoints(context: Context, pending: PendingRevert) -> None:
    if not pending.checkpoints:
        return
    for name, checkpoint in context.domain.checkpoints().items():
        if _digest_of_checkpoint(checkpoint) in pending.checkpoints:
            context.domain.forget_checkpoint(name)
            context.outcome.checkpoints_removed.append(name)


def _require_same_disks(context: Context, plan: RevertPlan) -> None:
    now = context.disks()
    for disk in plan.left:
        if disk.target in now and key_of(now[disk.target].path) != key_of(disk.path):
            raise DiskError(
                Code.IN_USE, f"{disk.target} of {context.domain.name} was changed meanwhile. Run the task again."
            )


def _save(context: Context, tree: SnapshotTree, plan: RevertPlan, name: str) -> str:
    """It names overlays that do not exist, as libvirt leaves the last snapshot of a side branch. Returns its digest."""
    domain, definition = context.domain, context.domain.definition()
    defined = {disk.target for disk in disks_of(domain.libvirt, definition)}
    paths = {target: path for target, path in plan.saved_overlays.items() if target in defined}
    request = documents.request(domain, name, plan.wanted.description_of_saved, definition, paths)
    snapshots.make_current(domain, documents.as_taken(request, definition, tree.current, was_live=False))
    return _digest_of_saving(SnapshotTree(domain).require(name), plan.snapshot.name)


def _finish(context: Context, pending: PendingRevert, *, is_own: bool) -> None:
    """If the domain does not start, the rest is still done. The task that `is_own` then fails, and tries again."""
    domain, failure = context.domain, None
    _drop_checkpoints(context, pending)
    if pending.labels:
        labels.apply(domain, pending.labels)
        if snapshot := SnapshotTree(domain).by_name.get(pending.name):
            if pending.token and snapshot.definition is not None:
                context.record.copy_token_into(snapshot.definition, pending.token)
            snapshots.make_current(domain, snapshot.xml)
    try:
        revert_power.start(context, pending)
    except NoAnswerError:
        raise
    except DiskError as error:
        failure = DiskError(error.code, f"{domain.name} was reverted, but does not start: {error.msg}")
    context.power.look_again()
    is_owed = failure is not None and is_own
    context.record.note_revert(pending := pending._replace(labels=[], power=pending.power if is_owed else "off"))
    try:
        _delete_newer(context, pending)
    except NoAnswerError:
        raise
    except DiskError:
        context.record.note_revert(pending._replace(newer=[]) if is_owed else None)
        raise
    if failure and is_own:
        context.record.note_revert(pending._replace(newer=[]))
        raise failure
    if failure:
        context.task.warn(failure.msg)
    snapshot = SnapshotTree(domain).by_name.get(pending.name)
    last = _digest_of_definition(context, snapshot) if snapshot else None
    context.record.save(context.record.value._replace(revert=None, last_revert=last))


def _delete_newer(context: Context, pending: PendingRevert) -> None:
    """The domain has just been started, so it is not stopped again for this."""
    rules = context.rules._replace(if_running="live")
    live = dataclasses.replace(context, rules=rules, power=Power(context.task, context.domain, rules))
    if earlier := context.record.value.deletion:
        delete.settle(live, earlier)
    if earlier := context.record.value.deletion:
        remaining = earlier._replace(files=discard.discard(live, earlier.files))
        has_work = remaining.merges or remaining.pulls or remaining.files
        context.record.save(context.record.value._replace(deletion=remaining if has_work else None))
    tree = SnapshotTree(context.domain)
    if pending.newer:
        delete.delete(live, tree, [name for name in pending.newer if name in tree.by_name], may_wait=True)
