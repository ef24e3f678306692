"""What the sandbox asks of the host while it works on a request. A file is known by its number, as a `device`."""

from __future__ import annotations

from typing import Literal, NamedTuple, Union

Role = Literal["backing file", "parent", "data file", "new data file"]
Task = Literal["scan", "compare", "compress", "hash"]


class FileFacts(NamedTuple):
    """Of the moment at which the host tells of the file.

    folder         where relative names start: the folder of `name`, with links resolved
    marked_format  the format as which an interrupted task was writing to it
    """

    number: int
    name: str
    folder: str
    length: int
    usage: int
    is_block: bool
    marked_format: str | None


class Open(NamedTuple):
    """Answered by `FileFacts`, and by the bytes of any `ranges` followed by the file's `TAIL`, if they can be read."""

    device: int
    name: str
    role: Role
    ranges: list[list[int]]


class Read(NamedTuple):
    """Each range is an offset and a length. Answered by the bytes, end to end."""

    device: int
    ranges: list[list[int]]


class Submit(NamedTuple):
    """A job for the host's threads. It is not answered. `pieces` are rows of `pieces.py`, and its result is:

    scan      the `zero_flags` of each piece, end to end, with `unit` as the grain
    compare   for each two pieces, a byte for each `unit`: 1 if they are the same there
    compress  a `Compressed`, for each `unit` of all pieces together
    hash      the `block_hashes` of all pieces together, with `unit` as the block
    """

    number: int
    task: Task
    pieces: list[list[int]]
    unit: int
    codec: int


class Collect(NamedTuple):
    """Answered by a job's result."""

    number: int


class AskDepth(NamedTuple):
    """Answered by the `Depth`."""


class Depth(NamedTuple):
    """How many jobs to keep submitted."""

    jobs: int


class Map(NamedTuple):
    """Answered by the next `Edges`."""

    device: int
    start: int


class Edges(NamedTuple):
    """Where data starts, where a hole starts, where data starts again, and so on."""

    edges: list[int]


class Apply(NamedTuple):
    """Not answered, so planning goes on while the host copies."""

    patches: list[list[int]]


class Verify(NamedTuple):
    """Not answered. The host ends the request if an `Unpack` would fail."""

    patches: list[list[int]]


class Heartbeat(NamedTuple):
    """Not answered. It holds off the watchdog."""


Call = Union[Open, Read, Submit, Collect, AskDepth, Map, Apply, Verify, Heartbeat]

CALLS: dict[str, type[Call]] = {
    "open": Open,
    "read": Read,
    "submit": Submit,
    "collect": Collect,
    "depth": AskDepth,
    "map": Map,
    "apply": Apply,
    "verify": Verify,
    "progress": Heartbeat,
}
KINDS = {call: kind for kind, call in CALLS.items()}
