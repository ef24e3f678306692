"""Putting a request to the sandbox, and answering its calls as one would a stranger's."""

from __future__ import annotations

import contextlib
from collections import deque
from typing import TYPE_CHECKING, Protocol, TypeVar

from ..._protocol import calls, patches
from ..._protocol.calls import FileFacts
from ..._protocol.content import ContentRequest
from ..._protocol.errors import Code, DiskError
from ..._protocol.read_back import VerifyRequest
from ..._protocol.requests import Done, ImageFile, Request, Survey, Surveyed, SurveyedLayer, Trace
from ..._protocol.values import validate
from ..._protocol.wire import MAX_DATA, TAIL, Format, Message, Wire, error_from
from ..._sandbox import limits
from ..._sandbox.process import Sandbox
from ..storage import format_marks, paths
from ..storage.chain import Chain
from ..storage.files import File, os_errors_as

if TYPE_CHECKING:
    from .bulk import Bulk
    from .executor import Executor

_Answer = TypeVar("_Answer")
_Reply = tuple[Message, "bytes | memoryview"]
_MAP_BATCH = 4096


class Layers(Protocol):
    """A `Chain`, or what stands in for one: a draft, or the members of a package."""

    layers: list[File]

    def follow(self, owner: File, reference: str, role: str) -> File: ...


