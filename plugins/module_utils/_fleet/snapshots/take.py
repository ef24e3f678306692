"""Taking a snapshot.

record    The overlays' names, so that a later run can tell them from other files.
create    The empty overlays.
switch    All disks at one instant: by libvirt under a guest, and otherwise by one `define`.
describe  libvirt gets the snapshot's metadata, unless it has written that itself.

Interrupted before the switch: the next task removes the overlays. Interrupted after it: the next task goes on.
"""

from __future__ import annotations

import contextlib
import fnmatch
import os
import time
from pathlib import Path
from typing import Literal, NamedTuple
from xml.etree.ElementTree import SubElement

from ..._host.storage import locks
from ..._host.storage.files import File
from ..._protocol.errors import Code, DiskError
from ..keys import key_of
from ..libvirt import markup, power, snapshots
from ..libvirt.disks import XmlDisk, disk_at, disks_of, is_storable
from ..libvirt.domain_chain import DomainChain
from ..libvirt.live import grow, lost_track
from ..lvm import lvm
from ..programs import NoAnswerError
from . import documents, overlays, quiesce
from .context import Consistency, Context
from .overlays import Overlays
from .record import NewOverlay, PendingTake
from .tree import Snapshot, SnapshotTree

Quiesce = Literal["try", "require", "off"]


class Take(NamedTuple):
    """Without `targets`, it is of all disks that can have one. `min_interval` is to the snapshots that `match`."""

    name: str
    description: str | None
    targets: list[str] | None
    quiesce: Quiesce
    min_interval: float | None
    match: str


def take(context: Context, tree: SnapshotTree, wanted: Take) -> None:
    if existing := tree.by_name.get(wanted.name):
        _keep(context, tree, existing, wanted)
        return
    if recent := _recent(context, tree, wanted):
        context.outcome.msg = f"No snapshot was taken, since {recent.name!r} is younger than min_interval."
        return
    tree.require_no_internal()
    if obstacle := context.obstacle():
        raise obstacle
    is_live = context.power.is_live
    new = _plan(context, tree, wanted)
    if not is_live and context.power.is_on:
        context.power.stop()
        if not context.task.check_mode:
            new = _plan(context, tree, wanted)
    freezes = is_live and _can_freeze(context, wanted.quiesce)
    consistency: Consistency = "filesystem" if freezes else "crash"
    if not context.task.check_mode:
        pending = PendingTake(wanted.name, wanted.description, new.all, is_live, freezes)
        consistency = _perform(context, pending, new, wanted.quiesce)
    context.task.changed = True
    context.outcome.taken, context.outcome.consistency = wanted.name, consistency if is_live else "offline"
    for overlay in new.all:
        context.outcome.taken_targets.append(overlay.target)
        report = context.report(overlay.target)
        report.status, report.live = "taken", is_live
        report.active, report.chain = overlay.path, [overlay.path, *report.chain_before]


def settle(context: Context, pending: PendingTake) -> None:
    """Finish a snapshot on which the domain already rests. Otherwise take back what was done for it."""
    context.task.changed = True
    if pending.freezes and not quiesce.thaw(context.domain):
        context.task.warn(f"The filesystems of {context.domain.name} may be frozen. Try virsh domfsthaw.")
    if _is_in_xml(context, pending):
        if documents.rests_on(context.domain, context.domain.running_xml(), pending.overlays):
            _attach(context, pending.overlays)
        _finish(context, pending)
    elif _is_in_use_unknown_to_libvirt(context, pending):
        _attach(context, pending.overlays)
        _finish(context, pending)
        if context.power.holds_locks:
            raise DiskError(
                Code.IN_USE,
                f"The snapshot {pending.name!r} was taken, but libvirtd was stopped just then, and still names the old "
                f"layers. Nothing is lost. Shut {context.domain.name} down when it suits you. Until then, neither "
                "migrate it nor change its snapshots.",
            )
    else:
        for overlay in pending.overlays:
            overlays.remove_unused(context.task, overlay)
        context.record.save(context.record.value._replace(take=None))


def _keep(context: Context, tree: SnapshotTree, snapshot: Snapshot, wanted: Take) -> None:
    """One that is there already must be the restore point that the task asks for."""
    if snapshot.is_internal:
        raise tree.refusal_of_internal(snapshot)
    if missing := [target for target in wanted.targets or () if target not in snapshot.states]:
        raise DiskError(
            Code.INVALID_ARGUMENT,
            f"The snapshot {snapshot.name!r} of {context.domain.name} exists, and leaves out {missing[0]}. "
            "Delete it, or choose another name.",
        )
    if advice := _advice_if_stale(context, tree, snapshot):
        raise DiskError(Code.CORRUPT, advice)
    if wanted.description is None or wanted.description == (snapshot.description or ""):
        return
    context.task.changed = True
    if not context.task.check_mode:
        for old in snapshot.xml.findall("description"):
            snapshot.xml.remove(old)
        SubElement(snapshot.xml, "description").text = wanted.description
        snapshots.redefine(context.domain, {snapshot.name: snapshot.xml})


