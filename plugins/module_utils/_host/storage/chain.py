"""The host's own record of a chain: the files that the sandbox asked for, and was allowed."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Sequence
from typing import NamedTuple

from ..._protocol.errors import Code, DiskError
from ..._protocol.units import MIB
from ..._protocol.wire import BACKING, NEW_PART, PARENT, Format
from . import letter_case, locks, paths
from .files import File, identity_of
from .new_file import NewFile

_LAYERS = (BACKING, PARENT)

MAX_LAYERS = 1024
MAX_FILES = 65536 + 2 * MAX_LAYERS
"""The sandbox's limit for extent files comes first. This leaves room for each layer and its data file."""
_COST_OF_A_NAME = 512
_MOST_FOR_NAMES = MAX_FILES * _COST_OF_A_NAME + 64 * MIB
"""Each name that the sandbox asks for is remembered. The 64 MiB are its limit for the text that holds names."""


class ImageSpec(NamedTuple):
    """An image as a task names it. Its `format` is detected unless it is given."""

    path: str
    format: Format | None
    allowed_paths: Sequence[str] = (".",)

    def policy(self, *named: str) -> paths.Policy:
        """`named` are other files that the task names."""
        return paths.Policy(self.path, self.allowed_paths, named)

    def at(self, path: str, format: Format | None = None) -> ImageSpec:
        """Another image, under the same `allowed_paths`."""
        return self._replace(path=path, format=format)


class Chain:
    """`layers` are newest first. The newest gets the `lock`. If that is one of qemu's, all others get a reader's."""

    def __init__(self, path: str, policy: paths.Policy, lock: locks.Mode = locks.NONE) -> None:
        self._policy = policy
        self._lock = locks.READER if lock in (locks.READER, locks.WRITER) else locks.NONE
        self._followed: dict[tuple[File, str, bool], File] = {}
        self._missed: dict[tuple[File, str, str], DiskError] = {}
        self._spent_on_names = 0
        self.layers = [File(path, policy)]
        self._files = {self.layers[0].identity: self.layers[0]}
        self.is_sealed = False
        """Once anything is writable, no further file is opened."""
        try:
            self.layers[0].lock(lock)
        except DiskError:
            self.close()
            raise

    @property
    def files(self) -> list[File]:
        return list(self._files.values())

    def follow(self, owner: File, reference: str, role: str) -> File:
        """Open what `owner` refers to. Raises ValueError for a request that no chain could give rise to."""
        is_layer = role in _LAYERS
        if known := self._followed.get((owner, reference, is_layer)):
            return known
        if miss := self._missed.get((owner, reference, role)):  # Each request tries an image's names afresh.
            raise miss.with_traceback(None)
        if self.is_sealed or (owner is not self.layers[-1] if is_layer else owner not in self.layers):
            raise ValueError("a request to open a file out of turn")
        self._spent_on_names += _COST_OF_A_NAME + len(reference)
        if self._spent_on_names > _MOST_FOR_NAMES:
            raise ValueError("endless requests to open files")
        try:
            file = self._followed[owner, reference, is_layer] = self._add(owner, reference, role)
        except DiskError as error:
            self._missed[owner, reference, role] = error
            raise
        return file

    def _add(self, owner: File, reference: str, role: str) -> File:
        subject = f"The {BACKING if role == PARENT else role} {reference!r} of {owner.name}"
        if paths.is_protocol(reference) or "\0" in reference:
            raise DiskError(Code.UNSUPPORTED, f"{subject} is not a local file. Only files and devices are supported.")
        self._require_room(role)
        if role == PARENT:
            name = _parent_in_any_case(owner, reference, subject)
        else:
            name = paths.absolute(os.path.join(os.path.dirname(owner.name), reference))
        is_new = role == NEW_PART and not os.path.lexists(name)
        file = NewFile(name, owner) if is_new else File(name, self._policy, subject)
        if twin := self._files.get(file.identity):
            file.close()
            raise DiskError(Code.CORRUPT, f"{subject} leads back to {twin.name}: the chain has a loop.")
        self._files[file.identity] = file
        file.lock(self._lock)
        (self.layers if role in _LAYERS else owner.parts).append(file)
        return file

    def _require_room(self, role: str) -> None:
        is_too_deep = role in _LAYERS and len(self.layers) >= MAX_LAYERS
        if is_too_deep or len(self._files) >= MAX_FILES:
            most = f"{MAX_LAYERS} layers" if is_too_deep else f"{MAX_FILES} files"
            raise DiskError(
                Code.LIMIT_EXCEEDED,
                f"The chain of {self.layers[0].name} has more than {most}. Merge some with another tool.",
            )

    def require_room_for(self, child: str) -> None:
        """For a surveyed chain, on which `child` is to rest."""
        if len(self.layers) >= MAX_LAYERS:
            raise DiskError(
                Code.LIMIT_EXCEEDED,
                f"{child} would have a chain of more than {MAX_LAYERS} layers. "
                f"Merge some in the chain of {self.layers[0].name} first.",
            )

    def index_of(self, path: str) -> int | None:
        """Which layer a path leads to."""
        with contextlib.suppress(OSError):
            identity = identity_of(os.stat(path))
            return next((index for index, layer in enumerate(self.layers) if layer.identity == identity), None)
        return None

    def close(self) -> None:
        for file in self._files.values():
            file.close()


def _parent_in_any_case(child: File, reference: str, subject: str) -> str:
    """A parent from another folder may have the child's own name in another letter case. That is no match."""
    folder = os.path.dirname(child.name)
    found = letter_case.find(folder, reference)
    if found is None or (found != os.path.join(folder, reference) and os.path.realpath(found) == child.real):
        raise DiskError(Code.NOT_FOUND, f"{subject} does not exist.")
    return paths.absolute(found)
