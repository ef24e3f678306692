"""All that the guest gets in place of a kernel. Every argument is a stranger's."""

from __future__ import annotations

import errno
import io
import mmap
import os
import struct
import time
from collections.abc import Callable

from ..._protocol.units import round_up
from ..limits import SOCKET
from .heap import Heap
from .memory import HEAP_ADDRESS, PAGE, Memory

MAP_FIXED = 0x10
MREMAP_MAYMOVE = 1
_TIMESPEC = struct.Struct("<qq")


class SystemCalls:
    def __init__(self, memory: Memory) -> None:
        self._memory = memory
        self._socket = io.FileIO(SOCKET, closefd=False)
        self._heap = Heap(HEAP_ADDRESS, memory.heap.length)
        self._handlers: dict[int, Callable[[int, int, int, int], int]] = {
            0: self._read,
            1: self._write,
            9: self._mmap,
            11: self._munmap,
            12: self._brk,
            25: self._mremap,
            228: self._clock_gettime,
            231: self._exit_group,
            318: self._getrandom,
        }

    def answer(self, number: int, first: int, second: int, third: int, fourth: int) -> int:
        """What Linux would leave in rax: a result, or a negative errno."""
        if number not in self._handlers:
            return -errno.EPERM
        try:
            return self._handlers[number](first, second, third, fourth)
        except OSError as error:
            return -(error.errno or errno.EIO)

    def _read(self, fd: int, address: int, length: int, _unused: int) -> int:
        if fd != SOCKET:
            return -errno.EPERM
        return self._socket.readinto(self._memory.buffer(address, length, writable=True)) or 0

    def _write(self, fd: int, address: int, length: int, _unused: int) -> int:
        if fd != SOCKET:
            return -errno.EPERM
        return os.write(SOCKET, self._memory.buffer(address, length, writable=False))

    def _mmap(self, _hint: int, length: int, _protection: int, flags: int) -> int:
        if not length or not flags & mmap.MAP_ANONYMOUS or flags & MAP_FIXED:
            return -errno.EINVAL
        return self._heap.allocate(round_up(length, PAGE)) or -errno.ENOMEM

    def _munmap(self, address: int, length: int, *_unused: int) -> int:
        if address % PAGE or not length:
            return -errno.EINVAL
        length = round_up(length, PAGE)
        if self._heap.holds(address, length):  # What came with the copy of the interpreter is never reused.
            self._memory.wipe(address, length)
            self._heap.release(address, length)
        return 0

    def _brk(self, *_unused: int) -> int:
        """The break never moves, so malloc turns to mmap."""
        return 0

    def _mremap(self, address: int, old: int, new: int, flags: int) -> int:
        if address % PAGE or not old or not new or flags & ~MREMAP_MAYMOVE:
            return -errno.EINVAL
        old, new = round_up(old, PAGE), round_up(new, PAGE)
        if not self._heap.holds(address, old):
            return -errno.ENOMEM  # realloc then allocates and copies by itself.
        if new < old:
            self._munmap(address + new, old - new)
        if new <= old or self._heap.allocate_at(address + old, new - old):
            return address
        moved = self._heap.allocate(new) if flags & MREMAP_MAYMOVE else None
        if moved is None:
            return -errno.ENOMEM
        self._memory.buffer(moved, old, writable=True)[:] = self._memory.buffer(address, old, writable=False)
        self._munmap(address, old)
        return moved

    def _clock_gettime(self, clock: int, address: int, *_unused: int) -> int:
        target = self._memory.buffer(address, _TIMESPEC.size, writable=True)
        if len(target) < _TIMESPEC.size:
            return -errno.EFAULT
        now = time.time_ns() if clock == time.CLOCK_REALTIME else time.monotonic_ns()
        _TIMESPEC.pack_into(target, 0, *divmod(now, 10**9))
        return 0

    def _getrandom(self, address: int, length: int, *_unused: int) -> int:
        target = self._memory.buffer(address, min(length, PAGE), writable=True)
        target[:] = os.urandom(len(target))
        return len(target)

    def _exit_group(self, status: int, *_unused: int) -> int:
        os._exit(status & 0xFF)
