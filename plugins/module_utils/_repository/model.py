"""What a repository is made of. A tag points to a volume, and a volume may rest on a tag."""

from __future__ import annotations

import os
import time
from collections.abc import Mapping
from typing import Literal, NamedTuple, get_args

VolumeFormat = Literal["qcow2", "raw"]
Strategy = Literal["space", "performance"]

FORMATS: tuple[VolumeFormat, ...] = get_args(VolumeFormat)
STRATEGIES: tuple[Strategy, ...] = get_args(Strategy)
MAX_TEXT = 1 << 16
"""The most bytes in a name, and in the JSON of options or user data."""


def new_id() -> str:
    return os.urandom(16).hex()


def timestamp() -> int:
    return max(int(time.time()), 0)


class Reference(NamedTuple):
    """Another image. The name is for people: it may have been given to a different image since."""

    id: str
    name: str
    repo: str | None = None


class Volume(NamedTuple):
    """A raw or qcow2 slab. While it moves to a new `parent`, it may really rest on the one that it is `leaving`."""

    id: str
    format: VolumeFormat
    size: int
    options: Mapping[str, str]
    parent: str | None = None
    leaving: str | None = None

    # What the engine has found. None of it is stored.
    is_filled: bool = False
    is_writable: bool = False
    damage: str | None = None

    @property
    def parents(self) -> list[str]:
        return [tag for tag in (self.parent, self.leaving) if tag]


class Tag(NamedTuple):
    """A strong tag is an image, and a weak one is internal.

    `size`, `format` and `options` are what the user asked for, which the volume may not have reached yet.
    A copy has a `source` until it is complete. `origin` says what the image was first made from.

    created    seconds since 1970. An earlier release records neither this nor the next two
    sequence   a snapshot's place among all snapshots, which no clock has a say in
    saved_for  the key of the revert whose `save_as` took this snapshot
    tokens     the keys of the latest reverts that had a token, oldest first
    """

    id: str
    name: str
    volume: str | None
    size: int
    format: VolumeFormat
    options: Mapping[str, str]
    is_strong: bool = False
    is_mutable: bool = True
    is_converting: bool = False
    strategy: Strategy = "space"
    snapshot_of: Reference | None = None
    source: Reference | None = None
    origin: str | None = None
    created: int | None = None
    sequence: int | None = None
    saved_for: str | None = None
    tokens: tuple[str, ...] = ()

    # What the engine has found. With `damage`, only `id`, `volume` and `is_strong` can be relied on.
    has_path: bool = True
    damage: str | None = None

    def fits(self, volume: Volume) -> bool:
        return self.format == volume.format and self.options.items() <= volume.options.items()
