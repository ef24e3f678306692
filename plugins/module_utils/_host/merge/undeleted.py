"""The files that an interrupted merge has taken out of the chain, and not yet deleted."""

from __future__ import annotations

import os

from ..._protocol.errors import Code, DiskError
from ..storage import locks
from ..storage.files import File
from ..storage.journal import JournalFile, MergeJournal, fingerprint_of
from ..task.task import Task
from .locked_chain import LockedChain


class UndeletedLayers:
    """A journal is only a file in a folder. Whatever it says, nothing is deleted that the task could not delete anyway.

    files    those that still match their fingerprint, and are ours to delete. They are locked.
    entries  the journal's entries for them
    removed  the images among them
    spared   the images that stay
    devices  those of them that are devices, and still match their fingerprint
    """

    def __init__(self, task: Task, chain: LockedChain, journal: MergeJournal | None) -> None:
        self._task = task
        self._chain = chain
        self.files: list[File] = []
        self.entries: list[list[JournalFile]] = []
        self.removed: list[str] = []
        self.spared: list[str] = []
        self.devices: list[File] = []
        if not journal:
            return
        for number, layer in enumerate(journal.layers):
            if chain.index_of(layer[0].name) is None:
                self._take(layer, was_active=number == 0 and not journal.child)

    def _take(self, layer: list[JournalFile], *, was_active: bool) -> None:
        image = layer[0].name
        present = [entry for entry in layer if os.path.exists(entry.name)]
        files = [self._task.keep_open(File.alone(entry.name)) for entry in present]
        for file in files:
            file.lock(locks.READER)  # Nothing may write to it between this look and its deletion.

        differing = [file for file, entry in zip(files, present) if entry.fingerprint != fingerprint_of(file)]
        if differing and was_active:
            raise DiskError(
                Code.WOULD_LOSE_DATA,
                f"{differing[0].name} may hold data that {self._chain.layers[0].name} lacks: its merge did not finish, "
                f"or it has been written since. Run image_merge again with {image} as path.",
            )
        if differing:
            self._task.warn(f"{image} was not deleted: it is not provably the layer that was merged.")
            self.spared.append(image)
            return
        if not all(self._is_ours(file, image) for file in files):
            self._task.scope.merged.update(file.identity for file in files)
            self.spared.append(image)
            self.devices += [file for file in files if file.is_block]
            return

        for file in files:
            file.lock(locks.WRITER)
            file.require_deletable()
        self.files += files
        self.entries.append(layer)
        if os.path.exists(image):
            self.removed.append(image)

    def _is_ours(self, file: File, image: str) -> bool:
        """Whether nothing needs it, and it lies beside the task's image, or beside a layer that the task names."""
        if file.is_block or any(file.identity == needed.identity for needed in self._chain.chain.files):
            return False
        if file.folder in self._chain.own_folders:
            return True
        real = os.path.realpath(image)
        return real in map(os.path.realpath, self._chain.named) and file.folder == os.path.dirname(real)
