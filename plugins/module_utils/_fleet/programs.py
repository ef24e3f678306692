"""Running virsh and lvm: with a list of arguments, never through a shell, and for a limited time."""

from __future__ import annotations

import contextlib
import os
import shlex
import shutil
import subprocess

from .._host import log
from .._host.storage.files import os_errors_as
from .._protocol.errors import Code, DiskError

TIME_LIMIT = 300.0
_TIME_TO_END = 10.0


class NoAnswerError(DiskError):
    """The program ran out of time. Unlike a refusal, this says nothing about what was asked."""


def find(name: str) -> str | None:
    return shutil.which(name, path=os.pathsep.join((os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin")))


def change(name: str, *arguments: str, stdin: str = "", seconds: float | None = None) -> str:
    """As `output`, for a command that changes something."""
    log.line(shlex.join([name, *arguments]))
    return output(name, *arguments, stdin=stdin, seconds=seconds)


def output(name: str, *arguments: str, stdin: str = "", seconds: float | None = None) -> str:
    program, limit = find(name), seconds or TIME_LIMIT
    if not program:
        raise DiskError(Code.NOT_FOUND, f"The program {name} is not on this host's PATH. Install it.")
    if any("\0" in argument for argument in arguments):
        raise DiskError(Code.INVALID_ARGUMENT, f"An argument for {name} has a NUL character: {arguments!r}.")
    with os_errors_as(f"{program} cannot be run"):
        process = subprocess.Popen(
            [program, *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            env={**os.environ, "LC_ALL": "C"},
        )
    try:
        answer, errors = process.communicate(stdin.encode(errors="surrogateescape"), timeout=limit)
    except subprocess.TimeoutExpired:
        raise NoAnswerError(
            Code.IO_ERROR,
            f"{name} {' '.join(arguments)} did not finish in {limit:g} seconds, and may yet take effect. "
            f"Run the task again once {name} answers.",
        ) from None
    finally:
        _end(process)
    if process.returncode:
        complaint = " ".join(errors.decode(errors="replace").split())
        raise DiskError(Code.IO_ERROR, f"{name} {' '.join(arguments)} failed: {complaint}")
    return answer.decode(errors="surrogateescape")


def _end(process: subprocess.Popen[bytes]) -> None:
    """lvm gets the time to resume a device. A process that is stuck in the kernel is not waited for."""
    for send_signal in (process.terminate, process.kill):
        if process.poll() is None:
            send_signal()
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(_TIME_TO_END)
    for pipe in (process.stdin, process.stdout, process.stderr):
        if pipe:
            pipe.close()
