"""The engine for a folder on a POSIX filesystem."""

from __future__ import annotations

import contextlib
import os
import stat
from collections.abc import Iterator

from ..._host import log
from ..._host.publish.stale_files import StaleDraftFiles
from ..._host.storage import atomic
from ..._host.storage.files import os_errors_as, sync_folder
from ..._protocol.errors import Code, DiskError
from ..engine import Contents
from ..model import FORMATS, Tag, Volume
from . import layout, records
from .layout import Layout
from .lockfile import LockFile
from .scan import Scan

_KIND = "hermetic.disk repository"


class Directory:
    """See `Engine`."""

    def __init__(self, root: str) -> None:
        self.name = root
        self._where = Layout(root)
        self._real = Layout(os.path.realpath(root))
        self._lock_file: LockFile | None = None
        self._has_counted = False

    def exists(self) -> bool:
        where = self._where
        if os.path.lexists(where.root) and not os.path.isdir(where.root):
            raise DiskError(Code.INVALID_ARGUMENT, f"The repository {where.root} is not a folder.")
        with os_errors_as(f"The repository {where.root} cannot be read"):
            has_content = any(map(_has_entries, where.folders))  # First: the marker is older than any content.
            try:
                if records.read(where.marker).get("kind") != _KIND:
                    raise ValueError(f"its kind is not {_KIND!r}")
            except FileNotFoundError:
                if not has_content:
                    return False
                raise DiskError(
                    Code.CORRUPT,
                    f"{where.marker} is missing, though the folders of a repository are there and not empty. "
                    "Restore it, or choose another folder.",
                ) from None
            except ValueError as error:
                raise DiskError(Code.CORRUPT, f"{where.marker} is damaged ({error}). Restore it.") from None
        if lost := [folder for folder in where.folders if not os.path.isdir(folder)]:
            raise DiskError(Code.CORRUPT, f"The repository has lost its folder {lost[0]}. Restore it.")
        return True

    def is_vacant(self) -> bool:
        where = self._where
        own = {*where.folders, where.lock, where.marker, atomic.scratch_for(where.marker), f"{where.root}/lost+found"}
        with os_errors_as(f"The repository {where.root} cannot be read"):
            return all(os.path.join(where.root, name) in own for name in os.listdir(where.root))

    def create(self) -> None:
        with os_errors_as(f"The repository {self.name} cannot be created"):
            for folder in self._where.folders:
                atomic.make_folder(folder)
            self.lock_catalog()
            if not self.exists():
                records.write(self._where.marker, kind=_KIND)

    def read(self) -> Contents:
        with os_errors_as(f"The repository {self.name} cannot be read"):
            scan = Scan(self._where)
        unsettled = [self._where.tag_record(tag.id, tag.is_strong) for tag in scan.unsettled]
        return Contents(scan.tags, scan.volumes, sorted(scan.temp_files + unsettled))

    def lock_catalog(self) -> bool:
        self._has_counted = False
        with self._locking() as locks:
            has_changed = locks.lock_catalog()
            if has_changed:
                self._sync()  # A killed process may have left a change that we can see, but that is not yet durable.
        return has_changed

    def unlock_catalog(self) -> None:
        with self._locking() as locks:
            locks.unlock_catalog()

    def lock(self, key: str, *, shared: bool) -> bool:
        with self._locking() as locks:
            return locks.lock(key, shared=shared)

    def unlock(self) -> None:
        if self._lock_file:
            self._lock_file.unlock()

    def close(self) -> None:
        if self._lock_file:
            self._lock_file.close()

    def write_volume(self, volume: Volume) -> None:
        with self._changing():
            records.write_volume(self._where.volume_record(volume.id), volume)

    def set_writable(self, volume: Volume, is_writable: bool) -> None:
        with self._changing():
            fd = os.open(self.volume_path(volume), os.O_RDONLY | os.O_NOFOLLOW)
            try:
                mode = stat.S_IMODE(os.fstat(fd).st_mode)
                with os_errors_as(
                    f"Snapshots and immutable images need chmod, which {self.volume_path(volume)} refuses"
                ):
                    os.fchmod(fd, mode | stat.S_IWUSR if is_writable else mode & ~0o222)
                os.fsync(fd)
            finally:
                os.close(fd)

    def delete_volume(self, volume: Volume) -> None:
        log.line(f"deleting the volume {self.volume_path(volume)}")
        with self._changing():
            for slab in (self._where.slab(volume.id, format) for format in FORMATS):
                with contextlib.closing(StaleDraftFiles(slab)) as stale:
                    stale.find([])
                    stale.remove()
                atomic.remove(slab)
            sync_folder(self._where.disks)  # Content without a record would pass for damage, and be kept for ever.
            atomic.remove(self._where.volume_record(volume.id))
            sync_folder(self._where.volumes)

    def create_tag(self, tag: Tag, volume: Volume) -> None:
        with self._changing():
            records.write_tag(self._where.tag_record(tag.id, False), tag, [volume.id])
            self._link(tag, volume)

    def write_tag(self, tag: Tag) -> None:
        with self._changing():
            self._record(tag, tag.volume)

    def move_tag(self, tag: Tag, old: Volume, new: Volume, tokens: tuple[str, ...]) -> None:
        """The tag points to the first volume of its record that it has a link to.

        So the move takes effect at the very moment at which the old path stops leading to the old volume: when the link
        is replaced, or, if the format and with it the link's name changes, when the old link is removed.
        """
        with self._changing():
            records.write_tag(self._where.tag_record(tag.id, tag.is_strong), tag, [old.id, new.id], tokens)
            self._link(tag, new)
            if new.format != old.format:
                os.unlink(self.tag_path(tag, old))
                sync_folder(self._where.disks)
            self._record(tag._replace(tokens=tokens), new.id)

    def set_strong(self, tag: Tag, is_strong: bool) -> None:
        old, new = (self._where.tag_record(tag.id, strength) for strength in (not is_strong, is_strong))
        with self._changing():
            if tag.damage and not os.path.lexists(old):
                os.close(os.open(new, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666))
            else:
                os.rename(old, new)
            sync_folder(self._where.tags)

    def restore_path(self, tag: Tag, volume: Volume) -> None:
        with self._changing():
            self._link(tag, volume)

    def delete_tag(self, tag: Tag) -> None:
        log.line(f"deleting the tag {tag.id}")
        with self._changing():
            for link in (self._where.link(tag.id, format) for format in FORMATS):
                if os.path.islink(link):  # A file that someone has put in its place is theirs.
                    os.unlink(link)
            sync_folder(self._where.disks)  # A link without a record would pass for an image.
            for path in (self._where.user_data(tag.id), self._where.tag_record(tag.id, False)):
                atomic.remove(path)
                sync_folder(self._where.tags)

    def read_user_data(self, tag: Tag) -> object:
        path = self._where.user_data(tag.id)
        with os_errors_as(f"{path} cannot be read"):
            try:
                return records.read(path)["user_data"]
            except FileNotFoundError:
                return {}
            except (ValueError, KeyError):
                raise DiskError(Code.CORRUPT, f"{path} is damaged. Set the image's user_data again.") from None

    def write_user_data(self, tag: Tag, value: object) -> None:
        with self._changing():
            records.write(self._where.user_data(tag.id), user_data=value)

    def sweep(self) -> None:
        with self._changing():
            scan = Scan(self._where)
            for path in scan.temp_files:
                log.line(f"deleting {path}")
                atomic.remove(path)
            self._sync()
            for tag in scan.unsettled:
                self._record(tag, tag.volume)

    def owns(self, path: str) -> bool:
        folder, _, name = path.rpartition("/")
        if folder == self._real.disks:
            return bool(layout.LINK.fullmatch(name) or layout.SLAB.fullmatch(name))
        return path in (self._real.tags, self._real.volumes, self._real.marker, self._real.lock)

    def volume_path(self, volume: Volume) -> str:
        return self._where.slab(volume.id, volume.format)

    def trial_path(self, volume: Volume) -> str:
        folder = self._where.disks
        while not os.path.lexists(folder):
            folder = os.path.dirname(folder)
        if not os.path.isdir(folder):
            raise DiskError(Code.INVALID_ARGUMENT, f"The repository {self.name} cannot be made: {folder} is no folder.")
        return os.path.join(folder, layout.slab_name(volume.id, volume.format))

    def tag_path(self, tag: Tag, volume: Volume) -> str:
        return self._where.link(tag.id, volume.format)

    def reference(self, tag: Tag, volume: Volume) -> str:
        return layout.link_name(tag.id, volume.format)

    def _record(self, tag: Tag, volume: str | None) -> None:
        records.write_tag(self._where.tag_record(tag.id, tag.is_strong), tag, [volume] if volume else [])

    def _link(self, tag: Tag, volume: Volume) -> None:
        path = self.tag_path(tag, volume)
        scratch = atomic.scratch_for(path)
        atomic.remove(scratch)
        os.symlink(layout.slab_name(volume.id, volume.format), scratch)
        os.replace(scratch, path)
        sync_folder(self._where.disks)

    def _sync(self) -> None:
        for folder in (self._where.root, *self._where.folders):
            atomic.sync_if_writable(folder)

    @contextlib.contextmanager
    def _locking(self) -> Iterator[LockFile]:
        with os_errors_as(f"The repository {self.name} cannot be locked"):
            self._lock_file = self._lock_file or LockFile(self._where.lock)
            yield self._lock_file

    @contextlib.contextmanager
    def _changing(self) -> Iterator[None]:
        with self._locking() as locks, os_errors_as(f"The repository {self.name} cannot be changed"):
            if not self._has_counted:
                locks.count_change()
                self._has_counted = True
            yield


def _has_entries(folder: str) -> bool:
    with contextlib.suppress(FileNotFoundError), os.scandir(folder) as entries:
        return any(True for _entry in entries)
    return False
