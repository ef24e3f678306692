"""A worker program that runs whatever the test sends it, in place of the planners."""

import fcntl  # noqa: F401
import mmap  # noqa: F401
import os
import socket  # noqa: F401
import subprocess  # noqa: F401
import sys

from ansible_collections.hermetic.disk.plugins.module_utils._operations import server  # noqa: F401
from ansible_collections.hermetic.disk.plugins.module_utils._protocol.libc import libc, memfd_create  # noqa: F401
from ansible_collections.hermetic.disk.plugins.module_utils._protocol.native import ffi
from ansible_collections.hermetic.disk.plugins.module_utils._sandbox import worker

kept = []


def syscall(*numbers):
    result = libc.syscall(numbers[0], *(ffi.cast("long", number) for number in numbers[1:]))
    return -ffi.errno if result == -1 else result


def serve(wire):
    while True:
        request = wire.receive()[0]
        scope = {**globals(), "wire": wire, "request": request, "value": None}
        try:
            exec(request["code"], scope)
        except OSError as error:
            wire.send("result", value=None, errno=error.errno)
        else:
            wire.send("result", value=scope["value"], errno=None)


def main():
    """An import root named /prelude/CODE is run before the sandbox starts."""
    for root in sys.path:
        if root.startswith("/prelude/"):
            exec(root.removeprefix("/prelude/"), globals())
    os.environ["LEFT_OVER"] = "1"
    worker.run(serve)
