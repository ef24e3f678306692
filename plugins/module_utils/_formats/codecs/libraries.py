"""The system's codec libraries. Each is None if it is not installed."""

from __future__ import annotations

from _thread import _local
from collections.abc import Callable
from typing import Any, Union

from ..._protocol.native import ffi

Bytes = Union[bytes, bytearray, memoryview]


def _load(name: str) -> Any:
    try:
        return ffi.dlopen(name)
    except OSError:
        return None


zstd = _load("libzstd.so.1")
deflate = _load("libdeflate.so.0")
isal = _load("libisal.so.2")

_states = _local()


def state(make: Callable[[], Any]) -> Any:
    """What `make` returns, made once for each thread."""
    states = vars(_states)
    if make.__name__ not in states:
        states[make.__name__] = make()
    return states[make.__name__]


def owned(pointer: Any, free: Any) -> Any:
    if not pointer:
        raise MemoryError
    return ffi.gc(pointer, free)