def _recent(context: Context, tree: SnapshotTree, wanted: Take) -> Snapshot | None:
    """One from the future does not count, or a wrong clock would stop all further snapshots."""
    if not wanted.min_interval:
        return None
    now = time.time()
    for snapshot in reversed(tree.oldest_first()):
        is_young = 0 <= now - snapshot.created < wanted.min_interval
        if (
            is_young
            and fnmatch.fnmatchcase(snapshot.name, wanted.match)
            and not _advice_if_stale(context, tree, snapshot)
        ):
            return snapshot
    return None


def _advice_if_stale(context: Context, tree: SnapshotTree, snapshot: Snapshot) -> str | None:
    for target, disk in context.disks().items():
        if target in snapshot.states and not disk.reason_for_no_snapshot():
            for stale in context.chain(disk, tree.paths()).stale_snapshots:
                if stale.name == snapshot.name:
                    return stale.advice
    return None


def _plan(context: Context, tree: SnapshotTree, wanted: Take) -> Overlays:
    """With every refusal that can be known."""
    new, is_live = Overlays(context, tree.paths()), context.power.is_live
    for disk in _chosen_disks(context, wanted.targets):
        chain = context.chain(disk, tree.paths())
        context.require_settled(chain)
        _require_unused(context, chain)
        top, parent = chain.layers[0], chain.options.image
        context.report(disk.target).chain_before = chain.names
        # Under a guest, libvirt lets the bitmaps go on, and a volume may be longer than the guest has been told.
        size = grow.capacity(context.domain, disk.target) if is_live else top.image.virtual_size
        bitmaps = [] if is_live else [bitmap.name for bitmap in top.image.bitmaps]
        new.add(disk.target, wanted.name, parent, top, size, bitmaps)
    new.rehearse()
    return new


def _require_unused(context: Context, chain: DomainChain) -> None:
    if chain.layers[0].file.in_use and not context.power.holds_locks:
        raise DiskError(
            Code.IN_USE, f"{chain.names[0]} is in use by another process. Stop the VM or tool that has it open."
        )


def _chosen_disks(context: Context, targets: list[str] | None) -> list[XmlDisk]:
    domain, disks, chosen = context.domain, context.disks(), []
    definition = domain.definition()
    defined = {disk.target for disk in disks_of(domain.libvirt, definition)}
    for target in targets or ():
        if target not in disks:
            disk_at(domain.libvirt, domain.running_xml(), target)
    for target, disk in disks.items():
        reason = _reason_to_leave_out(disk) if target in defined else "the domain is not defined with it"
        if targets is not None and target not in targets:
            context.report(target).skip("it is not in targets")
        elif reason and targets is not None:
            raise DiskError(Code.UNSUPPORTED, f"{target} of {domain.name} cannot have a snapshot, because {reason}.")
        elif reason:
            context.report(target).skip(reason)
            if disk.is_writable and disk.element.get("snapshot") != "no":
                context.task.warn(f"The snapshot of {domain.name} leaves out {target}, because {reason}.")
        else:
            chosen.append(disk)
    if not chosen:
        raise DiskError(Code.UNSUPPORTED, f"{domain.name} has no disk that can have a snapshot.")
    return chosen


def _reason_to_leave_out(disk: XmlDisk) -> str | None:
    if reason := disk.reason_for_no_snapshot():
        return reason
    if disk.element.get("snapshot") == "no":
        return "its XML says snapshot='no'"
    if disk.element.find("transient") is not None:
        return "it is transient"
    if not is_storable(disk.path):
        return "libvirt cannot store its name"
    if Path(disk.path).is_block_device() and not lvm.volume_at(disk.path):
        return "it is a device but no logical volume, so there is no place for an overlay"
    return None


def _can_freeze(context: Context, mode: Quiesce) -> bool:
    obstacle = "quiesce is off" if mode == "off" else quiesce.obstacle(context.domain)
    if obstacle and mode == "require":
        raise DiskError(
            Code.UNSUPPORTED,
            f"The filesystems of {context.domain.name} cannot be frozen, because {obstacle}. Set quiesce: try to take "
            "the snapshot all the same.",
        )
    if obstacle and mode == "try" and obstacle != quiesce.NO_AGENT:
        context.task.warn(f"The filesystems of {context.domain.name} were not frozen, because {obstacle}.")
    return not obstacle


def _perform(context: Context, pending: PendingTake, new: Overlays, mode: Quiesce) -> Consistency:
    had_changed = context.task.changed
    context.record.save(context.record.value._replace(take=pending))
    try:
        new.create()
        consistency = _switch_live(context, pending, mode) if pending.is_live else _switch_cold(context, pending)
    except NoAnswerError:
        context.task.changed = True
        raise  # The switch may yet happen.
    except DiskError:
        with contextlib.suppress(DiskError):
            settle(context, pending._replace(freezes=False))
            context.task.changed = had_changed or _is_in_xml(context, pending)
        raise
    _finish(context, pending)
    return consistency


