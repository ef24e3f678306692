"""Whether there is room for what is to be written."""

from __future__ import annotations

import os

from ..._protocol.errors import NoSpaceError
from ..._protocol.units import show_size


def free_in(folder: str, *, without_reserve: bool = False) -> int:
    """Root may use the filesystem's reserve. ext4 counts some blocks in that which nobody can have."""
    status = os.statvfs(folder)
    if not status.f_blocks:  # It does not say.
        return 1 << 63
    return status.f_frsize * (status.f_bfree if os.geteuid() == 0 and not without_reserve else status.f_bavail)


def require(name: str, needed: int, free: int, required_size: int, *, is_block: bool = False) -> None:
    if needed > free:
        shortage = ". The device" if is_block else " more. Its filesystem"
        raise NoSpaceError(
            f"{name} needs {show_size(needed)}{shortage} has {show_size(free)}. Make room and run the task again.",
            required_size,
        )
