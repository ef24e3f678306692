"""Listing the files of a folder that might be images."""

from __future__ import annotations

import os

from .files import explained
from .journal import is_journal


def files_in(folder: str) -> list[str]:
    """Files and links to files, sorted. Only their content can tell which are images."""
    with explained(f"{folder} cannot be listed"), os.scandir(folder) as entries:
        return sorted(entry.path for entry in entries if os.path.isfile(entry.path) and not is_journal(entry.name))
