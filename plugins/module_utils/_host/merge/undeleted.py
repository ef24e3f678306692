"""The files that an interrupted merge has taken out of the chain, and not yet deleted."""

from __future__ import annotations

import os

from ..._protocol.errors import Code, DiskError
from ..storage import journal, locks, paths
from ..storage.chain import Chain
from ..storage.files import File
from ..storage.journal import JournalFile, MergeJournal
from ..task.task import Task


class UndeletedLayers:
    """
    files    those that are proven to be merged, and are ours to delete. They are locked.
    layers   the journal's entries for them
    removed  the images among them
    spared   the images that stay
    obsolete those of them that are proven to be merged

    A journal is only a file in a folder. Whatever it says, nothing is deleted that the task could not delete anyway.
    """

    def __init__(self, task: Task, chain: Chain, record: MergeJournal | None) -> None:
        self._task = task
        self._chain = chain
        self.files: list[File] = []
        self.layers: list[list[JournalFile]] = []
        self.removed: list[str] = []
        self.spared: list[str] = []
        self.obsolete: list[str] = []
        for number, layer in enumerate(record.layers if record else []):
            if chain.index_of(layer[0].name) is None:
                self._take(layer, was_active=record is not None and not record.child and not number)

    def _take(self, layer: list[JournalFile], *, was_active: bool) -> None:
        image = layer[0].name
        present = [entry for entry in layer if os.path.exists(entry.name)]
        files = [self._task.keep_open(File(name, paths.Policy(name, []))) for name, _proof in present]
        for file in files:
            file.lock(locks.READER)  # Nothing may write to it between its proof and its deletion.
        doubtful = next(
            (file for file, entry in zip(files, present) if entry.proof != journal.fingerprint_of(file)), None
        )
        if doubtful and was_active:
            raise DiskError(
                Code.WOULD_LOSE_DATA,
                f"{doubtful.name} may hold data that {self._chain.layers[0].name} lacks: its merge did not finish, or "
                f"it has been written since. Run image_merge again with {image} as path.",
            )
        if doubtful:
            self._task.warnings.append(f"{image} was not deleted: it is not provably the layer that was merged.")
        if doubtful or not all(self._is_ours(file, image) for file in files):
            self.spared.append(image)
            self.obsolete += [] if doubtful else [image]
            return
        for file in files:
            file.lock(locks.WRITER)
            file.require_deletable()
        self.files += files
        self.layers.append(layer)
        self.removed += [image] if os.path.exists(image) else []

    def _is_ours(self, file: File, image: str) -> bool:
        """Whether it lies in the folder of `path`, or beside a layer that the task names, and is not in the chain."""
        named = [os.path.realpath(path) for path in map(self._task.path, ("path", "top")) if path]
        folders = self._task.own_folders()
        if os.path.realpath(image) in named:
            folders.add(os.path.dirname(os.path.realpath(image)))
        is_needed = any(file.identity == own.identity for own in self._chain.files)
        return file.folder in folders and not file.is_block and not is_needed
