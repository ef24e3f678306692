"""disk_merge."""

from __future__ import annotations

import os
from typing import NamedTuple

from ..._host.jobs import merge
from ..._host.merge import flow
from ..._host.merge.offline import OfflineEngine
from ..._host.merge.options import MergeOptions, MergeResult
from ..._host.session.describe import Describer, LayerInfo
from ..._host.task.params import Params
from ..._host.task.results import Diff, failure, fields_of
from ..._host.task.task import Task
from ..._protocol.errors import Code, DiskError
from .. import turns
from ..keys import key_of
from ..libvirt import set_aside
from ..libvirt.disks import XmlDisk, disk_at, disks_of
from ..libvirt.domain_merge import DomainMerge
from ..libvirt.power import Power
from ..libvirt.users import KnownUsers
from ..libvirt.virsh import Domain, Libvirt
from ..lvm import room
from ..lvm.room import LvmRules, Volumes
from ..options import DomainMergeOptions, DomainRules, read_domain_rules, read_limits
from ..report import DiskReport, are_verified


class ByPath(NamedTuple):
    """`label` is the path as the user wrote it."""

    label: str
    merge: MergeOptions
    lvm: LvmRules


class ByDomain(NamedTuple):
    """Without a `name`, it is all domains but those in `exclude`. Without `targets`, it is all their disks."""

    name: str | None
    exclude: list[str]
    targets: list[str] | None
    rules: DomainRules
    merge: DomainMergeOptions


class DiskMergeOptions(NamedTuple):
    subject: ByPath | ByDomain
    lock_file: str | None


def read_options(params: Params) -> DiskMergeOptions:
    lvm = LvmRules(params.flag("lvm_extend"), params.flag("lvm_reduce"), params.size("lvm_headroom"))
    lock_file, name, limits = params.optional_path("lock_file"), params.optional_text("domain"), read_limits(params)
    if params.raw("path") is not None:
        return DiskMergeOptions(ByPath(params.text("path"), merge.read_options(params), lvm), lock_file)
    if name is None and not params.flag("all_domains"):
        raise DiskError(Code.INVALID_ARGUMENT, "Give a path, a domain, or all_domains: true.")
    each_disk = DomainMergeOptions(
        keep=merge.read_keep(params),
        base=params.optional_text("base"),
        allowed_paths=params.paths("allowed_paths"),
        prune_bitmaps=params.flag("prune_bitmaps"),
        ignore_snapshots=params.flag("ignore_snapshots"),
        lvm=lvm,
        limits=limits,
        verify=params.flag("verify"),
    )
    targets = params.optional_list("targets")
    if each_disk.base is not None and len(targets or ()) != 1:
        raise DiskError(Code.INVALID_ARGUMENT, "A base belongs to one disk. Name that one in targets.")
    exclude = params.optional_list("exclude") or []
    return DiskMergeOptions(ByDomain(name, exclude, targets, read_domain_rules(params), each_disk), lock_file)


class PathResult(NamedTuple):
    merge: MergeResult
    disk: DiskReport

    def as_result(self) -> dict[str, object]:
        return {**fields_of(self.merge), "disks": [self.disk], "live": False, "paused_seconds": 0.0}


class DomainResult(NamedTuple):
    disks: list[DiskReport]
    restarted: bool
    restarted_domains: list[str]
    live: bool
    paused_seconds: float
    verified: bool
    diff: Diff | None = None


def run(task: Task, options: DiskMergeOptions) -> PathResult | DomainResult:
    with turns.waiting_for(task, options.lock_file):
        if isinstance(options.subject, ByPath):
            return _by_path(task, options.subject)
        return _by_domain(task, options.subject)


def _by_path(task: Task, subject: ByPath) -> PathResult:
    options, image, lvm, layers = subject.merge, subject.merge.image, subject.lvm, []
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
        verified=merged.verified,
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


