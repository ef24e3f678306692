"""The hidden files of a draft, and clearing away what an interrupted task has left of them.

Several files cannot be renamed at once. So before the first is, a record says which parts belong to the old image and
which to the new one. Parts whose image is gone, or never got its name, are then known for what they are.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import re
from collections.abc import Iterable
from typing import NamedTuple

from ..._protocol.values import as_json, validate
from ..._protocol.wire import PART_NAME
from .. import log
from ..storage import atomic, locks
from ..storage.files import File, os_errors_as

_VERSION = 1


class _Part(NamedTuple):
    name: str
    stamp: str


class _Side(NamedTuple):
    """`image` is the inode of the image, or empty if there is none."""

    image: str
    parts: list[_Part]


class _Record(NamedTuple):
    version: int
    old: _Side
    new: _Side


def is_named_after(image: str, part: str) -> bool:
    """Both are paths. Any other file that an image refers to may be a disk in its own right."""
    return bool(re.fullmatch(re.escape(image.removesuffix(".vmdk")) + PART_NAME, part))


def hidden_beside(image: str, label: object) -> str:
    """The name of a further hidden file of that image's draft."""
    return atomic.scratch_for(os.path.join(os.path.dirname(image), f"{_tag(image)}-{label}"))


def record_of(image: str) -> str:
    return hidden_beside(image, "record")


def write_record(image: str, old: Iterable[File], new: Iterable[File]) -> None:
    record = _Record(_VERSION, _side(image, old), _side(image, new))
    atomic.write_json(record_of(image), as_json(record), durable=True)


class StaleDraftFiles:
    """Of the image whose real path is `image`. A task that is still at work makes this fail with `in_use`.

    orphans  the parts, under their own names, that no image needs any more. They are locked.
    hidden   the names of the hidden files
    """

    def __init__(self, image: str) -> None:
        self._image = image
        self._draft = atomic.scratch_for(image)
        self._held: list[File] = []
        self.orphans: list[File] = []
        self.hidden: list[str] = []

    def find(self, needed: Iterable[File]) -> None:
        """A power failure can leave any of the hidden files without the others."""
        folder = os.path.dirname(self._image)
        with os_errors_as(f"{folder} cannot be listed"):
            names = [name for name in os.listdir(folder) if name.endswith(atomic.SCRATCH_SUFFIX)]
            self.hidden = [os.path.join(folder, name) for name in names if _tag(self._image) in name]
            if os.path.lexists(self._draft):  # After the listing, or that might hold the files of a task just begun.
                self._hold(self._draft)
                self.hidden.append(self._draft)
            spared = {file.real for file in needed}
            self.orphans = [self._hold(name) for name in self._recorded() if name not in spared]

    @property
    def usage(self) -> int:
        return sum(os.lstat(name).st_blocks * 512 for name in (*self.hidden, *(file.real for file in self.orphans)))

    def remove(self) -> None:
        for file in self.orphans:  # First, while the record still says where they came from.
            file.delete()
        for name in self.hidden:
            log.line(f"deleting {name}, which an interrupted task has left")
            with os_errors_as(f"{name} cannot be deleted"):
                atomic.remove(name)
        if self.hidden:
            atomic.sync_if_writable(os.path.dirname(self._image))

    def close(self) -> None:
        for file in self._held:
            file.close()

    def _hold(self, name: str) -> File:
        self._held.append(file := File.alone(name))
        file.lock(locks.WRITER)
        return file

    def _recorded(self) -> list[str]:
        path = record_of(self._image)
        try:
            if os.lstat(path).st_uid != os.geteuid():
                return []
            record = validate(_Record, atomic.read_json(path))
        except (FileNotFoundError, ValueError):
            return []
        if record.version != _VERSION:
            return []  # Nothing is deleted on the word of a record that is not understood.
        parts = []
        if record.old.image != _inode(self._image):
            parts += record.old.parts
        if record.new.image == _inode(self._draft):
            parts += record.new.parts
        found = set()
        for part in parts:
            name = os.path.join(os.path.dirname(self._image), part.name)
            with contextlib.suppress(FileNotFoundError):
                if is_named_after(self._image, name) and _stamp(os.lstat(name)) == part.stamp:
                    found.add(name)
        return sorted(found)


def _tag(image: str) -> str:
    return hashlib.sha256(os.fsencode(os.path.basename(image)) + b"/parts").hexdigest()[:32]


def _side(image: str, files: Iterable[File]) -> _Side:
    statuses = {file.real: os.fstat(file.fd) for file in files}
    own = statuses.pop(image, None)
    parts = [_Part(os.path.basename(name), _stamp(status)) for name, status in statuses.items()]
    return _Side(str(own.st_ino) if own else "", parts)


def _stamp(status: os.stat_result) -> str:
    """Another one once the file is replaced or written."""
    return f"{status.st_ino} {status.st_size} {status.st_mtime_ns}"


def _inode(name: str) -> str | None:
    return str(os.lstat(name).st_ino) if os.path.lexists(name) else None
