"""Requests about what a guest sees through a chain: its digest, its map, and where it differs from another's."""

from __future__ import annotations

from typing import NamedTuple, Union

from .requests import ImageFile

MOST_EXTENTS = 100_000
"""In all the maps of one task. So many rows still fit into one message."""


class AskDigest(NamedTuple):
    image: ImageFile


class Digest(NamedTuple):
    text: str
    warnings: list[str]


class AskMap(NamedTuple):
    image: ImageFile
    most_extents: int


class DiskMap(NamedTuple):
    """Each row is the fields of a `MapEntry`, as numbers."""

    rows: list[list[int]]
    warnings: list[str]


class MapEntry(NamedTuple):
    """The fields are those of `qemu-img map`. Only data that lies in a file as it is has an `offset`."""

    start: int
    length: int
    depth: int
    present: bool
    zero: bool
    data: bool
    compressed: bool
    offset: int | None = None

    def as_row(self) -> list[int]:
        return [int(field) for field in self if field is not None]

    @staticmethod
    def from_row(row: list[int]) -> MapEntry:
        """Raises ValueError if it is too short."""
        start, length, depth, present, zero, data, compressed, *rest = row
        offset = rest[0] if rest else None
        return MapEntry(start, length, depth, bool(present), bool(zero), bool(data), bool(compressed), offset)


class CompareImages(NamedTuple):
    """The lowest `shared_layers` of both chains are the same files."""

    image: ImageFile
    other: ImageFile
    shared_layers: int


class ImagesCompared(NamedTuple):
    """The shorter disk counts as if zeros followed it."""

    first_difference: int | None
    size: int
    other_size: int
    warnings: list[str]


ContentRequest = Union[AskDigest, AskMap, CompareImages]
