"""Finding a parent whose name was recorded on Windows, and recording a name for Windows."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import NamedTuple

from .._protocol.errors import Code, DiskError
from .device import HEAD, Device, Ranges

_ELSEWHERE = re.compile(r"[A-Za-z]:|//")
"""A drive, a share or a volume: nothing that this host has."""

_MISSES = (Code.NOT_ALLOWED, Code.INVALID_ARGUMENT, Code.NOT_FOUND, Code.UNSUPPORTED)
"""The failures after which another name may be tried, the most telling first."""


class Found(NamedTuple):
    device: Device
    name: str
    is_stand_in: bool
    """Whether an earlier name was off limits. Other readers may find another file there."""


def find_parent(device: Device, candidates: Iterable[str], ahead: Ranges = HEAD) -> Found:
    """The first of the recorded names that leads to a file, or else the first of their file names beside the child.

    The caller must check that it is the right parent.
    """
    paths = [name.replace("\\", "/") for name in candidates if name]
    local = [path for path in paths if not _ELSEWHERE.match(path)]
    beside = [re.sub(r"^[A-Za-z]:", "", path).rpartition("/")[2] for path in paths]
    names = list(dict.fromkeys(_tidy(name) for name in (*local, *beside) if name))
    if not names:
        raise device.corrupt("it needs a parent, but records no name for it")
    own = _tidy(device.name.rpartition("/")[2])  # A parent in another folder may well have the child's file name.
    others = [name for name in names if name != own]
    if not others and (elsewhere := next(filter(_ELSEWHERE.match, paths), None)):
        raise device.error(
            Code.NOT_FOUND,
            f"rests on {elsewhere!r}, which is not on this host. Rename the child, and put the parent beside it.",
        )
    misses: list[DiskError] = []
    for name in others or names:
        try:
            return Found(device.open_backing(name, ahead), name, any(miss.code is Code.NOT_ALLOWED for miss in misses))
        except DiskError as error:
            if error.code not in _MISSES:
                raise
            misses.append(error)
    raise min(misses, key=lambda error: _MISSES.index(error.code))


def to_windows(name: str) -> str:
    r"""`a/b.vhd` as `.\a\b.vhd`. Every backslash in `name` is taken for a separator."""
    path = name.replace("\\", "/")
    is_anchored = path.startswith(("/", "./", "../")) or _ELSEWHERE.match(path)
    return (path if is_anchored else "./" + path).replace("/", "\\")


def _tidy(name: str) -> str:
    """With a leading `./` only where a colon would otherwise look like a protocol."""
    name = re.sub(r"^(\./+)+(?=.)", "", name)
    return "./" + name if ":" in name.partition("/")[0] else name
