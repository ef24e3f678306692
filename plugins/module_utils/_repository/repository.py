"""An engine and its catalog, kept in step, and the rules of locking.

Whoever decides or changes anything holds the catalog lock. It is let go while data moves, and then the locks on volumes
keep others away. Those are only ever tried, never waited for, so there is no deadlock.
In check mode nothing is locked, and only the catalog in memory changes.
"""

from __future__ import annotations

import contextlib
import os
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from .._host.publish.source import Input
from .._host.task.task import Task
from .._protocol.errors import Code, DiskError
from .catalog import Catalog
from .directory.engine import Directory
from .engine import Contents, Engine
from .model import Tag, Volume

_T = TypeVar("_T")
_I = TypeVar("_I", Tag, Volume)
_READINGS = 8


class BusyError(DiskError):
    """Another task is at work on the same things."""


class _CreatedError(Exception):
    """The repository has just come to be, so the locks can only be taken now."""


class Repository:
    def __init__(self, task: Task, path: str, *, is_only_read: bool = False) -> None:
        self.task = task
        self.engine: Engine = task.keep_open(Directory(path))
        self.exists = self.engine.exists()
        if not is_only_read:
            task.scope.is_known = self.engine.owns
            task.scope.folders.append(self.engine.name)
        self.catalog = Catalog(Contents([], [], []))
        self.simulated: set[str] = set()
        """The volumes whose files check mode has only pretended to make or change."""
        self.imports: dict[str, Input] = {}
        """The sources from outside that this task has opened, by their paths."""
        self._is_current = False

    def require_present(self) -> None:
        if not self.exists and not self.engine.is_vacant():
            raise DiskError(Code.NOT_FOUND, f"{self.engine.name} is not a repository. repo_image makes one.")

    def observe(self, look: Callable[[], tuple[_T, object]] | None = None) -> _T | None:
        """Read without locks. `look` returns its findings, and whatever seems wrong in them.

        A change under way can look like damage, so damage is believed only when two readings agree on it.
        """
        found, before = None, None
        for _reading in range(_READINGS):
            self._read()
            found, faults = look() if look else (None, None)
            damage = {tag.damage for tag in self.catalog.tags.values() if tag.damage and tag.is_strong}
            wrong = faults, damage, self.catalog.doubt
            if not any(wrong) or wrong == before:
                break
            before = wrong
        return found

    def transact(self, operation: Callable[[], _T], patience: float = 0) -> _T:
        """Run under the locks. It starts over if another task is in the way, for up to `patience` seconds."""
        if self.task.check_mode:
            if not self._is_current:
                self.observe()
            return operation()
        deadline, pause = time.monotonic() + patience, 0.01
        while True:
            try:
                if self.exists:
                    self._enter()
                return operation()
            except _CreatedError:
                continue
            except BusyError:
                if time.monotonic() >= deadline:
                    raise
            finally:
                self.engine.unlock()
            time.sleep(pause * (1 + os.urandom(1)[0] / 256))
            pause = min(2 * pause, 0.5)

    def establish(self) -> None:
        if not self.exists and not self.task.check_mode:
            self.task.changed = self.exists = True
            self.engine.create()
            raise _CreatedError

    @contextlib.contextmanager
    def aside(self) -> Iterator[None]:
        """Let other tasks at the catalog. What this one has locked stays as it is."""
        if self.task.check_mode:
            yield
            return
        self.engine.unlock_catalog()
        try:
            yield
        finally:
            self._enter()

    def lock_name(self, name: str) -> None:
        self._lock(f"name:{name}", f"the image {name!r}", shared=False)

    def lock(self, *volumes: Volume) -> None:
        for volume in volumes:
            self._lock(volume.id, f"the volume {volume.id}", shared=False)

    def lock_lineage(self, tag: Tag) -> None:
        """For reading."""
        for member in self.catalog.lineage(tag):
            if member.volume:
                self._lock(member.volume, f"the volume {member.volume}", shared=True)

    def write_volume(self, volume: Volume, **changes: Any) -> Volume:
        volume = volume._replace(**changes)
        self._apply(self.engine.write_volume, volume)
        return self._put(volume)

    def set_writable(self, volume: Volume, is_writable: bool) -> Volume:
        if volume.is_writable != is_writable:
            self._apply(self.engine.set_writable, volume, is_writable)
        return self._put(volume._replace(is_writable=is_writable))

    def delete_volume(self, volume: Volume) -> None:
        self._apply(self.engine.delete_volume, volume)
        self.catalog.drop(volume)

    def create_tag(self, tag: Tag) -> Tag:
        self._apply(self.engine.create_tag, tag, self.catalog.volume_of(tag))
        return self._put(tag)

    def write_tag(self, tag: Tag, **changes: Any) -> Tag:
        if tag != (new := tag._replace(**changes)):
            self._apply(self.engine.write_tag, new)
        return self._put(new)

    def move_tag(self, tag: Tag, volume: Volume, tokens: tuple[str, ...] | None = None) -> Tag:
        """Without `tokens`, it keeps those that it has."""
        if tokens is None:
            tokens = tag.tokens
        self._apply(self.engine.move_tag, tag, self.catalog.volume_of(tag), volume, tokens)
        return self._put(tag._replace(volume=volume.id, tokens=tokens, damage=None))

    def set_strong(self, tag: Tag, is_strong: bool) -> Tag:
        self._apply(self.engine.set_strong, tag, is_strong)
        return self._put(tag._replace(is_strong=is_strong))

    def restore_path(self, tag: Tag) -> Tag:
        self._apply(self.engine.restore_path, tag, self.catalog.volume_of(tag))
        self.mark_simulated(self.catalog.volume_of(tag))
        return self._put(tag._replace(has_path=True))

    def delete_tag(self, tag: Tag) -> None:
        self._apply(self.engine.delete_tag, tag)
        self.catalog.drop(tag)

    def write_user_data(self, tag: Tag, value: object) -> None:
        self._apply(self.engine.write_user_data, tag, value)

    def sweep(self) -> None:
        self._apply(self.engine.sweep)
        self.catalog.temp_files = []

    def mark_simulated(self, *volumes: Volume) -> None:
        if self.task.check_mode:
            self.simulated.update(volume.id for volume in volumes)

    def is_real(self, tag: Tag) -> bool:
        """Whether its files are as the catalog says, so that a change to them can be rehearsed."""
        return not self.simulated or not any(member.volume in self.simulated for member in self.catalog.lineage(tag))

    def path(self, tag: Tag) -> str:
        return self.engine.tag_path(tag, self.catalog.volume_of(tag))

    def reference(self, id: str | None) -> str:
        tag = self.catalog.tags[id] if id else None
        return self.engine.reference(tag, self.catalog.volume_of(tag)) if tag else ""

    def _enter(self) -> None:
        if self.engine.lock_catalog() or not self._is_current:
            self._read()

    def _read(self) -> None:
        self._is_current = False
        if self.exists:
            self.catalog = Catalog(self.engine.read())
        self._is_current = self.exists or self.task.check_mode

    def _lock(self, key: str, subject: str, *, shared: bool) -> None:
        if self.exists and not self.task.check_mode and not self.engine.lock(key, shared=shared):
            raise BusyError(
                Code.IN_USE, f"Another task is at work on {subject} in {self.engine.name}. Try again when it has ended."
            )

    def _apply(self, primitive: Callable[..., None], *arguments: object) -> None:
        self.task.changed = True
        if not self.task.check_mode:
            self._is_current = False  # One that fails may have taken effect all the same.
            primitive(*arguments)
            self._is_current = True

    def _put(self, item: _I) -> _I:
        self.catalog.put(item)
        return item
