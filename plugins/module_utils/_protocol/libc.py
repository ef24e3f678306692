"""The C library, for the calls that Python lacks."""

from __future__ import annotations

import os

from .native import ffi

libc = ffi.dlopen(None)


def checked(result: int) -> int:
    """A system call's result, or its errno as an OSError."""
    if result < 0:
        raise OSError(ffi.errno, os.strerror(ffi.errno))
    return result


def address_of(pointer: object) -> int:
    return int(ffi.cast("uintptr_t", pointer))
