"""Reverting a domain to a snapshot. libvirt 9 cannot, so it is done the same way on every version.

record    The names of the new overlays.
create    An empty overlay on each of the snapshot's states. So far the domain has not noticed.
stop      Power it off.
save      With `save_as`, the layers that it leaves become a snapshot on a side branch.
switch    One `define` changes the disks and the settings, stores the token, and lists the files to discard.
start     The snapshot becomes the current one, and the domain runs if it did before.
discard   The layers that it has left, and then any newer snapshots.

Interrupted before the switch: the next task takes it all back, so that none discards data unless it is asked to.
Interrupted after it: the next task goes on.
"""

from __future__ import annotations

import contextlib
import dataclasses
import os
from collections.abc import Mapping
from typing import Literal, NamedTuple
from xml.etree.ElementTree import Element

from ..._host.session.describe import Describer
from ..._host.storage import locks
from ..._host.storage.files import File
from ..._protocol.errors import Code, DiskError
from ..keys import key_of
from ..libvirt import activity, checkpoints, markup, power, snapshots, users
from ..libvirt.disks import XmlDisk, disks_of, is_storable
from ..libvirt.power import Power
from ..programs import NoAnswerError
from . import delete, discard, documents, forest, labels, overlays, quiesce
from .context import Consistency, Context
from .deletion import Deletion, Survey
from .forest import Forest, Layer
from .overlays import Overlays
from .plan import Means
from .record import NewOverlay, PendingDeletion, PendingRevert, PowerState, digest
from .tree import Snapshot, SnapshotTree

Newer = Literal["refuse", "delete", "keep"]

_PRESENT = "/present"
"""In a plan, the layers that the domain leaves pass for a snapshot of this name, which no real one can have."""


class Revert(NamedTuple):
    """Without `save_as`, what was written since the snapshot is discarded."""

    name: str
    save_as: str | None
    token: str | None
    newer: Newer

    @property
    def token_digest(self) -> str | None:
        return None if self.token is None else digest("token", self.token, self.name)

    @property
    def description_of_saved(self) -> str:
        return f"Before the revert to {self.name}"

    def is_same_as(self, pending: PendingRevert) -> bool:
        return (self.name, self.save_as, self.token_digest) == (pending.name, pending.save_as, pending.token)


class _Plan(NamedTuple):
    """`left` are the disks whose present layers the domain leaves. If anything `survives`, how it stops matters."""

    wanted: Revert
    snapshot: Snapshot
    pending: PendingRevert
    new: Overlays
    left: list[XmlDisk]
    saved_overlays: dict[str, str]
    future: dict[str, Forest]
    survey: Survey
    whole: Deletion
    survives: bool


def revert(context: Context, tree: SnapshotTree, wanted: Revert) -> None:
    record = context.record
    if wanted.token_digest in record.value.tokens:
        context.outcome.msg = f"{context.domain.name} was reverted to {wanted.name!r} with this token before."
        return
    snapshot = tree.require(wanted.name)
    tree.require_no_internal()
    if wanted.save_as in tree.by_name:
        _require_saved_by_this_revert(context, tree, wanted)
        return
    forests = forest.read_all(context, tree)
    newer = _newer(context, tree, forests, snapshot, wanted.newer)
    if not wanted.save_as and not newer and _is_as_the_last_revert_left_it(context, forests, snapshot):
        context.task.changed |= wanted.token is not None
        record.save(record.value.with_tokens(wanted.token_digest))
        return
    plan = _plan(context, tree, forests, wanted, newer)
    if context.task.check_mode:
        consistency = _consistency(context, plan)
        discard.forecast(context, plan.whole.work.files)
        context.outcome.snapshots_removed += newer
        context.outcome.checkpoints_removed += _voided_checkpoints(context, plan)
        context.outcome.memory_restored = context.power.holds_locks and _has_memory(context, snapshot)
        context.task.warn(*plan.whole.notes)
    else:
        consistency = _perform(context, tree, plan)
    context.task.changed = True
    if wanted.save_as:
        context.outcome.taken, context.outcome.consistency = wanted.save_as, consistency
        context.outcome.taken_targets = list(plan.saved_overlays)
    for overlay in plan.pending.overlays:
        report, chain = context.report(overlay.target), plan.future[overlay.target].main
        report.status, report.active, report.chain = "reverted", overlay.path, [layer.path for layer in chain]


