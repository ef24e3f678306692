"""Work on much data, which the host does on several cores while the planner goes on. Results come in order."""

from __future__ import annotations

import io
import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

from .._protocol.calls import Submit, Task
from .._protocol.hashes import HASH_LENGTH, OF_ZEROS, block_hashes
from .._protocol.pieces import CODECS, Compressed, Decoded, Piece, Plain, Stream, Zeros, fit_one_job, row_of
from .._protocol.units import MIB
from .._protocol.values import validate
from .._protocol.wire import Message, same_flags, zero_flags
from . import codecs
from .device import Device, Host
from .extents import Extent
from .packed import Compressed as CompressedSource

JOB = 2 * MIB
"""The bytes in one job. No piece may be longer."""

_EASE_OF_LOOKING = 4
"""A job that only looks at plain data is so many times as long."""
_LOOKS_AHEAD = 4
"""Of those. More would leave the page cache before they are used."""
_MOST_PIECES = 1024
_COST_OF_COMPRESSING = 8
"""As a multiple of that of decompressing."""

_Item = TypeVar("_Item")
_Answer = tuple[Message, bytes]


def scanned(host: Host, pieces: Iterable[Extent], grain: int) -> Iterator[tuple[list[Extent], bytes]]:
    """Batches of the pieces, each with the `zero_flags` of its pieces, end to end."""

    def job_for(batch: list[Extent]) -> Submit | None:
        is_plain = all(isinstance(piece.source, Device) for piece in batch)
        return _job("scan", batch, grain) if is_plain or host.delegates(_length(batch)) else None

    for batch, answer in _in_order(host, _batches(pieces, _weight, lambda piece: (piece,)), job_for):
        if answer:
            yield batch, answer[1]
        else:  # So that they are decoded only once.
            held = [piece._replace(source=Held(piece.read()), offset=0) for piece in batch]
            yield held, b"".join(zero_flags(piece.read(), grain, 0, piece.length) for piece in held)


def compressed(
    host: Host, units: Iterable[list[Extent]], unit: int, codec: str
) -> Iterator[tuple[list[Extent], bytes]]:
    """Each unit, which is extents of that length in all, with its stream. See `codecs.compress`."""

    def job_for(batch: list[list[Extent]]) -> Submit | None:
        if not host.delegates(len(batch) * unit * _COST_OF_COMPRESSING):
            return None
        return _job("compress", itertools.chain.from_iterable(batch), unit, CODECS.index(codec))

    for batch, answer in _in_order(host, _batches(units, lambda _unit: unit, list), job_for):
        if answer:
            data = io.BytesIO(answer[1])
            streams = [data.read(length) for length in validate(Compressed, answer[0]).lengths]
        else:
            streams = codecs.compress(b"".join(part.read() for parts in batch for part in parts), unit, codec)
        yield from zip(batch, streams)


def hashed(host: Host, blocks: Iterable[list[Extent]], block: int) -> Iterator[tuple[list[Extent], bytes | None]]:
    """Each block, which is extents of that length in all, with its SHA-256. That is None for a block of zeros."""

    def job_for(batch: list[list[Extent]]) -> Submit | None:
        parts = list(itertools.chain.from_iterable(batch))
        is_plain = all(part.source is None or isinstance(part.source, Device) for part in parts)
        return _job("hash", parts, block) if is_plain or host.delegates(len(batch) * block) else None

    for batch, answer in _in_order(host, _batches(blocks, lambda _block: block, list), job_for):
        hashes = answer[1] if answer else block_hashes(b"".join(part.read() for each in batch for part in each), block)
        for number, parts in enumerate(batch):
            found = hashes[number * HASH_LENGTH : (number + 1) * HASH_LENGTH]
            yield parts, None if found == OF_ZEROS else found


