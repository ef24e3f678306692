"""One run of a module: its sandboxes, its open files, and what it has to tell the user."""

from __future__ import annotations

import contextlib
import os
import resource
from collections.abc import Iterable, Mapping
from typing import Any

from .._protocol.errors import Code, DiskError
from .._sandbox import process
from . import locks, paths
from .chain import Chain

Result = dict[str, Any]

_FORMATS = ("raw", "qcow2", "vmdk", "vhd", "vhdx")


class Task:
    """`options` are the module's, with defaults filled in."""

    def __init__(self, options: Mapping[str, Any], *, check_mode: bool) -> None:
        self.options = options
        self.check_mode = check_mode
        self.changed = False
        self.warnings: list[str] = []
        self._sandbox: process.Sandbox | None = None
        self._cleanup = contextlib.ExitStack()
        most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]  # Every layer of a chain stays open.
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))

    @property
    def sandbox(self) -> process.Sandbox:
        """Started on first use, and again if an image has brought it down."""
        if not self._sandbox or self._sandbox.is_closed:
            self._sandbox = self.new_sandbox()
        return self._sandbox

    @property
    def sandbox_kind(self) -> str | None:
        return self._sandbox.kind if self._sandbox else None

    def new_sandbox(self) -> process.Sandbox:
        sandbox = process.start(self.sandbox_kind or self.options["sandbox"], self.warnings.append)
        self._cleanup.callback(sandbox.close)
        return sandbox

    def path(self, option: str) -> str | None:
        """The file that an option names. A relative `base` or `top` is looked for beside `path`."""
        value = self.options.get(option)
        if value is None:
            return None
        beside = "" if option == "path" else os.path.dirname(self.path("path") or "")
        return checked_path(value, option, beside)

    def format(self, option: str = "format") -> str | None:
        value = self.options.get(option)
        if value is None:
            return None
        name: str = {"vpc": "vhd"}.get(value.lower(), value.lower())
        if name not in _FORMATS:
            raise DiskError(Code.UNSUPPORTED, f"{option} {value!r} is not one of {', '.join(_FORMATS)}.")
        return name

    def policy(self, path: str, named: Iterable[str | None] = ()) -> paths.Policy:
        allowed = self.options["allowed_paths"]
        for entry in allowed:
            checked_path(entry, "allowed_paths")
        return paths.Policy(path, allowed, filter(None, named))

    def open(self, lock: locks.Mode) -> Chain:
        """The chain of `path`, so far only its newest layer. It stays open and locked until the task ends."""
        path = checked_path(self.options["path"], "path")
        chain = Chain(path, self.policy(path, (self.path("base"), self.path("top"))), lock)
        self._cleanup.callback(chain.close)
        return chain

    def close(self) -> None:
        self._cleanup.close()


def checked_path(value: str, option: str, beside: str = "") -> str:
    if not value or "\0" in value:
        raise DiskError(Code.INVALID_ARGUMENT, f"{option}: {value!r} is not a path.")
    return paths.absolute(os.path.join(beside, value))
