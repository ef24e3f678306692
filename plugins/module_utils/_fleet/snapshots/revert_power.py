"""Stopping a domain for a revert, and bringing it back to the power state that it had."""

from __future__ import annotations

import os

from ..._protocol.errors import DiskError
from ..libvirt import markup, power
from ..libvirt.disks import disks_of
from ..programs import NoAnswerError
from . import labels, overlays, quiesce
from .context import Consistency, Context
from .record import PendingRevert, PowerState
from .tree import Snapshot, SnapshotTree


def powers_off(context: Context) -> bool:
    """Also a guest that has crashed, or is asleep."""
    return context.power.holds_locks and context.rules.if_running == "live"


def consistency_of(context: Context, *, survives: bool) -> Consistency:
    """That of the disks as the domain leaves them."""
    if not powers_off(context):
        return "offline"
    return "filesystem" if survives and not quiesce.obstacle(context.domain) else "crash"


def stop(context: Context, pending: PendingRevert, *, survives: bool) -> Consistency:
    """A saved state that is to be dropped stays until `drop_saved_state`."""
    domain, state, consistency = context.domain, context.power.state, consistency_of(context, survives=survives)
    if state == power.OFF or _gives_up_saved_state(context):
        return consistency
    context.task.changed = True
    before: PowerState = "paused" if state == "paused" else "running"
    context.record.note_revert(pending._replace(power=before, freezes=consistency == "filesystem"))
    if powers_off(context):
        consistency = _power_off(context, consistency)
    else:
        if state == "saved":
            power.wake(domain)
        power.shut_down(context.task, domain, context.rules.shutdown_timeout)
    context.power.look_again()
    return consistency


def _gives_up_saved_state(context: Context) -> bool:
    return context.power.state == "saved" and context.rules.if_saved != "restart"


def require_stopped(context: Context) -> None:
    if not _gives_up_saved_state(context) or context.domain.state() != "saved":
        power.require_off(context.domain)


def drop_saved_state(context: Context, pending: PendingRevert) -> None:
    """It cannot be taken back, so call it last before the switch. Any later, a start could still restore the state."""
    if _gives_up_saved_state(context):
        context.record.note_revert(pending._replace(drops_saved_state=True))
        context.domain.ask("managedsave-remove")
        context.power.look_again()


def lost_state_notice(domain_name: str, pending: PendingRevert) -> str:
    return (
        f"The saved state of {domain_name} is gone: a revert to {pending.name!r} was dropping it, and was interrupted "
        "before it had reverted the disks. It left them as a power failure would."
    )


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


def start(context: Context, pending: PendingRevert) -> None:
    if pending.power == "off" or context.domain.state() != power.OFF:
        return
    snapshot = SnapshotTree(context.domain).by_name.get(pending.name)
    are_unwritten = (overlays.is_empty(context.task, overlay.path) for overlay in pending.overlays)
    if snapshot and has_memory(context, snapshot) and all(are_unwritten):  # The memory fits no other disks.
        context.outcome.memory_restored = _restore_memory(context, snapshot, pending)
    if not context.outcome.memory_restored:
        boot(context, pending.power)


def has_memory(context: Context, snapshot: Snapshot) -> bool:
    """It would remember what a disk that is not reverted held back then."""
    if not snapshot.memory_file or not os.path.isfile(snapshot.memory_file):
        return False
    disks = [disk for xml in snapshot.xml.findall("domain") for disk in disks_of(context.domain.libvirt, xml)]
    return all(disk.target in snapshot.states for disk in disks if disk.is_writable)


def _restore_memory(context: Context, snapshot: Snapshot, pending: PendingRevert) -> bool:
    xml = markup.text_of(labels.on_overlays(context, snapshot.xml.findall("domain")[0], pending.overlays))
    arguments = (f"--file={snapshot.memory_file}", "--xml=/dev/stdin", f"--{pending.power}")
    try:
        context.domain.libvirt.ask("restore", *arguments, stdin=xml)
    except NoAnswerError:
        raise
    except DiskError as error:
        context.task.warn(f"{context.domain.name} boots afresh, since its memory cannot be restored: {error.msg}")
        return False
    return True


def boot(context: Context, state: PowerState) -> None:
    context.task.changed = True
    context.domain.ask("start", *(["--paused"] if state == "paused" else []))
