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
    path = _domains_lock()
    with os_errors_as(f"The lock file in {os.path.dirname(path)} cannot be opened"):
        os.makedirs(os.path.dirname(path), 0o700, exist_ok=True)
        fd = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
    try:
        task.progress.enter("wait")
        locks.control(fd, fcntl.F_OFD_SETLKW, fcntl.F_WRLCK, _byte_of(uuid))
        task.progress.enter("prepare")
        yield
    finally:
        os.close(fd)


def is_taken(uuid: str) -> bool:
    """Whether a task is `at_domain` now."""
    try:
        fd = os.open(_domains_lock(), os.O_RDONLY | os.O_NOFOLLOW)
    except OSError:
        return False
    try:
        return locks.control(fd, fcntl.F_OFD_GETLK, fcntl.F_WRLCK, _byte_of(uuid)) != fcntl.F_UNLCK
    finally:
        os.close(fd)


def _domains_lock() -> str:
    folder = "/run/hermetic.disk" if os.geteuid() == 0 else os.path.expanduser("~/.cache/hermetic.disk")
    return os.path.join(folder, "domains.lock")


def _byte_of(uuid: str) -> int:
    return int(uuid.replace("-", ""), 16) % (1 << 61)
