"""Holding a guest for a moment. It is never left paused.

A process of its own suspends and resumes it, in a session of its own, so that neither a kill of the module nor a slow
step can make the pause longer. Should that process die too, a mark in the running domain's metadata tells the next
task to resume the guest.
"""

from __future__ import annotations

import contextlib
import math
import os
import select
import time
from collections.abc import Callable, Iterator

from ...._host import log
from ...._host.task.task import Task
from ...._protocol.errors import Code, DiskError
from ... import detached
from ...programs import TIME_LIMIT
from .. import markup
from ..virsh import Domain

SHORTEST = 0.25
"""Suspending and resuming alone take a good part of this, so a shorter pause is not attempted."""

_NAMESPACE = "urn:hermetic.disk:paused"
_DONE, _FAILED = b"!", b"?"
_LEAST_TO_RESUME = 0.15
_GRACE = 2.0
"""The seconds past `max_pause` after which a keeper that has not removed its mark is taken for dead."""
_RETRY_EVERY, _RETRY_FOR = 0.2, 86400.0


class Hold:
    """`seconds` is known once it is over."""

    def __init__(self, until: float) -> None:
        self._until = until
        self.seconds = 0.0

    @property
    def is_over(self) -> bool:
        return time.monotonic() >= self._until


@contextlib.contextmanager
def held(domain: Domain, max_pause: float, if_abandoned: Callable[[], None]) -> Iterator[Hold]:
    """The guest runs again after `max_pause`, even if the block has not ended. One that is paused stays so.

    If the block fails or the module dies, the keeper runs `if_abandoned` as soon as the guest runs again.
    """
    if max_pause < SHORTEST or domain.state() != "running":
        yield Hold(time.monotonic() + max(max_pause, 1.0))
        return
    log.line(f"suspending the guest for at most {max_pause:g} seconds, and then resuming it")
    (orders, to_keeper), (from_keeper, reports) = os.pipe(), os.pipe()

    def keep() -> None:
        if not _keep(domain, max_pause, orders, reports):
            if_abandoned()

    keeper = detached.start(keep, orders, reports)
    os.close(orders)
    os.close(reports)
    with open(to_keeper, "wb", buffering=0) as release, open(from_keeper, "rb", buffering=0) as report:

        def next_figure() -> float | None:
            line = report.readline() if select.select([report], [], [], TIME_LIMIT)[0] else b""
            return float(line) if line.strip() else None

        until = next_figure()
        if until is None:
            raise DiskError(Code.IO_ERROR, f"libvirt did not suspend {domain.name}. Run the task again.")
        hold = Hold(until)
        order = _FAILED
        try:
            yield hold
            order = _DONE
        finally:
            with contextlib.suppress(BrokenPipeError):
                release.write(order)
            seconds = next_figure()
        if seconds is None:
            raise DiskError(
                Code.IO_ERROR, f"libvirt did not resume {domain.name}, and is being asked again. Run the task again."
            )
        hold.seconds = seconds
    os.waitpid(keeper, 0)


def release_if_left(task: Task, domain: Domain) -> bool:
    """Resume a guest that an earlier run has held and could not let go. Returns whether it was held at all."""
    was_held = False
    while (until := _marked_until(domain)) is not None and time.time() < until:
        was_held = True
        time.sleep(_RETRY_EVERY)
    if until is None:
        return was_held
    task.changed = True
    if not task.check_mode:
        _resume(domain)
        _unmark(domain)
    return True


def _marked_until(domain: Domain) -> float | None:
    marks = markup.metadata_in(domain.running_xml(), _NAMESPACE)
    return next((float(mark.get("until", 0)) for mark in marks), None)


def _keep(domain: Domain, max_pause: float, orders: int, reports: int) -> bool:
    """Returns whether the module has got to its end.

    It reports the time at which the hold ends, and then how long it was. An empty line stands for a failure.
    """

    def report(figure: float | None) -> None:
        with contextlib.suppress(OSError):
            os.write(reports, b"\n" if figure is None else b"%f\n" % figure)

    began, order = time.monotonic(), None
    try:
        mark = f"--set=<paused until='{math.ceil(time.time() + max_pause + _GRACE)}'/>"
        domain.ask("metadata", f"--uri={_NAMESPACE}", "--live", "--key=hermetic", mark)
        time_of_a_call, began = time.monotonic() - began, time.monotonic()
        domain.ask("suspend")
    except DiskError:
        report(None)  # It may have taken effect all the same.
    else:
        until = began + max_pause - max(_LEAST_TO_RESUME, 2 * time_of_a_call)
        report(until)
        if select.select([orders], [], [], max(0.0, until - time.monotonic()))[0]:
            order = os.read(orders, 1)
        if order == b"":  # The module has died, and its pivot may be under way.
            time.sleep(max(0.0, until - time.monotonic()))
    try:
        domain.ask("resume")
    except DiskError:
        report(None)
        _resume_when_possible(domain)
    seconds = time.monotonic() - began
    with contextlib.suppress(DiskError):
        _unmark(domain)
    report(seconds)
    return (os.read(orders, 1) if order is None else order) == _DONE


def _resume_when_possible(domain: Domain) -> None:
    give_up = time.monotonic() + _RETRY_FOR
    while time.monotonic() < give_up:
        with contextlib.suppress(DiskError):
            if domain in domain.libvirt.domains("--state-paused"):
                _resume(domain)
            return
        time.sleep(_RETRY_EVERY)


def _resume(domain: Domain) -> None:
    """Not if it has another reason to be paused, such as a full disk."""
    if domain.ask("domstate", "--reason").strip() in ("paused (user)", "paused (unknown)"):
        domain.ask("resume")


def _unmark(domain: Domain) -> None:
    domain.ask("metadata", f"--uri={_NAMESPACE}", "--live", "--remove")
