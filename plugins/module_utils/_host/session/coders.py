"""The pool of codec sandboxes. The host only carries the bytes to and fro. Any thread may use it."""

from __future__ import annotations

import contextlib
import queue
import threading
from collections import OrderedDict
from collections.abc import Iterable, Iterator, Sequence

from ..._protocol.errors import DiskError, damaged
from ..._protocol.pieces import CODECS, Compress, Compressed, Decompress, Decompressed, Stream
from ..._protocol.units import MIB
from ..._protocol.values import validate
from ..._protocol.wire import Message, Wire, error_from
from ..._sandbox.process import Sandbox
from ..storage.files import File

_AT_ONCE = 6 * MIB
"""Of streams and their output together."""
_KEPT_FOR_EACH_CORE = 14 * MIB


Output = tuple[bytes, int]
"""What a stream decompresses to lies in these bytes, from this position on."""


class Coders:
    """The planner mostly looks at a stream before it has it stored. So the latest output is kept, and used again."""

    def __init__(self, sandbox: Sandbox, files: Sequence[File]) -> None:
        self._sandbox = sandbox
        self._files = files
        self._idle: queue.SimpleQueue[Sandbox] = queue.SimpleQueue()
        self._count = 0
        self._lock = threading.Lock()
        self._kept: OrderedDict[Stream, Output] = OrderedDict()
        self._kept_bytes = 0

    def expect(self, users: int) -> None:
        """Start a sandbox for each, within the limit. Only the main thread may, since they die with their starter."""
        while self._count < min(users, self._sandbox.cores):
            self._idle.put(self._sandbox.coder(self._count))
            self._count += 1

    def recall(self, stream: Stream) -> Output | None:
        return self._kept.get(stream)

    def forget_writable(self) -> None:
        """After a sync, a file that is being written may have another stream in the same place."""
        with self._lock:
            if any(self._files[stream.source].write_fd is not None for stream in self._kept):
                self._kept.clear()  # The others may share their bytes with such a one.
                self._kept_bytes = 0

    def decompress(self, streams: Iterable[Stream], *, is_wanted: bool = True) -> dict[Stream, Output]:
        """Raises if one is damaged. Unless the output `is_wanted`, that is all that it does."""
        found: dict[Stream, Output] = {}
        batch, weight = [], 0
        for stream in dict.fromkeys(streams):
            if (known := self.recall(stream)) is not None:
                found[stream] = known
                continue
            batch.append(stream)
            weight += stream.length + stream.size
            if weight >= _AT_ONCE:
                found.update(self._decompress(batch, is_wanted))
                batch, weight = [], 0
        if batch:
            found.update(self._decompress(batch, is_wanted))
        return found

    def compress(self, data: memoryview, request: Compress) -> tuple[Compressed, bytes]:
        with self._conversation() as wire:
            wire.send_value("compress", request, data)
            answer, output = _answer(wire)
            result = validate(Compressed, answer)
            if len(result.lengths) * request.unit != len(data) or sum(result.lengths) != len(output):
                raise ValueError("output of the wrong length")
        return result, output

    def _decompress(self, streams: list[Stream], is_wanted: bool) -> dict[Stream, Output]:
        rows, data = self._read(streams)
        with self._conversation() as wire:
            wire.send("decompress", data, **Decompress(rows, is_wanted)._asdict())
            answer, output = _answer(wire)
            for stream in streams[validate(Decompressed, answer).sound :]:
                raise self._refusal(stream)
            if is_wanted and len(output) != sum(stream.size for stream in streams):
                raise ValueError("output of the wrong length")
        if not is_wanted:
            return {}
        position, found = 0, {}
        for stream in streams:
            found[stream] = output, position
            position += stream.size
        self._keep(found)
        return found

    def _read(self, streams: list[Stream]) -> tuple[list[list[int]], memoryview]:
        """The rows of a `Decompress`, and its data. Most streams start within the one before, and are read with it."""
        spans: list[list[int]] = []
        rows, total = [], 0
        for source, start, length, size, codec, mark in streams:
            end = start + length
            if not (spans and spans[-1][0] == source and spans[-1][1] <= start <= spans[-1][2] <= end):
                spans.append([source, start, start])
            total += end - spans[-1][2]
            spans[-1][2] = end
            rows.append([total - length, total, size, codec, mark])
        data, position = memoryview(bytearray(total)), 0
        for source, start, end in spans:
            self._files[source].read_into(data[position : position + end - start], start)
            position += end - start
        return rows, data

    def _keep(self, found: dict[Stream, Output]) -> None:
        with self._lock:
            for stream, output in found.items():
                self._kept_bytes += 0 if self._kept.pop(stream, None) else stream.size
                self._kept[stream] = output
            while self._kept_bytes > _KEPT_FOR_EACH_CORE * max(self._sandbox.cores, 2):
                self._kept_bytes -= self._kept.popitem(last=False)[0].size

    def _refusal(self, stream: Stream) -> DiskError:
        codec = CODECS[stream.codec]
        what = "grain" if "vmdk" in codec else f"{codec} cluster"
        return damaged(self._files[stream.source].name, f"the {what} at {stream.offset:#x} cannot be decompressed")

    @contextlib.contextmanager
    def _conversation(self) -> Iterator[Wire]:
        coder = self._idle.get()
        try:
            coder.await_greeting()
            with coder.conversation() as wire:
                yield wire
        finally:
            self._idle.put(coder)


def _answer(wire: Wire) -> tuple[Message, bytes]:
    answer, output = wire.receive()
    if answer["kind"] == "error":
        raise error_from(answer)
    return answer, output
