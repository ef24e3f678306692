"""A crash simulator: the states in which a power failure could leave a task's files.

A real run is recorded at its system calls. Just before each `fsync` or `fdatasync`, and when the task returns, any
subset of the changes that are not synced yet may have reached the disk. docs/contributing.md says which are tried.
"""

import contextlib
import os
import random
from typing import NamedTuple

from . import storage
from .recorder import Recorder, Tree
from .storage import Sync

LONG = bool(os.environ.get("LONG"))


class Cut(NamedTuple):
    """A moment at which the task is killed or the power fails. `durable` are nodes, and `unsynced` changes to them."""

    syncs: int
    durable: dict
    unsynced: list
    is_new: bool
    """Whether anything has changed since the cut before. Syncs with no change between them count as one."""
    has_returned: bool


class Crash(NamedTuple):
    description: str
    has_returned: bool


class Recording:
    """Runs `action` once on the tree under `folder`. `without_sync` is the number of a sync to leave out."""

    def __init__(self, folder, action, without_sync=None, ignored=()):
        self._tree = Tree(folder, ignored)
        self._action = action
        self._initial = self._tree.read()
        self._tried = set()
        self.cuts = self._record(self._initial, [], without_sync)

    def keeping(self):
        """Whatever deletes files between two crash states must do so in this context."""
        return self._tree.keeping()

    def assert_durable(self):
        """Nothing that a reader could see is still unsynced when the task returns."""
        end = self.cuts[-1]
        now, durable = self._view(storage.after(end.durable, end.unsynced)), self._view(end.durable)
        lost = sorted(path for path in {*now, *durable} if now.get(path) != durable.get(path))
        assert not lost, f"not durable when the task returns: {', '.join(lost)}"

    def crashes(self):
        """Put the folder into each distinct state in turn, and yield a `Crash`."""
        for cut in self.cuts:
            if cut.is_new or cut.has_returned:
                yield from self._try(cut, _subsets(cut.unsynced, random.Random(cut.syncs)), "after")

    def crashes_after_a_kill(self):
        """The task is killed before a sync, so its writes stay in the page cache. The power fails in the second run."""
        for kill in self.cuts[:-1]:
            self._tree.restore(storage.after(kill.durable, kill.unsynced))
            inherited = {id(change) for change in kill.unsynced}
            for cut in self._record(kill.durable, kill.unsynced):
                subsets = _subsets_without(cut.unsynced, inherited)
                if cut.has_returned:
                    subsets.append(("with nothing more", []))
                yield from self._try(cut, subsets, f"killed after {kill.syncs} syncs, and in the second run after")

    def kill_before(self, sync):
        """Leave the folder as a kill just before this sync would."""
        cut = next(cut for cut in self.cuts if cut.syncs == sync)
        self._tree.restore(storage.after(cut.durable, cut.unsynced))

    def rewind(self):
        self._tree.restore(self._initial)

    def _record(self, durable, unsynced, without_sync=None):
        recorder = Recorder(self._tree, self._action, unsynced)
        cuts = list(_cuts({**durable, **recorder.created}, unsynced, recorder.events, without_sync))
        replayed = storage.after(cuts[-1].durable, cuts[-1].unsynced)
        assert self._view(replayed) == self._view(self._tree.read()), "the recording is incomplete"
        return cuts

    def _try(self, cut, subsets, when):
        for how, changes in subsets:
            nodes = storage.after(cut.durable, changes)
            state = hash(tuple(self._view(nodes).items()))
            if (state, True) not in self._tried and (state, cut.has_returned) not in self._tried:
                self._tried.add((state, cut.has_returned))
                self._tree.restore(nodes)
                moment = "the task's end" if cut.has_returned else f"{cut.syncs} syncs"
                yield Crash(f"{when} {moment}, {how}", cut.has_returned)

    def _view(self, nodes):
        return storage.view(nodes, self._tree.root)


def _cuts(durable, unsynced, events, without_sync):
    """One before each sync, and one at the end."""
    unsynced, number, is_new = list(unsynced), -1, True
    for event in events:
        if not isinstance(event, Sync):
            unsynced.append(event)
            is_new = True
        else:
            number += is_new
            if number != without_sync:
                syncs = number - (without_sync is not None and number > without_sync)
                yield Cut(syncs, durable, unsynced, is_new, has_returned=False)
                durable = storage.after(durable, filter(event.covers, unsynced))
                unsynced = [change for change in unsynced if not event.covers(change)]
            is_new = False
    yield Cut(number + 1, durable, unsynced, is_new, has_returned=True)


def _subsets(changes, dice):
    count = len(changes)
    for stop in range(count + 1):
        yield f"stopped after change {stop}", changes[:stop]
    for chosen in sorted(dice.sample(range(count), count if LONG else min(count, 6))):
        yield f"without change {chosen}", changes[:chosen] + changes[chosen + 1 :]
        yield f"with only change {chosen}", [changes[chosen]]
    yield "with only the last change", changes[-1:]
    for number, inode in enumerate(dict.fromkeys(change.inode for change in changes)):
        yield f"without the changes to file or folder {number}", [each for each in changes if each.inode != inode]
    for attempt in range(20 if LONG else 3):
        share = dice.choice([0.2, 0.5, 0.9])
        landed = [piece for change in changes for piece in storage.sectors(change) if dice.random() < share]
        data = [change for change in landed if isinstance(change, (storage.Write, storage.Truncate))]
        dice.shuffle(data)
        others = [change for change in landed if not isinstance(change, (storage.Write, storage.Truncate))]
        yield f"random sectors, attempt {attempt}", data + others


def _subsets_without(changes, inherited):
    """All that the second run has done lands, but not what the first one did to some file or folder, or to any."""
    inodes = list(dict.fromkeys(change.inode for change in changes if id(change) in inherited))
    losses = [(f"file or folder {number}", [inode]) for number, inode in enumerate(inodes)]
    if len(inodes) > 1:
        losses.append(("any file or folder", inodes))
    return [
        (
            f"without the first run's changes to {name}",
            [change for change in changes if id(change) not in inherited or change.inode not in lost],
        )
        for name, lost in losses
    ]


@contextlib.contextmanager
def blamed_on(crash):
    try:
        yield
    except AssertionError as error:
        raise AssertionError(f"{crash.description}: {error}") from error


def survive(folder, action, *, intact, finished, without_sync=None, ignored=()):
    """In every crash state `intact()` must hold, and after `action()` is run again, `finished()`.

    Once a run has returned, `finished()` must hold without another. Both judge by assertions.
    Returns the number of states.
    """
    recording = Recording(folder, action, without_sync, ignored)
    with recording.keeping():
        finished()
    if without_sync is None:
        recording.assert_durable()
    count = 0
    for crashes in (recording.crashes(), recording.crashes_after_a_kill()):
        for crash in crashes:
            count += 1
            with recording.keeping(), blamed_on(crash):
                intact()
                if crash.has_returned:
                    finished()
                action()
                finished()
    recording.rewind()
    return count
