"""libvhdi as a judge of VHD and VHDX. Its binding is a system package, so the system's Python runs it."""

import atexit
import functools
import json
import os
import subprocess

_SERVER = """
import contextlib, json, sys, pyvhdi

def answer(opened, paths, offset, length, step):
    files = []
    for path in paths:
        files.append(pyvhdi.file())
        files[-1].open_file_object(opened.enter_context(open(path, "rb")))
    for child, parent in reversed(list(zip(files, files[1:]))):
        child.set_parent(parent)
    size = files[0].media_size
    end = size if length is None else min(size, offset + length)
    return size, b"".join(files[0].read_buffer_at_offset(min(step, end - at), at) for at in range(offset, end, step))

for line in sys.stdin:
    try:
        with contextlib.ExitStack() as opened:  # The binding never lets go of a file object.
            error, (size, data) = None, answer(opened, *json.loads(line))
    except Exception as failure:
        error, size, data = repr(failure), 0, b""
    sys.stdout.buffer.write(json.dumps([error, size, len(data)]).encode() + b"\\n" + data)
    sys.stdout.buffer.flush()
"""


@functools.cache
def _server():
    """One process for all questions: the crash tests ask thousands. Each opens the files anew."""
    server = subprocess.Popen(["/usr/bin/python3", "-I", "-c", _SERVER], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    atexit.register(server.communicate)
    return server


def _ask(paths, *span):
    server = _server()
    server.stdin.write(json.dumps([[os.path.abspath(path) for path in paths], *span]).encode() + b"\n")
    server.stdin.flush()
    if not (line := server.stdout.readline()):
        _server.cache_clear()
        raise AssertionError(f"libvhdi died with status {server.wait()} on {paths[0]}")
    error, size, count = json.loads(line)
    assert not error, f"libvhdi on {paths[0]}: {error}"
    return size, server.stdout.read(count)


def content(*paths, offset=0, length=None, step=1 << 20):
    """What a guest sees through the first of `paths`. The others are its parents, nearest first."""
    return _ask(paths, offset, length, step)[1]


def size(path):
    return _ask([path], 0, 0, 1)[0]
