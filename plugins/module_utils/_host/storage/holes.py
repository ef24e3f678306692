"""What a filesystem can do with holes, and where a file only seems to have them."""

from __future__ import annotations

import errno
import fcntl
import os
import struct

from ..._protocol.units import KIB, round_down
from .files import File, os_errors_as

FALLOC_FL_KEEP_SIZE, FALLOC_FL_PUNCH_HOLE, FALLOC_FL_ZERO_RANGE = 0x01, 0x02, 0x10

_FIEMAP, _FIEMAP_EXTENT = struct.Struct("=QQIIII"), struct.Struct("=QQQ16xI12x")
_FS_IOC_FIEMAP = 3 << 30 | _FIEMAP.size << 16 | ord("f") << 8 | 11
_FIEMAP_FLAG_SYNC, _FIEMAP_EXTENT_UNWRITTEN = 0x1, 0x800
_EXTENTS_AT_ONCE = 4096


def block_size(file: File) -> int:
    """The smallest hole that frees anything. On ZFS it is a whole record."""
    return max(4 * KIB, os.fstatvfs(file.fd).f_bsize)


def has_reserved_space(file: File) -> bool:
    """Whether fallocate has reserved blocks that were never written. False where the filesystem does not tell."""
    position, end = 0, round_down(file.length, block_size(file))
    while position < end:
        answer = bytearray(_FIEMAP.size + _EXTENTS_AT_ONCE * _FIEMAP_EXTENT.size)
        _FIEMAP.pack_into(answer, 0, position, end - position, _FIEMAP_FLAG_SYNC, 0, _EXTENTS_AT_ONCE, 0)
        try:
            fcntl.ioctl(file.fd, _FS_IOC_FIEMAP, answer)
        except OSError:
            return False
        count = _FIEMAP.unpack_from(answer)[3]
        for start, _physical, length, flags in _FIEMAP_EXTENT.iter_unpack(
            answer[_FIEMAP.size : _FIEMAP.size + count * _FIEMAP_EXTENT.size]
        ):
            if flags & _FIEMAP_EXTENT_UNWRITTEN:
                return True
            position = start + length
        if count < _EXTENTS_AT_ONCE:
            break
    return False


def can_punch(file: File) -> bool:
    """This tries it past the end of the file, so it opens that for writing."""
    from ..._protocol import libc  # Not at the top: a host without cffi must get as far as saying so.

    with os_errors_as(f"{file.name} cannot be written"), open(f"/proc/self/fd/{file.fd}", "r+b") as writable:
        mode = FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE
        try:
            libc.checked(libc.libc.fallocate64(writable.fileno(), mode, file.length, 1))
        except OSError as error:
            if error.errno not in (errno.EOPNOTSUPP, errno.ENOSYS):
                raise
            return False
    return True
