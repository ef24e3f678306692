"""disk_info."""

from __future__ import annotations

import os
import time
from collections import defaultdict
from typing import NamedTuple

from ..._host.task.params import Params, checked_path
from ..._host.task.task import Task
from ..._protocol.errors import Code, DiskError
from ..audit.chain_faults import Checker
from ..audit.disks import Disk
from ..audit.findings import LASTING, Finding
from ..audit.forecast import MergeForecast
from ..audit.history import CheckpointEntry, SnapshotEntry
from ..audit.mounts import FileId
from ..audit.orphans import Unused
from ..audit.space import MinFree, Storage
from ..audit.survey import AuditOptions, Survey
from ..keys import key_of

_SECONDS_BETWEEN_LOOKS = 2.0
_SECONDS_TO_ATTACH = 60


def read_options(params: Params) -> AuditOptions:
    if (max_depth := params.number("max_depth")) < 1:
        raise DiskError(Code.INVALID_ARGUMENT, f"max_depth: {max_depth} is less than 1, which every disk has.")
    return AuditOptions(
        uri=params.optional_text("uri"),
        domains=params.optional_list("domains"),
        paths=[checked_path(path, "paths") for path in params.paths("paths")],
        allowed_paths=params.paths("allowed_paths"),
        max_depth=max_depth,
        max_age=params.duration("max_age") or 0,
        min_free=MinFree.parse(params.raw("min_free")),
        check=params.flag("check"),
    )


class LayerEntry(NamedTuple):
    """`snapshots` are those whose state it is or which lie inside it. `users` counts this disk too."""

    path: str
    format: str
    virtual_size: int
    disk_usage: int
    snapshots: list[str]
    users: int


class DiskEntry(NamedTuple):
    domain: str
    target: str
    state: str
    busy: bool
    path: str | None
    depth: int
    virtual_size: int
    disk_usage: int
    chain: list[LayerEntry]
    merge: MergeForecast | None
    note: str | None


class SharedFile(NamedTuple):
    path: str
    users: list[str]


class InfoResult(NamedTuple):
    time: int
    disks: list[DiskEntry]
    snapshots: list[SnapshotEntry]
    checkpoints: list[CheckpointEntry]
    shared: list[SharedFile]
    storage: list[Storage]
    findings: list[Finding]
    unused: list[Unused]
    used: list[FileId]
    doubts: list[str]


def run(task: Task, options: AuditOptions) -> InfoResult:
    task.warn(*(f"{path} is in paths, and does not exist." for path in options.paths if not os.path.exists(path)))
    checker = Checker(task, walks_tables=options.check)
    survey = Survey(task, options, checker)
    findings = survey.findings
    has_new_orphan = any(survey.time - image.modified < _SECONDS_TO_ATTACH for image in survey.unused)
    if survey.doubts or has_new_orphan or any(each.kind not in (*LASTING, "orphan") for each in findings):
        # Nothing is locked, so a fault counts only if it is still there a little later.
        _pause()
        seen, survey = {finding.subject for finding in findings}, Survey(task, options, checker)
        findings = [finding for finding in survey.findings if finding.subject in seen or finding.kind in LASTING]
    orphans = {finding.path for finding in findings if finding.kind == "orphan"}
    paths = {key: layer.path for disk in survey.disks for key, layer in zip(disk.keys, disk.layers)}
    shared = (SharedFile(path, list(survey.usage.users_of(key))) for key, path in paths.items())
    return InfoResult(
        time=survey.time,
        disks=[_entry(survey, disk) for disk in survey.disks],
        snapshots=survey.snapshots,
        checkpoints=survey.checkpoints,
        shared=[each for each in shared if len(each.users) > 1],
        storage=survey.space.storage,
        findings=findings,
        unused=[image for image in survey.unused if image.path in orphans],
        used=list(dict.fromkeys(survey.used)),
        doubts=list(dict.fromkeys(survey.doubts)),
    )


def _pause() -> None:
    time.sleep(_SECONDS_BETWEEN_LOOKS)


def _entry(survey: Survey, disk: Disk) -> DiskEntry:
    frozen: dict[object, dict[str, None]] = defaultdict(dict)
    for each in disk.record.snapshot_disks:
        if each.state.target == disk.target and not each.is_left_out:
            frozen[key_of(each.state.path)][each.snapshot] = None
    chain = [
        LayerEntry(
            path=layer.path,
            format=layer.image.format,
            virtual_size=layer.image.virtual_size,
            disk_usage=layer.file.disk_usage,
            snapshots=list({**frozen[key], **{str(each["name"]): None for each in layer.image.snapshots}}),
            users=len(survey.usage.users_of(key)),
        )
        for layer, key in zip(disk.layers, disk.keys)
    ]
    return DiskEntry(
        domain=disk.record.name,
        target=disk.target,
        state=disk.record.state,
        busy=disk.record in survey.busy,
        path=disk.xml.path or None,
        depth=len(chain),
        virtual_size=chain[0].virtual_size if chain else 0,
        disk_usage=sum(layer.disk_usage for layer in chain),
        chain=chain,
        merge=survey.merges[disk],
        note=disk.error.msg if disk.error else disk.note,
    )
