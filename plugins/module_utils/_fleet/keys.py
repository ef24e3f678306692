"""Comparing the files that libvirt, journals and images name."""

from __future__ import annotations

import os

from .._host.storage.files import identity_of


def key_of(path: str) -> object:
    """The same for all names of a file or device, and still of use for one that is missing."""
    try:
        return identity_of(os.stat(path))
    except OSError:
        return os.path.realpath(path)


def has_vanished(path: str) -> bool:
    """A file whose folder is missing too may only be unmounted."""
    try:
        os.lstat(path)
    except FileNotFoundError:
        return os.path.isdir(os.path.dirname(path))
    except OSError:
        return False
    return False
