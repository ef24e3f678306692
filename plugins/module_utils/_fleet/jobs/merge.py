"""disk_merge."""

from __future__ import annotations

import contextlib
import fcntl
import os
from collections.abc import Iterator

from ..._host.jobs.merge import overlays_to_keep
from ..._host.storage.files import os_errors_as
from ..._host.task.task import Result, Task, checked_path
from ..._protocol.errors import Code, DiskError
from ..libvirt import set_aside
from ..libvirt.disks import XmlDisk, disk_at, disks_of
from ..libvirt.domain_merge import DomainMerge
from ..libvirt.power import Power
from ..libvirt.virsh import Domain, Libvirt
from ..lvm import room
from ..steps import Step, key_of, layers_of


def run(task: Task) -> Result:
    room.headroom(task)  # A bad value is refused before any work.
    with _turn(task):
        return _by_path(task) if task.options["domain"] is None else _by_domain(task)


@contextlib.contextmanager
def _turn(task: Task) -> Iterator[None]:
    """Wait for whoever holds `lock_file`."""
    if task.check_mode or task.options["lock_file"] is None:
        yield
        return
    path = checked_path(task.options["lock_file"], "lock_file")
    with os_errors_as(f"The lock_file {path} cannot be opened"):
        fd = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
    try:
        task.progress.enter("wait")
        fcntl.flock(fd, fcntl.LOCK_EX)
        task.progress.enter("prepare")
        yield
    finally:
        os.close(fd)


def _by_path(task: Task) -> Result:
    reduces = task.options["lvm_reduce"] and not task.options["defer_delete"]
    layers = layers_of(task) if reduces and os.path.exists(task.path("path") or "") else []
    result = room.merge_with_room(task)
    if base := _named_base(task, layers):
        result = room.reduce_base(task, layers, base, result)
    row = {key: value for key, value in result.items() if key != "diff"}
    status = "merged" if task.changed else "unchanged"
    return {**result, "disks": [{**_row(task.options["path"]), **row, "status": status}]}


def _named_base(task: Task, layers: list[Result]) -> str | None:
    """The default base is never a device."""
    top = task.path("top")
    below = (lower["path"] for upper, lower in zip(layers, layers[1:]) if top and key_of(upper["path"]) == key_of(top))
    return task.path("base") or next(below, None)


def _by_domain(task: Task) -> Result:
    keep, targets = overlays_to_keep(task), task.options["targets"]
    if task.options["base"] is not None and len(targets or ()) != 1:
        raise DiskError(Code.INVALID_ARGUMENT, "A base belongs to one disk. Name that one in targets.")
    libvirt = Libvirt(task.options["uri"])
    domain = libvirt.domain(task.options["domain"])
    definition, switch = domain.definition(), Power(task, domain)
    if targets is None:
        disks = disks_of(libvirt, definition)
    else:
        disks = [disk_at(libvirt, definition, target) for target in dict.fromkeys(targets)]
    with switch.restored_on_error():
        if left := set_aside.left_in(definition):
            task.changed = True
            if not task.check_mode:
                set_aside.bring_back(domain, left)
        rows = [_merge_disk(Step(task, keep=keep), domain, disk, switch) for disk in disks]
    _put_in_order(rows)
    try:
        restarted = switch.restore()
    except DiskError as error:
        restarted = False
        rows.append({**_row(domain.name), **_failure(error)})
    result: Result = {"disks": rows, "restarted": restarted}
    if failed := [row for row in rows if row["status"] == "failed"]:
        raise DiskError(
            Code(failed[0]["error_code"]), " ".join(f"{row['disk']}: {row['msg']}" for row in failed), **result
        )
    before, after = ({row["disk"]: row[field] for row in rows} for field in ("chain_before", "chain"))
    return {**result, "diff": {"before": before, "after": after}}


def _merge_disk(step: Step, domain: Domain, disk: XmlDisk, switch: Power) -> Result:
    row = {**_row(f"{domain.name}:{disk.target}"), "target": disk.target}
    if reason := disk.reason_to_skip():
        return {**row, "status": "skipped", "msg": reason}

    def job(task: Task) -> Result:
        DomainMerge(task, domain, disk.target, row).run(switch)
        return {"status": "merged"} if task.changed else {}

    try:
        outcome = step.run(job)
    except DiskError as error:
        outcome = {**_failure(error), "changed": step.changed}
    except OSError as error:
        outcome = {**_failure(DiskError(Code.IO_ERROR, str(error))), "changed": step.changed}
    return {**row, **outcome}


def _put_in_order(rows: list[Result]) -> None:
    """So that a forecast reads like the merge, which takes several rounds and drops a snapshot with its first disk."""
    for field in ("snapshots_removed", "checkpoints_removed", "obsolete"):
        earlier: set[str] = set()
        for row in rows:
            row[field] = sorted(set(row[field]) - earlier)
            earlier.update(row[field])
    for row in rows:
        row["removed"].sort(key=[*row["chain_before"], *row["removed"]].index)


def _failure(error: DiskError) -> Result:
    return {**error.details, "status": "failed", "msg": error.msg, "error_code": error.code.value}


def _row(disk: str) -> Result:
    lists = ("chain_before", "chain", "removed", "obsolete", "shared", "vanished")
    dropped = ("snapshots_removed", "checkpoints_removed", "bitmaps_dropped")
    sizes = ("bytes_committed", "bytes_freed", "bytes_extended")
    return {"disk": disk, "status": "unchanged", **{key: [] for key in (*lists, *dropped)}, **dict.fromkeys(sizes, 0)}
