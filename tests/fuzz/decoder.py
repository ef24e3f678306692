"""The target for the host's end of the wire: damaged messages, against real files and the real executor."""

from __future__ import annotations

import contextlib
import copy
import io
import json
import os
import struct
import tempfile
from pathlib import Path
from typing import NamedTuple

from ansible_collections.hermetic.disk.plugins.module_utils._host.session.executor import Executor
from ansible_collections.hermetic.disk.plugins.module_utils._host.session.session import Session
from ansible_collections.hermetic.disk.plugins.module_utils._host.storage.chain import Chain
from ansible_collections.hermetic.disk.plugins.module_utils._host.storage.paths import Policy
from ansible_collections.hermetic.disk.plugins.module_utils._host.task.progress import Progress
from ansible_collections.hermetic.disk.plugins.module_utils._protocol.errors import DiskError
from ansible_collections.hermetic.disk.plugins.module_utils._protocol.requests import (
    Effect,
    Failure,
    LayerDescription,
    Survey,
)
from ansible_collections.hermetic.disk.plugins.module_utils._protocol.wire import BACKING, NEW_PART, PARENT, PART, Wire
from ansible_collections.hermetic.disk.plugins.module_utils._sandbox.process import Sandbox

from .bounds import require
from .script import Script

ALLOWANCE = 8192
_ORIGINAL = b"original" * 128
_NAMES = ("upper", "lower", "neighbour")
_MOST_MESSAGES = 8


class _Answer(NamedTuple):
    layers: list[LayerDescription]
    error: Failure | None
    effects: list[Effect]


_LAYER = {
    "format": "raw",
    "virtual_size": 1,
    "snapshots": [{"id": "1"}],
    "bitmaps": [],
    "details": {"a": None},
    **dict.fromkeys(("dirty", "corrupt", "encrypted"), False),
}
_MESSAGES = [
    ({"kind": "result", "layers": [_LAYER], "error": None, "effects": [dict.fromkeys(Effect._fields, 0)]}, b""),
    ({"kind": "result", "layers": [], "error": {"code": "corrupt", "msg": "m"}, "effects": []}, b""),
    ({"kind": "error", "code": "corrupt", "msg": "m", "library": None}, b""),
    ({"kind": "reload"}, b""),
    ({"kind": "progress"}, b""),
    ({"kind": "open", "device": 0, "name": "lower", "role": BACKING, "ranges": [[0, 512]]}, b""),
    ({"kind": "open", "device": 1, "name": "neighbour", "role": PART, "ranges": []}, b""),
    ({"kind": "open", "device": 0, "name": "absent", "role": NEW_PART, "ranges": []}, b""),
    ({"kind": "read", "device": 0, "ranges": [[0, 512], [1000, 100]]}, b""),
    ({"kind": "depth"}, b""),
    ({"kind": "map", "device": 0, "start": 0}, b""),
    ({"kind": "apply", "patches": [[0, 0, 4, 3], [8]]}, b"new"),
    ({"kind": "apply", "patches": [[1, 0, 512, 2000, 1, 8]]}, b""),
    *(({"kind": "apply", "patches": [[kind, 0, 100, 5000]]}, b"") for kind in (2, 3, 4, 5)),
    ({"kind": "apply", "patches": [[6, 0, 4096]]}, b""),
    ({"kind": "apply", "patches": [[7, 0]]}, b""),
    *(({"kind": kind, "patches": [[9, 0, 512, 8, 0, 1, 8, 4, 512, 0, 0]]}, b"") for kind in ("apply", "verify")),
    *(
        ({"kind": "submit", "number": 1, "task": task, "pieces": pieces, "unit": 512, "codec": 0}, b"")
        for task in ("scan", "compare", "compress", "hash")
        for pieces in ([[1, 0, 512], [512]], [[1, 8, 4, 512, 0, 0, 0, 512], [0, 0, 512]])
    ),
    ({"kind": "collect", "number": 1}, b""),
    ({"kind": "result", "sound": 1}, b"unpacked" * 64),
    ({"kind": "result", "lengths": [3, 3]}, b"packed"),
]
_VALUES = [
    *(None, True, False, -1, 0.5, float("inf"), float("nan"), [], {}, [[]], [0], [[0, 0, 0]], {"kind": "result"}),
    *("", ".", "..", "upper", "lower", "lower/x", "a:b", "\0", "\ud800", "\udcff", "x" * 300, "x" * 70000),
    *("result", "error", "apply", "verify", "read", "open", "map", BACKING, PARENT, PART, NEW_PART),
    *("submit", "collect", "scan", "compare", "compress", "hash"),
]


