"""Finding a file by a name from Windows, where letter case does not count."""

from __future__ import annotations

import os

from ..._protocol.errors import Code, DiskError
from .files import os_errors_as


def find(folder: str, reference: str) -> str | None:
    """The path that `reference` leads to from `folder`, as it is spelled on disk. None if it is certainly absent.

    At each step an exact match wins. Raises if there is none and several others, or if a folder cannot be searched.
    """
    path = os.path.join(folder, reference)
    with os_errors_as(f"{path} cannot be looked up"):
        if _exists(path):
            return path
        path = "/" if os.path.isabs(reference) else folder
        for step in filter(None, reference.split("/")):
            entry = _entry_in(path, step)
            if entry is None:
                return None
            path = os.path.join(path, entry)
    return path


def _entry_in(folder: str, name: str) -> str | None:
    if _exists(os.path.join(folder, name)):
        return name
    if not os.path.isdir(folder):
        return None
    wanted = _folded(name)
    matches = sorted(entry for entry in os.listdir(folder) if len(entry) == len(name) and _folded(entry) == wanted)
    if len(matches) > 1:
        raise DiskError(
            Code.INVALID_ARGUMENT,
            f"{os.path.join(folder, name)} does not exist, and in another letter case it could be "
            f"{' or '.join(matches[:5])}. Give the right one exactly that name.",
        )
    if matches and _exists(os.path.join(folder, matches[0])):
        return matches[0]
    return None


def _folded(name: str) -> list[str]:
    """Letter by letter, as Windows compares: `ß` is not `ss` there."""
    return [letter.upper() for letter in name]


def _exists(path: str) -> bool:
    """Unlike `os.path.exists`, this raises if it cannot tell."""
    try:
        os.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        return False
    return True