def settle(context: Context, pending: PendingRevert) -> None:
    """One that has not switched is taken back, apart from the power: see `give_back_power`."""
    context.task.changed = True
    if pending.is_switched:
        _finish(context, pending)
        return
    if pending.freezes and not quiesce.thaw(context.domain):
        context.task.warn(f"The filesystems of {context.domain.name} may be frozen. Try virsh domfsthaw.")
    saved = SnapshotTree(context.domain).by_name.get(pending.save_as or "")
    if saved and not any(os.path.lexists(path) for paths in saved.overlays.values() for path in paths):
        snapshots.drop(context.domain, [saved.name])
    for overlay in pending.overlays:
        overlays.remove_unused(context.task, overlay)
    _note(context, pending._replace(overlays=[], save_as=None, freezes=False))


def give_back_power(context: Context) -> None:
    """At the end of any task: start a domain that was stopped for a revert which then did not happen."""
    pending = context.record.value.revert
    if pending and not pending.is_switched and not pending.overlays and not context.task.check_mode:
        if pending.power != "off" and context.domain.state() == power.OFF:
            _boot(context, pending.power)
        _note(context, None)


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


def _newer(
    context: Context, tree: SnapshotTree, forests: Mapping[str, Forest], snapshot: Snapshot, rule: Newer
) -> list[str]:
    """Those to delete. Newer are the snapshots on the way to the present state, and not on that to the snapshot."""
    on_the_way, staying = set(tree.lineage(tree.current)), set(tree.lineage(snapshot.name))
    for target in snapshot.states:
        each = forests[target]
        if snapshot.name in each.unsound:
            raise each.unsound[snapshot.name]
        on_the_way.update(name for name, chain in each.states.items() if each.index_of(chain[0]) is not None)
        below = {layer.key for layer in each.states[snapshot.name]}
        staying.update(name for name, chain in each.states.items() if chain[0].key in below)
    newer = [each.name for each in tree.oldest_first() if each.name in on_the_way - staying]
    if newer and rule == "refuse":
        raise DiskError(
            Code.WOULD_LOSE_DATA,
            f"{context.domain.name} has snapshots that are newer than {snapshot.name!r}: {', '.join(newer)}. Set "
            "newer: delete, or newer: keep to leave them on a side branch.",
        )
    return newer if rule == "delete" else []


def _is_as_the_last_revert_left_it(context: Context, forests: Mapping[str, Forest], snapshot: Snapshot) -> bool:
    if not context.is_off or context.record.value.last_revert != _digest_of_definition(context, snapshot):
        return False
    return all(overlays.is_empty(context.task, forests[target].main[0].path) for target in snapshot.states)


def _digest_of_definition(context: Context, snapshot: Snapshot) -> str:
    definition = context.domain.definition()
    documents.strip_own_metadata(definition)
    return digest(snapshot.name, snapshot.created, markup.text_of(definition).split())


