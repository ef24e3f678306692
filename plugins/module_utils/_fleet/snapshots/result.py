"""What domain_snapshot returns. In check mode the snapshots are those that the domain would have."""

from __future__ import annotations

import time
from typing import NamedTuple

from ..._host.task.results import Diff
from ..report import DiskReport, are_verified
from .context import Consistency, Context
from .revert_plan import Revert
from .take import Take
from .tree import SnapshotTree


class SnapshotEntry(NamedTuple):
    name: str
    created: int
    description: str | None
    parent: str | None
    current: bool
    targets: list[str]
    memory: bool
    internal: bool


class Waiting(NamedTuple):
    name: str
    msg: str


class SnapshotResult(NamedTuple):
    snapshots: list[SnapshotEntry]
    snapshots_removed: list[str]
    snapshots_waiting: list[Waiting]
    checkpoints_removed: list[str]
    memory_files_removed: list[str]
    memory_restored: bool
    taken: str | None
    consistency: Consistency | None
    disks: list[DiskReport]
    live: bool
    paused_seconds: float
    restarted: bool
    verified: bool
    msg: str | None = None
    skipped: bool | None = None
    diff: Diff | None = None


def of(context: Context, before: SnapshotTree, wanted: object, *, restarted: bool) -> SnapshotResult:
    outcome, disks = context.outcome, _disks(context)
    if context.task.check_mode:
        snapshots = _foreseen(context, before, wanted)
    else:
        snapshots = entries(SnapshotTree(context.domain) if context.task.changed else before)
    checkpoints = {*outcome.checkpoints_removed, *(name for disk in disks for name in disk.checkpoints_removed)}
    return SnapshotResult(
        snapshots=snapshots,
        snapshots_removed=_removed(context, before),
        snapshots_waiting=[Waiting(name, msg) for name, msg in outcome.waiting.items()],
        checkpoints_removed=sorted(checkpoints),
        memory_files_removed=outcome.memory_files_removed,
        memory_restored=outcome.memory_restored,
        taken=outcome.taken,
        consistency=outcome.consistency,
        disks=disks,
        live=any(disk.live for disk in disks),
        paused_seconds=max((disk.paused_seconds for disk in disks), default=0.0),
        restarted=restarted,
        verified=are_verified(disks),
        msg=outcome.msg,
    )


def so_far(context: Context) -> dict[str, object]:
    """For a failure."""
    removed = [] if context.task.check_mode else list(dict.fromkeys(context.outcome.snapshots_removed))
    return {"snapshots_removed": removed, "disks": _disks(context)}


def diff_of(before: SnapshotTree, after: SnapshotResult) -> Diff:
    def side(snapshots: list[SnapshotEntry], chains: dict[str, list[str]]) -> dict[str, object]:
        current = next((each.name for each in snapshots if each.current), None)
        return {"snapshots": {each.name: each.description for each in snapshots}, "current": current, **chains}

    disks = [disk for disk in after.disks if disk.chain]
    return Diff(
        side(entries(before), {disk.disk: disk.chain_before for disk in disks}),
        side(after.snapshots, {disk.disk: disk.chain for disk in disks}),
    )


def entries(tree: SnapshotTree) -> list[SnapshotEntry]:
    return [
        SnapshotEntry(
            name=each.name,
            created=each.created,
            description=each.description,
            parent=each.parent,
            current=each.name == tree.current,
            targets=sorted(each.states),
            memory=each.xml.find("memory[@snapshot='no']") is None and each.xml.find("memory") is not None,
            internal=each.is_internal,
        )
        for each in tree.oldest_first()
    ]


def _disks(context: Context) -> list[DiskReport]:
    disks = [context.outcome.disks[target] for target in sorted(context.outcome.disks)]
    named_earlier: set[str] = set()
    for disk in disks:  # A snapshot goes with its first disk, also in a forecast.
        disk.snapshots_removed = [name for name in disk.snapshots_removed if name not in named_earlier]
        named_earlier.update(disk.snapshots_removed)
        disk.removed.sort()
        disk.obsolete = sorted(set(disk.obsolete) - set(context.outcome.memory_files_removed))
    return disks


def _removed(context: Context, before: SnapshotTree) -> list[str]:
    """Oldest first, after any that an interrupted run has removed."""
    removed = context.outcome.snapshots_removed
    earlier = [name for name in dict.fromkeys(removed) if name not in before.by_name]
    return [*earlier, *(each.name for each in before.oldest_first() if each.name in removed)]


def _foreseen(context: Context, before: SnapshotTree, wanted: object) -> list[SnapshotEntry]:
    outcome = context.outcome

    def heir(name: str | None) -> str | None:
        return next((each for each in before.lineage(name) if each not in outcome.snapshots_removed), None)

    snapshots = [each._replace(parent=heir(each.parent)) for each in entries(before)]
    snapshots = [each for each in snapshots if each.name not in outcome.snapshots_removed]
    current = heir(before.current)
    if outcome.taken:
        targets = sorted(outcome.taken_targets)
        snapshots.append(SnapshotEntry(outcome.taken, int(time.time()), None, current, False, targets, False, False))
        current = outcome.taken
    descriptions = {}
    if isinstance(wanted, Take) and wanted.description is not None and context.task.changed:
        descriptions[wanted.name] = wanted.description or None
    if isinstance(wanted, Revert) and any(disk.status == "reverted" for disk in outcome.disks.values()):
        current, descriptions[outcome.taken or ""] = wanted.name, wanted.description_of_saved
    return [
        each._replace(current=each.name == current, description=descriptions.get(each.name, each.description))
        for each in snapshots
    ]
