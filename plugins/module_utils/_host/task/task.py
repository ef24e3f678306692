"""One run of a module: its sandboxes, its open files, and what it has to tell the user."""

from __future__ import annotations

import contextlib
import functools
import os
import resource
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Protocol, TypeVar

from ..._protocol.errors import Code, DiskError
from ..._protocol.units import bare_size_warning, parse_size
from ..._protocol.wire import FORMATS
from ..._sandbox import process
from ..storage import atomic, journal, locks, paths
from ..storage.chain import Chain
from ..storage.files import File
from ..storage.unfinished import UnfinishedMerges
from .progress import Progress
from .scope import Scope

Result = dict[str, Any]
FileOptions = Callable[[str, bool], bool]
"""Gives a file the owner, mode and so on that the task asks for, and tells whether that changes it.

The second argument says that the file is a draft, which must remain writable and renamable.
"""


class _Closable(Protocol):
    def close(self) -> None: ...


_C = TypeVar("_C", bound=_Closable)


class Task:
    """`options` are the module's, with defaults filled in."""

    def __init__(
        self, options: Mapping[str, Any], *, check_mode: bool, file_options: FileOptions | None = None
    ) -> None:
        self._file_options = file_options
        self.options = options
        self.check_mode = check_mode
        self.changed = False
        self.warnings: list[str] = []
        self._sandbox: process.Sandbox | None = None
        self.progress = Progress()
        self._cleanup = contextlib.ExitStack()
        most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]  # Every layer of a chain stays open.
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))

    def run(self, job: Callable[[Task], Result]) -> Result:
        """Run a module's job, and let go of all that it held."""
        with self._cleanup:
            limit = self.options.get("rate_limit")
            rate = None if limit is None or limit is False else parse_size(limit, "rate_limit")
            report = self.options.get("progress_file")
            self.progress = Progress(None if report is None else new_path(report, "progress_file"), rate)
            for option in ("size", "min_size"):
                if warning := bare_size_warning(self.options.get(option), option):
                    self.warn(warning)
            self.progress.start(check_mode=self.check_mode)
            try:
                result = job(self)
            except DiskError:
                self.progress.enter("failed")
                raise
            self.progress.enter("done")
            return result

    def warn(self, *warnings: str) -> None:
        """Each only once."""
        for warning in warnings:
            if warning not in self.warnings:
                self.warnings.append(warning)

    @property
    def state_dir(self) -> str | None:
        folder = self.options.get("state_dir")
        return None if folder is None else checked_path(folder, "state_dir")

    @property
    def sandbox(self) -> process.Sandbox:
        """Started on first use, and again if an image has brought it down."""
        if not self._sandbox or self._sandbox.is_closed:
            self._sandbox = self.new_sandbox()
        return self._sandbox

    @property
    def sandbox_kind(self) -> str | None:
        return self._sandbox.kind if self._sandbox else None

    @property
    def neighbours_sandbox(self) -> process.Sandbox:
        """For the images that the task does not name. The sandbox that can write never sees one."""
        if not self.scope.sandbox or self.scope.sandbox.is_closed:
            self.scope.sandbox = self.new_sandbox()
        return self.scope.sandbox

    @functools.cached_property
    def scope(self) -> Scope:
        entries = {
            option: self.path_list(option) if self.options.get(option) else []
            for option in ("search_paths", "allowed_paths")
        }
        for option, names in entries.items():
            for name in names:
                checked_path(name, option)
        return Scope(entries["search_paths"], entries["allowed_paths"])

    def new_sandbox(self) -> process.Sandbox:
        return self.keep_open(process.start(self.sandbox_kind or self.options["sandbox"], self.warnings.append))

    def path(self, option: str) -> str | None:
        """The file that an option names. A relative `base` or `top` is looked for beside `path`."""
        value = self.options.get(option)
        if value is None:
            return None
        beside = "" if option == "path" else os.path.dirname(self.path("path") or "")
        return checked_path(value, option, beside)

    def own_folders(self) -> set[str]:
        """That of `path`, and if it is a link, that of the file which it leads to."""
        path = self.path("path") or ""
        return {paths.folder_of(path), os.path.dirname(os.path.realpath(path))}

    def path_list(self, option: str) -> list[str]:
        """Ansible makes a list of a text by cutting it at commas. That is undone if the whole names a file."""
        names: list[str] = self.options[option]
        return [",".join(names)] if len(names) > 1 and os.path.lexists(",".join(names)) else names

    def backing_name(self) -> str | None:
        """What to record for `backing_file`. qemu does not expand `~`, so that is done here, unless it names a file."""
        name: str | None = self.options["backing_file"]
        if not name or not name.startswith("~") or os.path.lexists(self.path("backing_file") or ""):
            return name
        return os.path.expanduser(name)

    def backing_path(self) -> str | None:
        """The file that `backing_file` will lead to, once it is recorded in `path`."""
        name = self.backing_name()
        if self.options["backing_format"] and not name:
            raise DiskError(Code.INVALID_ARGUMENT, "backing_format needs a backing_file.")
        if name and paths.is_protocol(name):
            raise DiskError(
                Code.UNSUPPORTED, f"backing_file {name!r} is not a local file to qemu. Start it with ./ if it is."
            )
        return checked_path(name, "backing_file", os.path.dirname(self.path("path") or "")) if name else None

    def set_file_options(self, path: str, *, is_draft: bool = False) -> bool:
        """Whether that changes the file."""
        return bool(self._file_options and self._file_options(path, is_draft))

    def format(self, option: str = "format") -> str | None:
        value = self.options.get(option)
        if value is None:
            return None
        name: str = {"vpc": "vhd"}.get(value.lower(), value.lower())
        if name not in FORMATS:
            raise DiskError(Code.UNSUPPORTED, f"{option} {value!r} is not one of {', '.join(FORMATS)}.")
        return name

    def policy(self, path: str, named: Iterable[str | None] = ()) -> paths.Policy:
        allowed = self.path_list("allowed_paths")
        for entry in allowed:
            checked_path(entry, "allowed_paths")
        return paths.Policy(path, allowed, filter(None, named))

    def open(self, lock: locks.Mode, path: str | None = None, named: Iterable[str | None] = ()) -> Chain:
        """A chain, by default that of `path`, so far only its newest layer. It stays locked until the task ends."""
        own = checked_path(self.options["path"], "path")
        policy = self.policy(own, (self.path("base"), self.path("top"), *named))
        chain = self.keep_open(Chain(path or own, policy, lock))
        if lock is locks.WRITER:
            self.sync_folders()
        return chain

    def sync_folders(self) -> None:
        """A killed run may have made, renamed or deleted files in the page cache only.

        This run must neither build on that nor report it as done, until it is durable.
        """
        if self.check_mode:
            return
        folders = {self.state_dir or journal.DEVICE_STATE_DIR}
        for path in filter(None, map(self.path, ("path", "top", "base"))):
            folders.update((paths.folder_of(path), os.path.dirname(os.path.realpath(path))))
        for folder in sorted(folders):
            atomic.sync_if_writable(folder)

    def keep_open(self, thing: _C) -> _C:
        self._cleanup.callback(thing.close)
        return thing

    def require_no_unfinished_merge(self, file: File, *ancestors: File) -> None:
        """Refuse a layer that an unfinished merge has spoiled."""
        if record := UnfinishedMerges(self.state_dir).spoiling([file, *ancestors]):
            raise record.refusal(file.name)


def checked_path(value: str, option: str, beside: str = "") -> str:
    if not value or "\0" in value:
        raise DiskError(Code.INVALID_ARGUMENT, f"{option}: {value!r} is not a path.")
    return paths.absolute(os.path.join(beside, value))


def new_path(value: str, option: str) -> str:
    """For a file that the task may create, where no folder is there to show what a trailing slash meant."""
    if value.endswith("/"):
        raise DiskError(Code.INVALID_ARGUMENT, f"{option}: {value!r} ends with a slash. Name a file, not a folder.")
    return checked_path(value, option)
