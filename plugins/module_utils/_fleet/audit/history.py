"""A domain's snapshots and checkpoints, and what is wrong with them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..._host.session.describe import LayerInfo
from ..._protocol.units import short_duration
from ..keys import has_vanished, key_of
from ..libvirt import markup, stale
from ..libvirt.checkpoints import bitmap_names, bitmaps_in, has_no_bad_part
from ..programs import NoAnswerError
from .disks import Disk
from .findings import Finding, Remedies
from .obstacles import Obstacles
from .records import TIME_FOR_QEMU, DomainRecord


class SnapshotEntry(NamedTuple):
    domain: str
    name: str
    created: int
    age: int
    description: str | None
    parent: str | None
    targets: list[str]
    internal: bool


class CheckpointEntry(NamedTuple):
    domain: str
    name: str
    created: int
    age: int
    targets: list[str]


def snapshots_of(record: DomainRecord, now: int) -> Iterator[SnapshotEntry]:
    for name, xml in record.snapshots.items():
        kinds = {disk.get("name", ""): disk.get("snapshot") for disk in xml.findall("disks/disk")}
        created = int(xml.findtext("creationTime", "0"))
        yield SnapshotEntry(
            domain=record.name,
            name=name,
            created=created,
            age=max(0, now - created),
            description=xml.findtext("description"),
            parent=xml.findtext("parent/name"),
            targets=sorted(target for target, kind in kinds.items() if kind in ("internal", "external")),
            internal="internal" in (*kinds.values(), markup.attribute(xml, "memory", "snapshot")),
        )


def checkpoints_of(record: DomainRecord, now: int) -> Iterator[CheckpointEntry]:
    for name, xml in record.checkpoints.items():
        created = int(xml.findtext("creationTime", "0"))
        yield CheckpointEntry(record.name, name, created, max(0, now - created), sorted(bitmaps_in(xml)))


def old_snapshots(
    snapshots: Sequence[SnapshotEntry], disks: Sequence[Disk], max_age: float, remedies: Remedies
) -> Iterator[Finding]:
    for each in snapshots:
        if each.age > max_age:
            msg = f"The snapshot {each.name!r} of {each.domain} is {short_duration(each.age)} old."
            if each.internal:
                msg += " It is an internal one, so delete it with virsh snapshot-delete."
            finding = _deleting(Finding("old_snapshot", msg, domain=each.domain, name=each.name), disks, remedies)
            yield finding._replace(remedy=None) if each.internal else finding


def stale_snapshots(record: DomainRecord, disks: Sequence[Disk], remedies: Remedies) -> Iterator[Finding]:
    found: dict[str, Finding] = {}
    for disk in disks:
        if not disk.is_whole:
            continue
        own = [each for each in record.snapshot_disks if each.state.target == disk.target]
        states = {each.snapshot: each.state.path for each in own}
        causes = dict.fromkeys(
            (each.name for each in stale.among(own, record.domain, disk.keys, disk.journalled)),
            "the chain was changed under it, as by virsh blockcommit, so a revert may give other data than it had",
        )
        in_chain = {layer.path for layer in disk.layers}
        for each in own:
            path = each.state.path
            if each.overlays and path not in in_chain and has_vanished(path) and key_of(path) not in disk.journalled:
                causes.setdefault(each.snapshot, f"its layer {path} is gone")
        for name, cause in causes.items():
            msg = f"The snapshot {name!r} of {record.name} is stale: {cause}."
            found.setdefault(name, Finding("stale_snapshot", msg, None, states[name], record.name, disk.target, name))
    return (_deleting(finding, disks, remedies) for finding in found.values())


def _deleting(finding: Finding, disks: Sequence[Disk], remedies: Remedies) -> Finding:
    allowed = sorted({path for disk in disks for path in disk.allowed})
    remedy = remedies.on_domain("domain_snapshot", finding.domain or "", allowed, name=finding.name, state="absent")
    return finding._replace(remedy=remedy)


def unless_refused(finding: Finding, obstacles: Obstacles) -> Finding:
    """A remedy that would fail gives way to the reason, so that a loop over the remedies gets to its end."""
    if finding.remedy and finding.name and (obstacle := obstacles.to_deleting(finding.name)):
        return finding._replace(msg=f"{finding.msg} It cannot be deleted yet. {obstacle}", remedy=None)
    return finding


def broken_checkpoints(record: DomainRecord, disks: Sequence[Disk]) -> dict[tuple[str, str], Disk]:
    """By name and target: those from which libvirt would make no backup. If that cannot be told now, there are none."""
    if not record.checkpoints:
        return {}
    usable = _usable_in_qemu(record) if record.is_on else {}
    broken = {}
    for name, xml in record.checkpoints.items():
        bitmaps = bitmaps_in(xml)
        for disk in disks:
            if disk.target not in bitmaps or disk.merge.journal or disk.xml.element.find("mirror") is not None:
                continue
            if record.is_on:
                is_broken = name in usable and disk.target not in usable[name]
            else:  # An image that is open, as on another host, has no bitmap that is up to date.
                can_be_told = disk.is_whole and not disk.layers[0].file.in_use
                is_broken = can_be_told and not _is_sound(bitmaps[disk.target], disk.layers)
            if is_broken:
                broken[name, disk.target] = disk
    return broken


def checkpoint_findings(record: DomainRecord, disks: Sequence[Disk], remedies: Remedies) -> Iterator[Finding]:
    for (name, target), disk in broken_checkpoints(record, disks).items():
        msg = (
            f"The checkpoint {name!r} of {record.name} has no sound bitmap on {target}, as after a crash of qemu. No "
            "incremental backup can start from it. The remedy drops it, and the next backup must be a full one."
        )
        remedy = remedies.on_domain("disk_fix", record.name, disk.allowed, target=target, finding="broken_checkpoint")
        yield Finding("broken_checkpoint", msg, remedy, disk.xml.path or None, record.name, target, name)


def _usable_in_qemu(record: DomainRecord) -> dict[str, set[str]]:
    """The targets on which each checkpoint is. qemu keeps its bitmaps in memory, so only libvirt can tell."""
    if record.has_job:
        return {}
    dump = ["checkpoint-dumpxml", f"--domain={record.domain.uuid}", "--no-domain", "--size"]
    commands = [[*dump, f"--checkpointname={name}"] for name in record.checkpoints]
    try:
        answers = record.domain.libvirt.read_each(commands, TIME_FOR_QEMU)
    except NoAnswerError:
        return {}
    return {
        name: {disk.get("name", "") for disk in markup.parse(answer).findall("disks/disk[@size]")}
        for name, answer in zip(record.checkpoints, answers)
        if answer
    }


def _is_sound(bitmap: str, layers: Sequence[LayerInfo]) -> bool:
    return bitmap in bitmap_names(layers) and has_no_bad_part(bitmap, layers)
