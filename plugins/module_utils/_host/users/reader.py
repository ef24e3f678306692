"""Having the references of many files read, in a sandbox of their own that can write nothing.

A name in an image can lead to any file of the host. So the sandbox gets only those that bear the mark of a format
which has references, and a false name exposes no other.
"""

from __future__ import annotations

import contextlib
import os
import time
from collections.abc import Sequence
from typing import NamedTuple

from ..._protocol.errors import Code, DiskError
from ..._protocol.requests import HEAD_LENGTH, ImageReferences, Neighbour, ReadReferences, References
from ..._protocol.units import MIB, SECTOR
from ..session.session import Session
from ..storage import paths
from ..storage.files import File, identity_of
from ..task.task import Task
from .listing import is_the_kernels

NO_REFERENCES = ImageReferences("raw", [])

_MARKS = (b"QFI\xfb", b"QED\0", b"KDMV", b"COWD", b"vhdxfile", b"conectix")
_BATCH = 128
_SETTLED_NS = 2_000_000_000
"""A file that was changed more recently can be changed again without getting another time stamp."""


class Wanted(NamedTuple):
    name: str
    status: os.stat_result
    declared: str | None


class _Opened(NamedTuple):
    wanted: Wanted
    file: File
    head: bytes


def read_references(task: Task, wanted: Sequence[Wanted]) -> list[ImageReferences | DiskError]:
    """For each file its references, or why that cannot be told."""
    found: list[ImageReferences | DiskError] = []
    for start in range(0, len(wanted), _BATCH):
        with contextlib.ExitStack() as held:
            batch = [_look_at(task, each, held) for each in wanted[start : start + _BATCH]]
            answers = iter(_ask(task, [each for each in batch if isinstance(each, _Opened)]))
            found += [next(answers) if isinstance(each, _Opened) else each for each in batch]
    return found


def _look_at(task: Task, wanted: Wanted, held: contextlib.ExitStack) -> _Opened | ImageReferences | DiskError:
    """The answer itself, if it takes no sandbox."""
    if known := task.scope.references.get(_key(wanted)):
        return known
    try:
        file = File(wanted.name, paths.ANYWHERE)
        held.callback(file.close)
        if is_the_kernels(file.real):
            return NO_REFERENCES
        head = file.read(0, HEAD_LENGTH)
        if _has_a_mark(file, head):
            return _Opened(wanted, file, head)
    except DiskError as error:
        return NO_REFERENCES if error.code is Code.NOT_FOUND else error  # It may just have been deleted.
    _remember(task, wanted, NO_REFERENCES)
    return NO_REFERENCES


def _has_a_mark(file: File, head: bytes) -> bool:
    """This only compares bytes. What they mean is for the sandbox to say."""
    if head.startswith(_MARKS) or b"conectix" in file.read(max(file.length - SECTOR, 0), 9):
        return True
    text = head.partition(b"\0")[0] if b"\0" in head else file.read(0, MIB)
    return b"createtype" in text.lower() or b"c\0r\0e\0a\0t\0e\0T\0y\0p\0e\0" in head


def _ask(task: Task, batch: Sequence[_Opened]) -> list[ImageReferences | DiskError]:
    if not batch:
        return []
    session = Session(task.neighbours_sandbox)  # One that cannot start fails the task.
    try:
        neighbours = [
            Neighbour(session.introduce(Alone(file)), head.rstrip(b"\0").hex(), wanted.declared)
            for wanted, file, head in batch
        ]
        answers = session.call(ReadReferences(neighbours), References).images
        if len(answers) != len(batch):
            raise DiskError(Code.SANDBOX_FAILED, f"The sandbox gave no answer for {batch[0].file.name}.")
    except DiskError as error:
        if error.code is Code.SANDBOX_UNAVAILABLE:
            raise
        if len(batch) == 1:
            return [error]
        return [*_ask(task, batch[: len(batch) // 2]), *_ask(task, batch[len(batch) // 2 :])]
    for opened, answer in zip(batch, answers):
        _remember(task, opened.wanted, answer)
    return list(answers)


def _remember(task: Task, wanted: Wanted, found: ImageReferences) -> None:
    is_file = wanted.status.st_rdev == 0  # A device's node does not know when it was written.
    if is_file and time.time_ns() - wanted.status.st_ctime_ns > _SETTLED_NS:
        task.scope.references[_key(wanted)] = found


def _key(wanted: Wanted) -> object:
    status = wanted.status
    own_name = os.path.basename(wanted.name)  # A parent is not looked for under its child's own name.
    return identity_of(status), status.st_size, status.st_mtime_ns, status.st_ctime_ns, own_name, wanted.declared


class Alone:
    """A file from which the sandbox can open no other."""

    def __init__(self, file: File) -> None:
        self.layers = [file]

    def follow(self, owner: File, reference: str, role: str) -> File:
        raise ValueError("a request to open a file out of turn")
