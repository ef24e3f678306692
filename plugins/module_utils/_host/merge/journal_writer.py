"""Keeping the journal of a merge up to date while it runs."""

from __future__ import annotations

from collections.abc import Container, Sequence

from ..storage import journal
from ..storage.files import File, files_of
from ..storage.journal import JournalFile, LivePhase, LiveRecord, MergeJournal
from ..task.task import Task
from .locked_chain import MergeRange


class JournalWriter:
    """Constructing it refuses a journal that could not be written.

    `earlier` is the journal that is stored already, and `undeleted` are its entries for the files that are still to go.
    """

    def __init__(
        self,
        task: Task,
        span: MergeRange,
        new_bitmaps: list[str],
        earlier: MergeJournal | None,
        undeleted: Sequence[list[JournalFile]],
    ) -> None:
        self._task = task
        self._span = span
        self._undeleted = undeleted
        self.stored = earlier
        self.journal = MergeJournal(
            location=earlier.location if earlier else journal.location_for(span.base_layer, task.settings.state_dir),
            path=span.chain.layers[0].name,
            base=span.base_layer.name,
            base_format=span.chain.surveyed[span.base].format,
            child=span.child.name if span.child else None,
            new_bitmaps=new_bitmaps,
            layers=[],
        )
        self.journal.require_writable()

    def save(self, copied: Container[File] = ()) -> None:
        """The `copied` layers get a fingerprint. A later run may delete a layer only while it matches that."""
        entries = [_entries(layer, is_copied=layer in copied) for layer in self._span.merged]
        self.journal = self.journal._replace(layers=[*entries, *self._undeleted])
        self._store()

    def begin_live(self, record: LiveRecord) -> None:
        self.journal = self.journal._replace(live=record)
        self.save()

    def note(self, phase: LivePhase) -> None:
        self.journal = self.journal.in_phase(phase)
        self._store()

    def forget_retired(self) -> None:
        """Once the base is being written, there is no way back."""
        if self.journal.live:
            self.journal = self.journal._replace(live=self.journal.live._replace(retired=None))
            self._store()

    def _store(self) -> None:
        if self.journal == self.stored:
            return
        if not self._task.check_mode:
            self.journal.save()
        self.stored = self.journal
        self._task.changed = True


def _entries(layer: File, *, is_copied: bool) -> list[JournalFile]:
    files = [layer] if layer.is_block else files_of([layer])
    return [JournalFile(file.name, journal.fingerprint_of(file) if is_copied else None) for file in files]