class Session:
    """The sandbox knows a file by its index in `files`, and only once it has been introduced or has opened it."""

    def __init__(self, sandbox: Sandbox) -> None:
        self._sandbox = sandbox
        self._known: dict[File, tuple[int, Layers]] = {}
        self._buffer = memoryview(bytearray())
        self.files: list[File] = []
        self.executor: Executor | None = None
        self._bulk: Bulk | None = None

    def introduce(self, chain: Layers, file: File | None = None) -> FileFacts:
        """The facts about a file of `chain`: by default, its newest layer."""
        file = file or chain.layers[0]
        if file not in self._known:
            self._known[file] = len(self.files), chain
            self.files.append(file)
        with os_errors_as(f"{file.name} cannot be read"):
            return FileFacts(
                number=self._known[file][0],
                name=file.name,
                folder=paths.folder_of(file.name),
                length=file.length + file.room_to_grow,
                usage=file.usage,
                is_block=file.is_block,
                marked_format=format_marks.read(file),
            )

    def image(self, chain: Layers, format: Format | None) -> ImageFile:
        return ImageFile(self.introduce(chain), format)

    def call(self, request: Request | ContentRequest | VerifyRequest, answer: type[_Answer]) -> _Answer:
        """What comes back is checked against the declaration of `answer`."""
        try:
            while True:
                with self._sandbox.conversation() as wire:
                    wire.send_value(type(request).__name__, request)
                    ending = self._serve_calls(wire)
                    if self.executor:
                        self.executor.drain()
                    if ending["kind"] == "result":
                        return validate(answer, ending)
                    if ending["kind"] == "error":
                        raise error_from(ending)
                    self._stop_threads()
                    self._sandbox.reload()
        except DiskError as error:
            if error.code is Code.SANDBOX_FAILED and self.files:
                raise DiskError(error.code, f"Work on {self.files[0].name} ended early. {error.msg}") from None
            raise
        finally:
            self._stop_threads()

    def survey(self, chain: Layers, format: Format | None) -> list[SurveyedLayer]:
        """Open and lock every file of a chain."""
        layers = self.call(Survey(self.image(chain, format)), Surveyed).layers
        if len(layers) != len(chain.layers):
            raise DiskError(Code.SANDBOX_FAILED, f"The sandbox miscounted the layers of {chain.layers[0].name}.")
        return layers

    def trace(self, chain: Chain, format: Format | None) -> None:
        """Open all that can be found of a chain that may be broken."""
        with contextlib.suppress(DiskError):
            self.call(Trace(self.image(chain, format)), Done)

    def _serve_calls(self, wire: Wire) -> Message:
        """Returns the message that ends the request."""
        heartbeats = 0
        while True:
            message, data = wire.receive()
            if message["kind"] in ("result", "error", "reload"):
                return message
            heartbeats = heartbeats + 1 if message["kind"] == "progress" else 0
            if heartbeats > limits.MOST_HEARTBEATS:
                raise ValueError("endless reports of progress")
            try:
                self._serve(wire, message, data)
            except DiskError:
                self._stop_threads()
                self._sandbox.close()  # It is in the midst of the request, and no use for another.
                raise

    def _serve(self, wire: Wire, message: Message, data: bytes) -> None:
        if message["kind"] not in calls.CALLS:
            raise ValueError("an unknown call")
        call = validate(calls.CALLS[message["kind"]], message)
        if isinstance(call, (calls.Apply, calls.Verify)):
            self._take_patches(call, patches.decode(call.patches, data))
        elif isinstance(call, calls.Submit):
            parts = self._threads().submit(call)
            if self.executor:
                self.executor.note_reading(parts)
        elif not isinstance(call, calls.Heartbeat):
            try:
                fields, answer = self._reply(call)
            except DiskError as error:
                if error.code in (Code.SANDBOX_FAILED, Code.SANDBOX_UNAVAILABLE):
                    raise  # That of a codec sandbox.
                wire.send_error(error)  # The sandbox may have another way, such as a second parent locator.
            else:
                wire.send("answer", answer, **fields)

    def _take_patches(self, call: calls.Apply | calls.Verify, batch: list[patches.Patch]) -> None:
        if isinstance(call, calls.Verify):
            deque(self._threads().resolved(batch, is_wanted=False), maxlen=0)
            return
        if not self.executor:
            raise ValueError("a write to a read-only file")
        self.executor.expect(batch)
        has_streams = any(isinstance(patch, patches.Unpack) for patch in batch)
        for patch in self._threads().resolved(batch) if has_streams else batch:
            if self._bulk and isinstance(patch, patches.Sync):
                self._bulk.before_barrier()
            self.executor.apply(patch)

    def _threads(self) -> Bulk:
        if not self._bulk:
            from .bulk import Bulk  # Not at the top: a task that moves no data starts faster without it.

            self._bulk = Bulk(self._sandbox, self.files)
        return self._bulk

    def _stop_threads(self) -> None:
        """None may touch a file once the request has ended."""
        bulk, self._bulk = self._bulk, None
        if bulk:
            bulk.close()
        if self.executor:
            self.executor.stop()

    def _reply(self, call: calls.Open | calls.Read | calls.Map | calls.Collect | calls.AskDepth) -> _Reply:
        if isinstance(call, calls.Collect):
            return self._threads().collect(call.number)
        if isinstance(call, calls.AskDepth):
            return calls.Depth(self._threads().depth)._asdict(), b""
        if call.device >= len(self.files):
            raise ValueError("an unknown device")
        file = self.files[call.device]
        if isinstance(call, calls.Open):
            return self._open(file, call)
        if isinstance(call, calls.Read):
            return self._read(file, call)
        return self._map(file, call)

    def _open(self, file: File, call: calls.Open) -> _Reply:
        chain, total = self._known[file][1], _total(call.ranges)
        found = chain.follow(file, call.name, call.role)
        facts = self.introduce(chain, found)
        if call.ranges:  # This saves most of the calls that a long chain takes.
            with contextlib.suppress(DiskError):  # A bad sector matters only if it is asked for.
                tail = [max(facts.length - TAIL, 0), TAIL]
                return facts._asdict(), self._gather(found, [*call.ranges, tail], total + TAIL)
        return facts._asdict(), b""

    def _read(self, file: File, call: calls.Read) -> _Reply:
        return {}, self._gather(file, call.ranges, _total(call.ranges))

    def _gather(self, file: File, ranges: list[list[int]], total: int) -> memoryview:
        if len(self._buffer) < total:
            self._buffer = memoryview(bytearray(total))
        position = 0
        for offset, length in ranges:
            file.read_into(self._buffer[position : position + length], offset)
            position += length
        return self._buffer[:total]

    def _map(self, file: File, call: calls.Map) -> _Reply:
        edges: list[int] = []
        position = call.start
        with os_errors_as(f"{file.name} cannot be read"):
            while len(edges) < _MAP_BATCH and (found := file.stored(position)):
                edges += found
                position = found[1]
        return calls.Edges(edges)._asdict(), b""


def _total(ranges: list[list[int]]) -> int:
    """Their length. Raises ValueError unless they can be read in one go."""
    total = sum(length for _, length in ranges)
    if total > MAX_DATA or any(offset + length >> 63 for offset, length in ranges):
        raise ValueError("an oversized read")
    return total
