"""A task's phases, `progress_file` and `rate_limit`."""

from __future__ import annotations

import contextlib
import os
import time
from typing import Literal

from ..._protocol.errors import Code, DiskError
from ..._protocol.units import KIB, MIB, round_up
from .. import log
from ..storage import atomic
from ..storage.files import os_errors_as

Phase = Literal["wait", "prepare", "shutdown", "copy", "merge", "verify", "finalize", "destroy", "done", "failed"]

_INTERVAL = 0.25
_LARGEST_STEP = 8 * MIB


class Progress:
    """`done` and `total` count the bytes that the whole task writes, and `rate` is in bytes per second."""

    def __init__(self, path: str | None = None, rate: int | None = None) -> None:
        self._path = path
        self._rate = rate
        self._phase = ""
        self._is_logged = False
        self._done = self._total = 0
        self._reported = self._due = 0.0
        self.step = min(_LARGEST_STEP, round_up(rate // 10 + 1, 4 * KIB)) if rate else _LARGEST_STEP
        """How much to move between two calls of `advance`."""

    @property
    def is_limited(self) -> bool:
        return bool(self._rate)

    def start(self, *, check_mode: bool) -> None:
        """A file that cannot be written fails the task now. Later it is not worth stopping for."""
        self._is_logged = not check_mode
        self._log("prepare")
        if not self._path:
            return
        with os_errors_as(f"The progress_file {self._path} cannot be written"):
            if not _is_replaceable(self._path):
                raise DiskError(
                    Code.INVALID_ARGUMENT, f"The progress_file {self._path} is some other file. Choose another name."
                )
            if check_mode:
                os.stat(os.path.dirname(self._path))
            else:
                self._phase = "prepare"
                self._write(self._path)

    def expect(self, length: int) -> None:
        """So many bytes are to be written next. A task of several jobs counts on from one to the other."""
        self._total = self._done + length

    def complete(self) -> None:
        """All that was expected has been written."""
        self._done = self._total

    def enter(self, phase: Phase) -> None:
        self._log(phase)
        self._phase = self._phase and phase  # Without a phase, nothing is reported.
        if phase == "done":
            self.complete()
        self._report()

    def advance(self, length: int, *, is_free: bool = False) -> None:
        """Count bytes, and wait until the rate allows them. Holes are free."""
        self._done = min(self._total, self._done + length)
        now = time.monotonic()
        if self._rate and not is_free:
            self._due = max(self._due, now - _INTERVAL) + length / self._rate  # Idle time earns little credit.
            time.sleep(max(0.0, self._due - now))
        if now - self._reported >= _INTERVAL:
            self._report()

    def _log(self, phase: Phase) -> None:
        if self._is_logged:
            log.line(f"phase {phase}")

    def _report(self) -> None:
        self._reported = time.monotonic()
        if self._path and self._phase:
            with contextlib.suppress(OSError):
                self._write(self._path)

    def _write(self, path: str) -> None:
        atomic.write_json(path, {"phase": self._phase, "done": self._done, "total": self._total}, durable=False)


def _is_replaceable(path: str) -> bool:
    """A slip of the keyboard must not put a progress report in place of an image."""
    if not os.path.lexists(path) or (os.path.isfile(path) and not os.path.getsize(path)):
        return True
    try:
        content = atomic.read_json(path)
    except ValueError:
        return False
    return isinstance(content, dict) and "phase" in content
