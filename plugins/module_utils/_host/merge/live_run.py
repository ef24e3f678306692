"""What the journal of a live merge means to a later run, of either engine.

qemu goes on without the task that started it, and an administrator may pivot or abort. So the journal's phase says
only what may have happened, and the chain says what has.

Observed                                      Action
the layers are still in the chain             Copy again.
inner layers have left it                     They may go, once the base is seen to read as their top does.
the VM has left its old layer for the base    It may go. Never copy again: that would undo the guest's newer writes.
"""

from __future__ import annotations

import os
from collections.abc import Iterable

from ..._protocol.changes import CommitOutcome, CommitRequest, CommitStep, OverlayAction
from ..._protocol.errors import Code, DiskError
from ..session.describe import Describer
from ..session.plan import Plan
from ..storage import locks
from ..storage.chain import ImageSpec
from ..storage.files import File
from ..storage.journal import JournalFile, LiveRecord, MergeJournal, fingerprint_of, write_state_of
from ..task.task import Task
from .earlier_run import EarlierRun
from .engine import Owner
from .locked_chain import LockedChain, own_folders

_MOST_LAG = 5.0


def settle(task: Task, chain: LockedChain, earlier: EarlierRun, owner: Owner | None) -> EarlierRun:
    """Give the merged layers their fingerprints, if qemu has finished."""
    journal, live = earlier.journal, earlier.journal.live
    if not live:
        return earlier
    is_owned = owner is not None and owner.has_begun(live)
    if journal.child:
        has_switched = not earlier.in_chain and os.path.exists(journal.merged_layers[0])
        if has_switched and not journal.is_copied and live.phase != "switched":
            _require_copied(task, chain, journal)
        if has_switched and not owner and (lost := lost_bitmaps(task, chain.image, journal)):
            task.warn(warning_of_part(journal.child, lost[0]))
    else:
        has_switched = _has_pivoted(task, chain, earlier, live, is_owned=is_owned)
        if has_switched:
            _take_old_top(task, chain, journal, is_owned=is_owned)
    if not has_switched or journal.is_copied:
        return earlier
    journal = journal._replace(layers=[_fingerprinted(task, layer) for layer in journal.layers]).in_phase("switched")
    task.changed = True
    if not task.check_mode:
        journal.save()
    return earlier._replace(journal=journal)


def lost_bitmaps(task: Task, image: ImageSpec, journal: MergeJournal) -> list[str]:
    """Those that the base has not got. libvirt carries them only after qemu's commit, and may never have got to it."""
    lost = set(journal.live.lost_bitmaps if journal.live else ())
    if journal.child and os.path.exists(journal.merged_layers[0]):
        top = _old_image(image, journal)
        with task.step(rehearsal=True) as step:
            layers = Describer(step).in_part(top.path, top.format, top.policy()).layers
        base = [index for index, layer in enumerate(layers) if os.path.samefile(layer.path, journal.base)]
        held = {bitmap.name for index in base for bitmap in layers[index].image.bitmaps if not bitmap.in_use}
        merged = layers[: base[0]] if base else []
        lost.update(bitmap.name for layer in merged for bitmap in layer.image.bitmaps if bitmap.name not in held)
    return sorted(lost)


def warning_of_part(overlay: str, bitmap: str) -> str:
    return f"{overlay} holds only a part of the bitmap {bitmap!r}. Make no backup from it."


def _has_pivoted(task: Task, chain: LockedChain, earlier: EarlierRun, live: LiveRecord, *, is_owned: bool) -> bool:
    """Raises if that cannot be told. Unless the journal says so, only the chain's owner knows which layer is used."""
    journal, base = earlier.journal, chain.layers[earlier.base]
    if live.phase == "switched":
        if earlier.in_chain:
            raise journal.refusal_of_stale_top()
        return True
    if live.phase == "retire" or (live.retired and live.retired.base_state == write_state_of(base)):
        return False  # The job has never written.
    if not is_owned:
        raise journal.refusal()
    if earlier.in_chain and may_have_left_top(journal) and _differs(task, chain, journal) is not False:
        raise journal.refusal_of_stale_top()
    return not earlier.in_chain


def may_have_left_top(journal: MergeJournal) -> bool:
    """A ready commit writes to the base only just after the top. Later writes are a guest's, after a pivot."""
    if not journal.live or journal.live.phase != "switch":
        return False
    if not os.path.isfile(journal.path) or not os.path.isfile(journal.base):
        return False  # A device has no times.
    last_on_top = max(os.stat(journal.path).st_mtime, os.stat(journal.location).st_mtime)
    return os.stat(journal.base).st_mtime > last_on_top + _MOST_LAG


