"""A module's parameters, as Ansible has checked them. Only each job's `read_options` sees them."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

from ..._protocol.errors import Code, DiskError
from ..._protocol.units import bare_size_warning, parse_duration, parse_size
from ..._protocol.wire import FORMATS, WRITABLE_FORMATS, Format
from ..storage import paths
from ..storage.chain import ImageSpec
from .scope import Scope
from .task import Settings

FileOptions = Callable[[str, bool], bool]
"""Gives a file the owner, mode and so on that the task asks for, and tells whether that changes it.

The second argument says that the file is a draft, which must remain writable and renamable.
"""

_Choice = TypeVar("_Choice", bound=str)


class BackingFile(NamedTuple):
    """The `name` to record in an image, and the `path` that it will lead to."""

    name: str
    path: str
    format: Format | None


class Params:
    def __init__(self, values: Mapping[str, Any], file_options: FileOptions | None = None) -> None:
        self._values = values
        self.file_options = file_options

    def raw(self, option: str) -> object:
        return self._values[option]

    def flag(self, option: str) -> bool:
        return bool(self._values[option])

    def optional_flag(self, option: str) -> bool | None:
        """None also if the module has no such option."""
        value: bool | None = self._values.get(option)
        return value

    def number(self, option: str) -> int:
        return int(self._values[option])

    def optional_number(self, option: str) -> int | None:
        """Ansible lets a boolean pass for a number."""
        return None if self._values[option] is None else self.number(option)

    def text(self, option: str) -> str:
        return str(self._values[option])

    def optional_text(self, option: str) -> str | None:
        value: str | None = self._values[option]
        return value

    def optional_list(self, option: str) -> list[Any] | None:
        value: list[Any] | None = self._values[option]
        return value

    def mapping(self, option: str) -> dict[str, object]:
        return dict(self._values[option] or {})

    def choice(self, option: str, choices: tuple[_Choice, ...]) -> _Choice:
        """For an option that has these as its `choices`."""
        return choices[choices.index(self._values[option])]

    def size(self, option: str) -> int | None:
        value = self._values[option]
        return None if value is None else parse_size(value, option)

    def duration(self, option: str) -> float | None:
        value = self._values[option]
        return None if value is None else parse_duration(value, option)

    def format(self, option: str) -> Format | None:
        return checked_format(self._values[option], option, FORMATS)

    def path(self, option: str) -> str:
        return checked_path(self._values[option], option)

    def optional_path(self, option: str, beside: str = "") -> str | None:
        """A relative one starts at the folder of the file `beside`."""
        value = self._values[option]
        return None if value is None else checked_path(value, option, os.path.dirname(beside))

    def new_path(self, option: str) -> str:
        """For a file that the task may create, where no folder is there to show what a trailing slash meant."""
        value = self._values[option]
        if value.endswith("/"):
            raise DiskError(Code.INVALID_ARGUMENT, f"{option}: {value!r} ends with a slash. Name a file, not a folder.")
        return self.path(option)

    def paths(self, option: str) -> list[str]:
        """As given. Ansible cuts a text into a list at its commas, which is undone if the whole names a file."""
        names: list[str] = self._values.get(option) or []
        if len(names) > 1 and os.path.lexists(",".join(names)):
            return [",".join(names)]
        for name in names:
            checked_path(name, option)
        return names

    def image(self) -> ImageSpec:
        return ImageSpec(self.path("path"), self.format("format"), self.paths("allowed_paths"))

    def backing_file(self, child: str) -> BackingFile | None:
        """qemu does not expand `~`, so that is done here, unless it names a file."""
        name, format, folder = self.optional_text("backing_file"), self.format("backing_format"), os.path.dirname(child)
        if not name:
            if format:
                raise DiskError(Code.INVALID_ARGUMENT, "backing_format needs a backing_file.")
            return None
        if name.startswith("~") and not os.path.lexists(checked_path(name, "backing_file", folder)):
            name = os.path.expanduser(name)
        if paths.is_protocol(name):
            raise DiskError(
                Code.UNSUPPORTED, f"backing_file {name!r} is not a local file to qemu. Start it with ./ if it is."
            )
        return BackingFile(name, checked_path(name, "backing_file", folder), format)

    def settings(self) -> Settings:
        rate, state_dir = self._values.get("rate_limit"), self._values.get("state_dir")
        cores = self.optional_number("max_cores") if "max_cores" in self._values else None
        if cores is not None and cores < 1:
            raise DiskError(Code.INVALID_ARGUMENT, f"max_cores: {cores} is less than 1. Leave it out to use all.")
        return Settings(
            sandbox=self.text("sandbox"),
            state_dir=None if state_dir is None else self.path("state_dir"),
            progress_file=None if self._values.get("progress_file") is None else self.new_path("progress_file"),
            rate_limit=None if rate is None or rate is False else self.size("rate_limit"),
            max_cores=cores,
        )

    def scope(self) -> Scope:
        return Scope(
            self.paths("search_paths"),
            self.paths("allowed_paths"),
            ignore_dependents=self.optional_flag("ignore_dependents"),
            ignore_unreadable=self.optional_flag("ignore_unreadable"),
        )

    def warnings(self) -> list[str]:
        found = (bare_size_warning(self._values.get(option), option) for option in ("size", "min_size"))
        return [warning for warning in found if warning]

    def subject(self) -> str | None:
        """What the task works on, for the log. None if it only reads."""
        writes = self._values.keys() & {"progress_file", "finding"} or self._values.get("repair", "none") != "none"
        if not writes:
            return None
        named = (self._values.get(key) for key in ("domain", "repo", "dest", "path"))
        return next((str(value) for value in named if value is not None), "all domains")


def format_named(name: str) -> Format | None:
    """In any letter case, and by qemu's name too."""
    wanted = "vhd" if name.lower() == "vpc" else name.lower()
    return next((format for format in FORMATS if format == wanted), None)


def checked_format(value: str | None, option: str, among: tuple[Format, ...] = WRITABLE_FORMATS) -> Format | None:
    if value is None:
        return None
    known = format_named(value)
    if known in among:
        return known
    advice = f" {known} can only be read, as by image_convert." if known else ""
    raise DiskError(Code.UNSUPPORTED, f"{option} {value!r} is not one of {', '.join(among)}.{advice}")


def checked_path(value: str, option: str, folder: str = "") -> str:
    if not value or "\0" in value:
        raise DiskError(Code.INVALID_ARGUMENT, f"{option}: {value!r} is not a path.")
    return paths.absolute(os.path.join(folder, value))
