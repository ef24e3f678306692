"""The time and memory that one case may take."""

import contextlib
import resource
import signal
from pathlib import Path

MEMORY = 256 << 20


class Fault(BaseException):
    """A property does not hold. It is no `Exception`, so that the product cannot catch it."""


def require(condition, problem):
    if not condition:
        raise Fault(problem)


@contextlib.contextmanager
def bounded(seconds, memory=MEMORY):
    """`seconds` are CPU time. `memory` is on top of what the process has already."""

    def expire(*_):
        raise Fault("it took too long")

    limits = resource.getrlimit(resource.RLIMIT_AS)
    present = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    most = present + memory if limits[0] == resource.RLIM_INFINITY else min(present + memory, limits[0])
    handler = signal.signal(signal.SIGPROF, expire)
    resource.setrlimit(resource.RLIMIT_AS, (most, limits[1]))
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    except MemoryError as error:
        raise Fault("it took too much memory") from error
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        resource.setrlimit(resource.RLIMIT_AS, limits)
        signal.signal(signal.SIGPROF, handler)