class _Outcome(NamedTuple):
    name: str
    reports: list[DiskReport]
    restarted: bool


def _by_domain(task: Task, subject: ByDomain) -> DomainResult:
    libvirt = Libvirt(subject.rules.uri)
    if subject.name is None:
        outcomes = _merge_all(task, libvirt, subject)
    else:
        outcomes = [_merge_domain(task, libvirt.domain(subject.name), subject, known=None)]
    reports = [report for outcome in outcomes for report in outcome.reports]
    restarted = [outcome.name for outcome in outcomes if outcome.restarted]
    result = DomainResult(
        disks=reports,
        restarted=bool(restarted),
        restarted_domains=restarted,
        live=any(report.live for report in reports),
        paused_seconds=max((report.paused_seconds for report in reports), default=0.0),
        verified=are_verified(reports),
    )
    if errors := [(report.disk, report.error) for report in reports if report.error]:
        raise failure(errors[0][1].code, " ".join(f"{disk}: {error.msg}" for disk, error in errors), result)
    before = {report.disk: report.chain_before for report in reports}
    return result._replace(diff=Diff(before, {report.disk: report.chain for report in reports}))


def _merge_all(task: Task, libvirt: Libvirt, subject: ByDomain) -> list[_Outcome]:
    """One domain's failure does not stop the others."""
    outcomes, known = [], KnownUsers(task, libvirt)
    domains = sorted(libvirt.domains("--all"), key=lambda domain: domain.name)
    for name in sorted(set(subject.exclude) - {key for domain in domains for key in (domain.name, domain.uuid)}):
        task.warn(f"exclude names {name!r}, and this host has no such domain.")
    for domain in domains:
        if domain.name in subject.exclude or domain.uuid in subject.exclude:
            continue
        try:
            outcomes.append(_merge_domain(task, domain, subject, known))
        except DiskError as error:
            if domain in libvirt.domains("--all"):  # Otherwise it has left the host meanwhile.
                outcomes.append(
                    _Outcome(domain.name, [_failure_of(domain, error)], bool(error.details.get("restarted")))
                )
    return outcomes


def _merge_domain(task: Task, domain: Domain, subject: ByDomain, known: KnownUsers | None) -> _Outcome:
    definition, power = domain.definition(), Power(task, domain, subject.rules)
    xml = domain.running_xml() if power.is_live else definition
    if subject.targets is None:
        disks = disks_of(domain.libvirt, xml)
    else:
        disks = [disk_at(domain.libvirt, xml, target) for target in dict.fromkeys(subject.targets)]
    with power.restored_on_error():
        if left := set_aside.left_in(definition):
            task.changed = True
            if not task.check_mode:
                set_aside.bring_back(domain, left)
        reports = [_merge_disk(task, domain, disk, subject.merge, power, known) for disk in disks]
    _put_in_order(reports)
    try:
        return _Outcome(domain.name, reports, power.restore())
    except DiskError as error:
        return _Outcome(domain.name, [*reports, _failure_of(domain, error)], restarted=False)


def _failure_of(domain: Domain, error: DiskError) -> DiskReport:
    report = DiskReport(domain.name)
    report.fail(error)
    return report


def _merge_disk(
    task: Task, domain: Domain, disk: XmlDisk, options: DomainMergeOptions, power: Power, known: KnownUsers | None
) -> DiskReport:
    """One disk's failure does not stop the others."""
    report = DiskReport(f"{domain.name}:{disk.target}", disk.target)
    if reason := disk.reason_to_skip():
        report.skip(reason)
        return report
    with task.step() as step:
        try:
            DomainMerge(step, domain, disk.target, options, report, known).run(power)
        except DiskError as error:
            report.fail(error)
        except OSError as error:
            report.fail(DiskError(Code.IO_ERROR, str(error)))
        if report.error:
            report.changed = step.changed
        elif step.changed and report.status != "skipped":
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
