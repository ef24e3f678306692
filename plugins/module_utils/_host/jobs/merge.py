"""image_merge, in four phases, with the whole chain locked throughout.

prepare   Rehearse everything, then write the journal. From here on the base is illegal: by itself it is neither
          the old snapshot nor the new one. Interrupted: the same task starts over.
merge     Grow the base, copy into it, carry bitmaps. Then add to the journal a proof of each merged file.
          Interrupted: the chain is intact and may even be used, so the same task copies again.
finalize  Link the child to the base, in one atomic step. Interrupted before it: as above. After it: as below.
destroy   Delete the merged layers, then the journal. Interrupted: the same task finds the layers gone from the
          chain, and deletes those that still match their proof.
"""

from __future__ import annotations

import os
from collections.abc import Sequence

from ..._protocol.errors import Code, DiskError
from ..merge.default_base import default_base
from ..merge.finished import finished_base
from ..merge.locked_chain import LockedChain, files_of
from ..merge.undeleted import UndeletedLayers
from ..session.plan import Plan
from ..storage import journal
from ..storage.files import File, identity_of
from ..storage.journal import JournalFile, MergeJournal
from ..task.task import Result, Task
from ..users import dependents
from ..users.dependents import Impact


def run(task: Task) -> Result:
    keep, path = overlays_to_keep(task), task.path("path") or ""
    if (keep == 0 or task.path("top") == path) and not os.path.exists(path):
        if record := _journal_of_deleted(task, path):
            return _Merge(task, LockedChain(task, record)).finish_only()
        if done := finished_base(task, leaves_layers=False):
            chain = [layer["path"] for layer in (done, *done.get("chain", []))]
            return _result(chain, chain, done["file_size"])
    merge = _Merge(task, LockedChain(task))
    top, base = merge.choose(keep)
    result = merge.finish_only(base) if top is None else merge.run(top, base)
    return {**result, "msg": merge.note} if merge.note else result


def overlays_to_keep(task: Task) -> int:
    keep: int = 1 if task.options["keep"] is None else task.options["keep"]
    if keep < 0:
        raise DiskError(Code.INVALID_ARGUMENT, f"keep: {keep} is negative. It is the number of overlays to leave.")
    return keep


def forecast(descent: LockedChain, plan: Plan, merged: range, removed: Sequence[File]) -> Result:
    """The results of a merge, short of deleting the layers `removed`."""
    before, top, base = descent.names(), merged.start, merged.stop
    return {
        **_result(before, before[:top] + before[base:], plan.required_size(descent.layers[base])),
        "bytes_committed": plan.result["bytes_committed"],
        "bitmaps_dropped": plan.result["bitmaps_dropped"],
        "obsolete": [layer.name for layer in descent.layers[top:base] if layer not in removed],
    }


