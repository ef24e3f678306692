"""Running the image modules' jobs as steps of one task."""

from __future__ import annotations

import contextlib
import fcntl
import os
from collections.abc import Iterator
from typing import Any

from .._host.files import explained, identity_of
from .._host.jobs import info
from .._host.subtask import Subtask
from .._host.task import Result, Task, checked_path
from .._protocol.errors import DiskError


class Step(Subtask):
    """It has the options of `parent` but for `changes`."""

    def __init__(self, parent: Task, *, rehearsal: bool = False, **changes: Any) -> None:
        super().__init__(parent, {**parent.options, **changes}, rehearsal=rehearsal)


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
