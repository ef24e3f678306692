"""Recording what this process does to a folder tree, at its system calls, and putting the tree into any other state.

Nothing here knows the product's classes. What Python's own file objects and other processes do is noticed by looking
at the tree before and after each call.
"""

import contextlib
import os
import shutil
import stat
import tempfile
import weakref
from pathlib import Path
from unittest import mock

from ansible_collections.hermetic.disk.plugins.module_utils._protocol import libc

from . import storage
from .storage import Access, Name, Node, Sync, Truncate, Write

_ZEROING = 0x02 | 0x10
"""FALLOC_FL_PUNCH_HOLE and FALLOC_FL_ZERO_RANGE."""
_REMOVING = {"unlink": 0, "remove": 0, "rename": 1, "replace": 1}
"""The calls that take a name from a file, and which of their arguments that name is."""
_OTHER_CALLS = ("mkdir", "symlink", "link", "chmod", "fchmod", "chown", "fchown", "posix_fallocate")


class Tree:
    """The real folder. Names that end in `ignored` are no part of any state.

    Records of the product name inodes, so a file that comes back must be the very same file, and must not have gained a
    hard link. While a file is not part of the state, it waits in an attic beside the folder.
    """

    def __init__(self, folder, ignored=()):
        self.folder = Path(folder)
        self.device, self.root = self.folder.stat().st_dev, self.folder.stat().st_ino
        self._ignored = ignored
        self._attic = Path(tempfile.mkdtemp(dir=self.folder.parent, prefix=".attic"))
        weakref.finalize(self, shutil.rmtree, self._attic, ignore_errors=True)
        self.known = set()
        """The inodes that some state may need."""

    def scan(self, folder=None):
        """For each name: the inode of its folder, its path and its status. Parents come first."""
        folder = folder or self.folder
        inode = folder.stat().st_ino
        for path in sorted(folder.iterdir()):
            if not path.name.endswith(self._ignored):
                status = path.lstat()
                yield inode, path, status
                if stat.S_ISDIR(status.st_mode):
                    yield from self.scan(path)

    def read(self):
        """The nodes as they are now."""
        nodes = {self.root: empty_node(self.folder, self.folder.stat())}
        for folder, path, status in self.scan():
            node = empty_node(path, status)
            nodes[status.st_ino] = node._replace(content=path.read_bytes()) if stat.S_ISREG(status.st_mode) else node
            nodes[folder].content[path.name] = status.st_ino
        self.known.update(nodes)
        return nodes

    def restore(self, nodes):
        self._clear(self.folder)
        placed = {}
        for name, inode in storage.walk(nodes, self.root):
            path = self.folder / name
            if inode in placed:
                os.link(placed[inode], path, follow_symlinks=False)
                continue
            placed[inode] = (self._attic / str(inode)).rename(path)
            content, access, mtime = nodes[inode]
            if isinstance(content, bytes):
                path.chmod(0o600)
                if path.read_bytes() != content:
                    path.write_bytes(content)
                os.chown(path, access.uid, access.gid)
                path.chmod(access.mode)
                os.utime(path, ns=(mtime, mtime))

    @contextlib.contextmanager
    def keeping(self):
        """Meanwhile, a known file that loses its name goes to the attic."""

        def keeper(real, index, link=os.link, unlink=os.unlink):
            def call(*arguments, **options):
                status = None
                with contextlib.suppress(OSError):
                    status = os.lstat(arguments[index], dir_fd=options.get("dir_fd"))
                if not status or status.st_dev != self.device or status.st_ino not in self.known or status.st_nlink > 1:
                    return real(*arguments, **options)
                kept = self._attic / str(status.st_ino)
                link(arguments[index], kept, src_dir_fd=options.get("dir_fd"), follow_symlinks=False)
                try:
                    return real(*arguments, **options)
                except OSError:
                    unlink(kept)
                    raise

            return call

        with mock.patch.multiple(os, **{name: keeper(getattr(os, name), index) for name, index in _REMOVING.items()}):
            yield

    def _clear(self, folder):
        for path in folder.iterdir():
            status = path.lstat()
            is_folder, kept = stat.S_ISDIR(status.st_mode), self._attic / str(status.st_ino)
            if is_folder:
                self._clear(path)
            if status.st_ino in self.known and not os.path.lexists(kept):
                path.rename(kept)
            elif is_folder:
                path.rmdir()
            else:
                path.unlink()


def empty_node(path, status):
    if stat.S_ISDIR(status.st_mode):
        return Node({}, _access(status), 0)
    return Node(os.readlink(path) if stat.S_ISLNK(status.st_mode) else b"", _access(status), status.st_mtime_ns)


def _access(status):
    return Access(status.st_ino, stat.S_IMODE(status.st_mode), status.st_uid, status.st_gid)


