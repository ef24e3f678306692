"""The engine for a chain that a running domain has open. The copy is qemu's, as a block job of libvirt's."""

from __future__ import annotations

import os

from ...._host.merge import live_run
from ...._host.merge.commit_plan import CommitRules, FoldersOf
from ...._host.merge.engine import Forecast
from ...._host.merge.journal_writer import JournalWriter
from ...._host.merge.locked_chain import LockedChain, MergeRange
from ...._host.session.describe import Describer, LayerInfo
from ...._host.session.plan import Plan
from ...._host.storage import locks
from ...._host.storage.journal import LiveRecord, write_state_of
from ...._host.task.task import Task
from ...._protocol.changes import CommitOutcome, CommitRequest
from ...._protocol.errors import Code, DiskError
from ...._protocol.units import MIB
from ...options import Limits
from ...programs import NoAnswerError
from ...report import DiskReport
from .. import repoint
from . import bitmaps, retired
from .block_job import BlockJob
from .watch import Watch

_REHEARSALS = 3
_MARGIN_FOR_THE_GUEST = 64 * MIB


class RefusedStartError(DiskError):
    """Nothing was written, and all that was retired is back."""


class LiveEngine:
    """See `MergeEngine`. qemu's own locks keep other writers away."""

    lock = locks.LIVE_MERGE
    _span: MergeRange
    _journal: JournalWriter
    _watch: Watch

    def __init__(self, task: Task, job: BlockJob, limits: Limits, report: DiskReport) -> None:
        self._task = task
        self._job = job
        self._limits = limits
        self._report = report
        self._lost_bitmaps: list[str] = []

    def prepare(self, span: MergeRange, rules: CommitRules, folders_of: FoldersOf) -> Forecast:
        self._span, image = span, span.chain.image
        span.base_layer.lock(self.lock)
        span.base_layer.require_writable()
        layers = Describer(self._task).whole(image.path, image.format, image.policy(*span.chain.named))
        _require_within_qemus_means(span, layers, prunes=bool(rules.bitmaps and rules.bitmaps.prune))
        _require_no_decryption(span, layers)
        self._lost_bitmaps = bitmaps.lost_in_merge(self._job.domain, self._job.target, layers, span.top, span.base)
        span.chain.layers[0].room_to_grow = 2 * layers[0].image.virtual_size
        plan = self._rehearse(span, rules)
        required = plan.required_size(span.base_layer)
        if span.base_layer.is_block and layers[span.base].image.format == "qcow2":
            # qemu lays out its tables and bitmaps in its own way, and the guest goes on writing.
            required += plan.outcome.bytes_committed // 50 + (_MARGIN_FOR_THE_GUEST if span.includes_active else MIB)
        return Forecast(plan, required, has_work=True)

    def begin(self, journal: JournalWriter) -> None:
        self._journal, domain, earlier = journal, self._job.domain, journal.stored
        if self._task.check_mode:
            return
        if self._span.chain.encrypted:
            repoint.keep_secrets(domain, self._job.target)
        record = LiveRecord(domain.uuid, self._job.target, "copy", self._lost_bitmaps, retired=None)
        if not earlier:
            record = record._replace(phase="retire", retired=retired.record(domain, self._span.base_layer))
        elif earlier.live:
            lost = sorted({*earlier.live.lost_bitmaps, *self._lost_bitmaps})
            record = record._replace(lost_bitmaps=lost, retired=earlier.live.retired)
        journal.begin_live(record)

    def copy(self) -> None:
        span, journal = self._span, self._journal
        self._task.progress.enter("merge")
        journal.note("copy")
        self._start()
        journal.forget_retired()
        names = [layer.name for layer in span.merged]
        self._watch = Watch(
            self._task, self._job, self._limits, self._report, names, span.base_layer.name, journal.note
        )
        if span.includes_active:
            self._watch.until_ready()
        else:
            self._watch.until_inner_layers_leave()

    def switch(self) -> None:
        if self._span.includes_active:
            self._watch.pivot(self._journal.journal)
            self._span.merged[0].room_to_grow = 0
            live_run.empty_old_device(self._task, self._span.chain, self._journal.journal)

    def tidy_up(self, chain: LockedChain, child: int) -> None:
        """The child is qemu's to write."""

    def _rehearse(self, span: MergeRange, rules: CommitRules) -> Plan[CommitOutcome]:
        """The guest may change its layer's tables while they are read, so only damage that persists is believed."""
        request = CommitRequest(
            top=span.top,
            base=span.base,
            overlay_action="drop",
            link=None,
            lost=list(rules.lost),
            bitmaps=None,
            takes_over=rules.takes_over,
            resumes=rules.resumes,
            ignore_snapshots=rules.ignore_snapshots,
            steps=["absorb"],
            lost_bitmaps=self._lost_bitmaps,
            without_key=True,
        )
        chain, attempt = span.chain, 1
        while True:
            try:
                return Plan(self._task, chain.chain, chain.format, request, CommitOutcome, writable=[span.base_layer])
            except DiskError as error:
                if error.code is not Code.CORRUPT or attempt == _REHEARSALS:
                    raise
            attempt += 1

    def _start(self) -> None:
        span = self._span
        names = [each.backing_file for each in span.chain.surveyed[max(span.top - 1, 0) : span.base]]
        try:
            self._job.commit(
                span.merged[0].name,
                span.base_layer.name,
                rate=self._task.settings.rate_limit,
                keep_relative=not any(map(os.path.isabs, names)),
            )
        except NoAnswerError:
            raise
        except DiskError as error:
            if self._job.status():
                raise
            raise self._refusal(error) from None

    def _refusal(self, error: DiskError) -> DiskError:
        """Undoes what was done for the job, if the base is as it was."""
        journal, base = self._journal.journal, self._span.base_layer
        msg = (
            f"libvirt did not start the commit into {base.name}: {error.msg.rstrip('.')}. If a policy such as "
            "AppArmor's keeps qemu from writing to that file, merge with if_running: restart."
        )
        saved = journal.live.retired if journal.live else None
        if not saved or saved.base_state != write_state_of(base):
            return DiskError(Code.NOT_ALLOWED, msg)
        retired.restore(self._job.domain, saved)
        journal.remove()
        return RefusedStartError(Code.NOT_ALLOWED, f"{msg} The chain, its snapshots and its checkpoints are as before.")


