"""The one merge flow. An engine does the copying, and all else is the same for every engine.

choose     Open the chain, and take the range that the options ask for.
rehearse   Every refusal that can be known comes here.
make room  Extend the base, if it is a volume that is too short.
retire     The chain's owner drops the snapshots and checkpoints that the merge voids.
journal    From here on the base is illegal: by itself it is neither the old snapshot nor the new one.
copy       The base takes in the data and the bitmaps.
verify     If the task asks for that, see verify.py. Then the journal gets a fingerprint of each merged file.
switch     The range leaves the chain, in one atomic step.
reconcile  The chain's owner forgets the merged layers.
destroy    Delete them, and then the journal.

Interrupted before the switch: the chain is intact and may even be used, so the same task copies again.
Interrupted after it: the same task finds the layers gone from the chain, and deletes those that still match their
fingerprint. live_run.py has what differs if the earlier run was live.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import NamedTuple

from ..._protocol.changes import BitmapRules, OverlayAction
from .. import log
from ..storage import locks
from ..storage.files import File, files_of
from ..storage.journal import MergeJournal
from ..task.task import Task
from . import earlier_run, finished, guards, verify
from .choose import Chosen, choose
from .commit_plan import CommitRules
from .engine import Forecast, MergeEngine, Owner, Storage
from .journal_writer import JournalWriter
from .locked_chain import LockedChain, MergeRange
from .options import MergeOptions, MergeResult, result_for
from .undeleted import UndeletedLayers


def merge(
    task: Task, options: MergeOptions, engine: MergeEngine, storage: Storage | None = None, owner: Owner | None = None
) -> MergeResult:
    deleted_by = None
    if _has_deleted_its_image(options):
        deleted_by = earlier_run.journal_of_deleted_image(task, options)
        if not deleted_by and (base := finished.base_of(task, options.image, options.base)):
            return result_for(base.paths, base.paths, base.top.file_size)
    is_earlier_work_verified = False
    if options.verify and deleted_by:
        verify.warn_of_earlier_run(task, deleted_by.base)
    elif options.verify:
        is_earlier_work_verified = verify.layers_that_left(task, options, is_live=_is_live(engine))
    result = Merge(task, options, engine, storage, owner, deleted_by).run()
    return result._replace(verified=result.verified and is_earlier_work_verified)


def _is_live(engine: MergeEngine) -> bool:
    return engine.lock == locks.LIVE_MERGE


def _has_deleted_its_image(options: MergeOptions) -> bool:
    """Whether an earlier run of the same task would have, and the image is indeed gone."""
    path = options.image.path
    takes_in_the_image = options.top == path if options.top else options.keep == 0
    return takes_in_the_image and not os.path.exists(path)


class _Rehearsed(NamedTuple):
    """`removed` are the merged layers that are to be deleted."""

    span: MergeRange
    rules: CommitRules
    forecast: Forecast
    removed: list[File]
    journal: JournalWriter


class Merge:
    """Constructing it opens the chain and chooses the range. `deleted_by` is a merge that has deleted the image."""

    def __init__(
        self,
        task: Task,
        options: MergeOptions,
        engine: MergeEngine,
        storage: Storage | None = None,
        owner: Owner | None = None,
        deleted_by: MergeJournal | None = None,
    ) -> None:
        self._task = task
        self._options = options
        self._engine = engine
        self._storage = storage
        self._owner = owner
        self._chain = chain = LockedChain(task, options.image, options.named_layers, engine.lock, deleted_by)
        self._earlier = earlier_run.find(task, chain)
        if self._earlier and not task.check_mode:
            for file in chain.chain.files:
                file.sync()  # The earlier run may have been killed with its new link still in the page cache.
        if self._earlier and self._earlier.journal.live:
            from . import live_run  # Not at the top: few tasks need it.

            self._earlier = live_run.settle(task, chain, self._earlier, owner)
        self._undeleted = UndeletedLayers(task, chain, self._earlier.journal if self._earlier else None)
        self._bystanders = guards.Bystanders(task, chain, self._undeleted.files)
        # The options describe the deleted image's chain, and say nothing of what lies below its base.
        self._chosen = Chosen(None, 0) if deleted_by else choose(task, chain, options, self._earlier)
        self._span = None if self._chosen.top is None else MergeRange(chain, self._chosen.top, self._chosen.base)

    def run(self) -> MergeResult:
        result = self._merge(self._span) if self._span else self._finish_earlier_run()
        return result._replace(msg=self._chosen.note)

    def make_room(self) -> int:
        """Only the steps up to that one, for a range that is to be merged in several rounds."""
        return self._make_room(self._rehearse(self._span)) if self._span else 0

    def _merge(self, span: MergeRange) -> MergeResult:
        task, work = self._task, self._rehearse(span)
        extended = self._make_room(work)
        if extended and not task.check_mode:
            work = self._rehearse(span)  # A longer raw base is another disk.
        if not (extended and task.check_mode):
            work.forecast.plan.require_space()
        result = self._result_of(work)._replace(bytes_extended=extended if self._storage else None)
        has_writes = work.forecast.has_work
        if not (has_writes or work.removed or self._earlier or self._owner):
            return result  # Such as an emptied device on its base.

        usage = sum(file.usage for file in files_of(work.removed))  # Before a top is emptied.
        self._engine.begin(work.journal)
        self._retire(result.bitmaps_dropped)
        if has_writes:
            work.journal.save()
        self._copy(work)
        result = result._replace(verified=self._options.verify and self._verify(work))
        self._note_copied(work)
        self._switch(work)
        self._reconcile(work, result.bitmaps_dropped)
        return self._destroy(work.journal.journal, work, result, usage)

    def _finish_earlier_run(self) -> MergeResult:
        """Nothing is to be merged, but an earlier run may have left layers to delete."""
        chain, earlier = self._chain, self._earlier
        result = result_for(chain.names, chain.names, chain.layers[self._chosen.base].length)
        if not earlier:
            earlier_run.report_orphaned_merges(self._task, chain)
            return result
        journal = earlier.journal
        if not journal.child and journal.is_orphaned:
            raise journal.refusal()
        earlier.require_same_merge(None)
        self._bystanders.require_no_user_of_undeleted()
        journal.require_writable()

        self._retire([])
        child = chain.index_of(journal.child) if journal.child else None
        if child is not None and chain.is_ours(child):
            self._engine.tidy_up(chain, child)
        self._reconcile(None, [])
        # `merge` has seen to the layers that the earlier run has left, and corrects this if they were not compared.
        return self._destroy(journal, None, result._replace(verified=bool(journal.layers)), 0)

    def _rehearse(self, span: MergeRange) -> _Rehearsed:
        task, earlier = self._task, self._earlier
        if earlier:
            earlier.require_same_merge(span)
        removed = guards.deletable(span.chain, span.indexes)
        guards.require_sound_range(task, span, resumes=earlier is not None)
        for file in files_of(removed):
            file.lock(self._engine.lock)
        rules = self._rules(span, removed)
        forecast = self._engine.prepare(span, rules, self._bystanders.folders_of)
        outcome = forecast.plan.outcome
        guards.warn_of_wider_access(task, span, outcome)
        self._bystanders.require_unharmed(span, forecast.plan, removed)
        stored = earlier.journal if earlier else None
        journal = JournalWriter(task, span, outcome.new_bitmaps, stored, self._undeleted.entries)
        return _Rehearsed(span, rules, forecast, removed, journal)

    def _rules(self, span: MergeRange, removed: Sequence[File]) -> CommitRules:
        earlier = self._earlier
        top_is_spared = span.includes_active and span.merged[0] not in removed
        action: OverlayAction = "drop"
        if top_is_spared or (span.includes_active and (self._options.defer_delete or self._owner)):
            # The VM's own layer outlives the switch. It is emptied, so that it shows what the base does, and so that
            # merging it again cannot undo newer writes to the base.
            action = "empty"
        was_copied = earlier is not None and earlier.journal.is_copied
        bitmaps = BitmapRules(
            prune=self._options.prune_bitmaps,
            new=earlier.journal.new_bitmaps if earlier and earlier.in_chain else [],
            merged_before=span.includes_active and (was_copied or top_is_spared),
        )
        return CommitRules(
            overlay_action=action,
            lost=span.indexes,
            ignore_snapshots=self._options.ignore_snapshots,
            bitmaps=bitmaps,
            takes_over=span.includes_active,
            resumes=earlier is not None,
        )

    def _make_room(self, work: _Rehearsed) -> int:
        return self._storage.make_room(work.span, work.forecast.required_size) if self._storage else 0

    def _retire(self, bitmaps_dropped: list[str]) -> None:
        if self._owner:
            self._owner.retire(bitmaps_dropped)

    def _copy(self, work: _Rehearsed) -> None:
        span, has_writes = work.span, work.forecast.has_work
        if self._task.check_mode:
            self._task.changed |= has_writes
        else:
            log.line(f"merging {', '.join(layer.name for layer in span.merged)} into {span.base_layer.name}")
            self._engine.copy()  # Even with nothing to write: what the base shows may not be durable yet.

    def _verify(self, work: _Rehearsed) -> bool:
        span, earlier = work.span, self._earlier
        was_compared = verify.copied_range(self._task, span, work.journal, is_live=_is_live(self._engine))
        if not earlier or earlier.journal.child or work.rules.overlay_action != "empty":
            return was_compared
        if earlier.journal.is_copied or not work.forecast.has_work:  # The earlier run has emptied the top.
            verify.warn_of_earlier_run(self._task, span.base_layer.name)
            return False
        return was_compared

    def _note_copied(self, work: _Rehearsed) -> None:
        span, has_writes = work.span, work.forecast.has_work
        # A top that is yet to be emptied, or that a guest still writes to, would not match its fingerprint afterwards.
        is_to_be_emptied = work.rules.overlay_action == "empty" and has_writes
        work.journal.save(copied=span.merged[1:] if is_to_be_emptied else span.merged)

    def _switch(self, work: _Rehearsed) -> None:
        if self._task.check_mode or not work.forecast.has_work:
            return
        self._engine.switch()
        if work.rules.overlay_action == "empty":
            work.journal.save(copied=work.span.merged)

    def _reconcile(self, work: _Rehearsed | None, bitmaps_dropped: list[str]) -> None:
        if self._task.check_mode:
            return
        if work:
            self._task.scope.merged.update(layer.identity for layer in work.span.merged)
        if self._owner:
            self._look_again(work)  # While the owner can still go on with the old chain.
            self._owner.reconcile(bitmaps_dropped)
        self._look_again(work)

    def _look_again(self, work: _Rehearsed | None) -> None:
        if not work:
            self._bystanders.look_again(None, [])
            return
        # If an earlier run has left nothing to move, the VM may be on the base already, with an overlay of its own.
        # An owner knows better: it still has the VM on the old layer.
        span, outcome = work.span, work.forecast.plan.outcome
        has_moved_nothing = not (outcome.bytes_committed or outcome.bytes_zeroed)
        may_be_handed_over = span.includes_active and work.rules.resumes and has_moved_nothing and not self._owner
        self._bystanders.look_again(span, work.removed, hands_over_base=span.includes_active and not may_be_handed_over)
        if may_be_handed_over:
            self._bystanders.warn_of_overlays_on(span.base_layer)

    def _destroy(self, journal: MergeJournal, work: _Rehearsed | None, result: MergeResult, usage: int) -> MergeResult:
        task, undeleted = self._task, self._undeleted
        removed = work.removed if work else []
        names = [*(layer.name for layer in removed), *undeleted.removed]
        obsolete = [*result.obsolete, *undeleted.spared]
        if self._options.defer_delete:
            return result._replace(obsolete=[*names, *obsolete])
        devices = self._disposable_devices(work)
        freed = usage + sum(file.usage for file in (*undeleted.files, *devices))
        names += [device.name for device in devices]
        obsolete = [name for name in obsolete if name not in names]
        task.progress.enter("destroy")
        task.changed = True
        if not task.check_mode:
            files = [*files_of(removed), *undeleted.files]
            for file in (*files, *devices):
                file.lock(locks.WRITER)  # Whatever the engine is, no process may have it open now.
            finished.note_left_behind(task, journal.base, journal.path, obsolete)
            for file in files:
                file.delete()
            if self._storage:
                for device in devices:
                    self._storage.dispose(device)
            journal.remove()  # Last: until then, it is what tells a later run to go on.
        return result._replace(removed=names, obsolete=obsolete, bytes_freed=freed)

    def _disposable_devices(self, work: _Rehearsed | None) -> list[File]:
        """As for a file, the journal alone is not enough: the task must name the device."""
        if not self._storage:
            return []
        named = set(map(os.path.realpath, self._options.also_named))
        merged = [*(work.span.merged if work else ()), *self._undeleted.devices]
        return [each for each in merged if each.is_block and each.real in named and self._storage.is_disposable(each)]

    def _result_of(self, work: _Rehearsed) -> MergeResult:
        """Short of deleting anything."""
        span, outcome = work.span, work.forecast.plan.outcome
        return result_for(span.chain.names, span.names_after, work.forecast.required_size)._replace(
            bytes_committed=outcome.bytes_committed,
            bitmaps_dropped=outcome.bitmaps_dropped,
            obsolete=[layer.name for layer in span.merged if layer not in work.removed],
        )
