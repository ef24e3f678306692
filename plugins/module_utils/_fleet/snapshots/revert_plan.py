"""What a revert is to do, with every refusal that can be known. It changes nothing."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal, NamedTuple
from xml.etree.ElementTree import Element

from ..._host.session.describe import Describer
from ..._protocol.errors import Code, DiskError
from ..keys import key_of
from ..libvirt import activity, checkpoints, users
from ..libvirt.disks import XmlDisk, disks_of, is_storable
from . import delete, documents, labels
from .context import Context
from .deletion import Deletion, Survey
from .forest import Forest, Layer
from .overlays import Overlays
from .plan import PRESENT
from .record import PendingRevert, digest
from .revert_power import powers_off
from .tree import Snapshot, SnapshotTree

Newer = Literal["refuse", "delete", "keep"]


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


class RevertPlan(NamedTuple):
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


def newer_to_delete(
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
    left = [each for each in tree.oldest_first() if each.name in on_the_way - staying]
    # An older one is on another branch, where it stays.
    newer = [each.name for each in left if each.created > snapshot.created or snapshot.name in tree.lineage(each.name)]
    if newer and rule == "refuse":
        raise DiskError(
            Code.WOULD_LOSE_DATA,
            f"{context.domain.name} has snapshots that are newer than {snapshot.name!r}: {', '.join(newer)}. Set "
            "newer: delete, or newer: keep to leave them on a side branch.",
        )
    return newer if rule == "delete" else []


def plan(
    context: Context, tree: SnapshotTree, forests: Mapping[str, Forest], wanted: Revert, newer: list[str]
) -> RevertPlan:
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
        present = {wanted.save_as or PRESENT: each.main} if each.main else {}
        future[target] = each._replace(main=[top, *state], states={**each.states, **present})
        context.report(target).chain_before = [layer.path for layer in each.main]
    new.rehearse()
    after = documents.reverted(domain, definition_in(context, snapshot), domain.definition(), new.all)
    kept = {disk.target for disk in disks_of(domain.libvirt, after.xml)} - snapshot.states.keys()
    left = [disk for target, disk in disks.items() if target not in kept and not disk.reason_for_no_snapshot()]
    for target in future.keys() - kept - snapshot.states.keys():
        future[target] = future[target]._replace(main=[])  # It is detached.
    survey, due = Survey(context, tree, forests, newer), [PRESENT, *newer]
    whole = survey.plan(
        future, due, delete.means_of(context)._replace(is_live=context.power.holds_locks, obstacle=None), None
    )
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
        checkpoints=[],
        drops_saved_state=False,
    )
    saved = {disk.target: new.placeholder(disk.target, wanted.save_as, disk.path) for disk in left if wanted.save_as}
    if wanted.save_as and not saved:
        raise DiskError(Code.INVALID_ARGUMENT, f"{domain.name} has no disk to save. Use discard_data instead.")
    return RevertPlan(wanted, snapshot, pending, new, left, saved, future, survey, whole, survives)


def definition_in(context: Context, snapshot: Snapshot) -> Element:
    if snapshot.definition is None:
        raise DiskError(Code.UNSUPPORTED, f"The snapshot {snapshot.name!r} does not record its domain's definition.")
    return documents.with_frozen_disks(context.domain, snapshot.definition, snapshot.states)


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
    if not powers_off(context) and (obstacle := context.obstacle()):
        raise obstacle
    if context.power.holds_locks and (job := activity.job_under_way(context.domain, context.domain.running_xml())):
        raise context.busy(job)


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


def voided_checkpoints(context: Context, plan: RevertPlan) -> list[str]:
    targets = {*plan.snapshot.states, *(disk.target for disk in plan.left)}
    return sorted({name for target in targets for name in checkpoints.bitmaps_on(context.domain, target)})
