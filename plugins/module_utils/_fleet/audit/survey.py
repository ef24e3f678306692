"""One look at a host: its domains, their chains, its pools, and all that is wrong with them."""

from __future__ import annotations

import os
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..._host.storage import journal
from ..._host.task.task import Task
from ..._protocol.units import short_duration, short_size
from ..keys import key_of
from . import chain_faults, forecast, history, jobs, records, space
from .chain_faults import Checker
from .disks import Disk, DiskReader
from .findings import Finding, Remedies
from .mounts import FileId, Mounts, behind_loop_devices
from .obstacles import Obstacles
from .orphans import Search, Unused
from .records import CachingLibvirt, DomainRecord
from .space import MinFree, Space
from .usage import Usage


class AuditOptions(NamedTuple):
    """With `domains`, only those are reported, and only `paths` are searched. All domains still count as users."""

    uri: str | None
    domains: list[str] | None
    paths: list[str]
    allowed_paths: list[str]
    max_depth: int
    max_age: float
    min_free: MinFree
    check: bool


class Survey:
    """Constructing it takes the look."""

    def __init__(self, task: Task, options: AuditOptions, checker: Checker) -> None:
        self._task = task
        self._options = options
        self._checker = checker
        self._remedies = Remedies(options.uri, task.settings.state_dir)
        self.time = int(time.time())
        self.mounts = Mounts()

        libvirt = CachingLibvirt(options.uri)
        pools = records.read_pools(libvirt)
        kinds = (*space.POOLS_OF_FILES, "logical") if options.domains is None else ()
        folders = [*options.paths, *(pool.path for pool in pools if pool.path and pool.kind in kinds)]
        self._search = Search(task, self.mounts, folders)
        domains = libvirt.domains("--all")
        chosen = domains if options.domains is None else [libvirt.domain(x, among=domains) for x in options.domains]
        everyone = records.read(libvirt, domains)

        self._reader = DiskReader(task, options.allowed_paths)
        self._disks = {record: self._reader.disks_of(record) for record in everyone}
        self._all_disks = [disk for disks in self._disks.values() for disk in disks]
        self.usage = Usage(task, everyone, self._all_disks)
        uuids = {domain.uuid for domain in chosen}
        self.records = [record for record in everyone if record.domain.uuid in uuids]
        self.disks = [disk for record in self.records for disk in self._disks[record]]
        self.merges = {disk: forecast.of(task, disk, self.usage) for disk in self.disks}
        self.snapshots = [each for record in self.records for each in history.snapshots_of(record, self.time)]
        self.checkpoints = [each for record in self.records for each in history.checkpoints_of(record, self.time)]
        self.busy = {record for record in everyone if jobs.is_worked_on(record, self._disks[record])}
        self.space = Space(self.mounts, pools, options.paths, self._all_disks)

        state_dirs = [task.settings.state_dir or journal.DEVICE_STATE_DIR] if options.domains is None else []
        folders = [*self._search.folders, *state_dirs]
        self._journals, self._unread_journals = jobs.journals_outside_domains(folders, self._all_disks)
        others = [*(name for each in self._journals for name in _files_of(each)), *behind_loop_devices()]
        others += [path for name in self.usage.remote_names for path in self._search.by_name.get(name, ())]
        self.unused, kept = self._search.unused([*self.usage.paths, *map(key_of, others)])
        self.used = [*map(self.mounts.id_of, (*self.usage.paths.values(), *others, *kept))]
        self.used += [FileId(name, None, None) for name in sorted(self.usage.remote_names)]
        self.doubts = [*self.usage.doubts, *(f"The journal {path} cannot be read." for path in self._unread_journals)]
        self.doubts += [f"A task is at work on {record.name}." for record in everyone if record in self.busy]
        tops = {disk.keys[0] for disk in self._all_disks if disk.layers}
        by_name = self._search.by_name if any(disk.error for disk in self.disks) else {}
        self._parents = {name: [x for x in paths if key_of(x) not in tops] for name, paths in by_name.items()}
        self.findings = sorted(self._findings(), key=lambda finding: finding.rank)

    def _findings(self) -> Iterator[Finding]:
        options, remedies = self._options, self._remedies
        snapshots = defaultdict(list)
        for snapshot in self.snapshots:
            snapshots[snapshot.domain].append(snapshot)
        for record in self.records:
            if record not in self.busy:
                yield from self._of_domain(record, snapshots[record.name])
        reported = {record.name for record in self.records if record not in self.busy}
        yield from (x for x in chain_faults.writable_parents(self._all_disks, remedies) if x.domain in reported)
        for each in self._journals:
            yield from jobs.of_journal(each, remedies)
        yield from (Finding("unfinished_merge", x.msg, path=path) for path, x in self._unread_journals.items())
        yield from self.space.findings(options.min_free, self.merges, remedies)
        yield from map(self._of_unused, self.unused)

    def _of_domain(self, record: DomainRecord, snapshots: Sequence[history.SnapshotEntry]) -> Iterator[Finding]:
        disks, remedies = self._disks[record], self._remedies
        of_domain = list(jobs.of_domain(record, disks, remedies))
        yield from of_domain
        is_in_a_task = any(finding.kind == "unfinished_merge" and finding.remedy for finding in of_domain)
        for disk in disks:
            for finding in self._of_disk(disk):
                if not (is_in_a_task and finding.kind == "unfinished_merge" and finding.remedy):  # That finishes it.
                    yield chain_faults.about(disk, finding)
        stale = list(history.stale_snapshots(record, disks, remedies))
        stale_names = {finding.name for finding in stale if finding.name}
        sound = [each for each in snapshots if each.name not in stale_names]
        obstacles = Obstacles(record, disks, stale_names, self._reader, self.usage)
        for finding in (*stale, *history.old_snapshots(sound, disks, self._options.max_age, remedies)):
            yield history.unless_refused(finding, obstacles)
        yield from history.checkpoint_findings(record, disks, remedies)

    def _of_disk(self, disk: Disk) -> Iterator[Finding]:
        options, remedies = self._options, self._remedies
        yield from chain_faults.unreadable(disk, self._parents, remedies)
        yield from self._checker.corruptions(disk, remedies)
        yield from chain_faults.differences(disk, remedies)
        yield from chain_faults.unrecorded_formats(disk, remedies)
        yield from chain_faults.too_deep(disk, self.merges[disk], options.max_depth, remedies)
        yield from jobs.of_disk(disk, remedies)
        yield from space.full_device(self._task, disk, options.min_free)

    def _of_unused(self, image: Unused) -> Finding:
        msg = f"No domain of this host uses {image.path} ({image.format}, {short_size(image.disk_usage)})."
        if os.path.isfile(image.path):
            msg += f" It was last written {short_duration(self.time - image.modified)} ago."
        if self.doubts:
            msg += " That is uncertain, since not all that this host uses is known."
        return Finding("orphan", msg, path=image.path)


def _files_of(record: journal.MergeJournal) -> list[str]:
    return [
        record.path,
        record.base,
        *filter(None, [record.child]),
        *(x.name for layer in record.layers for x in layer),
    ]
