"""Running the merge flow on a domain's disk, with libvirt as the chain's owner and LVM as its storage."""

from __future__ import annotations

from collections.abc import Callable

from ..._host.merge import flow
from ..._host.merge.engine import MergeEngine
from ..._host.merge.offline import OfflineEngine
from ..._host.merge.options import MergeResult
from ..._host.task.task import Task
from ..lvm.room import LvmRules, Volumes
from ..report import DiskReport
from . import repoint
from .domain_chain import DomainChain
from .metadata import DomainOwner
from .power import require_off

EngineFor = Callable[[Task], MergeEngine]


class Rounds:
    """A range may take several runs of the flow. The `report` adds them up."""

    def __init__(self, task: Task, lvm: LvmRules, report: DiskReport) -> None:
        self.task = task
        self.report = report
        self._lvm = lvm

    def prepare_all(self, chain: DomainChain, engine_for: EngineFor) -> MergeResult:
        """The forecast of all rounds together, so that every refusal comes before the first of them."""
        with self.task.step(rehearsal=True) as step:
            whole = flow.merge(step, chain.merge_options(), engine_for(step), Volumes(step, self._lvm))
        self.report.required_size = whole.required_size
        if whole.bytes_extended:  # For all rounds at once, or the last might find room and add no headroom.
            with self.task.step() as step:
                merge = flow.Merge(step, chain.merge_options(), engine_for(step), Volumes(step, self._lvm))
                self.report.bytes_extended += merge.make_room()
        return whole

    def run(self, chain: DomainChain, engine_for: EngineFor) -> MergeResult:
        report = self.report
        with self.task.step() as step:
            owner, volumes = DomainOwner(step, chain, report), Volumes(step, self._lvm)
            try:
                result = flow.merge(step, chain.merge_options(), engine_for(step), volumes, owner)
            finally:
                report.bytes_extended += volumes.bytes_extended
        self.task.changed = True
        owner.note_new_chain()
        report.note_merge(is_verified=result.verified)
        report.removed += result.removed
        report.obsolete += result.obsolete
        report.bytes_freed += result.bytes_freed
        return result

    def note(self, result: MergeResult) -> None:
        """Of one round, or of the forecast of several."""
        self.report.required_size = result.required_size
        self.report.bytes_committed += result.bytes_committed


def merge_cold(rounds: Rounds, chain: DomainChain, examine: Callable[[DomainChain], DomainChain]) -> DomainChain:
    """Returns the chain whose base has taken in the layers. `examine` raises a base above all that others use."""
    if rounds.task.check_mode:
        rounds.note(rounds.run(chain, OfflineEngine))
        return chain
    if _xml_has_layers_under_top(chain):
        whole = rounds.prepare_all(chain, OfflineEngine)
        DomainOwner(rounds.task, chain, rounds.report).retire(whole.bitmaps_dropped)
        chain = _clear_under_top(rounds, chain, examine)
        if chain.has_work:
            _run_cold(rounds, chain)
        rounds.note(whole)
    else:
        rounds.note(_run_cold(rounds, chain))
    if chain.journal:  # The unfinished merge may have been a smaller one.
        rest = chain.read_again()
        if rest.has_work and examine(rest).has_work:
            return merge_cold(rounds, rest, examine)
    return chain


def _clear_under_top(rounds: Rounds, chain: DomainChain, examine: Callable[[DomainChain], DomainChain]) -> DomainChain:
    while _xml_has_layers_under_top(chain):
        if chain.includes_top:  # The unfinished merge cannot be split.
            repoint.follow_images(chain.domain, chain.disk)
            rounds.task.changed = True
            break
        chain.top = 1
        _run_cold(rounds, chain)
        chain = examine(chain.read_again())
    return chain


def _run_cold(rounds: Rounds, chain: DomainChain) -> MergeResult:
    require_off(chain.domain)
    return rounds.run(chain, OfflineEngine)


def _xml_has_layers_under_top(chain: DomainChain) -> bool:
    """Once an emptied top rests on the base, layers that the XML still puts between them would show old data.

    The XML decides, not the images: after an interruption it may name layers that have left the chain.
    """
    return chain.top == 0 and chain.has_work and chain.disk.rests_on(chain.gone)
