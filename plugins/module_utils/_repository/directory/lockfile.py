"""All locks of a repository, as bytes of one file.

They are locks on the open file description: the kernel drops them with their holder, and NFS tells its server.
The file holds no data. Its length counts the holders that have changed anything, which takes no space.
"""

from __future__ import annotations

import fcntl
import hashlib
import os

from ..._host.storage.locks import control

_CATALOG = 0


class LockFile:
    def __init__(self, path: str) -> None:
        self._fd = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
        self._exclusive: set[str] = set()
        self._count = -1

    def lock_catalog(self) -> bool:
        """True if the count is not as we left it."""
        control(self._fd, fcntl.F_OFD_SETLKW, fcntl.F_WRLCK, _CATALOG)
        known, self._count = self._count, os.fstat(self._fd).st_size
        return known != self._count

    def count_change(self) -> None:
        os.ftruncate(self._fd, self._count + 1)
        self._count += 1

    def unlock_catalog(self) -> None:
        control(self._fd, fcntl.F_OFD_SETLK, fcntl.F_UNLCK, _CATALOG)

    def lock(self, key: str, *, shared: bool) -> bool:
        if key in self._exclusive:
            return True
        byte = 1 + int(hashlib.sha256(key.encode(errors="surrogatepass")).hexdigest()[:15], 16)
        try:
            control(self._fd, fcntl.F_OFD_SETLK, fcntl.F_RDLCK if shared else fcntl.F_WRLCK, byte)
        except (BlockingIOError, PermissionError):
            return False
        if not shared:
            self._exclusive.add(key)
        return True

    def unlock(self) -> None:
        control(self._fd, fcntl.F_OFD_SETLK, fcntl.F_UNLCK, 0, length=0)
        self._exclusive.clear()

    def close(self) -> None:
        os.close(self._fd)
