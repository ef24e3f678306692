"""A note on a base that names the layers which were merged into it and not deleted.

They still rest on the base, and must not pass for a VM's overlays. The note is an extended attribute that holds only
digests. A layer that has been written since matches none. Without the note, a later task merely refuses more.
"""

from __future__ import annotations

import contextlib
import errno
import hashlib
import os
import stat
from collections.abc import Iterable
from typing import NamedTuple

_ATTRIBUTE = "user.hermetic.left-behind.v1"
_MOST = 200
"""So many digests fit the attributes of any filesystem."""


class LeftBehind(NamedTuple):
    base: str
    digests: list[str]

    def has(self, layer: str) -> bool:
        return _digest_of_layer(self.base, layer) in self.digests

    def was_merged_from(self, path: str) -> bool:
        return _digest(self.base, path, "merged") in self.digests


def read(base: str) -> LeftBehind | None:
    """None if this base can hold no note."""
    if not os.path.isfile(base):
        return None
    try:
        return LeftBehind(base, os.getxattr(base, _ATTRIBUTE).decode(errors="replace").split())
    except OSError as error:
        return LeftBehind(base, []) if error.errno == errno.ENODATA else None


def add(base: str, path: str, layers: Iterable[str]) -> None:
    """`path` is the image of the task that has left these `layers`."""
    earlier = read(base)
    digests = [_digest(base, path, "merged"), *filter(None, (_digest_of_layer(base, layer) for layer in layers))]
    digests += earlier.digests if earlier else []
    with contextlib.suppress(OSError):
        os.setxattr(base, _ATTRIBUTE, " ".join(list(dict.fromkeys(digests))[:_MOST]).encode())


def _digest_of_layer(base: str, layer: str) -> str | None:
    try:
        status = os.stat(layer)
    except OSError:
        return None
    if not stat.S_ISREG(status.st_mode):
        return None  # A device does not show that it was written.
    return _digest(base, layer, f"{status.st_size} {status.st_mtime_ns}")


def _digest(base: str, path: str, state: str) -> str:
    """The same from any host that sees the storage."""
    name = os.path.relpath(os.path.realpath(path), os.path.dirname(os.path.realpath(base)))
    return hashlib.sha256(os.fsencode(f"{name}\0{state}")).hexdigest()[:16]
