"""disk_merge."""

from __future__ import annotations

import contextlib
import fcntl
import os
from collections.abc import Iterator
from typing import NamedTuple

from ..._host.jobs import merge
from ..._host.merge import flow
from ..._host.merge.offline import OfflineEngine
from ..._host.merge.options import MergeOptions, MergeResult
from ..._host.session.describe import Describer, LayerInfo
from ..._host.storage.files import os_errors_as
from ..._host.task.params import Params
from ..._host.task.results import Diff, failure, fields_of
from ..._host.task.task import Task
from ..._protocol.errors import Code, DiskError
from ..keys import key_of
from ..libvirt import set_aside
from ..libvirt.disks import XmlDisk, disk_at, disks_of
from ..libvirt.domain_merge import DomainMerge
from ..libvirt.power import Power
from ..libvirt.virsh import Domain, Libvirt
from ..lvm import room
from ..lvm.room import LvmRules, Volumes
from ..options import DomainMergeOptions, DomainSpec, read_domain
from ..report import DiskReport


class ByPath(NamedTuple):
    """`label` is the path as the user wrote it."""

    label: str
    merge: MergeOptions


class ByDomain(NamedTuple):
    """Without `targets`, all disks are merged."""

    domain: DomainSpec
    targets: list[str] | None
    merge: DomainMergeOptions


class DiskMergeOptions(NamedTuple):
    subject: ByPath | ByDomain
    lvm: LvmRules
    lock_file: str | None


def read_options(params: Params) -> DiskMergeOptions:
    lvm = LvmRules(params.flag("lvm_extend"), params.flag("lvm_reduce"), params.size("lvm_headroom"))
    lock_file, domain = params.optional_path("lock_file"), read_domain(params)
    if not domain:
        return DiskMergeOptions(ByPath(params.text("path"), merge.read_options(params)), lvm, lock_file)
    each_disk = DomainMergeOptions(
        keep=merge.read_keep(params),
        base=params.optional_text("base"),
        allowed_paths=params.paths("allowed_paths"),
        prune_bitmaps=params.flag("prune_bitmaps"),
        ignore_snapshots=params.flag("ignore_snapshots"),
    )
    targets = params.optional_list("targets")
    if each_disk.base is not None and len(targets or ()) != 1:
        raise DiskError(Code.INVALID_ARGUMENT, "A base belongs to one disk. Name that one in targets.")
    return DiskMergeOptions(ByDomain(domain, targets, each_disk), lvm, lock_file)


class PathResult(NamedTuple):
    merge: MergeResult
    disk: DiskReport

    def as_result(self) -> dict[str, object]:
        return {**fields_of(self.merge), "disks": [self.disk]}


class DomainResult(NamedTuple):
    disks: list[DiskReport]
    restarted: bool
    diff: Diff | None = None


def run(task: Task, options: DiskMergeOptions) -> PathResult | DomainResult:
    with _turn(task, options.lock_file):
        if isinstance(options.subject, ByPath):
            return _by_path(task, options.subject, options.lvm)
        return _by_domain(task, options.subject, options.lvm)


