"""A process that outlives the module, so that it can let a guest go on when the module is killed."""

from __future__ import annotations

import os
import resource
from collections.abc import Callable

from .._host import log


def start(work: Callable[[], None], *kept: int) -> int:
    """Returns its id. Of the module's descriptors it has only those that are `kept`."""
    child = os.fork()
    if not child:
        try:
            _detach(*kept)
            with log.written_to(lambda _text: None, ""):
                work()
        finally:
            os._exit(0)
    return child


def _detach(*kept: int) -> None:
    """From the process group that Ansible kills, from the pipes that it waits on, and from every image's lock."""
    os.setsid()
    null = os.open(os.devnull, os.O_RDWR)
    for standard in (0, 1, 2):
        os.dup2(null, standard)
    start = 3
    for end in (*sorted(kept), resource.getrlimit(resource.RLIMIT_NOFILE)[0]):
        os.closerange(start, end)
        start = end + 1
