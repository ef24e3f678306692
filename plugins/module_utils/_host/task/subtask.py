"""Running the image modules' jobs as parts of a larger task."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from ..._sandbox.process import Sandbox
from .task import FileOptions, Result, Task


class Subtask(Task):
    """It shares the sandbox and the progress of its `parent`. Files stay open and locked until it is closed.

    A `rehearsal` runs in check mode, and the parent learns nothing of its changes or warnings.
    """

    def __init__(
        self,
        parent: Task,
        options: Mapping[str, Any],
        *,
        rehearsal: bool = False,
        file_options: FileOptions | None = None,
    ) -> None:
        super().__init__(options, check_mode=parent.check_mode or rehearsal, file_options=file_options)
        self._parent = parent
        self._rehearsal = rehearsal
        self.scope = parent.scope
        if not rehearsal:
            self.progress = parent.progress

    @property
    def sandbox(self) -> Sandbox:
        return self._parent.sandbox

    @property
    def sandbox_kind(self) -> str | None:
        return self._parent.sandbox_kind

    @property
    def neighbours_sandbox(self) -> Sandbox:
        return self._parent.neighbours_sandbox

    def run(self, job: Callable[[Task], Result]) -> Result:
        with self:
            return self.perform(job)

    def perform(self, job: Callable[[Task], Result]) -> Result:
        """As `run`, but it is not closed."""
        try:
            return job(self)
        finally:
            if not self._rehearsal:
                self._parent.changed |= self.changed
                self._parent.warnings += [text for text in self.warnings if text not in self._parent.warnings]

    def __enter__(self) -> Subtask:
        return self

    def __exit__(self, *_error: object) -> None:
        self._cleanup.close()
