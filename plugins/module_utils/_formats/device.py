"""Files as the sandbox sees them: numbers that the host reads from and writes to."""

from __future__ import annotations

import bisect
import copy
import io
import itertools
from array import array
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property

from .._protocol import calls, patches
from .._protocol.calls import FileFacts
from .._protocol.errors import Code, DiskError, damaged
from .._protocol.patches import Copy, Patch, Sync, Truncate, Unpack, Write
from .._protocol.units import KIB, MIB
from .._protocol.values import validate
from .._protocol.wire import BACKING, TAIL, Message, Wire, error_from

PAST_THE_END = "past the end of the file, which may be cut off"

Ranges = Sequence[tuple[int, int]]
"""Offsets and lengths."""
HEAD: Ranges = ((0, 16 * KIB),)
"""All that most formats need from the start of a file to open it."""

_READ_BATCH = 4 * MIB
_WRITE_BATCH = 2 * MIB
_COPIES_PER_WRITE = 8
"""A copy costs the wire nothing, but the host should start on it while its source is still cached."""
_PATCH_BATCH = 2048
_CACHE_SIZE = 16 * MIB
_UNPACKED_HERE = 16 * MIB
"""So much takes less time to decompress than the codec sandboxes take to start."""
_LONGEST_CAUSE = 4096
_QUIET_STEPS = 1 << 23
"""A few seconds of work."""


