"""Running the image modules' jobs as steps of one task."""

from __future__ import annotations

import os
from typing import Any

from .._host.jobs import info
from .._host.storage.files import identity_of
from .._host.task.subtask import Subtask
from .._host.task.task import Result, Task


class Step(Subtask):
    """It has the options of `parent` but for `changes`."""

    def __init__(self, parent: Task, *, rehearsal: bool = False, **changes: Any) -> None:
        super().__init__(parent, {**parent.options, **changes}, rehearsal=rehearsal)


def layers_of(task: Task) -> list[Result]:
    """What image_info says of each layer of `path`, newest first. It takes no locks."""
    path = task.path("path") or ""
    policy = task.policy(path, (task.path("base"), task.path("top")))
    entry = info.describe(task, path, policy, task.format(), backing_chain=True)
    return [entry, *entry["chain"]]


def key_of(path: str) -> object:
    """The same for all names of a file or device, and still of use for one that is missing."""
    try:
        return identity_of(os.stat(path))
    except OSError:
        return os.path.realpath(path)


def has_vanished(path: str) -> bool:
    """A file whose folder is missing too may only be unmounted."""
    try:
        os.lstat(path)
    except FileNotFoundError:
        return os.path.isdir(os.path.dirname(path))
    except OSError:
        return False
    return False
