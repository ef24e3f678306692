"""The option `verify` of a merge: the base is read back from storage, and compared with the merged layers.

The layers are                      They are compared         After a mismatch
in the chain                        between copy and switch   The journal does not say copied, so a run copies again.
taken out by this run's live merge  before they are deleted   They stay, and the journal says that nobody saw the end.
taken out by an earlier run         before they are deleted   A cold run copies from them again, if that is safe.
the guest's own, or encrypted       never, with a warning
"""

from __future__ import annotations

import contextlib
import os

from ..._protocol.changes import CommitOutcome, CommitRequest
from ..._protocol.read_back import VerifyMerge
from ..session.plan import Plan
from ..session.read_back import MismatchError, ReadBack, find_mismatch
from ..session.session import Session
from ..storage import locks
from ..storage.chain import ImageSpec
from ..storage.files import File
from ..storage.journal import MergeJournal, fingerprint_of
from ..task.task import Task
from . import earlier_run
from .journal_writer import JournalWriter
from .locked_chain import LockedChain, MergeRange
from .options import MergeOptions


def copied_range(task: Task, span: MergeRange, journal: JournalWriter, *, is_live: bool) -> bool:
    """Once the engine has copied it. Returns whether it was compared, and raises if the base differs."""
    top, base = span.merged[0].name, span.base_layer.name
    if span.chain.encrypted:
        task.warn(f"The merge into {base} is not verified, because {span.chain.encrypted} is encrypted.")
        return False
    if is_live and span.includes_active:
        task.warn(
            f"The merge of {top} is not verified, because the running guest writes to that layer. To verify such a "
            "merge, run it while the VM is off, or with if_running: restart."
        )
        return False
    if task.check_mode:
        return False
    mismatch = _find_mismatch(task, span, is_linked=not is_live)
    if not mismatch:
        return True
    if is_live:
        journal.note("copy")  # So that not even a run without verify deletes the layers unseen.
        raise mismatch.advising(_advice_while_running(base))
    raise mismatch.advising(
        "No layer was relinked or deleted, so the VM still reads the merged data from the old layers. "
        "Check the storage, and run the task again to copy them again."
    )


def layers_that_left(task: Task, options: MergeOptions, *, is_live: bool) -> bool:
    """False if an earlier run has taken layers out of the chain that were not compared now.

    Raises if the base differs from them, and cannot be mended. Call it before the chain is locked.
    """
    with task.step() as step:
        chain = LockedChain(step, options.image, options.named_layers, locks.NONE)
        earlier = earlier_run.find(step, chain)
        if not earlier or len(earlier.in_chain) == len(earlier.journal.layers):
            return True
        journal, old = earlier.journal, None
        # Without a child the VM may have written to the base since. So may a merge of the layers still in the chain.
        if journal.child and not earlier.in_chain and _are_as_merged(journal):
            old = _old_range(step, chain, journal)
        if not old or old.chain.encrypted:
            warn_of_earlier_run(task, journal.base)
            return False
        if task.check_mode:
            return False
        if mismatch := _find_mismatch(step, old, is_linked=False):
            _mend(step, chain, old, journal, mismatch, is_live=is_live)
        return True


def warn_of_earlier_run(task: Task, base: str) -> None:
    task.warn(
        f"The merge into {base} is not verified by this run: what an earlier run has done cannot be compared now."
    )


def _find_mismatch(task: Task, span: MergeRange, *, is_linked: bool) -> MismatchError | None:
    """If the child still `is_linked` to the range, the comparison reaches as far as the child does."""
    chain, base = span.chain, span.base_layer
    first = span.top - 1 if is_linked and span.child else span.top
    task.progress.enter("verify")
    with contextlib.closing(ReadBack(chain.chain, base, first=chain.layers[first])) as stored:
        session = Session(task.sandbox)
        request = VerifyMerge(session.image(stored, chain.surveyed[first].format), span.top - first, span.base - first)
        return find_mismatch(session, request, base.name, span.merged[0].name)


def _advice_while_running(base: str) -> str:
    return (
        f"The running guest already reads from {base}. The merged layers were kept, and have the right data. "
        "Check the storage. Then shut the VM down and run the task again, or run it with if_running: restart."
    )


def _are_as_merged(journal: MergeJournal) -> bool:
    """Whether all merged layers are there, and none is known to have changed."""
    for entry in (entry for layer in journal.layers for entry in layer):
        if not os.path.exists(entry.name):
            return False
        with contextlib.closing(File.alone(entry.name)) as file:
            if entry.fingerprint not in (None, fingerprint_of(file)):
                return False
    return True


def _old_range(task: Task, chain: LockedChain, journal: MergeJournal) -> MergeRange | None:
    """The layers that have left the chain, as a chain of their own. None unless they still lead to the base."""
    files = [*(file.name for file in chain.chain.files), *(entry.name for layer in journal.layers for entry in layer)]
    top = ImageSpec(journal.merged_layers[0], "qcow2" if journal.live else None, [*chain.image.allowed_paths, *files])
    old = LockedChain(task, top, [], locks.NONE)
    base = old.index_of(journal.base)
    return MergeRange(old, 0, base) if base else None


def _mend(
    task: Task, chain: LockedChain, old: MergeRange, journal: MergeJournal, mismatch: MismatchError, *, is_live: bool
) -> None:
    """Copy again what differs, into a base that the child rests on already."""
    if not _is_safe_to_copy_again(chain, old, journal):
        raise mismatch.advising(
            f"The merged layers have left the chain, and were kept. If {journal.base} was changed on purpose since the "
            f"merge, run the task without verify. If not, stop the VM, put {journal.child} back on "
            f"{old.merged[0].name}, as image_rebase does with unsafe: true, and run the task again."
        )
    if is_live:
        journal.in_phase("copy").save()
        raise mismatch.advising(_advice_while_running(journal.base))
    request = CommitRequest(
        top=old.top,
        base=old.base,
        overlay_action="keep",
        link=None,
        lost=[],
        bitmaps=None,
        takes_over=False,
        resumes=True,
        ignore_snapshots=True,
        steps=["absorb"],
        lost_bitmaps=[],
    )
    old.base_layer.lock(locks.WRITER)
    plan = Plan(task, old.chain.chain, old.chain.format, request, CommitOutcome, writable=[old.base_layer])
    try:
        plan.perform("merge")
    finally:
        journal.save()  # Its time must cover these writes too.
    if again := _find_mismatch(task, old, is_linked=False):
        raise again.advising("That is after copying again. The merged layers were kept. Check the storage.")
    task.warn(f"{mismatch.finding} The data was copied again, and now matches.")


def _is_safe_to_copy_again(chain: LockedChain, old: MergeRange, journal: MergeJournal) -> bool:
    """That would undo whatever was written to the base since the merge, and only a file's time tells of such writes.

    In formats other than qcow2 and raw, a write to the base would also break the link of its new child.
    """
    if any(layer.format not in ("qcow2", "raw") for layer in (*chain.surveyed, *old.chain.surveyed)):
        return False
    if old.base_layer.is_block or not chain.is_ours(chain.require_index_of(journal.base, "base")):
        return False
    files = [file for layer in (*old.merged, old.base_layer) for file in (layer, *layer.parts)]
    return max(os.fstat(file.fd).st_mtime_ns for file in files) <= os.stat(journal.location).st_mtime_ns
