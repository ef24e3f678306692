"""A part of an image that does not exist yet, such as the next extent of a VMDK."""

from __future__ import annotations

import contextlib
import os
import stat

from .._protocol.errors import Code, DiskError
from . import locks, paths
from .files import File, explained, identity_of, sync_folder

_ACCESS_LIST = "system.posix_acl_access"


class NewFile(File):
    """An empty file in memory stands in for it, until it is opened for writing. It then looks like its `owner`."""

    def __init__(self, name: str, owner: File) -> None:
        self.name = name
        self.real = os.path.join(paths.folder_of(name), os.path.basename(name))
        self.parts = []
        self.is_block = False
        self.write_fd = None
        self.fd = os.memfd_create("absent")
        self.identity = identity_of(os.fstat(self.fd))
        self._lock = locks.WRITER
        self._owner = owner

    def require_writable(self) -> None:
        with explained(f"{self.name} cannot be created"), contextlib.suppress(FileNotFoundError):
            os.lstat(self.real)  # Such as a name that is too long.
        if not os.path.isdir(self.folder):
            raise DiskError(Code.NOT_FOUND, f"{self.name} cannot be created: the folder {self.folder} does not exist.")
        if not os.access(self.folder, os.W_OK | os.X_OK, effective_ids=True):
            raise DiskError(
                Code.NOT_ALLOWED, f"{self.name} cannot be created by this user, or is on read-only storage."
            )

    def open_for_writing(self) -> None:
        with explained(f"{self.name} cannot be created"):
            self._create(0o600)
            copy_attributes(self._owner.fd, self.fd)
            os.fsync(self.fd)
            sync_folder(self.folder)

    def _create(self, mode: int) -> None:
        self.write_fd = os.open(self._place, os.O_RDWR | os.O_CREAT | os.O_EXCL, mode)
        os.dup2(self.write_fd, self.fd, inheritable=False)
        self.identity = identity_of(os.fstat(self.fd))
        self._lock = locks.NONE
        self.lock(locks.WRITER)


def copy_attributes(source: int, target: int) -> None:
    """Owner, mode, access list and security label, as far as this user and the filesystem allow.

    Nobody gains access: not by the folder's default list, and not as a member of a group that could not be changed.
    """
    status, own = os.fstat(source), os.fstat(target)
    if (own.st_uid, own.st_gid) != (status.st_uid, status.st_gid):
        for owner in ((-1, status.st_gid), (status.st_uid, -1)):
            with contextlib.suppress(PermissionError):
                os.fchown(target, *owner)
    with contextlib.suppress(OSError):
        os.removexattr(target, _ACCESS_LIST)
    mode, has_group = status.st_mode & 0o777, os.fstat(target).st_gid == status.st_gid
    for attribute in ("security.selinux", *[_ACCESS_LIST] * has_group):
        with contextlib.suppress(OSError):
            os.setxattr(target, attribute, os.getxattr(source, attribute))
    if not has_group:
        mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    if stat.S_IMODE(os.fstat(target).st_mode) != mode:  # Some filesystems have one mode for all, and refuse the call.
        os.fchmod(target, mode)
