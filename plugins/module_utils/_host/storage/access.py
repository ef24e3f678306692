"""Who can read data once it has moved from one file into another."""

from __future__ import annotations

import contextlib
import grp
import os
import pwd
import stat
import struct
from collections.abc import Iterable
from typing import NamedTuple

from .files import File

_ACL_ENTRY = struct.Struct("<HHI")
_ACL_USER, _ACL_GROUP_OBJ, _ACL_GROUP, _ACL_READ = 2, 4, 8, 4


class _Readers(NamedTuple):
    users: set[int]
    groups: set[int]
    everyone: bool


def warnings_of_wider_access(sources: Iterable[File], target: File) -> list[str]:
    """One, if someone can read `target` who cannot read one of the `sources`. Folders do not count."""
    after = _readers(target)
    for source in sources:
        before = _readers(source)
        if before.everyone:
            continue
        gains = ["every user"] if after.everyone else []
        gains += [f"the group {_group_name(gid)}" for gid in sorted(after.groups - before.groups) if gid]
        gains += [f"the user {_user_name(uid)}" for uid in sorted(after.users) if not _can_read(uid, before)]
        if gains:
            who = gains[0] if after.everyone else " and ".join(gains)
            return [
                f"The data of {source.name} goes into {target.name}, where {who} can read it too. "
                f"Change the mode or owner of {target.name} if that is not wanted."
            ]
    return []


def _readers(file: File) -> _Readers:
    status = os.fstat(file.fd)
    users, groups = {status.st_uid}, set()
    if status.st_mode & stat.S_IRGRP:  # With an access list, this bit is its mask.
        try:
            entries = list(_ACL_ENTRY.iter_unpack(os.getxattr(file.fd, "system.posix_acl_access")[4:]))
        except OSError:
            entries = [(_ACL_GROUP_OBJ, _ACL_READ, 0)]
        for tag, permissions, number in entries:
            if permissions & _ACL_READ and tag == _ACL_USER:
                users.add(number)
            elif permissions & _ACL_READ and tag in (_ACL_GROUP, _ACL_GROUP_OBJ):
                groups.add(number if tag == _ACL_GROUP else status.st_gid)
    return _Readers(users, groups, bool(status.st_mode & stat.S_IROTH))


def _can_read(uid: int, readers: _Readers) -> bool:
    if uid == 0 or uid in readers.users:
        return True
    with contextlib.suppress(KeyError):
        user = pwd.getpwuid(uid)
        return not readers.groups.isdisjoint(os.getgrouplist(user.pw_name, user.pw_gid))
    return False


def _user_name(uid: int) -> str:
    with contextlib.suppress(KeyError):
        return pwd.getpwuid(uid).pw_name
    return str(uid)


def _group_name(gid: int) -> str:
    with contextlib.suppress(KeyError):
        return grp.getgrgid(gid).gr_name
    return str(gid)
