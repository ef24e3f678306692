"""Work that was begun on a domain, and that nobody is finishing."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence

from ..._host.storage import journal, locks
from ..._host.storage.chain import MAX_LAYERS
from ..._host.storage.journal import MergeJournal
from ..._protocol.errors import DiskError
from .. import turns
from ..libvirt import markup, set_aside
from ..libvirt.live.block_job import mirror_state
from ..snapshots import record as snapshot_record
from ..snapshots.revert_power import lost_state_notice
from .disks import Disk, is_locked, unless_unreadable
from .findings import Finding, Remedies
from .records import DomainRecord

_LONGEST_WAIT = 30


def is_worked_on(record: DomainRecord, disks: Sequence[Disk]) -> bool:
    """Whether a task of this collection is at it now. Its chains may be in any state until that ends."""
    if turns.is_taken(record.domain.uuid):
        return True
    for disk in disks:
        if disk.layers and record.is_on and is_locked(disk.xml.path, locks.LIVE_MERGE):
            return True
        if disk.merge.journal and not record.is_on and is_locked(disk.merge.journal.base, locks.READER):
            return True
    return False


def of_disk(disk: Disk, remedies: Remedies) -> Iterator[Finding]:
    name, merge = disk.record.name, disk.merge
    if merge.journal:
        options = {"targets": [disk.target], "keep": MAX_LAYERS, "if_running": "live"}
        msg = f"A merge into {merge.journal.base} was interrupted. Until it is finished, that image is of no use alone."
        remedy = remedies.on_domain("disk_merge", name, disk.allowed, **options)
        yield Finding("unfinished_merge", merge.notice or msg, remedy, merge.journal.base)
    elif merge.notice:
        yield Finding("unfinished_merge", merge.notice, unusual_severity="error" if merge.has_spoiled_chain else None)
    if waits_for_a_pivot(disk):
        kind = "commit" if markup.attribute(disk.xml.element, "mirror", "job") == "active-commit" else "copy"
        msg = (
            f"A block {kind} on {disk.label} is ready, and nothing has ended it. It writes all data twice, and blocks "
            "snapshots and merges. The remedy aborts it, so that the guest stays on its present chain."
        )
        if kind == "commit":
            msg += " It also drops the snapshots that the commit has overwritten."
        remedy = remedies.on_domain("disk_fix", name, disk.allowed, target=disk.target, finding="stuck_job")
        yield Finding("stuck_job", msg, remedy)


def waits_for_a_pivot(disk: Disk) -> bool:
    """A live merge of ours is not stuck but unfinished. A job on several disks waits for its slowest."""
    record = disk.record
    if not record.is_on or mirror_state(disk.xml) != "ready" or (disk.merge.journal and disk.merge.journal.live):
        return False
    return not record.has_job and all(mirror_state(each) != "copying" for each in record.disks)


def of_domain(record: DomainRecord, disks: Sequence[Disk], remedies: Remedies) -> Iterator[Finding]:
    name = record.name
    if (record.blocked_for or 0) >= _LONGEST_WAIT:
        msg = f"libvirt has waited {record.blocked_for} seconds for the qemu of {name}. Its storage may hang."
        yield Finding("stuck_job", msg, domain=name, unusual_severity="error")
    if record.definition is None:
        return
    allowed = sorted({path for disk in disks for path in disk.allowed})
    try:
        pending = snapshot_record.read(record.domain, record.definition)
    except DiskError as error:
        yield Finding("unfinished_merge", error.msg, domain=name)
        return
    if pending.revert:
        msg = f"A revert of {name} to {pending.revert.name!r} was interrupted. Run that task again."
        if pending.revert.drops_saved_state and record.state != "saved":
            msg += f" {lost_state_notice(name, pending.revert)}"
        yield Finding("unfinished_merge", msg, domain=name, name=pending.revert.name)
    elif pending.take:
        msg = f"The taking of the snapshot {pending.take.name!r} of {name} was interrupted."
        targets = [overlay.target for overlay in pending.take.overlays]
        remedy = remedies.on_domain("domain_snapshot", name, allowed, name=pending.take.name, targets=targets)
        yield Finding("unfinished_merge", msg, remedy, domain=name, name=pending.take.name)
    elif pending.deletion or set_aside.left_in(record.definition):
        msg = f"A merge or a deletion of snapshots of {name} was interrupted. The remedy ends what it had begun."
        # A task that deletes nothing more first finishes what was begun. No snapshot has a slash in its name.
        remedy = remedies.on_domain("domain_snapshot", name, allowed, state="absent", match="/", keep_last=0)
        yield Finding("unfinished_merge", msg, remedy, domain=name)


def journals_outside_domains(
    folders: Iterable[str], disks: Sequence[Disk]
) -> tuple[list[MergeJournal], dict[str, DiskError]]:
    """Those that can be read, and why each of the others cannot."""
    known = {os.path.realpath(layer.path) for disk in disks for layer in disk.layers if layer.file.illegal}
    found, unread = [], {}
    for folder in folders:
        with unless_unreadable():
            for location in journal.locations_in(folder):
                try:
                    record = journal.load(location)
                except DiskError as error:
                    unread[location] = error
                    continue
                if record and os.path.exists(record.base) and os.path.realpath(record.base) not in known:
                    found.append(record)
    return found, unread


def of_journal(record: MergeJournal, remedies: Remedies) -> Iterator[Finding]:
    if is_locked(record.base, locks.ANY_USE):
        return  # A task is at it, or the chain is that of a domain on another host.
    if record.is_orphaned or record.live or not record.layers:
        yield Finding("unfinished_merge", record.refusal().msg, path=record.base)
        return
    remedy = remedies.on_image("image_merge", record.path, top=record.merged_layers[0], base=record.base)
    msg = f"A merge into {record.base} was interrupted. If a domain on another host has this chain, finish it there."
    yield Finding("unfinished_merge", msg, remedy, record.base)
