"""Telling whether a commit gains on the guest that writes to its top."""

from __future__ import annotations

from .block_job import JobStatus

WINDOW = 10.0
"""The seconds over which it is judged. A guest writes in bursts, and qemu copies in chunks."""
_LEAST_GAIN = 0.1
"""The share of what is copied by which the rest must fall."""


class Convergence:
    def __init__(self, status: JobStatus, now: float) -> None:
        self._start, self._started = status, now
        self._rate = 0.0

    def is_outrun(self, status: JobStatus, now: float) -> bool:
        """True at the end of a window in which the rest did not fall."""
        copied, seconds = status.done - self._start.done, now - self._started
        if seconds < WINDOW or copied <= 0:
            return False
        gained = self._start.remaining - status.remaining
        was_counting = not self._start.total  # qemu first finds out how much there is.
        self._start, self._started, self._rate = status, now, copied / seconds
        return not was_counting and gained < _LEAST_GAIN * copied

    def fits(self, status: JobStatus, seconds: float) -> bool:
        """Whether the rest would be copied in that time, if the guest stood still."""
        return status.remaining <= self._rate * seconds