def _take_old_top(task: Task, chain: LockedChain, journal: MergeJournal, *, is_owned: bool) -> None:
    """It must not outlive the journal with its data, or a later merge of it would roll the disk back."""
    if not os.path.exists(journal.path):
        return
    if not journal.is_copied:
        empty_old_device(task, chain, journal)
    if os.path.isfile(journal.path) and not own_folders(journal.path) <= chain.own_folders:
        if not is_owned:
            raise journal.refusal()
        with task.step(rehearsal=True) as step:
            _old_chain(step, chain, journal).require_index_of(journal.base, "base")
        chain.own_folders |= own_folders(journal.path)


def empty_old_device(task: Task, chain: LockedChain, journal: MergeJournal) -> None:
    """A device is never deleted. So the one that a VM has left in a pivot is emptied."""
    if os.path.isfile(journal.path):
        return
    with task.step() as step:
        old = chain if chain.index_of(journal.path) == 0 else _old_chain(step, chain, journal)
        old.layers[0].lock(locks.WRITER)
        _commit(step, old, journal, "empty", "link", old.layers[:1]).perform("finalize")


def _require_copied(task: Task, chain: LockedChain, journal: MergeJournal) -> None:
    """qemu relinks the child before it flushes the base, and the link may also have been changed by hand."""
    differs, top = _differs(task, chain, journal), journal.merged_layers[0]
    if differs is None:
        raise DiskError(
            Code.UNSUPPORTED,
            f"{journal.child} rests on {journal.base}, but no task saw the commit end, and comparing that with {top} "
            "needs the key. Compare the two by qemu-img compare with the key. If they are identical, delete "
            f"{', '.join(journal.merged_layers)} and run the task again. If not, stop the VM and put {journal.child} "
            f"back on {top}, in its header and in the domain's XML.",
        )
    if differs:
        raise DiskError(
            Code.WOULD_LOSE_DATA,
            f"{journal.child} rests on {journal.base}, which lacks data that {top} has. Stop the VM, put "
            f"{journal.child} back on {top} with image_rebase and unsafe: true, and run the task again.",
        )


def _differs(task: Task, chain: LockedChain, journal: MergeJournal) -> bool | None:
    """Whether the base reads otherwise than the newest merged layer. None if that takes a key to tell."""
    with task.step(rehearsal=True) as step:
        old = _old_chain(step, chain, journal)
        if old.encrypted:
            return None
        outcome = _commit(step, old, journal, "keep", "absorb", old.layers).outcome
    return bool(outcome.bytes_committed or outcome.bytes_zeroed)


def _old_chain(task: Task, chain: LockedChain, journal: MergeJournal) -> LockedChain:
    image = chain.image._replace(allowed_paths=[*chain.image.allowed_paths, *chain.names])
    return LockedChain(task, _old_image(image, journal), [], locks.NONE)


def _old_image(image: ImageSpec, journal: MergeJournal) -> ImageSpec:
    return ImageSpec(journal.merged_layers[0], "qcow2", [*image.allowed_paths, *journal.merged_layers, journal.base])


def _commit(
    task: Task,
    old: LockedChain,
    journal: MergeJournal,
    action: OverlayAction,
    step: CommitStep,
    writable: Iterable[File],
) -> Plan[CommitOutcome]:
    request = CommitRequest(
        top=0,
        base=old.require_index_of(journal.base, "base"),
        overlay_action=action,
        link=journal.base if action == "empty" else None,
        lost=[],
        bitmaps=None,
        takes_over=False,
        resumes=True,
        ignore_snapshots=True,
        steps=[step],
        lost_bitmaps=[],
        without_key=step == "link",
    )
    return Plan(task, old.chain, old.format, request, CommitOutcome, writable=writable)


def _fingerprinted(task: Task, layer: list[JournalFile]) -> list[JournalFile]:
    entries = []
    for entry in layer:
        if entry.fingerprint or not os.path.exists(entry.name):
            entries.append(entry)
            continue
        with task.step() as step:
            file = step.keep_open(File.alone(entry.name))
            file.lock(locks.READER)  # qemu must have let go of it.
            entries.append(JournalFile(entry.name, fingerprint_of(file)))
    return entries
