"""Writing in a thread of its own, while the next data is read. That one thread applies all patches, in their order.

Data is gathered in aligned buffers, so that neighbours become one long write, which can go straight to the disk.
"""

from __future__ import annotations

import contextlib
import mmap
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

from ..._protocol.patches import Patch
from ..._protocol.units import MIB
from .bulk import tune_for_threads
from .direct import ALIGNMENT, Gathered

_BUFFER = 8 * MIB
_BUFFERS = 3
_MOST_PATCHES = 1024


class WriteBehind:
    """After a patch has failed, none is applied, and the next call raises its error."""

    def __init__(self, apply: Callable[[Patch], None]) -> None:
        tune_for_threads()
        self._apply = apply
        self._thread = ThreadPoolExecutor(1)
        self._has_failed = False
        self._busy: deque[tuple[Future[None], memoryview]] = deque()
        self._spare = [_new_buffer() for _ in range(_BUFFERS)]
        self._buffer = self._spare.pop()
        self._patches: list[Patch] = []
        self._start = self._used = 0
        self._place: tuple[int, int] | None = None
        """The device and the offset for the buffer's bytes from `_start` on."""

    def put(self, patch: Patch) -> None:
        self._end_run()
        self._patches.append(patch)
        if len(self._patches) >= _MOST_PATCHES:
            self._hand_over()

    def room(self, device: int, offset: int, length: int) -> memoryview:
        """Where to put the next bytes that are to be written, at once. It may be for only some of them."""
        if self._used + ALIGNMENT >= _BUFFER and (self._used == _BUFFER or not self._continues(device, offset)):
            self._hand_over()
        if not self._continues(device, offset):
            self._end_run()
            if len(self._patches) >= _MOST_PATCHES:
                self._hand_over()
            self._start = self._used = self._used + (offset - self._used) % ALIGNMENT
            self._place = device, offset
        start, self._used = self._used, min(self._used + length, _BUFFER)
        return self._buffer[start : self._used]

    def drain(self) -> None:
        self._hand_over()
        while self._busy:
            self._take_back()

    def close(self) -> None:
        """What has not been applied by now never is."""
        self._has_failed = True
        self._thread.shutdown()

    def _continues(self, device: int, offset: int) -> bool:
        return self._place == (device, offset - (self._used - self._start))

    def _end_run(self) -> None:
        if self._place:
            self._patches.append(Gathered(*self._place, self._buffer[self._start : self._used]))
        self._place = None

    def _hand_over(self) -> None:
        self._end_run()
        if self._patches:
            self._busy.append((self._thread.submit(self._apply_all, self._patches), self._buffer))
            self._patches = []
            if not self._spare:
                self._take_back()
            self._buffer = self._spare.pop()
        self._start = self._used = 0

    def _take_back(self) -> None:
        work, buffer = self._busy.popleft()
        self._spare.append(buffer)
        work.result()

    def _apply_all(self, patches: list[Patch]) -> None:
        try:
            for patch in patches:
                if not self._has_failed:
                    self._apply(patch)
        except BaseException:
            self._has_failed = True
            raise


def _new_buffer() -> memoryview:
    """Huge pages make for fewer and longer requests to the disk."""
    memory = mmap.mmap(-1, _BUFFER, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    with contextlib.suppress(OSError):
        memory.madvise(mmap.MADV_HUGEPAGE)
    return memoryview(memory)
