"""The host's threads, which scan, compare, hash, compress and decompress for the planner. They only read files."""

from __future__ import annotations

import functools
import gc
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TypeVar

from ..._protocol import pieces
from ..._protocol.calls import Submit
from ..._protocol.hashes import block_hashes
from ..._protocol.patches import Patch, Unpack, Write
from ..._protocol.pieces import CODECS, Compress, Decoded, Piece, Plain, Stream, Zeros
from ..._protocol.units import MIB, SECTOR
from ..._protocol.wire import MAX_DATA, Message, same_flags, zero_flags
from ..._sandbox.process import Sandbox
from ..storage.files import File
from .coders import Coders, Output

_T = TypeVar("_T")
_Answer = tuple[Message, bytes]
_Outputs = dict[Stream, Output]

_RUN = MIB
_LOOK = 256 * 1024
"""So much is read at a time to be looked at, since it then stays in the processor's cache."""
_LONGEST_LOOK = 32 * MIB


class Bulk:
    """For one request. A lone job runs in the main thread when it is collected, so small tasks need no other."""

    def __init__(self, sandbox: Sandbox, files: Sequence[File]) -> None:
        self.depth = 2 * sandbox.cores
        """How many jobs keep the cores busy."""
        self._files = files
        self._coders = Coders(sandbox, files)
        self._threads = ThreadPoolExecutor(sandbox.cores + 1)
        self._jobs: dict[int, Future[_Answer] | Callable[[], _Answer]] = {}
        self._is_tuned = False
        self._local = threading.local()

    def submit(self, job: Submit) -> list[Piece]:
        """Raises ValueError for one that is out of bounds."""
        parts = [pieces.piece_from(row, len(self._files)) for row in job.pieces]
        total = sum(part.length for part in parts)
        is_joined = job.task in ("compress", "hash")
        longest = MAX_DATA // 2 if is_joined else _LONGEST_LOOK
        if not SECTOR <= job.unit <= MAX_DATA // 2 or total > longest or job.codec >= len(CODECS):
            raise ValueError("an oversized job")
        if is_joined and total % job.unit:
            raise ValueError("a part of a unit")
        if job.task == "compare" and [each.length for each in parts[::2]] != [each.length for each in parts[1::2]]:
            raise ValueError("a comparison of unequal lengths")
        if not pieces.fit_one_job(parts) or job.number in self._jobs:
            raise ValueError("an oversized or repeated job")
        if job.task == "compress" or any(isinstance(part, Decoded) for part in parts):
            self._coders.expect(len(self._jobs) + 1)
        while len(self._jobs) > 4 * self.depth:  # Its planner has stopped at an earlier result.
            _await(self._jobs.pop(next(iter(self._jobs))))
        self._jobs[job.number] = functools.partial(self._work, job, parts)
        for number, each in self._jobs.items():
            if len(self._jobs) > 1 and not isinstance(each, Future):
                self._jobs[number] = self._start(each)
        return parts

    def collect(self, number: int) -> _Answer:
        if number not in self._jobs:
            raise ValueError("an unknown job")
        job = self._jobs.pop(number)
        return job.result() if isinstance(job, Future) else job()

    def before_barrier(self) -> None:
        """What a job reads may be given up afterwards, and its place be used again."""
        for number, job in self._jobs.items():
            self._jobs[number] = job if isinstance(job, Future) else self._start(job)
            _await(self._jobs[number])
        self._coders.forget_writable()

    def resolved(self, batch: Sequence[Patch], *, is_wanted: bool = True) -> Iterator[Patch]:
        """The batch, with writes in place of its `Unpack` patches. If those are not wanted, it only checks them."""
        waiting: deque[tuple[list[Patch], Future[_Outputs] | _Outputs]] = deque()
        for run, streams in self._in_runs(batch):
            known = {stream: output for stream in streams if (output := self._coders.recall(stream)) is not None}
            if len(known) == len(streams):
                waiting.append((run, known))
            else:
                self._coders.expect(len(waiting) + 1)
                waiting.append(
                    (run, self._start(functools.partial(self._coders.decompress, streams, is_wanted=is_wanted)))
                )
            while waiting and (len(waiting) > self.depth or not isinstance(waiting[0][1], Future)):
                yield from _written(*waiting.popleft(), is_wanted)
        while waiting:
            yield from _written(*waiting.popleft(), is_wanted)

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)

    def _in_runs(self, batch: Sequence[Patch]) -> Iterator[tuple[list[Patch], list[Stream]]]:
        run: list[Patch] = []
        streams: dict[Stream, None] = {}
        weight = 0
        for patch in batch:
            run.append(patch)
            if isinstance(patch, Unpack):
                stream = pieces.checked(patch.piece, len(self._files)).stream
                weight += 0 if stream in streams else stream.size
                streams[stream] = None
            if weight >= _RUN:
                yield run, list(streams)
                run, streams, weight = [], {}, 0
        if run:
            yield run, list(streams)

    def _start(self, work: Callable[[], _T]) -> Future[_T]:
        if not self._is_tuned:
            self._is_tuned = True
            tune_for_threads()
        return self._threads.submit(work)

    def _work(self, job: Submit, parts: list[Piece]) -> _Answer:
        outputs = self._coders.decompress(part.stream for part in parts if isinstance(part, Decoded))
        if job.task == "compress":
            result, output = self._coders.compress(self._joined(parts, outputs), Compress(job.unit, job.codec))
            return result._asdict(), output
        if job.task == "hash":
            return {}, block_hashes(self._joined(parts, outputs), job.unit)
        step, flags = max(_LOOK // job.unit, 1) * job.unit, []
        for number in range(0, len(parts), 1 if job.task == "scan" else 2):
            for start in range(0, parts[number].length, step):
                length = min(step, parts[number].length - start)
                data, at = self._look(0, parts[number], start, length, outputs)
                if job.task == "scan":
                    flags.append(zero_flags(data, job.unit, at, at + length))
                else:
                    other, first = self._look(1, parts[number + 1], start, length, outputs)
                    flags.append(same_flags(data, job.unit, at, memoryview(other)[first : first + length]))
        return {}, b"".join(flags)

    def _look(
        self, buffer: int, piece: Piece, start: int, length: int, outputs: _Outputs
    ) -> tuple[bytes | bytearray, int]:
        """Bytes that hold a part of the piece, and its position in them."""
        if isinstance(piece, Decoded):
            output, at = outputs[piece.stream]
            return output, at + piece.start + start
        if isinstance(piece, Zeros):
            return bytes(length), 0
        data = self._buffer(buffer, length)
        self._files[piece.source].read_into(memoryview(data)[:length], piece.offset + start)
        return data, 0

    def _joined(self, parts: list[Piece], outputs: _Outputs) -> memoryview:
        whole, end = memoryview(self._buffer(0, sum(part.length for part in parts))), 0
        for part in parts:
            start, end = end, end + part.length
            if isinstance(part, Plain):
                self._files[part.source].read_into(whole[start:end], part.offset)
            else:
                data, at = self._look(1, part, 0, part.length, outputs)
                whole[start:end] = memoryview(data)[at : at + part.length]
        return whole[:end]

    def _buffer(self, number: int, length: int) -> bytearray:
        """One of this thread's, with at least that length."""
        buffers: dict[int, bytearray] = vars(self._local).setdefault("buffers", {})
        if len(buffers.get(number, b"")) < length or number not in buffers:
            buffers[number] = bytearray(length)
        return buffers[number]


def tune_for_threads() -> None:
    """A thread that comes back from a system call must not wait long, and large buffers must not be mapped anew."""
    from ..._protocol import libc  # Not at the top: a host without cffi must get as far as saying so.

    sys.setswitchinterval(0.0005)
    gc.freeze()
    libc.keep_freed_memory(48 * MIB)


def _await(job: Future[_Answer] | Callable[[], _Answer]) -> None:
    if isinstance(job, Future):
        wait([job])


def _written(run: list[Patch], outputs: Future[_Outputs] | _Outputs, is_wanted: bool) -> Iterator[Patch]:
    """Neighbours in one output, and in their file too, become one write."""
    found = outputs.result() if isinstance(outputs, Future) else outputs
    data, device, offset, start, end = b"", 0, 0, 0, 0
    for patch in run if is_wanted else ():
        if isinstance(patch, Unpack):
            output, at = found[patch.stream]
            at += patch.start
            if output is data and (at, patch.device, patch.offset) == (end, device, offset + end - start):
                end += patch.length
                continue
        if start < end:
            yield Write(device, offset, memoryview(data)[start:end])
        if isinstance(patch, Unpack):
            data, device, offset, start, end = output, patch.device, patch.offset, at, at + patch.length
        else:
            data, start = b"", end
            yield patch
    if start < end:
        yield Write(device, offset, memoryview(data)[start:end])