class _Replay(Sandbox):
    """A worker that has said all that it is going to say."""

    def __init__(self, stream):
        self._stream = io.BytesIO(stream)
        super().__init__("replayed")

    def _spawn(self, load):
        self._load, self._wire = load, Wire(self._stream, _Sink())

    def await_greeting(self):
        pass

    def coder(self, number):
        return _Replay(self._stream.getvalue()[self._stream.tell() :])

    def _cause_of_death(self):
        return "ended"

    def close(self):
        pass


class _Sink(io.RawIOBase):
    def write(self, data):
        return len(data)


class DecoderTarget:
    """`upper` may be written up to the `ALLOWANCE`. Nothing else in its folder may change."""

    def __init__(self):
        self._scratch = tempfile.TemporaryDirectory(dir="/dev/shm" if os.access("/dev/shm", os.W_OK) else None)
        self._folder = Path(self._scratch.name)

    def openings(self):
        return [bytes([writes, number, 0, 0, 0]) for writes in (0, 1) for number in range(len(_MESSAGES))]

    def __call__(self, data):
        script = Script(data)
        is_writable = script.number() % 4
        stream = b"".join(_frame(script) for _ in range(_MOST_MESSAGES) if script)
        for name in _NAMES:
            (self._folder / name).write_bytes(_ORIGINAL)
        try:
            self._converse(stream, is_writable)
            outcome = "done"
        except DiskError as error:
            outcome = error.code.value
        require(sorted(os.listdir(self._folder)) == sorted(_NAMES), "a file was made or deleted")
        require((self._folder / "upper").stat().st_size <= ALLOWANCE, "a file grew past its allowance")
        for name in _NAMES[bool(is_writable) :]:
            require((self._folder / name).read_bytes() == _ORIGINAL, "a read-only file was written")
        return outcome

    def _converse(self, stream, is_writable):
        path = str(self._folder / "upper")
        with contextlib.closing(Chain(path, Policy(path, ["."]))) as chain:
            session = Session(_Replay(stream))
            image = session.image(chain, None)
            session.introduce(chain, chain.follow(chain.layers[0], "lower", BACKING))
            if is_writable:
                chain.is_sealed = True
                chain.layers[0].open_for_writing()
                session.executor = Executor(session.files, {chain.layers[0]: ALLOWANCE}, Progress())
            session.call(Survey(image), _Answer)


def _frame(script):
    """A message whose values, text or framing may be damaged."""
    (message, data), how = copy.deepcopy(script.pick(_MESSAGES)), script.number()
    for _ in range(how % 4):
        holder, key = script.pick(list(_places(message)))
        script.pick(_EDITS)(holder, key, script)
    text = json.dumps(message).encode()
    if how >> 5 == 5:
        at = script.number() % len(text)
        text = (
            text[:at] + script.take(script.number() % 8) * script.pick((1, 1, 5000)) + text[at + script.number() % 8 :]
        )
    if how >> 5 == 6:
        data = script.take(script.number() % 8)
    lengths = [len(text), len(data)]
    if how >> 4 == 15:
        lengths[script.number() % 2] = script.edge() % (1 << 32)
    return struct.pack("<II", *lengths) + text + data


def _places(value):
    for key in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
        yield value, key
        yield from _places(value[key])


def _drop(holder, key, _script):
    if key != "kind":
        del holder[key]


_EDITS = [
    lambda holder, key, script: holder.__setitem__(key, script.number() % 10),
    lambda holder, key, script: holder.__setitem__(key, script.edge()),
    lambda holder, key, script: holder.__setitem__(key, script.number(2)),
    lambda holder, key, script: holder.__setitem__(key, copy.deepcopy(script.pick(_VALUES))),
    lambda holder, key, script: holder.__setitem__(
        key, [copy.deepcopy(holder[key]) for _ in range(script.number() % 4)]
    ),
    _drop,
]
