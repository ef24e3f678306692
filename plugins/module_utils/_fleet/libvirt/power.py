"""Having a domain off for a while.

Before a domain is shut down it gets a mark in its metadata, which goes once it runs again. So the run that follows an
interruption knows that it has to start the domain. A domain is only ever asked to shut down, never destroyed.
"""

from __future__ import annotations

import contextlib
import functools
import time
from collections.abc import Iterator

from ..._host.task.task import Task
from ..._protocol.errors import Code, DiskError
from ..options import DomainRules
from . import activity, markup
from .live import hold
from .virsh import Domain

OFF = "shut off"
_NAMESPACE = "urn:hermetic.disk:restart"
_ASK_EVERY = 3.0  # A guest that is still booting or waking misses the request.
_LOOK_EVERY = 0.25


class Power:
    def __init__(self, task: Task, domain: Domain, rules: DomainRules) -> None:
        self._task = task
        self._rules = rules
        self._domain = domain
        self._state = domain.state()
        if self._state in ("running", "paused") and hold.release_if_left(task, domain):
            self._state = "running" if task.check_mode else domain.state()
        self._is_marked = bool(markup.metadata_in(domain.definition(), _NAMESPACE))
        self._failure: DiskError | None = None
        self._has_stopped = False

    def look_again(self) -> None:
        """After the domain was started or stopped in another way."""
        self._state = self._domain.state()

    def reason_to_skip(self) -> str | None:
        if self._state == OFF or self.is_live:
            return None
        if self._state == "running" and self._rules.if_running == "restart":
            return self._obstacle
        if self._state == "saved":
            return self._obstacle if self._rules.if_saved == "restart" else "the domain has a saved state"
        return f"the domain is {self._state}"

    @functools.cached_property
    def _obstacle(self) -> str | None:
        return activity.obstacle_to_restart(self._domain, self._state)

    @property
    def is_live(self) -> bool:
        """Whether the work is to be done under the guest."""
        return self._rules.if_running == "live" and self._state in ("running", "paused")

    @property
    def state(self) -> str:
        """See `Domain.state`."""
        return self._state

    @property
    def is_on(self) -> bool:
        return self._state != OFF

    @property
    def holds_locks(self) -> bool:
        return self._state not in (OFF, "saved", "transient")

    def stop(self) -> None:
        """Call it only if there is no reason to skip."""
        if self._failure:
            raise self._failure
        if self._state == OFF:
            return
        # The search for other users may have taken a while.
        if obstacle := activity.obstacle_to_restart(self._domain, self._state):
            raise DiskError(Code.IN_USE, f"{self._domain.name} was not shut down, because {obstacle}.")
        self._task.changed = self._has_stopped = True
        if self._task.check_mode:
            return
        try:
            self._shut_down()
        except DiskError as error:
            self._failure = error
            raise
        self._state = OFF

    def restore(self) -> bool:
        """Start the domain if this run or an interrupted one has shut it down. Returns whether it did."""
        task, domain = self._task, self._domain
        if not (self._is_marked or self._has_stopped):
            return False
        if self._failure and not (self._is_marked and domain.state() == OFF):
            return False  # The mark stays: the guest may yet follow the request.
        if "restart" not in (self._rules.if_running, self._rules.if_saved):
            if self._state == OFF:
                task.warn(f"An earlier run has shut down {domain.name}. One with if_running: restart starts it.")
            return False
        task.changed, is_off = True, self._has_stopped or self._state == OFF
        if not task.check_mode:
            if is_off and domain.state() == OFF:
                domain.ask("start")
            self._metadata("--remove", *(["--live"] if domain.state() not in (OFF, "saved") and is_off else []))
        return is_off

    @contextlib.contextmanager
    def restored_on_error(self) -> Iterator[None]:
        """Whatever the error is, it stays the one that is reported."""
        try:
            yield
        except Exception as error:
            restarted = False
            try:
                restarted = self.restore()
            except DiskError as second:
                self._task.warn(f"{self._domain.name} could not be started again: {second.msg}")
            if isinstance(error, DiskError):
                error.details["restarted"] = restarted
            raise

    def _shut_down(self) -> None:
        if self._state == "saved":
            wake(self._domain)
        self._metadata("--key=hermetic", "--set=<restart/>")
        self._is_marked = True
        shut_down(self._task, self._domain, self._rules.shutdown_timeout)

    def _metadata(self, *arguments: str) -> None:
        self._domain.ask("metadata", f"--uri={_NAMESPACE}", "--config", *arguments)


def wake(domain: Domain) -> None:
    """From a saved state."""
    domain.ask("start")
    if domain.state() == "paused":
        domain.ask("resume")


def shut_down(task: Task, domain: Domain, timeout: int) -> None:
    task.progress.enter("shutdown")
    deadline, asked = time.monotonic() + timeout, None
    while (state := domain.state()) != OFF:
        now = time.monotonic()
        if asked is not None and now > deadline:
            raise DiskError(
                Code.IN_USE,
                f"The domain {domain.name} is still {state} {timeout} seconds after it was asked to shut down. "
                "Shut it down from inside, or raise shutdown_timeout, and run the task again. If it shuts down "
                "after all, it stays off until then.",
            )
        if asked is None or now - asked > _ASK_EVERY:
            asked = now
            _ask_to_shut_down(domain)
        time.sleep(_LOOK_EVERY)


def _ask_to_shut_down(domain: Domain) -> None:
    try:
        domain.ask("shutdown")
    except DiskError:
        if domain.state() == "running":
            raise


def require_off(domain: Domain) -> None:
    if (state := domain.state()) != OFF:
        raise DiskError(Code.IN_USE, f"The domain {domain.name} is now {state}. Run the task again when it is off.")