def _plan(
    context: Context, tree: SnapshotTree, forests: Mapping[str, Forest], wanted: Revert, newer: list[str]
) -> _Plan:
    """With every refusal that can be known."""
    domain, snapshot, disks = context.domain, tree.by_name[wanted.name], context.disks()
    new, future = Overlays(context, tree.paths()), dict(forests)
    for target in snapshot.states:
        each = forests[target]
        state = each.states[snapshot.name]
        _require_not_taken_over(context, each, state)
        image = each.image(state[0])._replace(path=snapshot.states[target].path)
        info = Describer(context.task).whole(image.path, image.format, image.policy(), backing_chain=False)[0]
        overlay = new.add(target, snapshot.name, image, info, state[0].size)
        top = Layer(overlay.path, key_of(overlay.path), "qcow2", state[0].size, qemu_can_merge=True)
        present = {wanted.save_as or _PRESENT: each.main} if each.main else {}
        future[target] = each._replace(main=[top, *state], states={**each.states, **present})
        context.report(target).chain_before = [layer.path for layer in each.main]
    new.rehearse()
    after = documents.reverted(domain, _definition_in(snapshot), domain.definition(), new.all)
    kept = {disk.target for disk in disks_of(domain.libvirt, after.xml)} - snapshot.states.keys()
    left = [disk for target, disk in disks.items() if target not in kept and not disk.reason_to_skip()]
    survey, due = Survey(context, tree, forests, newer), [_PRESENT, *newer]
    whole = survey.plan(future, due, Means(context.power.holds_locks, None), None)
    delete.require_none_blocked(context, whole)
    doomed = {key_of(file.path) for file in whole.work.files}
    survives = any(disk.is_writable and key_of(disk.path) not in doomed for disk in disks.values())
    _require_stoppable(context, survives=survives)
    _warn_of_what_stays(context, snapshot, disks, after)
    pending = PendingRevert(
        name=snapshot.name,
        save_as=wanted.save_as,
        token=wanted.token_digest,
        overlays=new.all,
        labels=labels.due(tree, future.values()),
        newer=newer,
        power=context.record.value.revert.power if context.record.value.revert else "off",
        freezes=False,
        is_switched=False,
    )
    saved = {disk.target: new.reserve(disk.target, wanted.save_as, disk.path) for disk in left if wanted.save_as}
    if wanted.save_as and not saved:
        raise DiskError(Code.INVALID_ARGUMENT, f"{domain.name} has no disk to save. Use discard_data instead.")
    return _Plan(wanted, snapshot, pending, new, left, saved, future, survey, whole, survives)


def _definition_in(snapshot: Snapshot) -> Element:
    for tag in ("inactiveDomain", "domain"):
        for definition in snapshot.xml.findall(tag):
            return definition
    raise DiskError(Code.UNSUPPORTED, f"The snapshot {snapshot.name!r} does not record its domain's definition.")


def _require_not_taken_over(context: Context, disk: Forest, state: list[Layer]) -> None:
    """A disk that has left the domain may have been given to another, which writes to it."""
    if not is_storable(state[0].path):
        raise DiskError(Code.UNSUPPORTED, f"libvirt cannot store the name {state[0].path!r}.")
    if disk.is_attached(state):
        return
    used = users.find(context.task, context.domain, disk.target, state[0].path, {layer.key for layer in state})
    user = used.get(state[0].key)
    if user and not user.startswith(f"{context.domain.name} (snapshot "):
        raise DiskError(
            Code.HAS_DEPENDENTS,
            f"{state[0].path} is no longer a part of {disk.target}, and {user} uses it. Detach it there first.",
        )


def _require_stoppable(context: Context, *, survives: bool) -> None:
    state = context.power.state
    if state == "saved" and not survives:
        return
    if not _powers_off(context) and (obstacle := context.obstacle()):
        raise obstacle
    if context.power.holds_locks and (job := activity.job_under_way(context.domain, context.domain.running_xml())):
        raise context.busy(job)


def _powers_off(context: Context) -> bool:
    """Also a guest that has crashed, or is asleep."""
    return context.power.holds_locks and context.rules.if_running == "live"


def _warn_of_what_stays(
    context: Context, snapshot: Snapshot, disks: Mapping[str, XmlDisk], after: documents.Reverted
) -> None:
    task, name = context.task, context.domain.name
    targets = {disk.target for disk in disks_of(context.domain.libvirt, after.xml)}
    for target, disk in disks.items():
        if target not in targets:
            context.report(target).skip("the snapshot is older, so it is detached")
            task.warn(f"{name} no longer has {target}, which it got after the snapshot. Its files stay.")
        elif target not in snapshot.states:
            context.report(target).skip("the snapshot leaves it out")
            if disk.is_writable:
                task.warn(f"{target} of {name} is not reverted, since the snapshot leaves it out.")
    for target in after.dropped:
        task.warn(f"{name} does not get {target} back, since the snapshot leaves it out.")
    if after.xml.find("os/nvram") is not None or after.xml.find("devices/tpm") is not None:
        task.warn(f"The firmware variables and the TPM of {name} are no part of a snapshot, and stay as they are.")


def _consistency(context: Context, plan: _Plan) -> Consistency:
    """That of the disks as the domain leaves them."""
    if not _powers_off(context):
        return "offline"
    return "filesystem" if plan.survives and not quiesce.obstacle(context.domain) else "crash"


