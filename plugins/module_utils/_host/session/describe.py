"""What is known of each layer of a chain. It takes no locks, so that it works on images in use."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

from ..._protocol.errors import DiskError
from ..._protocol.requests import Describe, Description, LayerDescription
from ..._protocol.wire import Format, error_from
from ..storage.chain import Chain
from ..storage.files import File
from ..storage.paths import Policy
from ..storage.unfinished import UnfinishedMerges
from ..task.task import Task
from .session import Session


class FileInfo(NamedTuple):
    """What the host knows without looking inside. It is `illegal` if an unfinished merge has spoiled it."""

    path: str
    file_size: int
    disk_usage: int
    in_use: bool
    illegal: bool


class LayerInfo(NamedTuple):
    file: FileInfo
    image: LayerDescription

    @property
    def path(self) -> str:
        return self.file.path

    def as_result(self) -> dict[str, object]:
        return {**self.file._asdict(), **self.image._asdict()}


class PartialChain(NamedTuple):
    """The `layers` that could be opened, newest first, and the `error` that stood in the way of the rest."""

    top: FileInfo
    layers: list[LayerInfo]
    error: DiskError | None

    @property
    def paths(self) -> list[str]:
        return [layer.path for layer in self.layers] or [self.top.path]


class Describer:
    """It looks for journals once in each folder, so make a new one after a change."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._merges = UnfinishedMerges(task.settings.state_dir)

    def whole(self, path: str, format: Format | None, policy: Policy, *, backing_chain: bool = True) -> list[LayerInfo]:
        """Newest first."""
        found = self._ask(path, format, policy, backing_chain=backing_chain, in_part=False)
        if found.error:
            raise found.error
        return found.layers

    def in_part(self, path: str, format: Format | None, policy: Policy, *, backing_chain: bool = True) -> PartialChain:
        return self._ask(path, format, policy, backing_chain=backing_chain, in_part=True)

    def _ask(
        self, path: str, format: Format | None, policy: Policy, *, backing_chain: bool, in_part: bool
    ) -> PartialChain:
        with contextlib.closing(Chain(path, policy)) as chain:
            session = Session(self._task.sandbox)
            answer = session.call(Describe(session.image(chain, format), backing_chain, in_part), Description)
            files = [
                FileInfo(file.name, file.length, file.usage, file.in_use, is_illegal)
                for file, is_illegal in zip(chain.layers, self._illegal(chain.layers))
            ]
        error = error_from(answer.error._asdict()) if answer.error else None
        return PartialChain(files[0], [LayerInfo(*pair) for pair in zip(files, answer.layers)], error)

    def _illegal(self, layers: Sequence[File]) -> list[bool]:
        try:
            return [record is not None for record in self._merges.spoiling_each(layers)]
        except DiskError as error:
            self._task.warn(error.msg)
            if len(layers) == 1:
                return [True]
        return [self._illegal([layer])[0] for layer in layers]  # Only the base of that journal is known.
