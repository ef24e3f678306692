"""How an administrator marks a file as not to be changed."""

from __future__ import annotations

import os
import stat
from pathlib import Path

from . import flags


def is_write_protected(status: os.stat_result) -> bool:
    """It has no write permission bits, or is a read-only device."""
    if not status.st_mode & (stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH):
        return True
    if not stat.S_ISBLK(status.st_mode):
        return False
    flag = Path(f"/sys/dev/block/{os.major(status.st_rdev)}:{os.minor(status.st_rdev)}/ro")
    return flag.exists() and flag.read_text().strip() == "1"


def is_immutable(path: str) -> bool:
    """Whether a file or folder has `chattr +i` or `+a`. Not even root can then rewrite it, or delete it or from it."""
    try:
        if not os.path.isfile(path) and not os.path.isdir(path):
            return False  # A device would take the call for one of its own.
        fd = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    except OSError:
        return False
    try:
        return bool(flags.read(fd) & (flags.IMMUTABLE | flags.APPEND_ONLY))
    finally:
        os.close(fd)


def is_mount_point(path: str) -> bool:
    """For a file, as a container is often given one. It cannot be deleted or replaced."""
    return flags.mount_of(path) != flags.mount_of(os.path.dirname(path))
