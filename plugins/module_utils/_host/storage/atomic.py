"""Small files that are replaced whole, so that a reader never sees half of one, and the folders that hold them."""

from __future__ import annotations

import contextlib
import errno
import hashlib
import json
import os
import stat

from ..._protocol.errors import Code, DiskError
from ..._protocol.units import MIB
from .files import os_errors_as, sync_folder

AT_FDCWD, RENAME_NOREPLACE = -100, 1
SCRATCH_SUFFIX = ".hermetic-new"
_LONGEST_NAME = 255 - len(f".{SCRATCH_SUFFIX}")
_MAX_LENGTH = 16 * MIB


def scratch_for(path: str) -> str:
    """Hidden, and named like no file of the user's."""
    name = os.path.basename(path)
    if len(os.fsencode(name)) > _LONGEST_NAME:
        name = hashlib.sha256(os.fsencode(name)).hexdigest()
    return os.path.join(os.path.dirname(path), f".{name}{SCRATCH_SUFFIX}")


def write_json(path: str, value: object, *, durable: bool, mode: int = 0o666) -> None:
    scratch = scratch_for(path)
    remove(scratch)
    with open(scratch, "x", encoding="ascii", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        json.dump(value, file, indent=1)
        file.write("\n")
        file.flush()
        if durable:
            os.fsync(file.fileno())
    os.replace(scratch, path)
    if durable:
        sync_folder(os.path.dirname(path))


def read_json(path: str) -> object:
    """Raises ValueError for anything but a small regular file of JSON."""
    if not stat.S_ISREG(os.lstat(path).st_mode):
        raise ValueError("not a regular file")
    with open(os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb") as file:
        try:
            return json.loads(file.read(_MAX_LENGTH))
        except RecursionError:
            raise ValueError("nested too deeply") from None


def rename(source: str, target: str, *, replace: bool) -> None:
    from ..._protocol.libc import checked, libc  # Not at the top: a host without cffi must get as far as saying so.

    try:
        if not replace and hasattr(libc, "renameat2"):
            checked(libc.renameat2(AT_FDCWD, os.fsencode(source), AT_FDCWD, os.fsencode(target), RENAME_NOREPLACE))
            return
    except OSError as error:
        if error.errno not in (errno.EEXIST, errno.EINVAL, errno.ENOSYS):  # NFS has no such flag.
            raise
    if not replace and os.path.lexists(target):
        raise DiskError(Code.IN_USE, f"{target} was made by another process in the meantime. Run the task again.")
    os.rename(source, target)


def make_folder(folder: str) -> None:
    """With its parents, and durably, also if it was a killed task that made it."""
    parent = os.path.dirname(folder)
    if not os.path.isdir(folder):
        make_folder(parent)
        with contextlib.suppress(FileExistsError):
            os.mkdir(folder)
    sync_if_writable(parent)


def sync_if_writable(folder: str) -> None:
    """For changes that a killed task may have left in the page cache. It made none where it could not write."""
    if os.path.isdir(folder) and os.access(folder, os.R_OK | os.W_OK, effective_ids=True):
        with os_errors_as(f"{folder} cannot be written"):
            sync_folder(folder)


def remove(path: str) -> None:
    with contextlib.suppress(FileNotFoundError):
        os.unlink(path)
