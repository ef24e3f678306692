"""Running virsh and lvm: with a list of arguments, and never through a shell."""

from __future__ import annotations

import os
import shutil
import subprocess

from .._host.files import explained
from .._protocol.errors import Code, DiskError


def find(name: str) -> str | None:
    return shutil.which(name, path=os.pathsep.join((os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin")))


def output(name: str, *arguments: str, stdin: str = "") -> str:
    program = find(name)
    if not program:
        raise DiskError(Code.NOT_FOUND, f"The program {name} is not on this host's PATH. Install it.")
    if any("\0" in argument for argument in arguments):
        raise DiskError(Code.INVALID_ARGUMENT, f"An argument for {name} has a NUL character: {arguments!r}.")
    with explained(f"{program} cannot be run"):
        done = subprocess.run(
            [program, *arguments],
            input=stdin.encode(errors="surrogateescape"),
            capture_output=True,
            env={**os.environ, "LC_ALL": "C"},
            check=False,
        )
    if done.returncode:
        complaint = " ".join(done.stderr.decode(errors="replace").split())
        raise DiskError(Code.IO_ERROR, f"{name} {' '.join(arguments)} failed: {complaint}")
    return done.stdout.decode(errors="surrogateescape")
