"""The C library, for the calls that Python lacks."""

from __future__ import annotations

import os

from .native import ffi
from .units import MIB

M_TRIM_THRESHOLD, M_TOP_PAD, M_MMAP_THRESHOLD, M_ARENA_MAX = -1, -2, -3, -8

libc = ffi.dlopen(None)


def checked(result: int) -> int:
    """A system call's result, or its errno as an OSError."""
    if result < 0:
        raise OSError(ffi.errno, os.strerror(ffi.errno))
    return result


def address_of(pointer: object) -> int:
    return int(ffi.cast("uintptr_t", pointer))


def keep_freed_memory(most: int) -> None:
    """Buffers of a few MiB come and go with every read, and fresh pages are slow. Only glibc has such settings."""
    if hasattr(libc, "mallopt"):
        libc.mallopt(M_TOP_PAD, 16 * MIB)
        libc.mallopt(M_MMAP_THRESHOLD, 16 * MIB)
        libc.mallopt(M_TRIM_THRESHOLD, most)
        libc.mallopt(M_ARENA_MAX, 1)
