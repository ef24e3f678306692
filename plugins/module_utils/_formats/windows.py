"""Finding a parent whose name was recorded on Windows, and recording a name for Windows."""

from __future__ import annotations

import re
from collections.abc import Iterable

from .._protocol.errors import Code, DiskError
from .._protocol.wire import BACKING
from .device import Device

_ELSEWHERE = re.compile(r"[A-Za-z]:|//")
"""A drive, a share or a volume: nothing that this host has."""

_MISSES = (Code.NOT_ALLOWED, Code.INVALID_ARGUMENT, Code.NOT_FOUND, Code.UNSUPPORTED)
"""The failures after which another name may be tried, the most telling first."""


def open_parent(device: Device, candidates: Iterable[str]) -> Device:
    """The first of the recorded names that leads to a file, or else the first of their file names beside the child.

    The caller must check that it is the right parent.
    """
    paths = [name.replace("\\", "/") for name in candidates if name]
    local = [path for path in paths if not _ELSEWHERE.match(path)]
    beside = [re.sub(r"^[A-Za-z]:", "", path).rpartition("/")[2] for path in paths]
    misses = []
    for name in dict.fromkeys(_tidy(name) for name in (*local, *beside) if name):
        try:
            return device.open(name, BACKING)
        except DiskError as error:
            if error.code not in _MISSES:
                raise
            misses.append(error)
    if not misses:
        raise device.corrupt("it needs a parent, but records no name for it")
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
