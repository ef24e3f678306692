"""Keeping libvirt's record of a chain in step with it: the domain's XML, its snapshots and its checkpoints."""

from __future__ import annotations

from collections.abc import Collection

from ..._host.merge import live_run
from ..._host.storage.journal import LiveRecord
from ..._host.task.task import Task
from ..report import DiskReport
from . import checkpoints, power, repoint, snapshots
from .domain_chain import DomainChain
from .live import bitmaps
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

    def has_begun(self, live: LiveRecord) -> bool:
        return (live.domain, live.target) == (self._domain.uuid, self._chain.disk.target)

    def retire(self, bitmaps_dropped: Collection[str]) -> None:
        """So that nobody can revert to a half-merged base."""
        if not self._task.check_mode and not self._chain.is_live:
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
        gone, format = self._change.gone, active.image.format
        if chain.is_live:
            repoint.catch_up_with_qemu(self._domain, chain.disk.target, gone, active.path, format)
        else:
            repoint.update_domain(self._domain, chain.disk, gone, active.path, format)
        repoint.sync_definitions(self._domain)
        self.note_new_chain()
        now = chain.read_again()
        if now.journal:
            now.spare_shared()  # A domain may have been defined on a merged layer meanwhile.
            if now.journal.live or now.is_live:
                self._drop_lost_bitmaps(now, live_run.lost_bitmaps(self._task, now.options.image, now.journal))

    def _drop_lost_bitmaps(self, now: DomainChain, lost: list[str]) -> None:
        """Those that qemu has not carried, with any checkpoints that they still have."""
        domain, target = self._domain, now.disk.target
        if now.is_live:
            lost = sorted({*lost, *bitmaps.broken(domain, target).values()})
            names = checkpoints.relying_on(domain, target, lost)
        else:
            missing = checkpoints.without_bitmap(domain, target, now.layers)
            names = sorted({*checkpoints.relying_on(domain, target, lost), *missing})
        drop_checkpoints(self._task, domain, names, self._report)
        self._report.bitmaps_dropped = sorted({*self._report.bitmaps_dropped, *lost})
        if now.is_live:
            if lost and now.layers[0].image.format == "qcow2":
                bitmaps.remove(domain, target, lost)
        elif left := sorted(checkpoints.bitmap_names(now.layers).intersection(lost)):
            self._task.warn(live_run.warning_of_part(now.names[0], left[0]))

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