def _require_no_decryption(span: MergeRange, layers: list[LayerInfo]) -> None:
    base = layers[span.base]
    for layer in layers[span.top : span.base]:
        if layer.image.encrypted and not base.image.encrypted:
            raise DiskError(
                Code.NOT_ALLOWED,
                f"{layer.path} is encrypted and {base.path} is not, so the merge would store its data in the clear. "
                "Name an encrypted layer as the base.",
            )


def _require_within_qemus_means(span: MergeRange, layers: list[LayerInfo], *, prunes: bool) -> None:
    base, remedy = layers[span.base], "Merge it while the domain is off, or with if_running: restart."
    if span.chain.encrypted:
        remedy = "A cold merge would need the key, so choose another range or other options."
    if span.child:
        sizes = [layers[index].image.virtual_size for index in (span.top - 1, span.top, span.base)]
        if sizes[0] > sizes[1] < sizes[2]:
            raise DiskError(
                Code.UNSUPPORTED,
                f"{span.child.name} and {base.path} are both larger than {span.merged[0].name}, so after a live merge "
                f"the guest would see old data where it sees zeros now. {remedy}",
            )
    if prunes and (names := bitmaps.to_prune(layers, span.top, span.base)):
        raise DiskError(
            Code.UNSUPPORTED, f"A live merge cannot prune the bitmap {min(names)!r} of {base.path}. {remedy}"
        )