@contextlib.contextmanager
def _turn(task: Task, lock_file: str | None) -> Iterator[None]:
    """Wait for whoever holds the file."""
    if task.check_mode or lock_file is None:
        yield
        return
    with os_errors_as(f"The lock_file {lock_file} cannot be opened"):
        fd = os.open(lock_file, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
    try:
        task.progress.enter("wait")
        fcntl.flock(fd, fcntl.LOCK_EX)
        task.progress.enter("prepare")
        yield
    finally:
        os.close(fd)


def _by_path(task: Task, subject: ByPath, lvm: LvmRules) -> PathResult:
    options, image, layers = subject.merge, subject.merge.image, []
    if lvm.reduce and not options.defer_delete and os.path.exists(image.path):
        layers = Describer(task).whole(image.path, image.format, image.policy(*options.named_layers))
    volumes = Volumes(task, lvm)
    with task.step() as step:
        merged = flow.merge(step, options, OfflineEngine(step), volumes)
    report = DiskReport(
        subject.label,
        msg=merged.msg,
        active=merged.active,
        chain_before=merged.chain_before,
        chain=merged.chain,
        removed=merged.removed,
        obsolete=merged.obsolete,
        bitmaps_dropped=merged.bitmaps_dropped,
        bytes_committed=merged.bytes_committed,
        bytes_freed=merged.bytes_freed,
        bytes_extended=volumes.bytes_extended,
        required_size=merged.required_size,
    )
    if base := _named_base(options, layers):
        room.reduce_base(task, lvm, image, layers, base, report)
    if task.changed:
        report.status = "merged"
    return PathResult(merged._replace(bytes_freed=report.bytes_freed, bytes_extended=report.bytes_extended), report)


def _named_base(options: MergeOptions, layers: list[LayerInfo]) -> str | None:
    """The default base is never a device."""
    if options.base or not options.top:
        return options.base
    for upper, lower in zip(layers, layers[1:]):
        if key_of(upper.path) == key_of(options.top):
            return lower.path
    return None


def _by_domain(task: Task, subject: ByDomain, lvm: LvmRules) -> DomainResult:
    libvirt = Libvirt(subject.domain.uri)
    domain = libvirt.domain(subject.domain.name)
    definition, power = domain.definition(), Power(task, domain, subject.domain)
    if subject.targets is None:
        disks = disks_of(libvirt, definition)
    else:
        disks = [disk_at(libvirt, definition, target) for target in dict.fromkeys(subject.targets)]
    with power.restored_on_error():
        if left := set_aside.left_in(definition):
            task.changed = True
            if not task.check_mode:
                set_aside.bring_back(domain, left)
        reports = [_merge_disk(task, domain, disk, subject.merge, lvm, power) for disk in disks]
    _put_in_order(reports)
    restarted = False
    try:
        restarted = power.restore()
    except DiskError as error:
        reports.append(DiskReport(domain.name))
        reports[-1].fail(error)
    if errors := [(report.disk, report.error) for report in reports if report.error]:
        msg = " ".join(f"{disk}: {error.msg}" for disk, error in errors)
        raise failure(errors[0][1].code, msg, DomainResult(reports, restarted))
    before = {report.disk: report.chain_before for report in reports}
    return DomainResult(reports, restarted, Diff(before, {report.disk: report.chain for report in reports}))


def _merge_disk(
    task: Task, domain: Domain, disk: XmlDisk, options: DomainMergeOptions, lvm: LvmRules, power: Power
) -> DiskReport:
    """One disk's failure does not stop the others."""
    report = DiskReport(f"{domain.name}:{disk.target}", disk.target)
    if reason := disk.reason_to_skip():
        report.skip(reason)
        return report
    with task.step() as step:
        try:
            DomainMerge(step, domain, disk.target, options, lvm, report).run(power)
        except DiskError as error:
            report.fail(error)
        except OSError as error:
            report.fail(DiskError(Code.IO_ERROR, str(error)))
        if report.error:
            report.changed = step.changed
        elif step.changed:
            report.status = "merged"
    return report


def _put_in_order(reports: list[DiskReport]) -> None:
    """So that a forecast reads like the merge, which takes several rounds and drops a snapshot with its first disk."""
    _name_each_once([report.snapshots_removed for report in reports])
    _name_each_once([report.checkpoints_removed for report in reports])
    _name_each_once([report.obsolete for report in reports])
    for report in reports:
        report.removed.sort(key=[*report.chain_before, *report.removed].index)


def _name_each_once(lists: list[list[str]]) -> None:
    earlier: set[str] = set()
    for names in lists:
        names[:] = sorted(set(names) - earlier)
        earlier.update(names)
