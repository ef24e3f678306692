"""Putting a request to the sandbox, and answering its calls as one would a stranger's."""

from __future__ import annotations

import contextlib
from typing import Any, Protocol

from ..._protocol import patches
from ..._protocol.errors import Code, DiskError
from ..._protocol.units import SECTOR
from ..._protocol.wire import (
    BACKING,
    FORMATS,
    MAX_DATA,
    NEW_PART,
    PARENT,
    PART,
    TAIL,
    Message,
    Wire,
    error_from,
    zero_flags,
)
from ..._sandbox import limits
from ..._sandbox.process import Sandbox
from ..shapes import shaped
from ..storage import format_marks, paths
from ..storage.chain import Chain
from ..storage.files import File, os_errors_as
from . import unpacking
from .executor import Executor

_MAP_BATCH = 4096


class Layers(Protocol):
    """A `Chain` or a `Draft`."""

    layers: list[File]

    def follow(self, owner: File, reference: str, role: str) -> File: ...


class Session:
    """The sandbox knows a file by its place in `files`, and only once it has been introduced or has opened it."""

    def __init__(self, sandbox: Sandbox) -> None:
        self._sandbox = sandbox
        self._known: dict[File, tuple[int, Layers]] = {}
        self._buffer = memoryview(bytearray())
        self.files: list[File] = []
        self.executor: Executor | None = None

    def introduce(self, chain: Layers, file: File | None = None) -> Message:
        """The facts about a file of `chain`: by default, its newest layer."""
        file = file or chain.layers[0]
        if file not in self._known:
            self._known[file] = len(self.files), chain
            self.files.append(file)
        with os_errors_as(f"{file.name} cannot be read"):
            facts = {"length": file.length, "usage": file.usage, "folder": paths.folder_of(file.name)}
        facts["marked_format"] = format_marks.read(file)
        return {"number": self._known[file][0], "name": file.name, "is_block": file.is_block, **facts}

    def ask(self, kind: str, shape: dict[str, Any], **request: object) -> Message:
        """The result of a request, checked against `shape`."""
        try:
            while True:
                with self._sandbox.conversation() as wire:
                    wire.send(kind, **request)
                    idle = 0
                    while (call := wire.receive())[0]["kind"] not in ("result", "error", "reload"):
                        idle = idle + 1 if call[0]["kind"] == "progress" else 0
                        if idle > limits.MOST_HEARTBEATS:
                            raise ValueError("endless reports of progress")
                        try:
                            self._serve(wire, *call)
                        except DiskError:
                            self._sandbox.close()  # It is in the midst of the request, and no use for another.
                            raise
                    if call[0]["kind"] == "result":
                        result: Message = shaped(call[0], shape)
                        return result
                    if call[0]["kind"] == "error":
                        raise error_from(call[0])
                    self._sandbox.reload()
        except DiskError as error:
            if error.code is Code.SANDBOX_FAILED and self.files:
                raise DiskError(error.code, f"Work on {self.files[0].name} ended early. {error.msg}") from None
            raise

    def survey(self, chain: Chain, declared: str | None) -> list[Message]:
        """Open and lock every file of a chain. Returns the `format` and `backing_file` of each layer."""
        shape = {"layers": [{"format": FORMATS, "backing_file": str}]}
        layers: list[Message] = self.ask("survey", shape, image=self.introduce(chain), format=declared)["layers"]
        if len(layers) != len(chain.layers):
            raise DiskError(Code.SANDBOX_FAILED, f"The sandbox miscounted the layers of {chain.layers[0].name}.")
        return layers

    def trace(self, chain: Chain, declared: str | None) -> DiskError | None:
        """Open all that can be found of a chain that may be broken. Returns what is wrong with it."""
        try:
            self.ask("trace", {}, image=self.introduce(chain), format=declared)
        except DiskError as error:
            return error
        return None

    def _file(self, number: object) -> File:
        index: int = shaped(number, int)
        if index >= len(self.files):
            raise ValueError("an unknown device")
        return self.files[index]

    def _serve(self, wire: Wire, call: Message, data: bytes) -> None:
        if call["kind"] == "apply":
            if not self.executor:
                raise ValueError("a write to a read-only file")
            batch = _patches(call, data)
            self.executor.expect(batch)
            for patch in unpacking.resolved(batch, self._sandbox, self.files):
                self.executor.apply(patch)
        elif call["kind"] == "verify":
            unpacking.verify(_patches(call, data), self._sandbox, self.files)
        elif call["kind"] != "progress":
            handlers = {"open": self._open, "read": self._read, "scan": self._scan, "map": self._map}
            handler = handlers.get(call["kind"])
            if not handler:
                raise ValueError("an unknown call")
            try:
                fields, answer = handler(self._file(call.get("device")), call)
            except DiskError as error:
                wire.send_error(error)  # The sandbox may have another way, such as a second parent locator.
            else:
                wire.send("answer", answer, **fields)

    def _open(self, file: File, call: Message) -> tuple[Message, bytes | memoryview]:
        if call.get("role") not in (BACKING, PARENT, PART, NEW_PART):
            raise ValueError("an unknown kind of reference")
        chain, (ranges, total) = self._known[file][1], _ranges(call)
        found = chain.follow(file, shaped(call.get("name"), str), call["role"])
        facts = self.introduce(chain, found)
        if ranges:  # This saves most of the calls that a long chain takes.
            with contextlib.suppress(DiskError):  # A bad sector matters only if it is asked for.
                return facts, self._gather(found, [*ranges, [max(facts["length"] - TAIL, 0), TAIL]], total + TAIL)
        return facts, b""

    def _read(self, file: File, call: Message) -> tuple[Message, bytes | memoryview]:
        return {}, self._gather(file, *_ranges(call))

    def _gather(self, file: File, ranges: list[list[int]], total: int) -> memoryview:
        if len(self._buffer) < total:
            self._buffer = memoryview(bytearray(total))
        position = 0
        for offset, length in ranges:
            file.read_into(self._buffer[position : position + length], offset)
            position += length
        return self._buffer[:total]

    def _scan(self, file: File, call: Message) -> tuple[Message, bytes | memoryview]:
        grain, flags = shaped(call.get("grain"), int), []
        if not SECTOR <= grain <= MAX_DATA:
            raise ValueError("a scan in pieces of an absurd size")
        buffer = bytearray()
        for offset, length in _ranges(call)[0]:
            buffer = buffer if len(buffer) == length else bytearray(length)
            file.read_into(memoryview(buffer), offset)
            flags.append(zero_flags(buffer, grain))
        return {}, b"".join(flags)

    def _map(self, file: File, call: Message) -> tuple[Message, bytes | memoryview]:
        edges: list[int] = []
        position = shaped(call.get("start"), int)
        with os_errors_as(f"{file.name} cannot be read"):
            while len(edges) < _MAP_BATCH and (found := file.stored(position)):
                edges += found
                position = found[1]
        return {"edges": edges}, b""


def _patches(call: Message, data: bytes) -> list[patches.Patch]:
    return patches.decode(shaped(call.get("patches"), [[int]]), data)


def _ranges(call: Message) -> tuple[list[list[int]], int]:
    """And their total length."""
    ranges = shaped(call.get("ranges"), [[int]])
    total = sum(length for _, length in ranges)
    if total > MAX_DATA or any(offset + length >> 63 for offset, length in ranges):
        raise ValueError("an oversized read")
    return ranges, total
