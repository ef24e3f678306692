"""Running the jobs of the image modules as parts of a repository's task."""

from __future__ import annotations

from collections.abc import Callable

from .._host.progress import Progress
from .._host.task import FileOptions, Result, Task, checked_path
from .._protocol.units import parse_size
from .._sandbox.process import Sandbox

# A reference never leaves the volumes' folder, and the catalog knows the dependents better than any search.
_FIXED = {"allowed_paths": ["."], "ignore_dependents": True, "ignore_snapshots": False}


class Subtask(Task):
    """It shares the sandbox and the progress of its `parent`. Files stay open and locked until it is closed."""

    def __init__(
        self, parent: Task, *, rehearse: bool = False, file_options: FileOptions | None = None, **options: object
    ) -> None:
        super().__init__({**_FIXED, **options}, check_mode=parent.check_mode or rehearse, file_options=file_options)
        self._parent = parent
        self.warnings = parent.warnings
        self.progress = parent.progress

    @property
    def sandbox(self) -> Sandbox:
        return self._parent.sandbox

    def new_sandbox(self) -> Sandbox:
        return self._parent.new_sandbox()

    def perform(self, job: Callable[[Task], Result]) -> Result:
        try:
            return job(self)
        finally:
            self._parent.changed |= self.changed and not self.check_mode

    def close(self) -> None:
        self._cleanup.close()

    def __enter__(self) -> Subtask:
        return self

    def __exit__(self, *_error: object) -> None:
        self.close()


class _Tally(Progress):
    """Each job sets `total` to its own share, which here adds to what is done already."""

    @property
    def total(self) -> int:
        return self._total

    @total.setter
    def total(self, share: int) -> None:
        self._total: int = self._done + share


def tally_progress(task: Task) -> None:
    """Make the task's progress run on from one job to the next."""
    path, limit = task.options["progress_file"], task.options["rate_limit"]
    rate = None if limit is None else parse_size(limit, "rate_limit")
    task.progress = _Tally(path and checked_path(path, "progress_file"), rate)
    task.progress.start(check_mode=task.check_mode)
