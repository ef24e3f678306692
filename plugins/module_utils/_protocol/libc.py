"""The C library, for the calls that Python lacks.

A Python that was built for an old C library, as conda's is, also lacks `os.memfd_create` and `os.copy_file_range`.
"""

from __future__ import annotations

import os

from .native import ffi
from .units import MIB

M_TRIM_THRESHOLD, M_TOP_PAD, M_MMAP_THRESHOLD, M_ARENA_MAX = -1, -2, -3, -8
MFD_CLOEXEC = 1

libc = ffi.dlopen(None)


def checked(result: int) -> int:
    """A system call's result, or its errno as an OSError."""
    if result < 0:
        raise OSError(ffi.errno, os.strerror(ffi.errno))
    return result


def address_of(pointer: object) -> int:
    return int(ffi.cast("uintptr_t", pointer))


def memfd_create(name: str) -> int:
    return checked(libc.memfd_create(name.encode(), MFD_CLOEXEC))


def copy_file_range(source: int, target: int, length: int, source_offset: int, target_offset: int) -> int:
    start, destination = ffi.new("int64_t *", source_offset), ffi.new("int64_t *", target_offset)
    while True:
        try:
            return checked(libc.copy_file_range(source, start, target, destination, length, 0))
        except InterruptedError:
            continue


def keep_freed_memory(most: int) -> None:
    """Buffers of a few MiB come and go with every read, and fresh pages are slow. Only glibc has such settings."""
    if hasattr(libc, "mallopt"):
        libc.mallopt(M_TOP_PAD, 16 * MIB)
        libc.mallopt(M_MMAP_THRESHOLD, 16 * MIB)
        libc.mallopt(M_TRIM_THRESHOLD, most)
        libc.mallopt(M_ARENA_MAX, 1)