class Recorder:
    """Runs `action` once. `unsynced` are the changes that it finds in the page cache.

    events   the changes, and the syncs that had any to make durable, in order
    created  the new nodes, as they were before any change
    """

    useful_syncs = 0
    """Of all recorders. It tells `make test-syncs` which tests can miss a sync."""

    def __init__(self, tree, action, unsynced):
        self._tree = tree
        self.events, self.created = [], {}
        self._unsynced, self._counted = unsynced, 0
        found = list(tree.scan())
        self._names = {(folder, path.name): status.st_ino for folder, path, status in found}
        self._statuses = {tree.root: tree.folder.stat(), **{status.st_ino: status for _, _, status in found}}
        with tree.keeping():
            calls = {name: self._watched(getattr(os, name)) for name in (*_REMOVING, *_OTHER_CALLS)}
            for name in ("pwrite", "ftruncate", "fsync", "fdatasync"):
                calls[name] = self._watched(getattr(os, name), getattr(self, f"_{name}"))
            library = _Overlay(libc.libc)
            library.fallocate64 = self._watched(libc.libc.fallocate64, self._fallocate)
            library.renameat2 = self._watched(libc.libc.renameat2)
            copy = self._watched(libc.copy_file_range, self._copy_file_range)
            with mock.patch.multiple(os, **calls), mock.patch.multiple(libc, libc=library, copy_file_range=copy):
                self.result = action()
        self._look()

    def _watched(self, real, note=None):
        def call(*arguments, **options):
            self._look()
            result = real(*arguments, **options)
            if note:
                note(result, *arguments)
            self._look()
            return result

        return call

    def _pwrite(self, count, fd, _data, offset):
        self._wrote(fd, offset, count)

    def _copy_file_range(self, count, _source, fd, _count, _source_offset, offset):
        self._wrote(fd, offset, count)

    def _fallocate(self, result, fd, mode, offset, length):
        if result == 0:
            self._wrote(fd, offset, length if mode & _ZEROING else 0)

    def _ftruncate(self, _result, fd, length):
        if status := self._status_of(fd):
            self.events.append(Truncate(status.st_ino, length, status.st_mtime_ns))
            self._statuses[status.st_ino] = status

    def _fsync(self, _result, fd):
        self._sync(fd, is_full=True)

    def _fdatasync(self, _result, fd):
        self._sync(fd, is_full=False)

    def _sync(self, fd, is_full):
        if status := self._status_of(fd):
            sync, before = Sync(status.st_ino, is_full), self._unsynced + self.events[self._counted :]
            self._unsynced = [change for change in before if not sync.covers(change)]
            if len(self._unsynced) < len(before):
                self.events.append(sync)
                Recorder.useful_syncs += 1
            self._counted = len(self.events)

    def _wrote(self, fd, offset, length):
        if status := self._status_of(fd):
            data = os.pread(fd, length, offset)  # With no data, only the time changes.
            self.events.append(Write(status.st_ino, offset if data else 0, data, status.st_mtime_ns))
            self._statuses[status.st_ino] = status

    def _status_of(self, fd):
        """None for a file outside the tree."""
        status = os.fstat(fd)
        return status if status.st_dev == self._tree.device and status.st_ino in self._statuses else None

    def _look(self):
        found = list(self._tree.scan())
        names = {(folder, path.name): status.st_ino for folder, path, status in found}
        lost = {(folder, inode): name for (folder, name), inode in self._names.items() if (folder, name) not in names}
        for folder, path, status in found:
            inode = status.st_ino
            if inode not in self._statuses:
                self.created[inode] = empty_node(path, status)
                self._tree.known.add(inode)
            if self._names.get((folder, path.name)) != inode:
                self.events.append(Name(folder, inode, lost.pop((folder, inode), None), path.name))
            if stat.S_ISREG(status.st_mode):
                self._compare(path, self._statuses.get(inode), status)
            self._statuses[inode] = status
        self.events += [Name(folder, inode, name, None) for (folder, inode), name in lost.items()]
        self._names = names

    def _compare(self, path, before, now):
        if before and _access(before) != _access(now):
            self.events.append(_access(now))
        if before and before.st_size > now.st_size:
            self.events.append(Truncate(now.st_ino, now.st_size, now.st_mtime_ns))
        if now.st_size and (not before or (before.st_size, before.st_mtime_ns) != (now.st_size, now.st_mtime_ns)):
            self.events.append(Write(now.st_ino, 0, path.read_bytes(), now.st_mtime_ns))


class _Overlay:
    """The C library, whose own functions cannot be replaced."""

    def __init__(self, library):
        self._library = library

    def __getattr__(self, name):
        return getattr(self._library, name)