class _Merge:
    def __init__(self, task: Task, descent: LockedChain) -> None:
        self._task = task
        self._descent = descent
        self._layers = descent.layers
        self._record, self._record_base = self._own_journal()
        self._leftovers = UndeletedLayers(task, descent.chain, self._record)
        descent.leftovers = self._leftovers.files
        for name in filter(os.path.exists, self._leftovers.obsolete):
            task.scope.merged.add(identity_of(os.stat(name)))
        self.note: str | None = None
        """Why layers stay that the task might be expected to merge."""
        if self._record:
            descent.sync()  # The earlier run may have been killed with its new link still in the page cache.

    def choose(self, keep: int) -> tuple[int | None, int]:
        """The places of the newest layer to merge, or None if there is nothing to merge, and of the base."""
        descent, top_path, last = self._descent, self._task.path("top"), len(self._layers) - 1
        base = descent.named("base")
        if top_path is None:
            if base is None and self._layers[0].is_block and keep < last:
                raise DiskError(Code.INVALID_ARGUMENT, f"{self._layers[0].name} is a block device, so name the base.")
            if base is None:
                base = self._default_base(keep)
            return keep if keep < base else None, base
        # What an earlier run has taken out of the chain is gone, or is a device, or is in its journal.
        journalled = [os.path.realpath(layer[0].name) for layer in (self._record.layers if self._record else [])]
        is_gone = not os.path.isfile(top_path) or os.path.realpath(top_path) in journalled
        top = descent.chain.index_of(top_path) if is_gone else descent.named("top")
        if top is None:
            if not os.path.isdir(os.path.dirname(top_path)):
                raise DiskError(Code.NOT_FOUND, f"Neither the top {top_path} nor its folder exists.")
            self.note = f"{top_path} is not in the chain, so there is nothing to merge."
            return None, last if base is None else base
        if base is None and top == last:
            raise DiskError(Code.INVALID_ARGUMENT, f"The top {top_path} has no backing file to merge into.")
        return top, top + 1 if base is None else base

    def _default_base(self, keep: int) -> int:
        found = default_base(self._layers, self._descent.is_ours)
        if self._record and found.base < self._record_base and self._descent.is_ours(self._record_base):
            return self._record_base  # Only this merge makes it whole again, so the guards must say what is in the way.
        if found.reason and keep < len(self._layers) - 1:
            self.note = found.reason
            if not found.is_deliberate:
                self._task.warn(found.reason)
        return found.base

    def run(self, top: int, base: int) -> Result:
        task, descent, merged = self._task, self._descent, range(top, base)
        self._require_same_merge(merged, base)
        removed = descent.deletable(merged)
        # A VM's own layer that outlives its merge is emptied, or merging it again would undo newer writes to the base.
        outlives = not top and (task.options["defer_delete"] or self._layers[0] not in removed)
        earlier = self._record.new_bitmaps if self._record and not self._is_relinked(self._record) else []
        is_proven = bool(self._record and self._record.is_copied)
        merged_before = not top and (is_proven or self._layers[0] not in removed)
        bitmaps = {"prune": task.options["prune_bitmaps"], "new": earlier, "merged_before": merged_before}
        plan = descent.plan(top, base, "empty" if outlives else "drop", merged, bitmaps, resumes=bool(self._record))
        impact = descent.impact(plan, top, base, removed)
        dependents.require_none(task, impact, descent.search)
        plan.require_space()
        location = self._record.location if self._record else journal.location_for(self._layers[base], task.state_dir)
        record = MergeJournal(
            location=location,
            path=self._layers[0].name,
            base=self._layers[base].name,
            base_format=descent.formats[base],
            child=self._layers[top - 1].name if top else None,
            new_bitmaps=plan.result["new_bitmaps"],
            layers=self._entries(merged, proven=range(0)),
        )
        record.require_writable()
        result = forecast(descent, plan, merged, removed)
        if not (plan.writes or removed or self._record):
            return result

        if plan.writes:
            self._save(record)
        usage = sum(file.usage for file in files_of(removed))  # Keeping a parent link may still add to it.
        plan.perform("merge", steps=["absorb"])
        self._prove(record, merged, merged[1:] if outlives and plan.writes else merged)
        plan.perform("finalize", steps=["link"])
        if outlives:
            self._prove(record, merged, merged)
        task.scope.merged.update(layer.identity for layer in self._layers[top:base])
        # With the top gone the VM writes to the base, which no overlay that has been made on it meanwhile survives.
        dependents.require_still_none(task, impact._replace(plan=None, changed=[] if top else [self._layers[base]]))
        return self._destroy(record, result, removed, usage)

    def finish_only(self, base: int = 0) -> Result:
        """Nothing is to be merged, but an earlier run may have left layers to delete."""
        names = self._descent.names()
        result = _result(names, names, self._layers[base].length)
        if not self._record:
            self._report_orphaned_merges()
            return result
        if not self._record.child and self._record.is_orphaned:
            raise self._record.refusal()
        self._require_same_merge(range(0), self._record_base)
        files = self._leftovers.files
        dependents.require_none(
            self._task, Impact(self._descent.chain, lost=files, deleted=files), self._descent.search
        )
        self._record.require_writable()
        child = self._descent.chain.index_of(self._record.child) if self._record.child else None
        if child is not None and self._descent.is_ours(child):  # Its new link may be in effect, yet not tidied away.
            request = {"change": "finish", "place": child}
            Plan(self._task, self._descent.chain, [self._layers[child]], request, {}).perform("finalize")
        return self._destroy(self._record, result, [], 0)

    def _report_orphaned_merges(self) -> None:
        """A chain that rests on the base of a merge which nothing can finish is not as it should be."""
        for layer in self._layers:
            record = journal.find(layer, self._task.state_dir)
            if record and record.is_orphaned:
                if not record.is_copied:
                    raise record.refusal()
                self._task.warn(record.refusal().msg)

    def _destroy(self, record: MergeJournal, result: Result, removed: Sequence[File], usage: int) -> Result:
        task, files = self._task, [*files_of(removed), *self._leftovers.files]
        names = [*(layer.name for layer in removed), *self._leftovers.removed]
        result["obsolete"] += self._leftovers.spared
        if task.options["defer_delete"]:
            return {**result, "obsolete": names + result["obsolete"]}
        task.progress.enter("destroy")
        result.update(removed=names, bytes_freed=usage + sum(file.usage for file in self._leftovers.files))
        task.changed = True
        if not task.check_mode:
            for file in files:
                file.delete()
            record.remove()
        return result

    def _own_journal(self) -> tuple[MergeJournal | None, int]:
        """The unfinished merge into a layer of this chain, and that layer's place. Other chains may share a base."""
        chain = self._descent.chain
        for index, layer in enumerate(self._layers):
            record = journal.find(layer, self._task.state_dir)
            if not record:
                continue
            marker = record.child or record.path  # A layer that only this chain has.
            if chain.index_of(marker) is not None or (not record.child and not (index and os.path.exists(marker))):
                return record, index
        return None, 0

    def _require_same_merge(self, merged: range, base: int) -> None:
        """The base holds a mixture of layers, which only a merge of all of them can make whole again."""
        if self._record:
            indexes = (self._descent.chain.index_of(layer[0].name) for layer in self._record.layers)
            if base != self._record_base or any(index is not None and index not in merged for index in indexes):
                raise self._record.refusal()

    def _is_relinked(self, record: MergeJournal) -> bool:
        return all(self._descent.chain.index_of(layer[0].name) is None for layer in record.layers)

    def _entries(self, merged: range, proven: range) -> list[list[JournalFile]]:
        def entry(index: int, file: File) -> JournalFile:
            return JournalFile(file.name, journal.fingerprint_of(file) if index in proven else None)

        layers = ((index, self._layers[index]) for index in merged)
        entries = [[entry(index, file) for file in files_of([layer]) or [layer]] for index, layer in layers]
        return entries + self._leftovers.layers

    def _prove(self, record: MergeJournal, merged: range, proven: range) -> None:
        record.layers = self._entries(merged, proven)
        self._save(record)

    def _save(self, record: MergeJournal) -> None:
        if record == self._record and not self._task.changed:
            return
        if not self._task.check_mode:
            record.save()
        self._task.changed = True


def _journal_of_deleted(task: Task, path: str) -> MergeJournal | None:
    """The journal of a merge that has deleted the very layer that the task names."""
    base = task.path("base")
    folders = [task.state_dir, os.path.dirname(path), base and os.path.dirname(os.path.realpath(base))]
    folders.append(journal.DEVICE_STATE_DIR if base and not os.path.isfile(base) else None)
    for folder in filter(None, folders):
        for record in journal.all_in(folder):
            if not record.child and os.path.realpath(record.path) == os.path.realpath(path):
                return record
    return None


def _result(before: list[str], after: list[str], required_size: int) -> Result:
    return {
        "active": after[0],
        "chain_before": before,
        "chain": after,
        "removed": [],
        "obsolete": [],
        "bytes_committed": 0,
        "bytes_freed": 0,
        "bitmaps_dropped": [],
        "required_size": required_size,
        "diff": {"before": {"chain": before}, "after": {"chain": after}},
    }
