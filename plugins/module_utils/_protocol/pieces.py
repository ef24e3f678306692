"""Bytes that the host can get by itself, with a codec sandbox if they are compressed. They never enter the planner."""

from __future__ import annotations

from typing import NamedTuple, Union

from .units import MIB, SECTOR

CODECS = ("zlib", "zstd", "vmdk", "marked vmdk")
"""qcow2's two, and a VMDK's grain: as a bare stream, or behind a marker."""

LARGEST_STREAM = 4 * MIB

_MOST_PIECES = 8192
_MOST_DECODED = 16 * MIB


class Stream(NamedTuple):
    """At most `length` bytes at `offset` in the file `source`, which decompress to `size`.

    `codec` is an index in `CODECS`, and `mark` is the sector that a marked grain must name.
    """

    source: int
    offset: int
    length: int
    size: int
    codec: int
    mark: int


class Plain(NamedTuple):
    source: int
    offset: int
    length: int


class Zeros(NamedTuple):
    length: int


class Decoded(NamedTuple):
    """A part of what a stream decompresses to."""

    stream: Stream
    start: int
    length: int


Piece = Union[Plain, Zeros, Decoded]


def row_of(piece: Piece) -> list[int]:
    return [*piece.stream, piece.start, piece.length] if isinstance(piece, Decoded) else list(piece)


def fit_one_job(pieces: list[Piece]) -> bool:
    streams = {piece.stream for piece in pieces if isinstance(piece, Decoded)}
    return len(pieces) <= _MOST_PIECES and sum(stream.size for stream in streams) <= _MOST_DECODED


def piece_from(row: list[int], files: int) -> Piece:
    """For a row of non-negative integers. Raises ValueError unless it is a piece of one of so many files."""
    if len(row) == len(Zeros._fields):
        return Zeros(*row)
    if len(row) == len(Plain._fields):
        plain = Plain(*row)
        if plain.source >= files or plain.offset + plain.length >> 63:
            raise ValueError("a read from nowhere")
        return plain
    if len(row) != len(Stream._fields) + 2:
        raise ValueError("an unknown piece")
    return checked(Decoded(Stream._make(row[:-2]), row[-2], row[-1]), files)


def checked(piece: Decoded, files: int) -> Decoded:
    source, offset, length, size, codec, _mark = piece.stream
    is_too_large = length > LARGEST_STREAM or size > LARGEST_STREAM or piece.start + piece.length > size
    if source >= files or codec >= len(CODECS) or is_too_large or size < SECTOR or offset + length >> 63:
        raise ValueError("an impossible stream")
    return piece


class Decompress(NamedTuple):
    """To a codec sandbox. Each stream is its start and end in the data, its size, its codec and its mark.

    The bytes come back only if they are `wanted`.
    """

    streams: list[list[int]]
    wanted: bool


class Decompressed(NamedTuple):
    """`sound` is how many streams decompress before the first that does not."""

    sound: int


class Compress(NamedTuple):
    """To a codec sandbox: make a stream of each `unit` of the data."""

    unit: int
    codec: int


class Compressed(NamedTuple):
    """The lengths of the streams, which come end to end."""

    lengths: list[int]
