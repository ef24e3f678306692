"""Running the image modules' jobs as steps of one task."""

from __future__ import annotations

import contextlib
import fcntl
import os
from collections.abc import Callable, Iterator
from typing import Any

from .._host.files import explained, identity_of
from .._host.jobs import info
from .._host.progress import Progress
from .._host.task import Result, Task, checked_path
from .._protocol.errors import DiskError
from .._protocol.units import parse_size
from .._sandbox import process


class Step(Task):
    """It has the options of `parent` but for `changes`, and its sandbox. Its locks last until its job returns."""

    def __init__(self, parent: Task, *, rehearsal: bool = False, **changes: Any) -> None:
        super().__init__({**parent.options, **changes}, check_mode=parent.check_mode or rehearsal)
        self._parent = parent
        self._rehearsal = rehearsal

    @property
    def sandbox(self) -> process.Sandbox:
        return self._parent.sandbox

    @property
    def sandbox_kind(self) -> str | None:
        return self._parent.sandbox_kind

    def run(self, job: Callable[[Task], Result]) -> Result:
        """Unlike a whole task, a step does not report that all is done."""
        report, limit = self.options["progress_file"], self.options["rate_limit"]
        self.progress = Progress(
            None if self.check_mode or report is None else checked_path(report, "progress_file"),
            None if limit is None else parse_size(limit, "rate_limit"),
        )
        try:
            with self._cleanup:
                self.progress.start(check_mode=self.check_mode)
                return job(self)
        finally:
            if not self._rehearsal:
                self._parent.changed |= self.changed
                self._parent.progress.total += self.progress.total
                self._parent.warnings += [text for text in self.warnings if text not in self._parent.warnings]


def layers_of(task: Task) -> list[Result]:
    """What image_info says of each layer of `path`, newest first. It takes no locks."""
    path = task.path("path") or ""
    policy = task.policy(path, (task.path("base"), task.path("top")))
    entry, error = info.describe(task, path, policy, task.format(), backing_chain=True)
    if error:
        raise error
    return [entry, *entry["chain"]]


def key_of(path: str) -> object:
    """The same for all names of a file or device, and still of use for one that is missing."""
    try:
        return identity_of(os.stat(path))
    except OSError:
        return os.path.realpath(path)


def failure(error: DiskError) -> Result:
    return {**error.details, "status": "failed", "msg": error.msg, "error_code": error.code.value}


@contextlib.contextmanager
def turn(task: Task) -> Iterator[None]:
    """Wait for whoever holds `lock_file`."""
    if task.check_mode or task.options["lock_file"] is None:
        yield
        return
    path = checked_path(task.options["lock_file"], "lock_file")
    with explained(f"The lock_file {path} cannot be opened"):
        fd = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
    try:
        task.progress.enter("wait")
        fcntl.flock(fd, fcntl.LOCK_EX)
        task.progress.enter("prepare")
        yield
    finally:
        os.close(fd)