class Host:
    """The sandbox's end of the wire, for one request. Reads see every patch up to the last `Sync`."""

    def __init__(self, wire: Wire) -> None:
        self._wire = wire
        self._cache: OrderedDict[tuple[int, int, int], bytes] = OrderedDict()
        self._cached = self._steps = self._unpacked = self._jobs = 0
        self._awaited: list[tuple[Message, bytes]] | None = None
        self.devices: dict[int, Device] = {}
        self.is_performing = False
        self.fetched: list[tuple[Device, int, bytes]] = []
        """Pieces of the file that is being opened, with their offsets."""
        self.charged: dict[object, tuple[int, dict[tuple[int, str], int]]] = {}
        """For `limits`: the total, and each file's share."""

    def device(self, facts: FileFacts) -> Device:
        """The one object for a file that the host has opened."""
        return self.devices.setdefault(facts.number, Device(self, facts))

    def call(self, call: calls.Call) -> tuple[Message, bytes]:
        return self.call_ahead(call)()

    def call_ahead(self, call: calls.Call) -> Callable[[], tuple[Message, bytes]]:
        """Make a call now, and collect its answer later. The host works on it in the meantime."""
        self._tell(call)
        box = self._awaited = []

        def collect() -> tuple[Message, bytes]:
            if not box:
                self.drain()
            if box[0][0]["kind"] == "error":
                raise error_from(box[0][0])
            return box[0]

        return collect

    def drain(self) -> None:
        """Take any answer off the wire. Before each message, or both ends could be stuck in sending."""
        if self._awaited is not None:
            self._awaited.append(self._wire.receive())
            self._awaited = None

    def heartbeat(self) -> None:
        self._tell(calls.Heartbeat())

    def worked(self, steps: int) -> None:
        """Hold off the watchdog in work that needs no call. A step is an extent, which may pass through every layer."""
        self._steps += steps * len(self.devices)
        if self._steps >= _QUIET_STEPS:
            self.heartbeat()

    def delegates(self, length: int) -> bool:
        """Whether to leave the decoding of the next bytes, or other work of that weight, to the host."""
        self._unpacked += length
        return self._unpacked > _UNPACKED_HERE

    def submit(self, job: calls.Submit) -> int:
        """Returns its number."""
        self._jobs += 1
        self._tell(job._replace(number=self._jobs))
        return self._jobs

    def collect(self, number: int) -> tuple[Message, bytes]:
        return self.call(calls.Collect(number))

    @cached_property
    def depth(self) -> int:
        """How many jobs to keep submitted."""
        return validate(calls.Depth, self.call(calls.AskDepth())[0]).jobs

    def verifying(self, plan: Iterable[Patch]) -> Iterator[Patch]:
        """For a rehearsal: the plan, while the host tries its `Unpack` patches."""
        batch: list[Patch] = []
        for patch in plan:
            if isinstance(patch, Unpack):
                batch.append(patch)
                if len(batch) >= _PATCH_BATCH:
                    self._send(calls.Verify, batch)
                    batch = []
            yield patch
        self._send(calls.Verify, batch)

    def apply(self, plan: Iterable[Patch]) -> None:
        self.is_performing = True
        batch: list[Patch] = []
        weight = 0
        for patch in _in_pieces(plan):
            if isinstance(patch, Truncate) and self.devices[patch.device].is_block:
                continue  # It only served the forecast.
            batch.append(patch)
            if isinstance(patch, Copy):
                weight += patch.length // _COPIES_PER_WRITE
            elif isinstance(patch, Unpack):  # The host keeps its stream's output only for a while.
                weight += patch.length // self.depth
            elif isinstance(patch, Write):
                weight += patch.length
            elif isinstance(patch, Sync):
                self._cache.clear()
                self._cached, self.fetched = 0, []
            if isinstance(patch, Sync) or weight >= _WRITE_BATCH or len(batch) >= _PATCH_BATCH:
                self._send(calls.Apply, batch)
                batch, weight = [], 0
        self._send(calls.Apply, batch)

    def recall(self, key: tuple[int, int, int]) -> bytes | None:
        if key in self._cache:
            self._cache.move_to_end(key)
            self.worked(key[2] // 8)  # An entry of a table can be an extent.
        return self._cache.get(key)

    @property
    def cache_share(self) -> int:
        """What each file may read ahead. More would be pushed out by the other layers before it is used."""
        return _CACHE_SIZE // 2 // len(self.devices)

    def remember(self, key: tuple[int, int, int], data: bytes) -> None:
        self._cached += len(data) - len(self._cache.pop(key, b""))
        self._cache[key] = data
        while self._cached > _CACHE_SIZE:
            self._cached -= len(self._cache.popitem(last=False)[1])

    def _send(self, call: type[calls.Apply | calls.Verify], batch: list[Patch]) -> None:
        if batch:
            rows, data = patches.encode(batch)
            self._tell(call(rows), data)

    def _tell(self, call: calls.Call, data: bytes = b"") -> None:
        self.drain()
        self._steps = 0
        self._wire.send(calls.KINDS[type(call)], data, **call._asdict())


def _in_pieces(plan: Iterable[Patch]) -> Iterator[Patch]:
    for patch in plan:
        if isinstance(patch, Write) and patch.length > _WRITE_BATCH:
            for at in range(0, patch.length, _WRITE_BATCH):
                yield Write(patch.device, patch.offset + at, patch.data[at : at + _WRITE_BATCH])
        else:
            yield patch


class Device:
    """A file or block device. Its facts are those of the moment it was opened. It reads as zeros past its end."""

    def __init__(self, host: Host, facts: FileFacts) -> None:
        self.host = host
        self.facts = facts
        self.number = facts.number
        self.name = facts.name
        self.folder = facts.folder
        self.length = facts.length
        self.usage = facts.usage
        self.is_block = facts.is_block

    def open(self, name: str, role: calls.Role, ahead: Ranges = ()) -> Device:
        """A file that this one refers to. The same call fetches any ranges `ahead`, and then the file's end too."""
        answer, data = self.host.call(calls.Open(self.number, name, role, _rows(ahead)))
        facts = validate(FileFacts, answer)
        device, stream = self.host.device(facts), io.BytesIO(data)
        ranges = (*ahead, (max(device.length - TAIL, 0), TAIL)) if facts.length == device.length else ()
        self.host.fetched = [(device, offset, stream.read(length)) for offset, length in ranges]
        return device

    def open_backing(self, name: str) -> Device:
        return self.open(name, BACKING, HEAD)

    def with_length(self, length: int) -> Device:
        """As it would be once cut off or lengthened. Do not read past a cut: the bytes are still there."""
        other = copy.copy(self)
        other.length = length
        return other

    def read(self, offset: int, length: int) -> bytes:
        for device, start, piece in self.host.fetched:
            if device is self and start <= offset and offset + length <= start + len(piece):
                return piece[offset - start : offset - start + length]
        if length > _READ_BATCH:
            end = offset + length
            return b"".join(self.read(at, min(_READ_BATCH, end - at)) for at in range(offset, end, _READ_BATCH))
        return self.host.call(calls.Read(self.number, [[offset, length]]))[1]

    def read_each(self, offsets: Iterable[int], length: int) -> Iterator[tuple[int, bytes]]:
        """Many tables of one size, with their offsets, in few calls."""
        remaining, count = iter(offsets), max(1, _READ_BATCH // 2 // length)
        arrived: Iterable[tuple[int, bytes]] = ()
        while batch := list(itertools.islice(remaining, count)):
            collect = self.host.call_ahead(calls.Read(self.number, [[offset, length] for offset in batch]))
            yield from arrived
            arrived = _cut(batch, collect()[1], length)
        yield from arrived

    def read_table(self, offset: int, length: int, upcoming: Iterable[int] = ()) -> bytes:
        """A cached read. If it must ask the host, it also fetches the tables at `upcoming`."""
        data = self.host.recall((self.number, offset, length))
        if data is None:
            tables = dict(self.read_each((offset, *upcoming), length))
            for at, table in tables.items():
                self.host.remember((self.number, at, length), table)
            data = tables[offset]
        return data

    def stored(self, start: int, end: int) -> Iterator[tuple[int, int]]:
        """The start and end of each part of a range that is not a hole."""
        edges = self._edges
        index = bisect.bisect_right(edges, start) & ~1
        while index < len(edges) and edges[index] < end:
            yield max(start, edges[index]), min(end, edges[index + 1])
            index += 2
            self.host.worked(2)

    def error(self, code: Code, cause: str) -> DiskError:
        return DiskError(code, f"{self.name} {abridged(cause)}")

    def corrupt(self, cause: str) -> DiskError:
        return damaged(self.name, abridged(cause))

    @cached_property
    def _edges(self) -> array[int]:
        """Where data starts, where it ends, where it starts again, and so on."""
        edges = array("Q")
        while True:
            answer, _data = self.host.call(calls.Map(self.number, edges[-1] if edges else 0))
            more = validate(calls.Edges, answer).edges
            if not more:
                break
            edges.extend(more)
        return edges


def abridged(cause: str) -> str:
    """A cause may quote an image's own text. Its start and its advice are kept."""
    half = _LONGEST_CAUSE // 2
    return cause if len(cause) <= _LONGEST_CAUSE else f"{cause[:half]}...{cause[-half:]}"


def _rows(ranges: Ranges) -> list[list[int]]:
    return [[offset, length] for offset, length in ranges]


def _cut(offsets: Sequence[int], data: bytes, length: int) -> Iterator[tuple[int, bytes]]:
    return ((offset, data[index * length : (index + 1) * length]) for index, offset in enumerate(offsets))
