"""A crash simulator for any format: every state in which a power failure could leave a task's files.

A real run is recorded at the executor. Between two syncs, the states tried are: a stop after each patch, each patch
missing alone, each patch landing alone, and random choices of single sectors landing in random order.
"""

import itertools
import os
import random
import shutil
from typing import NamedTuple
from unittest import mock

from ansible_collections.hermetic.disk.plugins.module_utils._host import journal
from ansible_collections.hermetic.disk.plugins.module_utils._host.executor import Executor
from ansible_collections.hermetic.disk.plugins.module_utils._host.files import File
from ansible_collections.hermetic.disk.plugins.module_utils._protocol import patches

SECTOR = 512
LONG = bool(os.environ.get("LONG"))


class Step(NamedTuple):
    """`data` goes to `offset`. Without `data`, `offset` is the new length, and without either the file is deleted."""

    name: str
    offset: "int | None"
    data: "bytes | None"
    is_certain: bool = False
    """Creating and deleting are synced at once."""

    def apply(self, files):
        if self.offset is None:
            files.pop(self.name, None)
            return
        if self.is_certain:
            files[self.name] = bytearray()
        content = files.get(self.name, bytearray())
        content.extend(bytes(max(0, self.offset - len(content))))
        content[self.offset : None if self.data is None else self.offset + len(self.data)] = self.data or b""

    def sectors(self):
        """In at most 64 pieces, cut at sector boundaries."""
        if self.is_certain or not self.data:
            return [self]
        stride = -(-len(self.data) // (64 * SECTOR)) * SECTOR
        cuts = [0, *range(SECTOR - self.offset % SECTOR, len(self.data), stride), len(self.data)]
        return [Step(self.name, self.offset + a, self.data[a:b]) for a, b in zip(cuts, cuts[1:])]


class Recording:
    """Runs `action` once on the files directly in `folder`. `without_sync` is the number of a sync to leave out."""

    def __init__(self, folder, action, without_sync=None):
        self.folder = folder
        self._originals = folder / ".originals"  # Hard links, so that a restored file is the very same file.
        self._originals.mkdir()
        for name in self._names():
            os.link(folder / name, self._originals / name)
        self._initial = {name: (folder / name).read_bytes() for name in self._names()}
        self._seen = {name: (folder / name).stat().st_ino for name in self._initial}
        self._made = {}
        self.epochs = [[]]
        self.syncs = 0
        apply, delete = Executor.apply, File.delete

        def recorded_apply(executor, patch):
            self._notice_names()
            apply(executor, patch)
            if not isinstance(patch, patches.Sync):
                self._record(patch, executor._files[patch.device])
            elif not all(step.is_certain for step in self.epochs[-1]):
                if self.syncs != without_sync:
                    self.epochs.append([])
                self.syncs += 1

        def recorded_delete(file):
            self._notice_names()
            delete(file)
            self._notice_names()

        with mock.patch.object(Executor, "apply", recorded_apply), mock.patch.object(File, "delete", recorded_delete):
            self.result = action()
        self._notice_names()
        self._final = {
            name: (path.read_bytes(), path.stat()) for name in self._initial for path in [self._originals / name]
        }
        assert all(step.is_certain for step in self.epochs[-1]) or without_sync is not None, "no sync at the end"
        replayed = self._after(itertools.chain.from_iterable(self.epochs), self._initial)
        assert replayed == {name: (folder / name).read_bytes() for name in self._names()}, "the recording is incomplete"

    def crashes(self):
        """Put the folder into each distinct state in turn, and yield a description of it."""
        durable, tried = self._initial, set()
        for number, epoch in enumerate(self.epochs):
            for how, steps in _choices(epoch, random.Random(number)):
                files = self._after(steps, durable)
                key = hash(tuple((name, bytes(content)) for name, content in sorted(files.items())))
                if key not in tried:
                    tried.add(key)
                    self._restore(files)
                    yield f"after {number} syncs, {how}"
            durable = self._after(epoch, durable)

    def rewind(self):
        self._restore(self._initial)
        shutil.rmtree(self._originals)

    def _names(self):
        return sorted(path.name for path in self.folder.iterdir() if path.is_file())

    def _notice_names(self):
        now = {name: (self.folder / name).stat().st_ino for name in self._names()}
        made = [name for name in now if now[name] != self._seen.get(name) or name.endswith(journal.SUFFIX)]
        for name in made:
            step = Step(name, 0, (self.folder / name).read_bytes(), True)
            if self._made.get(name) != step:
                self.epochs[-1].append(step)
            self._made[name] = step
        self.epochs[-1] += [Step(name, None, None, True) for name in sorted(self._seen.keys() - now.keys())]
        self._seen = now

    def _record(self, patch, file):
        name = os.path.basename(file.real)
        if isinstance(patch, patches.Truncate):
            self.epochs[-1].append(Step(name, patch.length, None))
        elif hasattr(patch, "offset") and (data := os.pread(file.fd, patch.length, patch.offset)):
            self.epochs[-1].append(Step(name, patch.offset, data))

    @staticmethod
    def _after(steps, files):
        files = {name: bytearray(content) for name, content in files.items()}
        for step in steps:
            step.apply(files)
        return files

    def _restore(self, files):
        for name in self._names():
            (self.folder / name).unlink()
        for name, content in files.items():
            path = self.folder / name
            if name in self._initial:
                os.link(self._originals / name, path)
            if not path.exists() or path.read_bytes() != content:
                path.write_bytes(content)
            if name in self._final and self._final[name][0] == content:  # It has had its last write, and that time.
                os.utime(path, ns=(self._final[name][1].st_atime_ns, self._final[name][1].st_mtime_ns))


def _choices(epoch, dice):
    most = len(epoch) if LONG else 6

    def some(indices):
        return sorted(dice.sample(indices, min(len(indices), most)))

    for stop in range(len(epoch) + 1):
        yield f"stopped after patch {stop}", epoch[:stop]
    for chosen in some(range(len(epoch))):
        yield f"without patch {chosen}", [s for i, s in enumerate(epoch) if i != chosen or s.is_certain]
        yield f"with only patch {chosen}", [s for i, s in enumerate(epoch) if i == chosen or s.is_certain]
    if epoch:
        yield "with only the last patch", [s for s in epoch if s is epoch[-1] or s.is_certain]
    for attempt in range(20 if LONG else 3):
        share = dice.choice([0.2, 0.5, 0.9])
        landed = [piece for step in epoch for piece in step.sectors() if step.is_certain or dice.random() < share]
        dice.shuffle(landed)
        yield f"random sectors, attempt {attempt}", sorted(landed, key=lambda step: step.offset is None)


def survive(folder, action, *, intact, finished, without_sync=None):
    """In every crash state `intact()` must hold, and after `action()` is run again, `finished()`.

    Both judge by assertions. Returns the number of states.
    """
    recording = Recording(folder, action, without_sync)
    finished()
    count = 0
    for description in recording.crashes():
        count += 1
        try:
            intact()
            action()
            finished()
        except AssertionError as error:
            raise AssertionError(f"{description}: {error}") from error
    recording.rewind()
    return count
