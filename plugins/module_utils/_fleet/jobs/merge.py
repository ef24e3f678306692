"""disk_merge."""

from __future__ import annotations

import os

from ..._host.task import Result, Task
from ..._protocol.errors import Code, DiskError
from ..._protocol.units import parse_size
from .. import volumes
from ..disks import disk_at, disks_of
from ..domain_disk import DomainDisk
from ..power import Power
from ..steps import Step, failure, key_of, layers_of, turn
from ..virsh import Libvirt


def run(task: Task) -> Result:
    parse_size(task.options["lvm_headroom"], "lvm_headroom")
    with turn(task):
        return _by_path(task) if task.options["domain"] is None else _by_domain(task)


def _by_path(task: Task) -> Result:
    reduces = task.options["lvm_reduce"] and not task.options["defer_delete"]
    layers = layers_of(task) if reduces and os.path.exists(task.path("path") or "") else []
    result = volumes.merge_with_room(task)
    if base := _named_base(task, layers):
        result = volumes.reduce_base(task, layers, base, result)
    row = {key: value for key, value in result.items() if key != "diff"}
    status = "merged" if task.changed else "unchanged"
    return {**result, "disks": [{**_row(task.options["path"]), **row, "status": status}]}


def _named_base(task: Task, layers: list[Result]) -> str | None:
    """The default base is never a device."""
    top = task.path("top")
    below = (lower["path"] for upper, lower in zip(layers, layers[1:]) if top and key_of(upper["path"]) == key_of(top))
    return task.path("base") or next(below, None)


def _by_domain(task: Task) -> Result:
    keep, targets = 1 if task.options["keep"] is None else task.options["keep"], task.options["targets"]
    if keep < 0:
        raise DiskError(Code.INVALID_ARGUMENT, f"keep: {keep} is negative. It is the number of overlays to leave.")
    if task.options["base"] is not None and len(targets or ()) != 1:
        raise DiskError(Code.INVALID_ARGUMENT, "A base belongs to one disk. Name that one in targets.")
    libvirt = Libvirt(task.options["uri"])
    domain = libvirt.domain(task.options["domain"])
    definition, switch, rows = domain.definition(), Power(task, domain), []
    if targets is None:
        disks = disks_of(libvirt, definition)
    else:
        disks = [disk_at(libvirt, definition, target) for target in dict.fromkeys(targets)]
    for disk in disks:
        row = {**_row(f"{domain.name}:{disk.target}"), "target": disk.target}
        rows.append(row)
        if reason := disk.reason_to_skip():
            row.update(status="skipped", msg=reason)
            continue

        def job(step: Task, target: str = disk.target, row: Result = row) -> Result:
            DomainDisk(step, domain, target, row).run(switch)
            return {"status": "merged"} if step.changed else {}

        try:
            row.update(Step(task, keep=keep).run(job))
        except DiskError as error:
            row.update(failure(error))
        except OSError as error:
            row.update(failure(DiskError(Code.IO_ERROR, str(error))))
    try:
        restarted = switch.restore()
    except DiskError as error:
        restarted = False
        rows.append({**_row(domain.name), **failure(error)})
    result: Result = {"disks": rows, "restarted": restarted}
    if failed := [row for row in rows if row["status"] == "failed"]:
        raise DiskError(
            Code(failed[0]["error_code"]), " ".join(f"{row['disk']}: {row['msg']}" for row in failed), **result
        )
    before, after = ({row["disk"]: row[field] for row in rows} for field in ("chain_before", "chain"))
    return {**result, "diff": {"before": before, "after": after}}


def _row(disk: str) -> Result:
    lists = ("chain_before", "chain", "removed", "obsolete", "shared", "snapshots_removed")
    sizes = ("bytes_committed", "bytes_freed", "bytes_extended")
    return {"disk": disk, "status": "unchanged", **{key: [] for key in lists}, **dict.fromkeys(sizes, 0)}
