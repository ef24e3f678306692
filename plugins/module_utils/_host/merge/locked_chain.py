"""The chain that a commit or a merge works on, and the range of it that goes into a base."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import NamedTuple

from ..._protocol.errors import Code, DiskError
from ..session.session import Session
from ..storage import locks, paths
from ..storage.chain import ImageSpec
from ..storage.files import File
from ..storage.journal import MergeJournal
from ..task.task import Task
from . import encrypted


class LockedChain:
    """The chain of `image`, open and surveyed. Its newest layer has `lock`, and the others at most a reader's.

    `named` are the other layers that the task names. If the merge in `journal` has deleted the image, this is the
    chain of that merge's base. `encrypted` names a layer that is. With a writer's lock, such a chain is refused.
    """

    def __init__(
        self, task: Task, image: ImageSpec, named: Sequence[str], lock: locks.Mode, journal: MergeJournal | None = None
    ) -> None:
        self.image = image
        self.named = [image.path, *named]
        self.format = journal.base_format if journal else image.format
        self.chain = task.open(image, lock, named, start_at=journal.base if journal else None)
        self.layers = self.chain.layers
        self.surveyed, self.encrypted = encrypted.survey(Session(task.sandbox), self.chain, self.format)
        if self.encrypted and lock == locks.WRITER:
            raise DiskError(Code.UNSUPPORTED, f"{encrypted.why_not_cold(self.encrypted)}.")
        self.own_folders = own_folders(image.path)
        self._named_indexes = {self.chain.index_of(path) for path in self.named}

    @property
    def names(self) -> list[str]:
        return [layer.name for layer in self.layers]

    def index_of(self, path: str) -> int | None:
        return self.chain.index_of(path)

    def require_index_of(self, path: str, option: str) -> int:
        index = self.index_of(path)
        if index is not None:
            return index
        if not os.path.exists(path):
            raise DiskError(Code.NOT_FOUND, f"The {option} {path} does not exist.")
        raise DiskError(Code.INVALID_ARGUMENT, f"The {option} {path} is not in the chain {' > '.join(self.names)}.")

    def is_ours(self, index: int) -> bool:
        """Only a layer that the task names, or a file in the folder of its image, is ever written or deleted."""
        if index in self._named_indexes:
            return True
        if self.layers[index].is_block or self.layers[0].is_block:
            return False  # A device has no folder.
        return self.layers[index].folder in self.own_folders


class MergeRange(NamedTuple):
    """The layers from `top` down to just above `base` go into `base`. Both are indexes in the chain."""

    chain: LockedChain
    top: int
    base: int

    @property
    def indexes(self) -> range:
        return range(self.top, self.base)

    @property
    def merged(self) -> list[File]:
        """Newest first."""
        return self.chain.layers[self.top : self.base]

    @property
    def base_layer(self) -> File:
        return self.chain.layers[self.base]

    @property
    def includes_active(self) -> bool:
        """Whether the layer that the VM writes to is among them, so that the VM is to use the base afterwards."""
        return self.top == 0

    @property
    def child(self) -> File | None:
        """The layer that is to rest on the base."""
        return None if self.includes_active else self.chain.layers[self.top - 1]

    @property
    def names_after(self) -> list[str]:
        names = self.chain.names
        return names[: self.top] + names[self.base :]


def own_folders(path: str) -> set[str]:
    """That of an image, and if its path is a link, that of the file which it leads to."""
    return {paths.folder_of(path), os.path.dirname(os.path.realpath(path))}
