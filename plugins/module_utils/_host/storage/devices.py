"""What a block device is made of, and whether it holds anything."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path

from ..._protocol.sources import UNFINISHED
from ..._protocol.units import MIB, SECTOR
from .files import File, Identity, identity_of

_AT_ONCE = 4 * MIB


def is_unfinished(device: File) -> bool:
    """Whether a conversion to it was interrupted. Partitioning it since would have left the text itself in place."""
    return device.read(0, SECTOR) == UNFINISHED.ljust(SECTOR, b"\0")


def is_blank(device: File) -> bool:
    """Whether every byte is zero. A volume whose signatures were wiped may still be someone's only copy."""
    buffer, zeros = bytearray(_AT_ONCE), bytes(_AT_ONCE)
    for offset in range(0, device.length, _AT_ONCE):
        device.read_into(memoryview(buffer), offset)
        if buffer != zeros:
            return False
        with contextlib.suppress(OSError):
            os.posix_fadvise(device.fd, offset, _AT_ONCE, os.POSIX_FADV_DONTNEED)
    return True


def overlap(one: File, other: File) -> bool:
    """Whether one lies within the other, as a partition, a mapping, a loop device's file or a filesystem's file."""
    return one.identity in _beneath(other.identity) or other.identity in _beneath(one.identity)


def _beneath(identity: Identity) -> set[Identity]:
    found, waiting = set(), [identity]
    while waiting:
        if (each := waiting.pop()) not in found:
            found.add(each)
            waiting += _right_beneath(each)
    return found


def _right_beneath(identity: Identity) -> list[Identity]:
    filesystem, number = identity
    if filesystem >= 0:
        return [(-1, filesystem)]
    folder = Path(f"/sys/dev/block/{os.major(number)}:{os.minor(number)}").resolve()
    lower = [folder.parent] if (folder / "partition").exists() else folder.glob("slaves/*")
    found = [(-1, os.makedev(*map(int, (each / "dev").read_text().split(":")))) for each in lower]
    with contextlib.suppress(OSError):
        found.append(identity_of(os.stat((folder / "loop/backing_file").read_bytes().removesuffix(b"\n"))))
    return found