def _voided_checkpoints(context: Context, plan: _Plan) -> list[str]:
    targets = {*plan.snapshot.states, *(disk.target for disk in plan.left)}
    return sorted({name for target in targets for name in checkpoints.bitmaps_on(context.domain, target)})


def _perform(context: Context, tree: SnapshotTree, plan: _Plan) -> Consistency:
    _note(context, plan.pending)
    try:
        plan.new.create()
        consistency = _stop(context, plan)
        _switch(context, tree, plan)
    except NoAnswerError:
        context.task.changed = True
        raise  # The switch may yet happen.
    except DiskError:
        had_changed = context.task.changed
        with contextlib.suppress(DiskError):
            context.record.look_again()
            settle(context, context.record.value.revert or plan.pending)
            context.task.changed = had_changed
        raise
    _finish(context, context.record.value.revert or plan.pending)
    return consistency


def _stop(context: Context, plan: _Plan) -> Consistency:
    domain, state, consistency = context.domain, context.power.state, _consistency(context, plan)
    if state == power.OFF:
        return consistency
    context.task.changed = True
    if state == "saved" and context.rules.if_saved != "restart":
        domain.ask("managedsave-remove")
    else:
        before: PowerState = "paused" if state == "paused" else "running"
        _note(context, plan.pending._replace(power=before, freezes=consistency == "filesystem"))
        if _powers_off(context):
            consistency = _power_off(context, consistency)
        else:
            if state == "saved":
                power.wake(domain)
            power.shut_down(context.task, domain, context.rules.shutdown_timeout)
    context.power.look_again()
    return consistency


def _power_off(context: Context, consistency: Consistency) -> Consistency:
    """A guest that is rolled back may well be hung. qemu still writes out all that the guest has sent it."""
    domain = context.domain
    if consistency == "filesystem":
        try:
            with quiesce.thawed_on_failure(domain):
                domain.ask("domfsfreeze")
                domain.ask("destroy", "--graceful")
        except NoAnswerError:
            raise
        except DiskError as error:
            context.task.warn(f"The filesystems of {domain.name} were not frozen: {error.msg}")
        else:
            return consistency
    if domain.state() != power.OFF:
        domain.ask("destroy", "--graceful")
    return "crash"


def _switch(context: Context, tree: SnapshotTree, plan: _Plan) -> None:
    """The locks keep a start that has read the old definition from writing to what is saved or given up."""
    domain, record = context.domain, context.record
    pending = record.value.revert or plan.pending
    with context.task.step() as step:
        for disk in plan.left:
            top = step.keep_open(File.alone(disk.path))
            top.lock(locks.READER)
            if pending.save_as:
                top.sync()
        power.require_off(domain)
        _require_same_disks(context, plan)
        context.task.changed = True
        for name in _voided_checkpoints(context, plan):
            domain.forget_checkpoint(name)
            context.outcome.checkpoints_removed.append(name)
        saving = _save(context, tree, plan, pending.save_as) if pending.save_as else None
        leaving = plan.survey.plan(plan.future, [_PRESENT], Means(is_live=False, obstacle=None), None)
        context.task.warn(*leaving.notes)
        earlier = record.value.deletion or PendingDeletion([], [], [], [])
        switched = record.value.with_tokens(pending.token, saving)._replace(
            revert=pending._replace(is_switched=True, freezes=False),
            deletion=earlier._replace(files=[*leaving.work.files, *earlier.files]),
        )
        saved = _definition_in(plan.snapshot)
        record.save_with(switched, _on_overlays(context, saved, pending.overlays))


def _require_same_disks(context: Context, plan: _Plan) -> None:
    now = context.disks()
    for disk in plan.left:
        if disk.target in now and key_of(now[disk.target].path) != key_of(disk.path):
            raise DiskError(
                Code.IN_USE, f"{disk.target} of {context.domain.name} was changed meanwhile. Run the task again."
            )


