"""Keeping libvirt's record of a chain in step with it: the domain's XML, its snapshots and its checkpoints."""

from __future__ import annotations

from collections.abc import Collection

from ..._host.task.task import Task
from ..report import DiskReport
from . import checkpoints, power, repoint, snapshots
from .domain_chain import DomainChain
from .snapshots import ChainChange
from .virsh import Domain


class DomainOwner:
    """See `Owner`. The domain can start from its XML at every moment. Make this before the base is written."""

    def __init__(self, task: Task, chain: DomainChain, report: DiskReport) -> None:
        self._task = task
        self._chain = chain
        self._domain = chain.domain
        self._report = report
        self._change = chain.change()

    def retire(self, bitmaps_dropped: Collection[str]) -> None:
        """So that nobody can revert to a half-merged base."""
        if not self._task.check_mode:
            power.require_off(self._domain)
        self._report.bitmaps_dropped = sorted({*self._report.bitmaps_dropped, *bitmaps_dropped})
        names = checkpoints.relying_on(self._domain, self._chain.disk.target, bitmaps_dropped)
        drop_checkpoints(self._task, self._domain, names, self._report)
        drop_snapshots(self._task, self._domain, self._change, self._report)

    def reconcile(self, bitmaps_dropped: Collection[str]) -> None:
        """Until now the old XML has worked: the merged layers exist, and agree with the base."""
        chain, active = self._chain, self._chain.layers_after[0]
        self._task.changed = True
        self.retire(bitmaps_dropped)  # A snapshot may have been taken meanwhile.
        snapshots.repoint(self._domain, self._change)
        repoint.update_domain(self._domain, chain.disk, self._change.gone, active.path, active.image.format)
        self.note_new_chain()
        now = chain.read_again()
        if now.journal:
            now.spare_shared()  # A domain may have been defined on a merged layer meanwhile.

    def note_new_chain(self) -> None:
        report = self._report
        report.chain = [layer.path for layer in self._chain.layers_after]
        report.status, report.active = "merged", report.chain[0]


def drop_checkpoints(task: Task, domain: Domain, names: list[str], report: DiskReport) -> None:
    for name in names:
        task.changed = True
        if not task.check_mode:
            domain.forget_checkpoint(name)
        report.checkpoints_removed.append(name)


def drop_snapshots(task: Task, domain: Domain, change: ChainChange, report: DiskReport) -> None:
    """Those that the change voids."""
    voided = snapshots.voided(domain, change)
    report.snapshots_removed += voided
    report.obsolete += snapshots.memory_files(voided.values())
    task.changed |= bool(voided)
    if not task.check_mode:
        snapshots.drop(domain, voided)
