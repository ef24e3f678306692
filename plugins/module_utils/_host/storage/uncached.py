"""Reading what the storage holds, and not what the page cache remembers having sent to it."""

from __future__ import annotations

import contextlib
import errno
import mmap
import os
import threading

from ..._protocol.units import KIB, MIB, round_up
from .files import File, os_errors_as

_ALIGNMENT = 4 * KIB
_BUFFER = MIB


class UncachedFile(File):
    """Another view of an open file, which can only be read. Making it syncs the file, and drops it from the cache.

    The kernel keeps a page that someone else is using, so the reads also bypass the cache. Where a filesystem cannot do
    that, they are ordinary ones. Any thread may read.
    """

    def __init__(self, file: File) -> None:
        self.name, self.real, self.identity, self.fd = file.name, file.real, file.identity, file.fd
        self.parts, self.write_fd, self.is_block = [], None, file.is_block
        self._local = threading.local()
        self._direct: int | None = None
        with os_errors_as(f"{self.name} cannot be read back"):
            try:
                os.fdatasync(self.fd)
            except OSError as error:
                if error.errno not in (errno.EINVAL, errno.EROFS):  # Storage that is never written has no sync.
                    raise
            os.posix_fadvise(self.fd, 0, 0, os.POSIX_FADV_DONTNEED)
        with contextlib.suppress(OSError):
            self._direct = os.open(f"/proc/self/fd/{self.fd}", os.O_RDONLY | os.O_DIRECT)

    def read_into(self, buffer: memoryview, offset: int) -> None:
        done = 0
        while done < len(buffer) and (data := self._read_directly(offset + done, len(buffer) - done)):
            buffer[done : done + len(data)] = data
            done += len(data)
        super().read_into(buffer[done:], offset + done)

    def close(self) -> None:
        """The file itself stays open."""
        if self._direct is not None:
            os.close(self._direct)
        self._direct = None

    def _read_directly(self, offset: int, length: int) -> memoryview | None:
        """Some of the bytes. There are none past the end, or if they cannot be read this way."""
        if self._direct is None:
            return None
        if not hasattr(self._local, "buffer"):
            self._local.buffer = memoryview(mmap.mmap(-1, _BUFFER))
        skipped = offset % _ALIGNMENT
        aligned: memoryview = self._local.buffer[: round_up(skipped + length, _ALIGNMENT)]
        with os_errors_as(f"{self.name} cannot be read back"):
            try:
                count = os.preadv(self._direct, [aligned], offset - skipped)
            except OSError as error:
                if error.errno != errno.EINVAL:  # As for a device with larger sectors.
                    raise
                return None
        return aligned[skipped : min(count, skipped + length)]
