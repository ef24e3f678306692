"""Open image files. Each is found once by name; everything after that goes through its descriptor."""

from __future__ import annotations

import contextlib
import errno
import os
import stat
from collections.abc import Iterable, Iterator

from ..._protocol.errors import Code, DiskError
from .. import log
from . import locks, protection
from .paths import Policy

Identity = tuple[int, int]

_ERROR_CODES = {
    **dict.fromkeys((errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.ENAMETOOLONG), Code.NOT_FOUND),
    **dict.fromkeys((errno.EACCES, errno.EPERM, errno.EROFS), Code.NOT_ALLOWED),
    **dict.fromkeys((errno.ENOSPC, errno.EDQUOT), Code.NO_SPACE),
    **dict.fromkeys((errno.EFBIG, errno.EMFILE), Code.LIMIT_EXCEEDED),
    **dict.fromkeys((errno.EBUSY, errno.ETXTBSY, errno.EEXIST), Code.IN_USE),
}
_OTHER_KINDS = {
    stat.S_IFDIR: "a folder",
    stat.S_IFIFO: "a pipe",
    stat.S_IFSOCK: "a socket",
    stat.S_IFCHR: "a character device",
}


@contextlib.contextmanager
def os_errors_as(failure: str) -> Iterator[None]:
    """Turn an OSError into a DiskError that starts with `failure`."""
    try:
        yield
    except OSError as error:
        raise _disk_error(error, failure) from None


def _disk_error(error: OSError, failure: str) -> DiskError:
    return DiskError(_ERROR_CODES.get(error.errno or 0, Code.IO_ERROR), f"{failure}: {error.strerror}.")


def identity_of(status: os.stat_result) -> Identity:
    """The same for all names of a file, and for all nodes of a device."""
    return (-1, status.st_rdev) if stat.S_ISBLK(status.st_mode) else (status.st_dev, status.st_ino)


