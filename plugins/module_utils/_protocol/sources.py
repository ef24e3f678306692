"""Requests about what an image is made from: a file that may be compressed, an archive, or a stranger's."""

from __future__ import annotations

from typing import Literal, NamedTuple

from .calls import FileFacts
from .units import SECTOR, round_up, show_size
from .wire import Format

Compression = Literal["xz", "gzip", "zstd", "bzip2"]
SequentialKind = Literal["raw", "stream"]

UNFINISHED = b"hermetic.disk 1: this device holds only a part of an image.\n"
"""What a device starts with until the conversion to it is complete."""

RAISE_MAX_SIZE = "If the disk is really that large, set a higher max_size."
"""The end of the message for a file that unpacks to too much."""


class Member(NamedTuple):
    """A file in an archive. Each of its `runs` is a start in the member, an offset in the archive, and a length."""

    name: str
    length: int
    runs: list[list[int]]


class Packing(NamedTuple):
    """The way to an image's bytes: decompress `file` by `outer`, take its `member`, and decompress that by `inner`.

    `name` is for messages, and is never opened.
    """

    name: str
    file: FileFacts
    max_size: int | None
    outer: Compression | None = None
    member: Member | None = None
    inner: Compression | None = None


class Sequential(NamedTuple):
    """A disk that can be read from start to end while it is unpacked. `size` is its length if it is raw."""

    packing: Packing
    kind: SequentialKind
    size: int
    is_declared: bool


class Locate(NamedTuple):
    """Find the disk in a file, and check any manifest. Only the `kinds` may be answered as sequential."""

    file: FileFacts
    format: Format | None
    member: str | None
    max_size: int | None
    kinds: list[SequentialKind]


class Located(NamedTuple):
    """Without a `packing`, the file is an image as it lies. `siblings` are the other members of its archive."""

    packing: Packing | None = None
    sequential: Sequential | None = None
    siblings: list[Member] = []  # noqa: RUF012


class Extract(NamedTuple):
    """Write what the last decompression yields to an empty file, in at most so much `room`. Answered by `Done`."""

    packing: Packing
    target: FileFacts
    room: int


class Inspect(NamedTuple):
    """Judge one file by itself. Unless it is `untrusted`, only its size counts, or its `snapshot`'s."""

    file: FileFacts
    format: Format | None
    untrusted: bool
    max_size: int | None
    snapshot: str | None = None


class FailedCheck(NamedTuple):
    name: str
    why: str


class Inspection(NamedTuple):
    failed: list[FailedCheck]


def too_large(size: int, max_size: int) -> list[FailedCheck]:
    why = f"its disk has {size} bytes, which is more than {show_size(max_size)}"
    return [FailedCheck("max_size", why)] if size > max_size else []


def virtual_size(disk: Sequential) -> int:
    return round_up(disk.size, SECTOR)


def shown(package: str, member: str) -> str:
    """A name for messages. It has the member's suffix, which says what the file is meant to be."""
    return f"{package}:{''.join(each if each.isprintable() else '?' for each in member.rpartition('/')[2])}"
