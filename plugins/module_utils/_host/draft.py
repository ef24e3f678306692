"""A new image. It is written under a hidden name, and gets its own in one step, once it is complete and durable."""

from __future__ import annotations

import contextlib
import errno
import os
import re
from collections.abc import Sequence

from .._protocol.errors import Code, DiskError
from .._protocol.wire import NEW_PART, PART_NAME
from . import atomic, locks, paths
from .chain import MAX_FILES
from .files import File, explained, sync_folder
from .new_file import NewFile, copy_attributes

AT_FDCWD, RENAME_NOREPLACE = -100, 1


class Draft:
    """As a chain, it is one layer. Its lock keeps other tasks from making the same image at the same time."""

    def __init__(self, name: str) -> None:
        self.image = _Hidden(name)
        self.layers: list[File] = [self.image]
        self._parts: dict[str, _Hidden] = {}
        self._made: list[_Hidden] = []

    @property
    def files(self) -> list[File]:
        return [self.image, *self._parts.values()]

    @property
    def hidden_names(self) -> list[str]:
        return [file.hidden for file in self._made]

    def follow(self, owner: File, reference: str, role: str) -> File:
        """The sandbox may add files that are named after the image, and only until anything is writable."""
        if reference not in self._parts:
            stem = os.path.basename(self.image.name).removesuffix(".vmdk")
            is_allowed = role == NEW_PART and re.fullmatch(re.escape(stem) + PART_NAME, reference.removeprefix("./"))
            if not is_allowed or self._made or len(self._parts) >= MAX_FILES:
                raise ValueError("a request to open a file out of turn")
            self._parts[reference] = _Hidden(os.path.join(os.path.dirname(self.image.name), reference))
        return self._parts[reference]

    def in_the_way(self) -> list[str]:
        """The files that have the names of our parts, other than those that an interrupted task has left."""
        return [part.real for part in self._parts.values() if os.path.lexists(part.real) and not self._is_left(part)]

    def open(self, model: File | None) -> None:
        """Create the hidden files, with the owner, mode and labels of `model` if there is one."""
        left = [part for part in self._parts.values() if self._is_left(part)]
        for file in (self.image, *self._parts.values()):
            with explained(f"{file.name} cannot be created"):
                if os.path.lexists(file.hidden):
                    with contextlib.closing(File(file.hidden, paths.Policy(file.hidden, []))) as stale:
                        stale.lock(locks.WRITER)
                        while left:  # First, while there is still proof of where they came from.
                            atomic.remove(left.pop().real)
                        os.unlink(file.hidden)
                file.create_hidden(private=model is not None)
                self._made.append(file)
                if model:
                    copy_attributes(model.fd, file.fd)

    def publish(self, replaced: Sequence[File]) -> None:
        """`replaced` are the old image and its parts, or files in the way. The name never leads to a mixture."""
        old = {file.real: file for file in replaced}
        with explained(f"{self.image.name} cannot be created"):
            moment = os.fstat(self.image.fd).st_mtime_ns
            for file in self._made:
                if self._parts:
                    os.utime(file.fd, ns=(moment, moment))
                os.fsync(file.fd)
            if self.image.real in old and any(part.real in old for part in self._parts.values()):
                old.pop(self.image.real).delete()
            for file in (*self._parts.values(), self.image):
                if file is self.image and self._parts:
                    sync_folder(file.folder)
                if previous := old.pop(file.real, None):
                    previous.require_in_place()
                _rename(file.hidden, file.real, replace=previous is not None)
                self._made = []  # Whatever is left from here on is for the next run to recognise.
            sync_folder(self.image.folder)
        for unused in old.values():
            unused.delete()

    def close(self) -> None:
        for file in reversed(self._made):
            with contextlib.suppress(OSError):
                os.unlink(file.hidden)
        for part in self.files:
            part.close()

    def _is_left(self, part: _Hidden) -> bool:
        """Parts are published just before their image, and with its very modification time."""
        try:
            return os.lstat(part.real).st_mtime_ns == os.lstat(self.image.hidden).st_mtime_ns
        except OSError:
            return False


class _Hidden(NewFile):
    def __init__(self, name: str) -> None:
        super().__init__(name, self)
        self.hidden = atomic.scratch_for(self.real)

    def create_hidden(self, *, private: bool) -> None:
        self._create(0o600 if private else 0o666)

    @property
    def _place(self) -> str:
        return self.hidden


def _rename(source: str, target: str, *, replace: bool) -> None:
    from .._protocol.libc import checked, libc  # Not at the top: a host without cffi must get as far as saying so.

    try:
        if not replace and hasattr(libc, "renameat2"):
            checked(libc.renameat2(AT_FDCWD, os.fsencode(source), AT_FDCWD, os.fsencode(target), RENAME_NOREPLACE))
            return
    except OSError as error:
        if error.errno not in (errno.EEXIST, errno.EINVAL, errno.ENOSYS):  # NFS has no such flag.
            raise
    if not replace and os.path.lexists(target):
        raise DiskError(Code.IN_USE, f"{target} was made by another process in the meantime. Run the task again.")
    os.rename(source, target)