def compared(host: Host | None, pairs: Iterable[tuple[Extent, Extent]], grain: int) -> Iterator[tuple[Extent, bytes]]:
    """The first of each pair, with a byte for each `grain` of it: 1 if the second is the same there."""

    def job_for(batch: list[tuple[Extent, Extent]]) -> Submit | None:
        if not host or not host.delegates(sum(pair[0].length for pair in batch)):
            return None
        return _job("compare", itertools.chain.from_iterable(batch), grain)

    for batch, answer in _in_order(host, _batches(pairs, lambda pair: max(map(_weight, pair)), list), job_for):
        flags = io.BytesIO(answer[1] if answer else b"")
        for one, other in batch:
            if answer:
                yield one, flags.read(-(-one.length // grain))
                continue
            yield one, same_flags(one.read(), grain, 0, memoryview(other.read()))


class Held:
    """A source of extents: data that has been decoded already."""

    def __init__(self, data: bytes) -> None:
        self._data = data

    def read(self, offset: int, length: int) -> bytes:
        return self._data[offset : offset + length]


def _in_order(
    host: Host | None, batches: Iterable[list[_Item]], job_for: Callable[[list[_Item]], Submit | None]
) -> Iterator[tuple[list[_Item], _Answer | None]]:
    """Each batch with the host's answer, or with None if it is for the caller to work on."""
    if not host:
        yield from ((batch, None) for batch in batches)
        return
    waiting: deque[tuple[list[_Item], int | None]] = deque()
    for batch in batches:
        job = job_for(batch)
        waiting.append((batch, host.submit(job) if job else None))
        while waiting and (waiting[0][1] is None or (len(waiting) > 1 and len(waiting) > _depth(host, job))):
            first, number = waiting.popleft()
            yield first, None if number is None else host.collect(number)
    for batch, number in waiting:
        yield batch, None if number is None else host.collect(number)


def _depth(host: Host, job: Submit | None) -> int:
    is_look = job and job.task == "scan" and len(job.pieces[0]) == len(Plain._fields)
    return _LOOKS_AHEAD if is_look else host.depth


def _weight(piece: Extent) -> int:
    is_plain = piece.source is None or isinstance(piece.source, Device)
    return (piece.end - piece.start) // (_EASE_OF_LOOKING if is_plain else 1)


def _batches(
    items: Iterable[_Item], weigh: Callable[[_Item], int], extents: Callable[[_Item], Sequence[Extent]]
) -> Iterator[list[_Item]]:
    """A stream is decoded whole, however little of it is needed."""
    batch, weight, count, decoded = [], 0, 0, 0
    streams: set[Stream] = set()
    for item in items:
        batch.append(item)
        weight += weigh(item)
        for extent in extents(item):
            count += 1
            stream = extent.source.stream if isinstance(extent.source, CompressedSource) else None
            if stream and stream not in streams:
                streams.add(stream)
                decoded += stream.size
        if weight >= JOB or count >= _MOST_PIECES or decoded >= 2 * JOB:
            yield batch
            batch, weight, count, decoded, streams = [], 0, 0, 0, set()
    if batch:
        yield batch


def _length(extents: Sequence[Extent]) -> int:
    return sum(extent.length for extent in extents)


def _job(task: Task, extents: Iterable[Extent], unit: int, codec: int = 0) -> Submit | None:
    """None if the host cannot get at one of them, or would refuse so many."""
    pieces = []
    for extent in extents:
        piece = _piece_of(extent)
        if piece is None:
            return None
        pieces.append(piece)
    return Submit(0, task, list(map(row_of, pieces)), unit, codec) if fit_one_job(pieces) else None


def _piece_of(extent: Extent) -> Piece | None:
    source, length = extent.source, extent.end - extent.start
    if source is None:
        return Zeros(length)
    if isinstance(source, Device):
        return Plain(source.number, extent.offset, length)
    if isinstance(source, CompressedSource) and source.stream:
        return Decoded(source.stream, extent.offset, length)
    return None
