"""One run of a module: its sandboxes, its open files, and what it has to tell the user."""

from __future__ import annotations

import contextlib
import os
import resource
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, Protocol, TypeVar

from ..._protocol.errors import DiskError
from ..._sandbox import process
from ..storage import atomic, journal, locks, paths
from ..storage.chain import Chain, ImageSpec
from ..storage.files import File
from ..storage.unfinished import UnfinishedMerges
from .progress import Progress
from .scope import Scope


class Settings(NamedTuple):
    """The options that hold for all that a task does. `rate_limit` is in bytes per second."""

    sandbox: str = "auto"
    state_dir: str | None = None
    progress_file: str | None = None
    rate_limit: int | None = None
    max_cores: int | None = None


class _Closable(Protocol):
    def close(self) -> None: ...


_C = TypeVar("_C", bound=_Closable)
_T = TypeVar("_T")


class Task:
    def __init__(
        self, settings: Settings, scope: Scope, *, check_mode: bool, early: process.Sandbox | None = None
    ) -> None:
        """`early` is a sandbox that has been started already."""
        self.settings = settings
        self.scope = scope
        self.check_mode = check_mode
        self.changed = False
        self.warnings: list[str] = []
        self.progress = Progress()
        self._root = self
        self._early = early
        self._sandbox: process.Sandbox | None = None
        self._neighbours_sandbox: process.Sandbox | None = None
        self._cleanup = contextlib.ExitStack()

    def run(self, job: Callable[[Task], _T]) -> _T:
        """Run a module's job, and let go of all that it held."""
        most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]  # Every layer of a chain stays open.
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
        with self._cleanup:
            self.progress = Progress(self.settings.progress_file, self.settings.rate_limit)
            self.progress.start(check_mode=self.check_mode)
            try:
                result = job(self)
            except DiskError:
                self.progress.enter("failed")
                raise
            self.progress.enter("done")
            return result

    @contextlib.contextmanager
    def step(self, *, rehearsal: bool = False) -> Iterator[Task]:
        """A part of this task, whose files are closed and unlocked when it ends.

        A `rehearsal` runs in check mode, and this task learns nothing of its changes or warnings.
        """
        step = Task(self.settings, self.scope, check_mode=self.check_mode or rehearsal)
        step._root = self._root
        if not rehearsal:
            step.progress, step.warnings = self.progress, self.warnings
        try:
            with step._cleanup:
                yield step
        finally:
            if step.changed and not rehearsal:
                self.changed = True

    def warn(self, *warnings: str) -> None:
        """Each only once."""
        for warning in warnings:
            if warning not in self.warnings:
                self.warnings.append(warning)

    @property
    def sandbox(self) -> process.Sandbox:
        """Started on first use, and again if an image has brought it down."""
        root = self._root
        if not root._sandbox or root._sandbox.is_closed:
            root._sandbox = root.new_sandbox()
        return root._sandbox

    @property
    def neighbours_sandbox(self) -> process.Sandbox:
        """For the images that the task does not name. The sandbox that can write never sees one."""
        root = self._root
        if not root._neighbours_sandbox or root._neighbours_sandbox.is_closed:
            root._neighbours_sandbox = root.new_sandbox()
        return root._neighbours_sandbox

    @property
    def sandbox_kind(self) -> str | None:
        return self._root._sandbox.kind if self._root._sandbox else None

    def new_sandbox(self) -> process.Sandbox:
        early, self._root._early = self._root._early, None
        sandbox = self.keep_open(process.start(self.sandbox_kind or self.settings.sandbox, self.warn, early))
        if self.settings.max_cores:
            sandbox.cores = min(self.settings.max_cores, len(os.sched_getaffinity(0)))
        return sandbox

    def open(self, image: ImageSpec, lock: locks.Mode, named: Iterable[str] = (), start_at: str | None = None) -> Chain:
        """So far only its newest layer, or that at `start_at`. It stays locked until the task ends.

        `named` are other files that the task names.
        """
        named = list(named)
        chain = self.keep_open(Chain(start_at or image.path, image.policy(*named), lock))
        if lock in (locks.WRITER, locks.LIVE_MERGE):
            self.sync_folders(image.path, *named)
        return chain

    def sync_folders(self, *files: str) -> None:
        """A killed run may have made, renamed or deleted files beside these, in the page cache only.

        This run must neither build on that nor report it as done, until it is durable.
        """
        if self.check_mode:
            return
        folders = {self.settings.state_dir or journal.DEVICE_STATE_DIR}
        for path in files:
            folders.update((paths.folder_of(path), os.path.dirname(os.path.realpath(path))))
        for folder in sorted(folders):
            atomic.sync_if_writable(folder)

    def keep_open(self, thing: _C) -> _C:
        self._cleanup.callback(thing.close)
        return thing

    def require_no_unfinished_merge(self, layer: File, *ancestors: File) -> None:
        """Refuse a layer that an unfinished merge has spoiled."""
        if record := UnfinishedMerges(self.settings.state_dir).spoiling([layer, *ancestors]):
            raise record.refusal(layer.name)
