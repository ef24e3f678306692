"""Listing the files of a folder that might be images."""

from __future__ import annotations

import os

from .atomic import SCRATCH_SUFFIX
from .files import os_errors_as
from .journal import SUFFIX

OWN_SUFFIXES = (SUFFIX, SCRATCH_SUFFIX)


def files_in(folder: str) -> list[str]:
    """Files and links to files, sorted. Only their content can tell which are images, but our own are none."""
    with os_errors_as(f"{folder} cannot be listed"), os.scandir(folder) as entries:
        names = [entry.path for entry in entries if not entry.name.endswith(OWN_SUFFIXES)]
    return sorted(filter(os.path.isfile, names))


def subfolders_of(folder: str) -> list[str]:
    """Sorted. Links to folders are left out, since they could lead in a circle."""
    with os_errors_as(f"{folder} cannot be listed"), os.scandir(folder) as entries:
        return sorted(entry.path for entry in entries if entry.is_dir(follow_symlinks=False))
