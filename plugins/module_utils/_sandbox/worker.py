"""The worker process: load everything, give up everything but the socket, then serve."""

from __future__ import annotations

import contextlib
import gc
import io
import locale
import os
import resource
import signal
import sys
from collections.abc import Callable
from typing import NoReturn

from .._protocol.errors import Code, DiskError
from .._protocol.units import MIB
from .._protocol.wire import Wire
from .limits import EXIT_CRASHED, EXIT_OUT_OF_MEMORY, MEMORY_CAP, SOCKET

PR_SET_PDEATHSIG = 1


def main() -> NoReturn:
    if sys.argv[3] == "coder":
        from .._operations import coder

        run(coder.serve)

    from .._operations import server

    if sys.argv[3] == "all":
        server.load_all_formats()
    run(server.serve)


def run(serve: Callable[[Wire], None]) -> NoReturn:
    """Run `serve` in the sandbox that the command line names. Nothing can be imported once it has started."""
    from . import seccomp

    kind, parent = sys.argv[1], int(sys.argv[2])
    wire = Wire.over(io.FileIO(SOCKET, "r+", closefd=False))

    def confined() -> NoReturn:
        status = EXIT_CRASHED
        try:
            _reuse_memory(is_guest=kind == "kvm")
            wire.send("ready")
            serve(wire)
            status = 0
        except MemoryError:
            status = EXIT_OUT_OF_MEMORY
        finally:
            os._exit(status)

    try:
        _let_go(parent)
        gc.freeze()  # A collection in the guest would fault in every page that the imports filled.
        gc.enable()
        system_calls = seccomp.Filter()
        if kind == "kvm":
            from .kvm import launcher

            launcher.run(confined, system_calls)
        _cap_memory()
        system_calls.enforce()
    except DiskError as error:
        wire.send_error(error)
    except OSError as error:
        wire.send_error(DiskError(Code.SANDBOX_UNAVAILABLE, str(error)))
    else:
        confined()
    os._exit(EXIT_CRASHED)


def _let_go(parent: int) -> None:
    """Drop what the interpreter picked up while starting, and die with the parent."""
    from .._protocol.libc import checked, libc
    from .._protocol.native import ffi

    checked(libc.prctl(PR_SET_PDEATHSIG, ffi.cast("long", signal.SIGKILL)))
    if os.getppid() != parent:
        os._exit(EXIT_CRASHED)
    os.environ.clear()  # Python sets LC_CTYPE in an empty environment.
    locale.setlocale(locale.LC_ALL, "C")  # Nothing may point into a locale archive, which the guest does not get.
    for name in os.listdir("/proc/self/fd"):
        if int(name) != SOCKET:
            with contextlib.suppress(OSError):  # One of them was the listing itself.
                os.close(int(name))


def _reuse_memory(*, is_guest: bool) -> None:
    """Fresh pages are slow, above all in the guest. This comes after the copy, which padding would lengthen."""
    from .._protocol.libc import keep_freed_memory

    keep_freed_memory(MEMORY_CAP if is_guest else 16 * MIB)  # The guest's heap cannot shrink: each attempt is an exit.


def _cap_memory() -> None:
    with open("/proc/self/statm", "rb") as statm:
        cap = int(statm.read().split()[0]) * resource.getpagesize() + MEMORY_CAP
    inherited = resource.getrlimit(resource.RLIMIT_AS)[1]
    if inherited != resource.RLIM_INFINITY:
        cap = min(cap, inherited)
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
