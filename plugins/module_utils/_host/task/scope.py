"""Where a task looks for the users of its files, and what it has learned there. All its subtasks share this."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

from ..._protocol.references import ImageReferences
from ..._sandbox.process import Sandbox
from ..storage.files import Identity


@dataclasses.dataclass
class Scope:
    """
    search_paths   the user's
    allowed_paths  the user's. What a subtask is allowed besides is not searched.
    folders        those that the task itself adds to the chain's
    is_known       tells the paths that need no search, since the task knows their references from elsewhere
    merged         layers that this task has merged and left behind. They rest on the base, and nothing needs them.
    outlines       by a file's identity, length and times, so that a second search reads only what has changed
    sandbox        the one that reads neighbours. It is never given a file to write.
    """

    search_paths: list[str]
    allowed_paths: list[str]
    folders: list[str] = dataclasses.field(default_factory=list)
    is_known: Callable[[str], bool] = lambda _path: False
    merged: set[Identity] = dataclasses.field(default_factory=set)
    outlines: dict[object, ImageReferences] = dataclasses.field(default_factory=dict)
    sandbox: Sandbox | None = None
