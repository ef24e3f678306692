"""Waiting until no other task works on the same thing. Check mode never waits."""

from __future__ import annotations

import contextlib
import fcntl
import os
from collections.abc import Iterator

from .._host.storage import locks
from .._host.storage.files import os_errors_as
from .._host.task.task import Task


@contextlib.contextmanager
def waiting_for(task: Task, lock_file: str | None) -> Iterator[None]:
    if task.check_mode or lock_file is None:
        yield
        return
    with os_errors_as(f"The lock_file {lock_file} cannot be opened"):
        fd = os.open(lock_file, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
    try:
        task.progress.enter("wait")
        fcntl.flock(fd, fcntl.LOCK_EX)
        task.progress.enter("prepare")
        yield
    finally:
        os.close(fd)


@contextlib.contextmanager
def at_domain(task: Task, uuid: str) -> Iterator[None]:
    """Among the tasks of one user. No other user can reach the file, and so none can hold a task up."""
    if task.check_mode:
        yield
        return
    folder = "/run/hermetic.disk" if os.geteuid() == 0 else os.path.expanduser("~/.cache/hermetic.disk")
    with os_errors_as(f"The lock file in {folder} cannot be opened"):
        os.makedirs(folder, 0o700, exist_ok=True)
        fd = os.open(os.path.join(folder, "domains.lock"), os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
    try:
        task.progress.enter("wait")
        locks.control(fd, fcntl.F_OFD_SETLKW, fcntl.F_WRLCK, int(uuid.replace("-", ""), 16) % (1 << 61))
        task.progress.enter("prepare")
        yield
    finally:
        os.close(fd)
