"""Merging one disk of a domain: all that comes before and after the merge flow.

catch up  libvirt forgets the layers that were merged and deleted behind its back.
choose    The range lies above all that other domains use, and an unfinished merge comes first.
merge     The flow, with libvirt as the chain's owner. It takes two rounds if the XML spells out the layers between
          the domain's own and the base.
reduce    A base that is a logical volume gives back what it does not need.
"""

from __future__ import annotations

from pathlib import Path

from ..._host.merge import flow
from ..._host.merge.offline import OfflineEngine
from ..._host.merge.options import MergeResult
from ..._host.task.task import Task
from ..._protocol.errors import Code, DiskError
from ..keys import has_vanished
from ..lvm import lvm, room
from ..lvm.room import LvmRules, Volumes
from ..options import DomainMergeOptions
from ..report import DiskReport
from . import checkpoints, repoint, vanished
from .disks import disk_at
from .domain_chain import DomainChain
from .metadata import DomainOwner
from .power import Power, require_off
from .stale import StaleSnapshot
from .virsh import Domain


class DomainMerge:
    def __init__(
        self, task: Task, domain: Domain, target: str, options: DomainMergeOptions, lvm: LvmRules, report: DiskReport
    ) -> None:
        self._task = task
        self._domain = domain
        self._target = target
        self._options = options
        self._lvm = lvm
        self._report = report

    def run(self, power: Power) -> None:
        report, reason = self._report, power.reason_to_skip()
        try:
            disk = disk_at(self._domain.libvirt, self._domain.definition(), self._target)
            options = self._options.for_image(disk.image(self._options.allowed_paths))
            if has_vanished(disk.path) and not power.is_on:
                vanished.move_to_named_base(self._task, self._domain, disk, options, report)
                return
            chain = DomainChain(self._task, self._domain, disk, options)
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
        if reason:
            if chain.has_work or chain.vanished:
                report.skip(reason)
            return
        if chain.vanished:
            vanished.catch_up(self._task, chain, report, is_on=power.is_on)
            if not self._task.check_mode:
                chain = chain.read_again()
        stale_before = chain.stale_snapshots
        self._merge_and_reduce(chain, power)
        self._warn(chain, stale_before)
        if chain.why_layers_stay and self._options.keep < len(chain.names) - 1:
            report.msg = chain.why_layers_stay

    def _merge_and_reduce(self, chain: DomainChain, power: Power) -> None:
        reduces = self._lvm.reduce and lvm.volume_at(chain.names[chain.base])
        if chain.has_work or reduces:
            self._examine(chain)
        if chain.has_work:
            was_on = power.is_on
            power.stop()
            if power.holds_locks or (self._task.check_mode and chain.unfinished.is_adopted):
                self._estimate(chain)
                return
            if was_on:
                chain = self._examine(chain.read_again())
        if chain.has_work:
            chain = self._merge(chain)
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

    def _merge(self, chain: DomainChain) -> DomainChain:
        """Returns the chain whose base has taken in the layers."""
        report, is_real = self._report, not self._task.check_mode
        if chain.journal and chain.unfinished.is_adopted:
            chain.journal.save()
            self._task.changed = True
        if is_real and _xml_has_layers_under_top(chain):
            whole, chain = self._merge_in_rounds(chain)
        else:
            whole = self._round(chain)
        report.required_size = whole.required_size
        report.bytes_committed += whole.bytes_committed
        if is_real and chain.journal:  # The unfinished merge may have been a smaller one.
            rest = chain.read_again()
            if rest.has_work and self._examine(rest).has_work:
                return self._merge(rest)
        return chain

    def _merge_in_rounds(self, chain: DomainChain) -> tuple[MergeResult, DomainChain]:
        """Returns the forecast of the whole, and the last round's chain. All refusals come before the first round."""
        whole = self._forecast(chain)
        self._report.required_size = whole.required_size
        if whole.bytes_extended:  # For all rounds at once, or the last might find room and add no headroom.
            with self._task.step() as step:
                merge = flow.Merge(step, chain.merge_options(), OfflineEngine(step), Volumes(step, self._lvm))
                self._report.bytes_extended += merge.make_room()
        DomainOwner(self._task, chain, self._report).retire(whole.bitmaps_dropped)
        while _xml_has_layers_under_top(chain):
            if chain.includes_top:  # The unfinished merge cannot be split.
                repoint.follow_images(self._domain, chain.disk)
                self._task.changed = True
                break
            chain.top = 1
            self._round(chain)
            chain = self._examine(chain.read_again())
        if chain.has_work:
            self._round(chain)
        return whole, chain

    def _forecast(self, chain: DomainChain) -> MergeResult:
        with self._task.step(rehearsal=True) as step:
            return flow.merge(step, chain.merge_options(), OfflineEngine(step), Volumes(step, self._lvm))

    def _round(self, chain: DomainChain) -> MergeResult:
        report = self._report
        if not self._task.check_mode:
            require_off(self._domain)
        with self._task.step() as step:
            owner, volumes = DomainOwner(step, chain, report), Volumes(step, self._lvm)
            try:
                result = flow.merge(step, chain.merge_options(), OfflineEngine(step), volumes, owner)
            finally:
                report.bytes_extended += volumes.bytes_extended
        self._task.changed = True
        owner.note_new_chain()
        report.removed += result.removed
        report.obsolete += result.obsolete
        report.bytes_freed += result.bytes_freed
        return result

    def _estimate(self, chain: DomainChain) -> None:
        """Check mode cannot rehearse under a running guest, or with a journal that is yet to be adopted."""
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


def _xml_has_layers_under_top(chain: DomainChain) -> bool:
    """Once an emptied top rests on the base, layers that the XML still puts between them would show old data.

    The XML decides, not the images: after an interruption it may name layers that have left the chain.
    """
    return chain.top == 0 and chain.has_work and chain.disk.rests_on(chain.gone)