class File:
    """
    name   the path by which it was reached
    real   the same with links resolved
    parts  the other files of the same image, such as a data file

    A running VM lengthens its layer while that is read. So the sandbox may be told of `room_to_grow` more bytes.
    """

    room_to_grow = 0

    def __init__(self, name: str, policy: Policy, subject: str | None = None) -> None:
        """Looks at the file through O_PATH first, which opens nothing, so that no swap can get past the policy."""
        self.name = name
        self.parts: list[File] = []
        self.write_fd: int | None = None
        self._lock = locks.NONE
        subject = subject or name
        if not os.path.exists(name):  # What is missing outside the policy is none of the image's business either.
            policy.require(os.path.realpath(name), False, subject)
        with os_errors_as(f"{subject} cannot be opened"):
            handle = os.open(name, os.O_PATH)
            try:
                status = os.fstat(handle)
                self.real = os.readlink(_path_of(handle))
                self.identity = identity_of(status)
                self.is_block = stat.S_ISBLK(status.st_mode)
                policy.require(self.real, self.is_block, subject)
                if kind := _OTHER_KINDS.get(stat.S_IFMT(status.st_mode)):
                    raise DiskError(Code.INVALID_ARGUMENT, f"{subject} is {kind}, not an image file or block device.")
                self.fd = os.open(_path_of(handle), os.O_RDONLY)
            finally:
                os.close(handle)

    @staticmethod
    def alone(name: str) -> File:
        """A file that the caller has chosen, and that no reference in an image has led to."""
        return File(name, Policy(name, []))

    @property
    def folder(self) -> str:
        return os.path.dirname(self.real)

    @property
    def length(self) -> int:
        return os.lseek(self.fd, 0, os.SEEK_END)

    @property
    def usage(self) -> int:
        return self.length if self.is_block else os.fstat(self.fd).st_blocks * 512

    @property
    def links(self) -> int:
        """How many names it has. Those of a device's node say nothing."""
        return 1 if self.is_block else os.fstat(self.fd).st_nlink

    @property
    def is_write_protected(self) -> bool:
        return protection.is_write_protected(os.fstat(self.fd))

    @property
    def is_immutable(self) -> bool:
        return protection.is_immutable(_path_of(self.fd))

    @property
    def in_use(self) -> bool:
        with contextlib.suppress(OSError):  # A filesystem without locks cannot tell.
            return locks.is_contested(self.fd, locks.ANY_USE)
        return False

    def lock(self, mode: locks.Mode) -> None:
        if mode.holds <= self._lock.holds:
            return
        with os_errors_as(f"{self.name} cannot be locked"):
            if not locks.acquire(self.fd, mode, self._lock):
                raise DiskError(
                    Code.IN_USE, f"{self.name} is in use by another process. Stop the VM or tool that has it open."
                )
        self._lock = mode
        self.require_in_place()  # The previous holder of the lock may just have deleted or replaced it.

    def require_in_place(self) -> None:
        if not self._is_at(self._current_path):
            raise DiskError(Code.IN_USE, f"{self.name} was removed by another process. Run the task again.")

    def require_unprotected(self) -> None:
        if self.is_write_protected:
            how = "is read-only" if self.is_block else "has no write permission bits"
            raise DiskError(
                Code.NOT_ALLOWED,
                f"{self.name} {how}, which protects it as a template. Choose another base, or make it writable.",
            )
        if self.is_immutable:
            raise DiskError(
                Code.NOT_ALLOWED,
                f"{self.name} is protected by chattr +i or +a. Choose a base above it, or remove that attribute.",
            )

    def require_writable(self) -> None:
        self.require_unprotected()
        if not os.access(_path_of(self.fd), os.W_OK, effective_ids=True):
            raise DiskError(
                Code.NOT_ALLOWED, f"{self.name} cannot be written by this user, or is on read-only storage."
            )

        if self.is_block and self.write_fd is None:
            with os_errors_as(f"{self.name} is mounted or held by another process"):
                os.close(os.open(_path_of(self.fd), os.O_RDONLY | os.O_EXCL))

    def require_deletable(self) -> None:
        self.require_unprotected()
        folder, user = os.stat(self.folder), os.geteuid()
        is_guarded = folder.st_mode & stat.S_ISVTX and user not in (0, folder.st_uid, os.fstat(self.fd).st_uid)
        if is_guarded or not os.access(self.folder, os.W_OK | os.X_OK, effective_ids=True):
            raise DiskError(
                Code.NOT_ALLOWED, f"{self.name} cannot be deleted by this user, or is on read-only storage."
            )
        if protection.is_immutable(self.folder):
            raise DiskError(Code.NOT_ALLOWED, f"{self.name} cannot be deleted: its folder has chattr +i or +a.")
        if protection.is_mount_point(self.real):
            raise DiskError(Code.NOT_ALLOWED, f"{self.name} cannot be deleted: it is a mount point.")

    def open_for_writing(self) -> None:
        exclusive = os.O_EXCL if self.is_block else 0  # The kernel then refuses a device that is mounted.
        with os_errors_as(f"{self.name} cannot be opened for writing"):
            self.write_fd = os.open(_path_of(self.fd), os.O_RDWR | exclusive)

    def read(self, offset: int, length: int) -> bytes:
        buffer = bytearray(length)
        self.read_into(memoryview(buffer), offset)
        return bytes(buffer)

    def read_into(self, buffer: memoryview, offset: int) -> None:
        """With zeros past the end."""
        try:
            while buffer and (count := os.preadv(self.fd, [buffer], offset)):
                buffer, offset = buffer[count:], offset + count
        except OSError as error:
            raise _disk_error(error, f"{self.name} cannot be read") from None
        buffer[:] = bytes(len(buffer))

    def position_of(self, offset: int) -> int:
        """Where a byte of its data lies in `fd`."""
        return offset

    def stored(self, start: int) -> tuple[int, int] | None:
        """The start and end of the first range from `start` on that is not a hole."""
        try:
            start = os.lseek(self.fd, start, os.SEEK_DATA)
            return start, os.lseek(self.fd, start, os.SEEK_HOLE)
        except OSError as error:
            if error.errno not in (errno.ENXIO, errno.EINVAL, errno.EOPNOTSUPP):
                raise
            return (start, self.length) if error.errno != errno.ENXIO and start < self.length else None

    def sync(self) -> None:
        with os_errors_as(f"{self.name} cannot be written"):
            os.fdatasync(self.fd if self.write_fd is None else self.write_fd)

    def delete(self) -> None:
        """Durably, and only if the name still leads to this very file. A link that it was reached by goes too."""
        with os_errors_as(f"{self.name} cannot be deleted"):
            if not self._is_at(self.real):
                raise DiskError(Code.IN_USE, f"{self.name} was replaced by another process, and so was not deleted.")
            log.line(f"deleting {self.real}")
            is_linked = os.path.islink(self.name) and os.path.realpath(self.name) == self.real
            os.unlink(self.real)
            if is_linked and os.path.realpath(os.path.dirname(self.name)) == self.folder:
                os.unlink(self.name)
            sync_folder(self.folder)

    def close(self) -> None:
        for fd in (self.fd, self.write_fd):
            if fd is not None and fd >= 0:
                os.close(fd)
        self.fd, self.write_fd = -1, None

    @property
    def _current_path(self) -> str:
        return self.real

    def _is_at(self, path: str) -> bool:
        try:
            return identity_of(os.lstat(path)) == self.identity
        except FileNotFoundError:
            return False


def files_of(layers: Iterable[File]) -> list[File]:
    """Each layer, and those of its parts that lie beside it. These are what goes when the layer is deleted."""
    return [
        file for layer in layers for file in (layer, *layer.parts) if file.folder == layer.folder and not file.is_block
    ]


def sync_folder(folder: str) -> None:
    fd = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(fd)
    finally:
        os.close(fd)


def _path_of(fd: int) -> str:
    return f"/proc/self/fd/{fd}"
