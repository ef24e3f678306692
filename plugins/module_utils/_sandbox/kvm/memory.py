"""The guest's address space: the interpreter at its old addresses, a stack, a heap and the entry code.

Physical memory is two slots, and a doorbell with nothing behind it:

    | copy of the interpreter, stack, entry code, page tables | heap | doorbell |
"""

from __future__ import annotations

import errno
import mmap
import os
from array import array
from typing import NamedTuple

from ..._protocol.libc import address_of, checked, libc, memfd_create
from ..._protocol.native import ffi
from ..._protocol.units import MIB, round_up
from ..limits import MEMORY_CAP
from . import entry, snapshot

PAGE = 4096
HUGE_PAGE = 2 * MIB

# Far from anything that Linux maps by itself.
CODE_ADDRESS = 0x1000_0000_0000
HEAP_ADDRESS = 0x2000_0000_0000

STACK_SIZE = 4 * MIB
_SPARE = STACK_SIZE + 4 * MIB  # The rest holds page tables.

PRESENT, WRITABLE, USER, ACCESSED, DIRTY, LARGE, NO_EXECUTE = (1 << bit for bit in (0, 1, 2, 5, 6, 7, 63))
_LEAF = PRESENT | USER | ACCESSED | DIRTY
_FRAME_MASK = (1 << 52) - PAGE
_MAP_FAILED = (1 << 64) - 1


class Slot(NamedTuple):
    physical: int
    length: int
    host: int


class _Region(NamedTuple):
    start: int
    end: int
    host: int
    writable: bool


def map_memory(length: int, fd: int = -1) -> int:
    """Unlike Python's mmap, this keeps no copy of the descriptor."""
    flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS if fd < 0 else mmap.MAP_SHARED
    address = address_of(libc.mmap(ffi.NULL, length, mmap.PROT_READ | mmap.PROT_WRITE, flags, fd, 0))
    if address == _MAP_FAILED:
        checked(-1)
    return address


class Memory:
    """The guest resumes from the moment at which this is constructed."""

    def __init__(self) -> None:
        fd = memfd_create("guest")
        try:
            areas = snapshot.take(fd)
            self._used = os.fstat(fd).st_size
            length = round_up(self._used + _SPARE, HUGE_PAGE)
            os.ftruncate(fd, length)
            self.ram = Slot(0, length, map_memory(length, fd))
        finally:
            os.close(fd)
        self.heap = Slot(length, MEMORY_CAP, round_up(map_memory(MEMORY_CAP + HUGE_PAGE), HUGE_PAGE))
        self.doorbell = length + MEMORY_CAP
        self._words = _view(self.ram.host, length).cast("Q")
        self._regions: list[_Region] = []
        self.page_table = self._take(PAGE)
        self._map_heap()
        # The new stack goes directly below the old one, where the interpreter's own overflow checks expect it.
        self.stack_top = next(area.start for area in areas if area.name == b"[stack]")
        self._map(self.stack_top - STACK_SIZE, self._take(STACK_SIZE), STACK_SIZE, b"rw")
        self._map_interpreter(areas)
        self._map_entry_code()

    def buffer(self, address: int, length: int, *, writable: bool) -> memoryview:
        """The guest's bytes at a pointer that it chose, cut short at the end of their region.

        This goes by the launcher's own list of regions. The page tables are within the guest's reach.
        """
        for region in self._regions:
            if region.start <= address < region.end and (region.writable or not writable):
                return _view(region.host + address - region.start, min(length, region.end - address))
        raise OSError(errno.EFAULT, "bad guest address")

    def wipe(self, address: int, length: int) -> None:
        """Give heap pages back to the host. They read as zeros afterwards."""
        pointer = ffi.cast("void *", self.heap.host + address - HEAP_ADDRESS)
        checked(libc.madvise(pointer, length, mmap.MADV_DONTNEED))

    def _map_heap(self) -> None:
        libc.madvise(ffi.cast("void *", self.heap.host), self.heap.length, mmap.MADV_HUGEPAGE)  # Only a hint.
        for offset in range(0, self.heap.length, HUGE_PAGE):
            frame = self.heap.physical + offset
            self._words[self._entry(HEAP_ADDRESS + offset, HUGE_PAGE)] = frame | _LEAF | WRITABLE | LARGE | NO_EXECUTE
        self._regions.append(_Region(HEAP_ADDRESS, HEAP_ADDRESS + self.heap.length, self.heap.host, writable=True))

    def _map_interpreter(self, areas: list[snapshot.Area]) -> None:
        physical = 0
        for area in areas:
            if area.is_clock:
                self._map(area.start, self._take(area.length), area.length, b"r")
            else:
                self._map(area.start, physical, area.length, area.mode)
                physical += area.length

    def _map_entry_code(self) -> None:
        page = self._take(PAGE)
        _view(self.ram.host + page, len(entry.CODE))[:] = entry.CODE
        self._map(CODE_ADDRESS, page, PAGE, b"rx")
        self._words[self._entry(CODE_ADDRESS + PAGE, PAGE)] = self.doorbell | _LEAF | WRITABLE | NO_EXECUTE

    def _map(self, address: int, physical: int, length: int, mode: bytes) -> None:
        end = address + length
        self._regions.append(_Region(address, end, self.ram.host + physical, writable=b"w" in mode))
        frame = physical | _LEAF | (WRITABLE if b"w" in mode else 0) | (0 if b"x" in mode else NO_EXECUTE)
        while address < end:
            span = min(end - address, HUGE_PAGE - address % HUGE_PAGE)  # What one page table covers.
            first = self._entry(address, PAGE)
            self._words[first : first + span // PAGE] = array("Q", range(frame, frame + span, PAGE))
            address, frame = address + span, frame + span

    def _entry(self, address: int, page_size: int) -> int:
        """The index in `_words` of the entry that maps `address`. Makes the tables above it."""
        table, span = self.page_table, 1 << 39
        while True:
            index = table // 8 + address // span % 512
            if span == page_size:
                return index
            if not self._words[index]:
                self._words[index] = self._take(PAGE) | PRESENT | WRITABLE | USER | ACCESSED
            table, span = self._words[index] & _FRAME_MASK, span // 512

    def _take(self, length: int) -> int:
        if self._used + length > self.ram.length:
            raise OSError(errno.ENOMEM, "no room for the guest's page tables")
        self._used += length
        return self._used - length


def _view(address: int, length: int) -> memoryview:
    return memoryview(ffi.buffer(ffi.cast("char *", address), length))
