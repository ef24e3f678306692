"""Having `Unpack` patches decompressed on several cores. The host only carries the bytes to and fro."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..._protocol.errors import damaged
from ..._protocol.patches import Decompress, Decompressed, Patch, Unpack, Write
from ..._protocol.units import MIB
from ..._protocol.values import validate
from ..._protocol.wire import CODECS, MAX_DATA, error_from
from ..._sandbox.process import Sandbox
from ..storage.files import File

_RUN = 4 * MIB
"""Of streams and their output together."""


class _Streams(NamedTuple):
    rows: list[list[int]]
    """The `streams` of a `Decompress`."""
    data: memoryview


def resolved(batch: Sequence[Patch], sandbox: Sandbox, files: Sequence[File]) -> Iterator[Patch]:
    """The batch, with writes in place of its `Unpack` patches."""
    steps = _in_runs(batch, len(files))
    outputs = _decoded([step for step in steps if isinstance(step, list)], sandbox, files, is_wanted=True)
    for step in steps:
        yield Write(step[0].device, step[0].offset, next(outputs)) if isinstance(step, list) else step


def verify(batch: Sequence[Patch], sandbox: Sandbox, files: Sequence[File]) -> None:
    """Raise if `resolved` would."""
    runs = [step for step in _in_runs(batch, len(files)) if isinstance(step, list)]
    deque(_decoded(runs, sandbox, files, is_wanted=False), maxlen=0)


def _in_runs(batch: Sequence[Patch], devices: int) -> list[Patch | list[Unpack]]:
    """Each run of `Unpack` patches fills one range. Raises ValueError for one that is out of bounds."""
    steps: list[Patch | list[Unpack]] = []
    follows, weight = None, 0
    for patch in batch:
        if not isinstance(patch, Unpack):
            steps.append(patch)
            continue
        own = patch.length + patch.source_length
        if patch.source >= devices or patch.codec >= len(CODECS) or own > MAX_DATA or patch.source_offset + own >> 63:
            raise ValueError("an impossible stream")
        if steps and isinstance(steps[-1], list) and follows == (patch.device, patch.offset) and weight + own <= _RUN:
            steps[-1].append(patch)
            weight += own
        else:
            steps.append([patch])
            weight = own
        follows = patch.device, patch.offset + patch.length
    return steps


def _decoded(runs: list[list[Unpack]], sandbox: Sandbox, files: Sequence[File], *, is_wanted: bool) -> Iterator[bytes]:
    """The output of each run. The decoders take turns, and each has its next run before its last one is written."""
    decoders = sandbox.decoders() if runs else []
    for decoder, run in zip(decoders, runs):
        _hand_over(decoder, _streams(run, files), is_wanted)
    for number, run in enumerate(runs):
        decoder, later = decoders[number % len(decoders)], number + len(decoders)
        streams = _streams(runs[later], files) if later < len(runs) else None
        output = _collect(decoder, run, files, is_wanted)
        if streams is not None:
            _hand_over(decoder, streams, is_wanted)
        yield output


def _streams(run: list[Unpack], files: Sequence[File]) -> _Streams:
    """Most streams start where the one before ends, or in its last sector. Those are read together."""
    spans: list[list[int]] = []
    rows, total = [], 0
    for patch in run:
        start, end = patch.source_offset, patch.source_offset + patch.source_length
        if not (spans and spans[-1][0] == patch.source and spans[-1][1] <= start <= spans[-1][2] <= end):
            spans.append([patch.source, start, start])
        total += end - spans[-1][2]
        spans[-1][2] = end
        rows.append([total - patch.source_length, total, patch.length, patch.codec])
    data, position = memoryview(bytearray(total)), 0
    for source, start, end in spans:
        files[source].read_into(data[position : position + end - start], start)
        position += end - start
    return _Streams(rows, data)


def _hand_over(decoder: Sandbox, streams: _Streams, is_wanted: bool) -> None:
    with decoder.conversation() as wire:
        wire.send("unpack", streams.data, **Decompress(streams.rows, is_wanted)._asdict())


def _collect(decoder: Sandbox, run: list[Unpack], files: Sequence[File], is_wanted: bool) -> bytes:
    with decoder.conversation() as wire:
        answer, output = wire.receive()
        if answer["kind"] == "error":
            raise error_from(answer)
        for patch in run[validate(Decompressed, answer).sound :]:
            cause = f"the {CODECS[patch.codec]} cluster at {patch.source_offset:#x} cannot be decompressed"
            raise damaged(files[patch.source].name, cause)
        if is_wanted and len(output) != sum(patch.length for patch in run):
            raise ValueError("output of the wrong length")
    return output
