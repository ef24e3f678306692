"""The files inside a package, as parts of a real file. Their names are only ever looked up in a table."""

from __future__ import annotations

import bisect
import posixpath
from collections.abc import Sequence

from ..._protocol.errors import Code, DiskError
from ..._protocol.sources import Member, shown
from ..._protocol.wire import BACKING, PARENT
from ..storage.chain import MAX_LAYERS
from ..storage.files import File


class Members:
    """As a chain, it starts with the member `top`, and can lead only to its `siblings`."""

    def __init__(self, package: str, holder: File, name: str, top: Member, siblings: Sequence[Member]) -> None:
        self._package = package
        self._holder = holder
        self._unused = {member.name: member for member in siblings}
        self._followed: dict[tuple[File, str], File] = {}
        self.layers: list[File] = [_MemberFile(name, holder, top)]
        self._names = {self.layers[0]: top.name}

    def follow(self, owner: File, reference: str, role: str) -> File:
        name = posixpath.normpath(posixpath.join(posixpath.dirname(self._names[owner]), reference))
        if (owner, name) in self._followed:
            return self._followed[owner, name]
        if name in self._names.values() or len(self.layers) >= MAX_LAYERS:
            raise DiskError(Code.CORRUPT, f"{owner.name} refers to {reference!r}: its chain has a loop, or no end.")
        if name not in self._unused:
            raise DiskError(
                Code.NOT_FOUND if role == PARENT else Code.NOT_ALLOWED,
                f"{owner.name} refers to {reference!r}, which is not in {self._package}. A packed image may not use "
                "other files. If you trust it, unpack it beside them.",
            )
        file = _MemberFile(shown(self._package, name), self._holder, self._unused.pop(name))
        self._followed[owner, name], self._names[file] = file, name
        (self.layers if role in (BACKING, PARENT) else owner.parts).append(file)
        return file


class _MemberFile(File):
    """It borrows its holder's descriptor, and can only be read."""

    def __init__(self, name: str, holder: File, member: Member) -> None:
        self.name, self.real, self.identity, self.fd = name, holder.real, holder.identity, holder.fd
        self.parts, self.write_fd, self.is_block = [], None, False
        self._holder = holder
        self._length = member.length
        self._runs = member.runs
        self._ends: list[int] = []
        for run in member.runs:
            if len(run) != 3 or not max(self._ends[-1:], default=0) <= run[0] < run[0] + run[2] <= member.length:
                raise DiskError(Code.SANDBOX_FAILED, f"The sandbox has misplaced {name}.")
            if run[1] + run[2] > holder.length:
                raise DiskError(Code.CORRUPT, f"{name} reaches past the end of its archive, which may be cut off.")
            self._ends.append(run[0] + run[2])

    @property
    def length(self) -> int:
        return self._length

    @property
    def usage(self) -> int:
        return sum(length for _start, _offset, length in self._runs)

    def position_of(self, offset: int) -> int:
        index = bisect.bisect_right(self._ends, offset)
        return self._runs[index][1] + offset - self._runs[index][0] if index < len(self._runs) else 0

    def read_into(self, buffer: memoryview, offset: int) -> None:
        end, done = offset + len(buffer), 0
        for index in range(bisect.bisect_right(self._ends, offset), len(self._runs)):
            low, high = max(self._runs[index][0], offset), min(self._ends[index], end)
            if low >= end:
                break
            buffer[done : low - offset] = bytes(low - offset - done)
            done = high - offset
            self._holder.read_into(buffer[low - offset : done], self.position_of(low))
        buffer[done:] = bytes(len(buffer) - done)

    def stored(self, start: int) -> tuple[int, int] | None:
        for index in range(bisect.bisect_right(self._ends, start), len(self._runs)):
            first, stored_at, length = self._runs[index]
            found = self._holder.stored(stored_at + max(start - first, 0))
            if found and found[0] < stored_at + length:
                return first + found[0] - stored_at, first + min(found[1] - stored_at, length)
        return None

    def close(self) -> None:
        pass
