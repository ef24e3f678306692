"""qemu's image locks, so that qemu and this collection keep each other out.

All are shared one-byte locks on the open file description. Byte 100+n says "I use permission n", and byte 200+n says
"nobody else may". A holder first sets its own bytes, and then looks for those of others that contradict them.
"""

from __future__ import annotations

import fcntl
import os
import struct
import time
from typing import NamedTuple

_USES, _FORBIDS = 100, 200
_READ, _WRITE, _RESIZE = 0, 1, 3
_MERGING = 300
"""A byte of our own, which qemu does not look at."""
_FLOCK = struct.Struct("hhqqi0q")
_ATTEMPTS = 4


class Mode(NamedTuple):
    holds: frozenset[int]
    conflicts: frozenset[int]


READER = Mode(
    holds=frozenset({_USES + _READ, _FORBIDS + _WRITE, _FORBIDS + _RESIZE}),
    conflicts=frozenset({_USES + _WRITE, _USES + _RESIZE, _FORBIDS + _READ}),
)
# A writer also yields to readers that would tolerate it, such as qemu-nbd on an overlay of a raw file.
WRITER = Mode(
    holds=READER.holds | {_USES + _WRITE, _USES + _RESIZE},
    conflicts=READER.conflicts | READER.holds | {_MERGING},
)
LIVE_MERGE = Mode(holds=frozenset({_MERGING}), conflicts=frozenset({_MERGING}))
"""It keeps out other tasks of ours, and not the qemu that has the image open."""
ANY_USE = Mode(frozenset(), conflicts=READER.conflicts | READER.holds)
NONE = Mode(frozenset(), frozenset())


def acquire(fd: int, mode: Mode, held: Mode = NONE) -> bool:
    """Go from `held` to `mode`. Two that try at the same instant see each other, so each backs off for a moment."""
    for attempt in range(_ATTEMPTS):
        if attempt:
            time.sleep(os.urandom(1)[0] / 10_000)
        try:
            for byte in mode.holds - held.holds:
                control(fd, fcntl.F_OFD_SETLK, fcntl.F_RDLCK, byte)
            if not is_contested(fd, mode):
                return True
        except (BlockingIOError, PermissionError):
            pass  # Someone holds an exclusive lock.
        for byte in mode.holds - held.holds:
            control(fd, fcntl.F_OFD_SETLK, fcntl.F_UNLCK, byte)
    return False


def is_contested(fd: int, mode: Mode) -> bool:
    return any(control(fd, fcntl.F_OFD_GETLK, fcntl.F_WRLCK, byte) != fcntl.F_UNLCK for byte in mode.conflicts)


def control(fd: int, command: int, kind: int, byte: int, length: int = 1) -> int:
    answer = fcntl.fcntl(fd, command, _FLOCK.pack(kind, os.SEEK_SET, byte, length, 0))
    return int(_FLOCK.unpack(answer)[0])
