"""The layers that an unfinished merge has spoiled: they show a disk that never existed."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator, Sequence

from ..._protocol.errors import DiskError
from . import journal
from .files import File, Identity, identity_of
from .journal import MergeJournal


class UnfinishedMerges:
    """It lists each folder once, so make a new one after a change."""

    def __init__(self, state_dir: str | None) -> None:
        self._state_dir = state_dir
        self._listed: dict[str, list[MergeJournal]] = {}

    def spoiling(self, layers: Sequence[File]) -> MergeJournal | None:
        """The merge that has spoiled the first of `layers`. The others are as many of its ancestors as are known."""
        return self.spoiling_each(layers)[0]

    def spoiling_each(self, layers: Sequence[File]) -> list[MergeJournal | None]:
        spoiled: list[MergeJournal | None] = [None] * len(layers)
        for index, layer in enumerate(layers):
            if record := journal.find(layer, self._state_dir):
                for above in _spoiled_above(layers[:index], record):
                    spoiled[above] = record
                spoiled[index] = record
        for index, layer in enumerate(layers):  # The chain may not have been opened as far as the base.
            for record in self._journals_near(layer):
                if not spoiled[index] and layer.identity in _identities(_spoiled_layers(record)):
                    spoiled[index] = record
        return spoiled

    def _journals_near(self, layer: File) -> Iterator[MergeJournal]:
        for folder in (self._state_dir, journal.DEVICE_STATE_DIR if layer.is_block else layer.folder):
            if folder and folder not in self._listed:
                self._listed[folder] = []
                with contextlib.suppress(DiskError):  # A journal that cannot be read stops the users of its base.
                    self._listed[folder].extend(journal.all_in(folder))
            yield from self._listed[folder] if folder else ()


def _spoiled_above(above: Sequence[File], record: MergeJournal) -> Iterator[int]:
    """Of the layers `above` a merge's base, from the lowest up.

    The newest merged layer hides all that is copied, so it reads as ever, and so does all that rests on it.
    """
    inner = _identities(_spoiled_layers(record))
    intact = _identities([*record.merged_layers[:1], record.child or record.path]) - inner
    # Once it is copied, the base is a whole disk again, on which a new overlay may rest.
    is_spoiled = not (record.is_copied or record.has_pivoted)
    for index in reversed(range(len(above))):
        if above[index].identity in intact:
            return
        is_spoiled = is_spoiled or above[index].identity in inner
        if is_spoiled:
            yield index


def _spoiled_layers(record: MergeJournal) -> list[str]:
    return record.merged_layers if record.has_pivoted else record.merged_layers[1:]


def _identities(names: Sequence[str]) -> set[Identity]:
    found = set()
    for name in names:
        with contextlib.suppress(OSError):
            found.add(identity_of(os.stat(name)))
    return found