def _switch_cold(context: Context, pending: PendingTake) -> Consistency:
    """The locks keep a start that has read the old definition from writing to what is being frozen."""
    with context.task.step() as step:
        for overlay in pending.overlays:
            parent = step.keep_open(File.alone(overlay.parent))
            parent.lock(locks.READER)
            parent.sync()
        power.require_off(context.domain)
        _attach(context, pending.overlays)
    return "offline"


def _switch_live(context: Context, pending: PendingTake, mode: Quiesce) -> Consistency:
    domain = context.domain
    if pending.freezes:
        try:
            with quiesce.thawed_on_failure(domain):
                _ask_libvirt(context, pending, "--quiesce")
        except DiskError as error:
            if mode == "require" or isinstance(error, NoAnswerError) or _is_in_xml(context, pending):
                raise
            context.task.warn(f"The filesystems of {domain.name} were not frozen: {error.msg}")
        else:
            return "filesystem"
    _ask_libvirt(context, pending)
    return "crash"


def _ask_libvirt(context: Context, pending: PendingTake, *flags: str) -> None:
    """libvirt checks neither the size nor the backing file of an overlay that it is given."""
    domain, xml = context.domain, context.domain.running_xml()
    for overlay in pending.overlays:
        is_top = key_of(disk_at(domain.libvirt, xml, overlay.target).path) == key_of(overlay.parent)
        if not is_top or grow.capacity(domain, overlay.target) != overlays.size_of(context.task, overlay):
            raise DiskError(
                Code.IN_USE, f"{overlay.target} of {domain.name} was changed meanwhile. Run the task again."
            )
    paths = {overlay.target: overlay.path for overlay in pending.overlays}
    request = markup.text_of(documents.request(domain, pending.name, pending.description, xml, paths))
    always = ("--xmlfile=/dev/stdin", "--disk-only", "--atomic", "--reuse-external")
    domain.ask("snapshot-create", *always, *flags, stdin=request)


def _attach(context: Context, new: list[NewOverlay]) -> None:
    """In the definition, unless they are there already."""
    domain, definition, has_changed = context.domain, context.domain.definition(), False
    for overlay in new:
        disk = disk_at(domain.libvirt, definition, overlay.target)
        if key_of(disk.path) == key_of(overlay.parent):
            disk.put_on_top(overlay.path)
            has_changed = True
        elif key_of(disk.path) != key_of(overlay.path):
            raise DiskError(
                Code.IN_USE, f"{overlay.target} of {domain.name} was changed meanwhile. Run the task again."
            )
    if has_changed:
        context.record.save_with(context.record.value, definition)


def _finish(context: Context, pending: PendingTake) -> None:
    domain, tree, definition = context.domain, SnapshotTree(context.domain), context.domain.definition()
    if snapshot := tree.by_name.get(pending.name):
        if documents.strip_own_metadata(snapshot.xml):
            snapshots.redefine(domain, {snapshot.name: snapshot.xml})
    elif documents.rests_on(domain, definition, pending.overlays):  # Otherwise it has moved on since.
        before = documents.without_overlays(domain, definition, pending.overlays)
        paths = {overlay.target: overlay.path for overlay in pending.overlays}
        request = documents.request(domain, pending.name, pending.description, before, paths)
        snapshots.make_current(domain, documents.as_taken(request, before, tree.current, was_live=pending.is_live))
    context.record.save(context.record.value._replace(take=None))


def _is_in_xml(context: Context, pending: PendingTake) -> bool:
    domain = context.domain
    disks = [disk for xml in (domain.running_xml(), domain.definition()) for disk in disks_of(domain.libvirt, xml)]
    named = {
        key_of(path) for path in (*(path for disk in disks for path in disk.paths()), *SnapshotTree(domain).paths())
    }
    return any(key_of(overlay.path) in named for overlay in pending.overlays)


def _is_in_use_unknown_to_libvirt(context: Context, pending: PendingTake) -> bool:
    """As when libvirtd is killed between qemu's switch and its own saving of that."""
    task = context.task
    made = [each for each in pending.overlays if os.path.lexists(each.path) and overlays.is_ours(task, each)]
    if not pending.is_live or len(made) < len(pending.overlays):
        return False
    if context.power.holds_locks and any(map(_is_open, made)):
        return key_of(made[0].path) in lost_track.layers_in_qemu(context.domain)
    written = [each for each in made if not overlays.is_empty(task, each.path)]
    if not written:
        return False
    if context.is_off and all(os.path.isfile(each.path) for each in made):
        last_write = max(os.stat(each.path).st_mtime_ns for each in written)
        if all(os.stat(each.parent).st_mtime_ns <= last_write for each in made):
            return True
    raise DiskError(
        Code.WOULD_LOSE_DATA,
        f"{written[0].path} holds writes of {context.domain.name} from after an interrupted snapshot, and the domain "
        f"may have run without them since, on {written[0].parent}. Point the domain at the one that you want to keep "
        f"with virsh edit, or move {written[0].path} away.",
    )


def _is_open(overlay: NewOverlay) -> bool:
    with contextlib.closing(File.alone(overlay.path)) as file:
        return file.in_use
