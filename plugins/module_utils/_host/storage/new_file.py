"""A part of an image that does not exist yet, such as the next extent of a VMDK."""

from __future__ import annotations

import contextlib
import errno
import os
import stat
from collections.abc import Callable

from ..._protocol.errors import Code, DiskError
from . import atomic, flags, locks, paths
from .files import File, identity_of, os_errors_as, sync_folder

_ACCESS_LIST = "system.posix_acl_access"
_COPIED_ATTRIBUTES = ("user.", "trusted.", "btrfs.", "security.selinux", "security.SMACK64")
"""Not those that vouch for the old content, such as security.ima."""
_OF_THE_OLD_FILE = ("user.hermetic.", "trusted.libvirt.")
"""libvirt counts a file's users in its attributes, and would never give a copy back to its owner."""
_REFUSALS = (errno.EPERM, errno.EACCES, errno.EOPNOTSUPP, errno.ENOSYS)


class NewFile(File):
    """An empty file in memory stands in for it, until it is opened for writing. It then looks like its `owner`."""

    def __init__(self, name: str, owner: File) -> None:
        from ..._protocol import libc  # Not at the top: a host without cffi must get as far as saying so.

        self.name = name
        self.real = os.path.join(paths.folder_of(name), os.path.basename(name))
        self.hidden = atomic.scratch_for(self.real)
        self._is_hidden = True
        self.parts = []
        self.is_block = False
        self.write_fd = None
        self.fd = libc.memfd_create("absent")
        self.identity = identity_of(os.fstat(self.fd))
        self._lock = locks.WRITER
        self._owner = owner

    def require_writable(self) -> None:
        with os_errors_as(f"{self.name} cannot be created"), contextlib.suppress(FileNotFoundError):
            os.lstat(self.real)  # Such as a name that is too long.
        if not os.path.isdir(self.folder):
            raise DiskError(Code.NOT_FOUND, f"{self.name} cannot be created: the folder {self.folder} does not exist.")
        if not os.access(self.folder, os.W_OK | os.X_OK, effective_ids=True):
            raise DiskError(
                Code.NOT_ALLOWED, f"{self.name} cannot be created by this user, or is on read-only storage."
            )

    def open_for_writing(self) -> None:
        """It gets its name only once it looks like its owner, since a second run takes it as it finds it."""
        with os_errors_as(f"{self.name} cannot be created"):
            atomic.remove(self.hidden)
            try:
                self._create(0o600)
                self.take_after(self._owner)
                os.fsync(self.fd)
                atomic.rename(self.hidden, self.real, replace=False)
            finally:
                atomic.remove(self.hidden)
            self._is_hidden = False
            sync_folder(self.folder)

    def take_after(self, model: File, *, exactly: bool = False) -> None:
        """While it is empty. Where chmod is refused, as on some shares, it is created again with the right mode."""
        mode = copy_attributes(model.fd, self.fd, exactly=exactly)
        if os.fstat(self.fd).st_mode & 0o777 != mode:
            os.unlink(self._current_path)
            self._create(mode)
            copy_attributes(model.fd, self.fd, exactly=exactly)

    @property
    def _current_path(self) -> str:
        return self.hidden if self._is_hidden else self.real

    def _create(self, mode: int) -> None:
        previous, self.write_fd = self.write_fd, os.open(self._current_path, os.O_RDWR | os.O_CREAT | os.O_EXCL, mode)
        if previous is not None:
            os.close(previous)
        os.dup2(self.write_fd, self.fd, inheritable=False)
        self.identity = identity_of(os.fstat(self.fd))
        self._lock = locks.NONE
        self.lock(locks.WRITER)


def copy_attributes(source: int, target: int, *, exactly: bool = False) -> int:
    """Owner, mode, access list, extended attributes and flags, as far as this user and the filesystem allow.

    Nobody gains access: not by the folder's default list, and not as a member of a group that could not be changed.
    Returns the mode that the target is meant to have. See `flags.copy` for `exactly`.
    """
    flags.copy(source, target, exactly=exactly)
    _copy_extended_attributes(source, target)
    status, own = os.fstat(source), os.fstat(target)
    if (own.st_uid, own.st_gid) != (status.st_uid, status.st_gid):
        for owner in ((-1, status.st_gid), (status.st_uid, -1)):
            with contextlib.suppress(PermissionError):
                os.fchown(target, *owner)
    with contextlib.suppress(OSError):
        os.removexattr(target, _ACCESS_LIST)
    mode, has_group = status.st_mode & 0o777, os.fstat(target).st_gid == status.st_gid
    if has_group:
        with contextlib.suppress(OSError):
            os.setxattr(target, _ACCESS_LIST, os.getxattr(source, _ACCESS_LIST))
    else:
        mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    _set_mode(target, mode)
    return mode


def _copy_extended_attributes(source: int, target: int) -> None:
    try:
        names = os.listxattr(source)
    except OSError:
        return
    for name in names:
        if name.startswith(_COPIED_ATTRIBUTES) and not name.startswith(_OF_THE_OLD_FILE):
            with contextlib.suppress(OSError):
                os.setxattr(target, name, os.getxattr(source, name))


def _set_mode(fd: int, mode: int) -> None:
    """A filesystem may refuse, which is an error only if that leaves the file more open than it should be."""
    present = stat.S_IMODE(os.fstat(fd).st_mode)
    if present == mode:
        return
    try:
        os.fchmod(fd, mode)
    except OSError as error:
        if error.errno not in _REFUSALS or present & ~mode & (stat.S_IRWXG | stat.S_IRWXO):
            raise


def imitating(model: File) -> Callable[[str, bool], bool]:
    """The `FileOptions` that make a draft as private as the image that it succeeds, from its first byte on."""

    def imitate(path: str, is_draft: bool) -> bool:
        if is_draft:
            with os_errors_as(f"{path} cannot be given the owner and mode of {model.name}"), open(path, "rb") as draft:
                copy_attributes(model.fd, draft.fileno())
                mode = stat.S_IMODE(os.fstat(draft.fileno()).st_mode)
                if not mode & stat.S_IWUSR:
                    os.fchmod(draft.fileno(), mode | stat.S_IWUSR)
        return False

    return imitate
