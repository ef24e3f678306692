"""A live merge of one disk, in as many rounds of the merge flow as it takes. Each goes by what it finds.

Observed                                          Action
a job, and our journal                            Adopt it.
a commit whose end libvirt has missed             Make the definition safe, and ask for a shutdown.
merged layers that only qemu still has open       Have qemu commit them again, so that it lets go.
layers under the active one are to go             Merge those first: that work is finite.
the job has ended, and the layers are still there Copy again, a few times.
the guest outruns the job                         Put a new overlay on top, and merge the layer that is now frozen.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable
from xml.etree.ElementTree import Element, SubElement

from ...._host.merge.options import MergeResult
from ...._host.storage import locks
from ...._host.storage.files import File
from ...._host.storage.journal import LivePhase, MergeJournal
from ...._host.task.task import Task
from ...._protocol.errors import Code, DiskError
from ...keys import key_of
from ...options import Limits
from .. import markup
from ..disks import disks_of
from ..domain_chain import DomainChain
from ..rounds import Rounds
from . import lost_track, obstacles
from .block_job import BlockJob, mirror_state
from .engine import LiveEngine, RefusedStartError
from .watch import JobFailedError, OutrunError, Watch, too_slow

_COPIES = 3


class LiveRounds:
    """`examine` raises the base of a chain above all that others use."""

    def __init__(
        self, rounds: Rounds, job: BlockJob, limits: Limits, examine: Callable[[DomainChain], DomainChain]
    ) -> None:
        self._rounds = rounds
        self._task = rounds.task
        self._report = rounds.report
        self._job = job
        self._limits = limits
        self._examine = examine
        self._own_overlay: object = None
        self._whole: MergeResult | None = None

    def can_forecast(self, chain: DomainChain) -> bool:
        return not self._job.status() and not _open_only_in_qemu(chain)

    def merge(self, chain: DomainChain) -> None:
        if self._task.check_mode:
            self._rounds.note(self._run(chain, self._limits))
            self._report.estimated = chain.top == 0 or None
            return
        failures = 0
        while chain.has_work:
            try:
                self._step(chain)
            except JobFailedError:
                failures += 1
                if failures == _COPIES:
                    raise
            except OutrunError:
                if self._limits.is_late or not os.path.isfile(chain.names[0]):
                    raise
                if chain.encrypted:  # A new overlay would hold the guest's writes in the clear.
                    raise
                self._freeze_active_layer(chain)
            chain = chain.read_again()
            if chain.has_work:
                self._examine(chain)
        if self._whole:
            self._report.bytes_committed = self._whole.bytes_committed

    def _step(self, chain: DomainChain) -> None:
        if reason := obstacles.find(chain):
            raise DiskError(Code.IN_USE, f"The merge cannot go on, because {reason}. Run the task again later.")
        if chain.journal and self._job.status():
            self._adopt(chain.journal)
            return
        may_have_ended = chain.includes_top or _open_only_in_qemu(chain)
        if chain.journal and may_have_ended and lost_track.has_happened(self._job, chain.journal):
            self._task.changed |= not (chain.journal.child or chain.journal.has_pivoted)
            lost_track.make_safe(self._job, chain.journal)
            raise lost_track.refusal(self._job, chain.journal)
        if chain.journal and (layers := _open_only_in_qemu(chain)):
            self._commit_again(layers, chain.journal.base)
            return
        # A layer that this task has added is taken out again, however late it is.
        takes_out_own = self._own_overlay == key_of(chain.names[0]) and chain.base > 1
        if self._limits.is_late and chain.top < chain.base and not takes_out_own:
            raise DiskError(Code.NOT_CONVERGING, too_slow(self._job))
        if chain.top == 0 and chain.base > 1 and not chain.includes_top:
            if not self._whole and not chain.journal:
                self._whole = self._rounds.prepare_all(chain, lambda step: self._engine(step, self._limits))
            chain.top = 1
        self._rounds.note(self._run(chain, self._limits._replace(deadline=None) if takes_out_own else self._limits))

    def _run(self, chain: DomainChain, limits: Limits) -> MergeResult:
        report = self._report
        before = (
            [*report.snapshots_removed],
            [*report.checkpoints_removed],
            [*report.bitmaps_dropped],
            [*report.obsolete],
        )
        try:
            return self._rounds.run(chain, lambda step: self._engine(step, limits))
        except RefusedStartError:
            report.snapshots_removed, report.checkpoints_removed, report.bitmaps_dropped, report.obsolete = before
            raise

    def _engine(self, step: Task, limits: Limits) -> LiveEngine:
        return LiveEngine(step, self._job, limits, self._report)

    def _adopt(self, journal: MergeJournal) -> None:
        """Without a rehearsal: the earlier run has made one, and the base cannot be read while qemu writes to it."""

        def note(phase: LivePhase) -> None:
            journal.in_phase(phase).save()

        with contextlib.closing(File.alone(journal.base)) as base:
            base.lock(locks.LIVE_MERGE)
            self._task.changed = True
            self._task.progress.enter("merge")
            disk = self._job.disk()
            merged = [name for name in journal.merged_layers if key_of(name) in map(key_of, disk.paths())]
            watch = Watch(self._task, self._job, self._limits, self._report, merged, journal.base, note)
            if mirror_state(disk) != "pivoting":
                self._job.set_rate(self._task.settings.rate_limit)
            if journal.child:
                watch.until_inner_layers_leave()
            else:
                watch.until_ready()
                watch.pivot(journal)

    def _commit_again(self, layers: list[str], base: str) -> None:
        """A cold merge has relinked the child, and the domain was then started from an XML that still names them."""
        self._task.changed = True
        self._task.progress.enter("merge")
        self._job.commit(layers[0], base, rate=self._task.settings.rate_limit, keep_relative=False)
        Watch(
            self._task, self._job, self._limits, self._report, layers, base, lambda _phase: None
        ).until_inner_layers_leave()

    def _freeze_active_layer(self, chain: DomainChain) -> None:
        domain, folder = chain.domain, os.path.dirname(os.path.realpath(chain.disk.path))
        overlay = os.path.join(folder, f"{domain.uuid}.{self._job.target}.{os.urandom(4).hex()}.qcow2")
        snapshot = Element("domainsnapshot")
        disks = SubElement(snapshot, "disks")
        for disk in disks_of(domain.libvirt, domain.running_xml()):
            is_ours = disk.target == self._job.target
            entry = SubElement(disks, "disk", name=disk.target, snapshot="external" if is_ours else "no")
            if is_ours:
                SubElement(entry, "source", file=overlay)
        flags = ("--disk-only", "--no-metadata", "--atomic")
        domain.ask("snapshot-create", "--xmlfile=/dev/stdin", *flags, stdin=markup.text_of(snapshot))
        self._own_overlay = key_of(overlay)
        self._report.chain = [overlay, *chain.names]
        self._report.active = overlay


def _open_only_in_qemu(chain: DomainChain) -> list[str]:
    """The layers of an unfinished merge that the images skip, and the running domain does not."""
    skipped = set(chain.journalled) - set(map(key_of, chain.names))
    return [layer.path for layer in chain.disk.layers if layer.path and key_of(layer.path) in skipped]
