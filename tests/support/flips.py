"""Storage that changes a byte between a task's copy and its check."""

import contextlib
import mmap
import os
import random
from unittest import mock

from ansible_collections.hermetic.disk.plugins.module_utils._host.task.progress import Progress

from .qemu import K

MARKED = random.Random(20).randbytes(64 * K)
"""Data that can be found again in a file. It does not compress, so most codecs store it as it is."""
FLIPPED = 5000
"""The byte of it that is flipped."""
SECTOR = FLIPPED // 512 * 512


def places(path):
    """Of that byte, in each copy of the marked data."""
    with open(path, "rb") as file:
        length = file.seek(0, os.SEEK_END)
        if not length:
            return []
        with mmap.mmap(file.fileno(), length, prot=mmap.PROT_READ) as content:
            found, needle = [], MARKED[FLIPPED - 32 : FLIPPED]
            while (at := content.find(needle, found[-1] if found else 0)) >= 0:
                found.append(at + len(needle))
            return found


def flip(path, offsets=None):
    """As storage would, it leaves the file's time alone."""
    offsets, before = places(path) if offsets is None else offsets, os.stat(path)
    assert offsets, f"{path} does not hold the marked data"
    with open(path, "r+b", buffering=0) as file:
        for offset in offsets:
            os.pwrite(file.fileno(), bytes([os.pread(file.fileno(), 1, offset)[0] ^ 0x10]), offset)
        os.fsync(file.fileno())
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


@contextlib.contextmanager
def flipping_beneath_the_cache(path, backing):
    """For a file or device that is stored in the file `backing`. Its page cache keeps the right byte."""
    with open(path, "rb") as file:
        os.fsync(file.fileno())
    (offset,) = places(path)
    flip(backing)
    # The kernel does not drop a page that is mapped.
    with open(path, "rb") as file, mmap.mmap(file.fileno(), offset + 1, prot=mmap.PROT_READ) as cached:
        assert cached[offset] == MARKED[FLIPPED]
        yield


@contextlib.contextmanager
def before_the_check(action, number=1):
    """Do it once, when a task in this process is about to read back for the `number`th time."""
    real, checks = Progress.enter, []

    def enter(progress, phase):
        if phase == "verify":
            checks.append(phase)
            if len(checks) == number:
                action()
        real(progress, phase)

    with mock.patch.object(Progress, "enter", enter):
        yield
    assert len(checks) >= number, "the task has not read back"
