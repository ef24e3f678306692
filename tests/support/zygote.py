"""Starts modules from a process that has imported Ansible already, which is half of the time of a small task.

The collection is not imported in advance, so each module still loads it, and starts its sandbox, as on a host.
"""

import atexit
import functools
import json
import os
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

_SERVER = """
import gc, json, os, runpy, sys
import ansible.module_utils.basic

gc.freeze()
while line := sys.stdin.readline():
    if child := os.fork():
        os.waitpid(child, 0)
        print(flush=True)
        continue
    module, arguments, streams, environment, folder, umask = json.loads(line)
    for number, path in enumerate(streams):
        opened = os.open(path, os.O_RDWR)
        os.dup2(opened, number)
        os.close(opened)
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(folder)
    os.umask(umask)
    sys.argv[1:] = [arguments]
    runpy.run_module(module, run_name="__main__", alter_sys=True)
    break
"""
_LOCK = threading.Lock()


@functools.cache
def _server(collections, _owner):
    environment = {**os.environ, "PYTHONPATH": str(collections)}
    server = subprocess.Popen(
        [sys.executable, "-c", _SERVER], stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment, cwd="/"
    )
    atexit.register(server.communicate)
    return server


def _umask():
    """Without setting it, which other threads would notice."""
    return int(Path("/proc/self/status").read_text().split("Umask:")[1].split()[0], 8)


def run(collections, module, arguments):
    """The module's stdout and stderr, with this process's environment, folder and umask. None if another is running."""
    if not _LOCK.acquire(blocking=False):
        return None
    try:
        with tempfile.NamedTemporaryFile("r") as stdout, tempfile.NamedTemporaryFile("r") as stderr:
            server, streams = _server(collections, os.getpid()), [os.devnull, stdout.name, stderr.name]
            request = [module, str(arguments), streams, dict(os.environ), os.getcwd(), _umask()]
            server.stdin.write(json.dumps(request).encode() + b"\n")
            server.stdin.flush()
            assert server.stdout.readline(), "the process that starts modules has ended"
            return stdout.read(), stderr.read()
    finally:
        _LOCK.release()
