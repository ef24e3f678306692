"""Where a task looks for the users of its files, and what it has learned there. All its steps share this."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from ..._protocol.requests import ImageReferences
from ..storage.files import Identity


class Scope:
    """The two options that start with `ignore` are None if the module does not offer them."""

    def __init__(
        self,
        search_paths: Sequence[str] = (),
        allowed_paths: Sequence[str] = (),
        *,
        ignore_dependents: bool | None = None,
        ignore_unreadable: bool | None = None,
    ) -> None:
        self.search_paths = search_paths
        self.allowed_paths = allowed_paths
        """The user's. What a step is allowed besides is not searched."""
        self.ignore_dependents = ignore_dependents
        self.ignore_unreadable = ignore_unreadable
        self.folders: list[str] = []
        """Those that the task itself adds to the chain's."""
        self.is_known: Callable[[str], bool] = lambda _path: False
        """Tells the paths that need no search, since the task knows their references from elsewhere."""
        self.merges = False
        """Whether the task commits or merges. Only then do the layers that an earlier one has left behind not count."""
        self.merged: set[Identity] = set()
        """Layers that this task has merged and left behind. They rest on the base, and nothing needs them."""
        self.references: dict[object, ImageReferences] = {}
        """By a file's identity, length and times, so that a second search reads only what has changed."""