def _save(context: Context, tree: SnapshotTree, plan: _Plan, name: str) -> str:
    """It names overlays that do not exist, as libvirt leaves the last snapshot of a side branch. Returns its digest."""
    domain, definition = context.domain, context.domain.definition()
    defined = {disk.target for disk in disks_of(domain.libvirt, definition)}
    paths = {target: path for target, path in plan.saved_overlays.items() if target in defined}
    request = documents.request(domain, name, plan.wanted.description_of_saved, definition, paths)
    snapshots.make_current(domain, documents.as_taken(request, definition, tree.current, was_live=False))
    return _digest_of_saving(SnapshotTree(domain).require(name), plan.snapshot.name)


def _on_overlays(context: Context, saved: Element, new: list[NewOverlay]) -> Element:
    """Where the snapshot spells out a layer that has left its chain since, the images decide."""
    domain = context.domain
    xml = documents.reverted(domain, saved, domain.definition(), new).xml
    targets = {overlay.target for overlay in new}
    for disk in disks_of(domain.libvirt, xml):
        if disk.target in targets:
            disk.forget(labels.skipped_by_images(context, disk, SnapshotTree(domain).paths()))
    return xml


def _finish(context: Context, pending: PendingRevert) -> None:
    """If the domain does not start, the rest is still done."""
    domain, failure = context.domain, None
    if pending.labels or pending.power != "off":
        tops = {disk.target: key_of(disk.path) for disk in disks_of(domain.libvirt, domain.definition())}
        if all(tops.get(overlay.target) == key_of(overlay.path) for overlay in pending.overlays):
            labels.apply(domain, pending.labels)
            if snapshot := SnapshotTree(domain).by_name.get(pending.name):
                snapshots.make_current(domain, snapshot.xml)
        try:
            _start(context, pending)
        except NoAnswerError:
            raise
        except DiskError as error:
            failure = DiskError(error.code, f"{domain.name} was reverted, but does not start: {error.msg}")
        context.power.look_again()
        _note(context, pending := pending._replace(labels=[], power="off"))
    try:
        _delete_newer(context, pending)
    except NoAnswerError:
        raise
    except DiskError:
        _note(context, None)
        raise
    snapshot = SnapshotTree(domain).by_name.get(pending.name)
    last = _digest_of_definition(context, snapshot) if snapshot else None
    context.record.save(context.record.value._replace(revert=None, last_revert=last))
    if failure:
        raise failure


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


def _start(context: Context, pending: PendingRevert) -> None:
    if pending.power == "off" or context.domain.state() != power.OFF:
        return
    snapshot = SnapshotTree(context.domain).by_name.get(pending.name)
    are_unwritten = (overlays.is_empty(context.task, overlay.path) for overlay in pending.overlays)
    if snapshot and _has_memory(context, snapshot) and all(are_unwritten):  # The memory fits no other disks.
        context.outcome.memory_restored = _restore_memory(context, snapshot, pending)
    if not context.outcome.memory_restored:
        _boot(context, pending.power)


def _has_memory(context: Context, snapshot: Snapshot) -> bool:
    """It would remember what a disk that is not reverted held back then."""
    if not snapshot.memory_file or not os.path.isfile(snapshot.memory_file):
        return False
    disks = [disk for xml in snapshot.xml.findall("domain") for disk in disks_of(context.domain.libvirt, xml)]
    defined = {disk.target for disk in disks_of(context.domain.libvirt, _definition_in(snapshot))}
    return all(disk.target in snapshot.states and disk.target in defined for disk in disks if disk.is_writable)


def _restore_memory(context: Context, snapshot: Snapshot, pending: PendingRevert) -> bool:
    xml = markup.text_of(_on_overlays(context, snapshot.xml.findall("domain")[0], pending.overlays))
    arguments = (f"--file={snapshot.memory_file}", "--xml=/dev/stdin", f"--{pending.power}")
    try:
        context.domain.libvirt.ask("restore", *arguments, stdin=xml)
    except NoAnswerError:
        raise
    except DiskError as error:
        context.task.warn(f"{context.domain.name} boots afresh, since its memory cannot be restored: {error.msg}")
        return False
    return True


def _boot(context: Context, state: PowerState) -> None:
    context.task.changed = True
    context.domain.ask("start", *(["--paused"] if state == "paused" else []))


def _note(context: Context, pending: PendingRevert | None) -> None:
    context.record.save(context.record.value._replace(revert=pending))
