"""Finding a file by a name from Windows, where letter case does not count."""

from __future__ import annotations

import errno
import os
from collections import defaultdict

from ..._protocol.errors import Code, DiskError
from .files import os_errors_as

ABSENT = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.ENAMETOOLONG)
"""With these errors, a name certainly leads to nothing."""
_MOST_MATCHES = 256


def find(folder: str, reference: str) -> str | None:
    """The path that `reference` leads to from `folder`, as it is spelled on disk. None if it is certainly absent."""
    matches = Finder().matches(folder, reference)
    if len(matches) > 1:
        raise DiskError(
            Code.INVALID_ARGUMENT,
            f"{os.path.join(folder, reference)} does not exist, and in another letter case it could be "
            f"{' or '.join(os.path.relpath(match, folder) for match in matches[:5])}. "
            "Give the right one exactly that name.",
        )
    return matches[0] if matches else None


class Finder:
    """It lists each folder once, so make a new one after a change."""

    def __init__(self) -> None:
        self._listed: dict[str, dict[tuple[str, ...], list[str]]] = {}

    def matches(self, folder: str, reference: str) -> list[str]:
        """At each step an exact match wins. Raises if a folder cannot be searched."""
        path = os.path.join(folder, reference)
        with os_errors_as(f"{path} cannot be looked up"):
            if _exists(path):
                return [path]
            found = ["/" if os.path.isabs(reference) else folder]
            for step in filter(None, reference.split("/")):
                found = [entry for each in found for entry in self._entries_in(each, step)]
                if len(found) > _MOST_MATCHES:
                    raise DiskError(Code.LIMIT_EXCEEDED, f"{path} could be too many files in another letter case.")
        return found

    def _entries_in(self, folder: str, name: str) -> list[str]:
        if _exists(exact := os.path.join(folder, name)):
            return [exact]
        if not os.path.isdir(folder):
            return []
        if folder not in self._listed:
            listed = defaultdict(list)
            for entry in sorted(os.listdir(folder)):
                listed[_folded(entry)].append(os.path.join(folder, entry))
            self._listed[folder] = listed
        return list(filter(_exists, self._listed[folder].get(_folded(name), ())))


def _folded(name: str) -> tuple[str, ...]:
    """Letter by letter, as Windows compares: `ß` is not `ss` there."""
    return tuple(letter.upper() for letter in name)


def _exists(path: str) -> bool:
    """Unlike `os.path.exists`, this raises if it cannot tell."""
    try:
        os.stat(path)
    except OSError as error:
        if error.errno in ABSENT:
            return False
        raise
    return True
