"""Merging one disk of a domain: all that comes before and after the merge flow.

catch up  libvirt forgets the layers that were merged and deleted behind its back.
choose    The range lies above all that other domains use, and an unfinished merge comes first.
merge     The flow, in one round or several: live under a guest that may be worked on, and otherwise cold.
reduce    A base that is a logical volume gives back what it does not need.
"""

from __future__ import annotations

import contextlib
from pathlib import Path

from ..._host.merge import live_run
from ..._host.merge.encrypted import why_not_cold
from ..._host.storage.files import File
from ..._host.storage.journal import MergeJournal, fingerprint_of
from ..._host.task.task import Task
from ..._protocol.errors import Code, DiskError
from ..keys import has_vanished
from ..lvm import lvm, room
from ..options import DomainMergeOptions
from ..report import DiskReport
from . import checkpoints, repoint, vanished
from .disks import disk_at
from .domain_chain import DomainChain
from .live import obstacles
from .live.block_job import BlockJob
from .live.rounds import LiveRounds
from .metadata import DomainOwner
from .power import Power
from .rounds import Rounds, merge_cold
from .stale import StaleSnapshot
from .users import KnownUsers
from .virsh import Domain


class DomainMerge:
    """`known` spares a task that goes through many domains from asking about all the others for each."""

    def __init__(
        self,
        task: Task,
        domain: Domain,
        target: str,
        options: DomainMergeOptions,
        report: DiskReport,
        known: KnownUsers | None = None,
    ) -> None:
        self._task = task
        self._domain = domain
        self._target = target
        self._options = options
        self._lvm = options.lvm
        self._report = report
        self._known = known
        self._rounds = Rounds(task, options.lvm, report)

    def run(self, power: Power) -> None:
        report, reason = self._report, power.reason_to_skip()
        try:
            xml = self._domain.running_xml() if power.is_live else self._domain.definition()
            disk = disk_at(self._domain.libvirt, xml, self._target)
            options = self._options.for_image(disk.image(self._options.allowed_paths))
            if has_vanished(disk.path) and not power.is_on:
                vanished.move_to_named_base(self._task, self._domain, disk, options, report)
                return
            deletion = self._options.deletion
            chain = DomainChain(self._task, self._domain, disk, options, is_live=power.is_live, deletion=deletion)
        except DiskError:
            if not reason:
                raise
            report.skip(reason)
            return
        report.active, report.chain_before, report.chain = chain.names[0], chain.names, chain.names
        if chain.unfinished.has_spoiled_chain:
            raise DiskError(Code.IN_USE, chain.unfinished.notice or "")
        if power.is_on and chain.vanished_from_xml and not reason:
            reason = f"its XML names {chain.vanished_from_xml[0]}, which is gone, and the domain is not shut off"
        if self._known and chain.has_work and not chain.journal and not options.base:
            self._spare_known(chain, self._known)
        if power.is_live and not reason and (chain.has_work or chain.vanished):
            reason = obstacles.find(chain)
        if reason:
            if chain.has_work or chain.vanished:
                report.skip(reason)
            return
        if chain.vanished and not self._options.deletion:
            vanished.catch_up(self._task, chain, report, is_on=power.is_on)
            if not self._task.check_mode:
                chain = chain.read_again()
        stale_before = chain.stale_snapshots
        if power.is_live:
            self._merge_live(chain)
        elif chain.journal and chain.journal.has_pivoted and chain.includes_top:
            self._leave_stale_top(chain, chain.journal, power)
        else:
            self._merge_cold(chain, power)
        self._warn(chain, stale_before)
        if chain.why_layers_stay and self._options.keep < len(chain.names) - 1 and report.status != "skipped":
            report.msg = chain.why_layers_stay

    def _spare_known(self, chain: DomainChain, known: KnownUsers) -> None:
        """What was known earlier can only leave less to merge. If any work is left, libvirt is asked afresh."""
        if used := known.of(self._domain, self._target, chain.names):
            chain.spare(used)
            self._report.shared = chain.shared

    def _merge_live(self, chain: DomainChain) -> None:
        if not chain.has_work or not self._examine(chain).has_work:
            return
        if reason := obstacles.unsupported_format(chain, chain.top, chain.base):
            self._report.skip(reason)
            return
        if self._lvm.reduce and lvm.volume_at(chain.names[chain.base]):
            self._task.warn(f"{chain.names[chain.base]} is not reduced while its domain runs.")
        self._report.live = True
        self._adopt_journal(chain)
        live = LiveRounds(self._rounds, BlockJob(self._domain, self._target), self._options.limits, self._examine)
        if self._task.check_mode and (chain.unfinished.is_adopted or not live.can_forecast(chain)):
            self._estimate(chain)
        else:
            live.merge(chain)

    def _leave_stale_top(self, chain: DomainChain, journal: MergeJournal, power: Power) -> None:
        """A power failure after a pivot can take back libvirt's saving of the definition."""
        with contextlib.closing(File.alone(journal.path)) as top:
            if journal.layers[0][0].fingerprint != fingerprint_of(top):
                raise journal.refusal_of_stale_top()  # The domain may have run on it since.
        if self._task.check_mode:
            self._estimate(chain)
            return
        self._task.changed = True
        repoint.update_domain(self._domain, chain.disk, chain.gone, journal.base, journal.base_format)
        self._merge_cold(chain.read_again(), power)

    def _adopt_journal(self, chain: DomainChain) -> None:
        if chain.journal and chain.unfinished.is_adopted and not self._task.check_mode:
            chain.journal.save()
            self._task.changed = True

    def _merge_cold(self, chain: DomainChain, power: Power) -> None:
        reduces = self._lvm.reduce and lvm.volume_at(chain.names[chain.base])
        if chain.has_work or reduces:
            self._examine(chain)
        if chain.has_work and chain.encrypted:
            if chain.journal and chain.includes_top and live_run.may_have_left_top(chain.journal):
                raise chain.journal.refusal_of_stale_top()  # Nobody must be told to start the domain on it.
            self._report.skip(why_not_cold(chain.encrypted))
            return
        if chain.has_work:
            was_on = power.is_on
            power.stop()
            if power.holds_locks or (self._task.check_mode and chain.unfinished.is_adopted):
                self._estimate(chain)
                return
            if was_on:
                chain = self._examine(chain.read_again())
        if chain.has_work:
            self._adopt_journal(chain)
            chain = merge_cold(self._rounds, chain, self._examine)
        if reduces and chain.base >= 0 and not power.holds_locks:
            base = chain.names[chain.base]
            room.reduce_base(self._task, self._lvm, chain.options.image, chain.layers, base, self._report)

    def _warn(self, chain: DomainChain, stale: list[StaleSnapshot]) -> None:
        """Of what is wrong between libvirt and the files, and is not this task's to mend."""
        notices = [chain.unfinished.notice]
        notices += [each.advice for each in stale if each.name not in self._report.snapshots_removed]
        if not self._task.changed:
            notices.append(chain.disagreement())
        self._task.warn(*filter(None, notices))

    def _examine(self, chain: DomainChain) -> DomainChain:
        chain.spare_shared()
        self._report.shared = chain.shared
        chain.require_agreement()
        if chain.has_work and not chain.top:
            chain.disk.name_for(chain.names[chain.base])
        return chain

    def _estimate(self, chain: DomainChain) -> None:
        """Check mode cannot rehearse a cold merge under a guest, nor any merge that is yet to be adopted."""
        report, merged, base = self._report, chain.layers[chain.top : chain.base], chain.layers[chain.base].image
        holds_bitmaps = (base.format, base.subformat) == ("qcow2", "v3")
        owner = DomainOwner(self._task, chain, report)
        owner.retire(() if holds_bitmaps else checkpoints.bitmap_names(merged))
        owner.note_new_chain()
        self._task.changed = report.estimated = True
        for layer in merged:
            report.bytes_committed += layer.file.disk_usage
            if Path(layer.path).is_block_device():
                report.obsolete.append(layer.path)
            else:
                report.removed.append(layer.path)
                report.bytes_freed += layer.file.disk_usage
