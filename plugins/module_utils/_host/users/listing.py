"""The files among which the users of a chain are looked for."""

from __future__ import annotations

import os
import stat
from collections.abc import Iterable
from typing import NamedTuple

from ..._protocol.errors import Code, DiskError
from ..storage.folders import OWN_SUFFIXES
from ..task.scope import Scope

_LEVELS = 2
"""Of subfolders."""
_PASSED_OVER = ("lost+found", ".snapshot", ".snapshots", ".snap", ".zfs")
"""A filesystem's own folders. The copies in its snapshots can be neither rebased nor removed."""
_KERNEL = ("/proc", "/sys")


class Candidate(NamedTuple):
    """A file that may be an image. If it `must_be_read` and cannot be, the search has failed to tell."""

    name: str
    folder: str
    """Where its name lies, with links resolved."""
    must_be_read: bool


class Doubt(NamedTuple):
    """Something that may hold a user, and could not be read."""

    why: str
    must_be_read: bool


class Listing:
    """`folders` are the chain's own. Relative entries of the `scope` start at `start`.

    `allowed_paths` is a permission, and may be as wide as `/`. So what cannot be read there is only worth a warning.
    """

    def __init__(self, scope: Scope, folders: Iterable[str], start: str) -> None:
        self._scope = scope
        self._levels: dict[str, int] = {}
        self._found: dict[str, Candidate] = {}
        self.doubts: list[Doubt] = []
        for entry in scope.search_paths:
            path = os.path.join(start, entry)
            if not os.path.exists(path):
                raise DiskError(Code.NOT_FOUND, f"{path} is in search_paths, and does not exist or cannot be reached.")
            self._add(path, must_be_read=True, with_devices=True)
        for folder in (*folders, *scope.folders):
            self._add(folder, must_be_read=True)
        for entry in scope.allowed_paths:
            self._add(os.path.join(start, entry), must_be_read=False)

    @property
    def candidates(self) -> list[Candidate]:
        return [self._found[name] for name in sorted(self._found)]

    @property
    def folders(self) -> list[str]:
        return list(self._levels)

    def _add(self, path: str, *, must_be_read: bool, with_devices: bool = False) -> None:
        if os.path.isdir(path):
            self._list(os.path.realpath(path), _LEVELS, must_be_read, with_devices)
        elif os.path.exists(path):
            self._found.setdefault(path, Candidate(path, os.path.realpath(os.path.dirname(path)), must_be_read))

    def _list(self, folder: str, levels: int, must_be_read: bool, with_devices: bool) -> None:
        if self._levels.get(folder, -1) >= levels or is_the_kernels(folder):
            return
        self._levels[folder] = levels
        try:
            with os.scandir(folder) as listed:
                entries = [each for each in listed if not self._is_passed_over(each)]
        except (FileNotFoundError, NotADirectoryError):
            return
        except OSError as error:
            self.doubts.append(Doubt(f"{folder} cannot be listed: {error.strerror}", must_be_read))
            return
        for entry in entries:
            try:
                is_file, is_folder = entry.is_file(), entry.is_dir()
            except OSError:
                is_file, is_folder = True, False  # A link that cannot be followed. Opening it will tell why.
            if is_folder and levels:
                self._list(os.path.realpath(entry.path), levels - 1, must_be_read, with_devices)
            elif is_file or (with_devices and _is_device(entry.path)):
                self._found.setdefault(entry.path, Candidate(entry.path, folder, must_be_read))

    def _is_passed_over(self, entry: os.DirEntry[str]) -> bool:
        return entry.name in _PASSED_OVER or entry.name.endswith(OWN_SUFFIXES) or self._scope.is_known(entry.path)


def is_the_kernels(real: str) -> bool:
    """Its files are no images, and to read some of them has effects."""
    return any(real == root or real.startswith(root + "/") for root in _KERNEL)


def _is_device(path: str) -> bool:
    try:
        return stat.S_ISBLK(os.stat(path).st_mode)
    except OSError:
        return False
