"""Finding a parent whose name was recorded on Windows, and recording a name for Windows."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from typing import NamedTuple

from .._protocol.errors import Code, DiskError
from .._protocol.wire import PARENT
from .device import HEAD, Device, Ranges

_ELSEWHERE = re.compile(r"[A-Za-z]:|//")
"""A drive, a share or a volume: nothing that this host has."""

_VERBATIM = "\\\\?\\"
"""What a VHDX must have before an absolute path."""

_MISSES = (Code.NOT_FOUND, Code.UNSUPPORTED)
"""The name leads to nothing, or is no name of a file. Only then may another be tried."""


class Found(NamedTuple):
    device: Device
    is_stand_in: bool
    """Whether it is not where the child names it first. Other readers may find another file there, or none."""


class Link(NamedTuple):
    """The names to record for a parent, with slashes. Windows always tries the relative one first."""

    relative: str
    absolute: str | None


def find_parent(device: Device, candidates: Iterable[str], ahead: Ranges = HEAD) -> Found:
    """The first of the recorded names that leads to a file, or else the first of their file names beside the child.

    A file that is there but off limits is an error: a namesake may hold other data under the same identity.
    The caller must check that it is the right parent.
    """
    paths = [from_windows(name) for name in candidates if name]
    local = [path for path in paths if not _ELSEWHERE.match(path)]
    beside = [re.sub(r"^[A-Za-z]:", "", path).rpartition("/")[2] for path in paths]
    names = list(dict.fromkeys(_tidy(name) for name in (*local, *beside) if name))
    if not names:
        raise device.corrupt("it needs a parent, but records no name for it")
    own = _tidy(_file_name(device))  # A parent in another folder may well have the child's file name.
    others = [name for name in names if name != own]
    if not others and (elsewhere := next(filter(_ELSEWHERE.match, paths), None)):
        raise device.error(
            Code.NOT_FOUND,
            f"rests on {elsewhere!r}, which is not on this host. Rename the child, and put the parent beside it.",
        )
    for name in others:
        try:
            parent = device.open(name, PARENT, ahead)
        except DiskError as error:
            if error.code not in _MISSES:
                raise
            continue
        is_in_place = not _ELSEWHERE.match(paths[0]) and os.path.dirname(name) == os.path.dirname(_tidy(paths[0]))
        return Found(parent, not is_in_place or _file_name(parent) != os.path.basename(name))
    return Found(device.open_backing((others or names)[0]), False)  # This fails as for any other format.


def relative_name(child: Device, parent: Device) -> str:
    return _tidy(os.path.relpath(os.path.join(parent.folder, _file_name(parent)), child.folder))


def link_to(child: Device, parent: Device, name: str) -> Link:
    """For a `parent` that is found under `name`."""
    if name.startswith("/"):
        return Link(relative_name(child, parent), name)
    return Link(name, None)


def mended_name(child: Device, parent: Device, recorded: str, *, is_stand_in: bool) -> str:
    """The name for a child that keeps its parent. It is `recorded` itself, if that is right as it is."""
    if is_stand_in:
        return relative_name(child, parent)
    if recorded.startswith("\\"):  # An absolute path of this host, with no relative one before it.
        return from_windows(recorded)
    return recorded


def from_windows(name: str) -> str:
    """With slashes. This undoes `verbatim` too."""
    if name.startswith(_VERBATIM + "\\"):
        name = name.removeprefix(_VERBATIM)
    return name.replace("\\", "/")


def verbatim(path: str) -> str:
    """An absolute path of this host. It has no drive, so Windows finds nothing under it."""
    return _VERBATIM + to_windows(path)


def to_windows(name: str) -> str:
    r"""`a/b.vhd` as `.\a\b.vhd`. Every backslash in `name` is taken for a separator."""
    path = name.replace("\\", "/")
    is_anchored = path.startswith(("/", "./", "../")) or _ELSEWHERE.match(path)
    return (path if is_anchored else "./" + path).replace("/", "\\")


def _tidy(name: str) -> str:
    """With a leading `./` only where a colon would otherwise look like a protocol."""
    name = re.sub(r"^(\./+)+(?=.)", "", name)
    return "./" + name if ":" in name.partition("/")[0] else name


def _file_name(device: Device) -> str:
    return os.path.basename(device.name)
