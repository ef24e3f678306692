"""The extents of a disk, each with its file. They are called parts here, since an `Extent` is something else."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from ..._protocol.errors import Code, DiskError
from ..._protocol.wire import PART
from ..cluster_map import ClusterMap
from ..device import Device
from ..extents import DATA, ZERO, Extent, without_holes
from ..image import Changes
from . import layout
from .descriptor import Descriptor, Line
from .se_sparse import SeSparse
from .sparse import Sparse, open_sparse
from .vmfs_sparse import VmfsSparse

_DELTAS: dict[str, Callable[[Device], ClusterMap]] = {"SESPARSE": SeSparse, "VMFSSPARSE": VmfsSparse}
_KINDS = ("SPARSE", "FLAT", "VMFS", "ZERO", *_DELTAS)


class Part(NamedTuple):
    """`reference` is the name under which its file was found. A sparse one's size is its header's, as for qemu."""

    line: Line
    start: int
    size: int
    device: Device | None = None
    sparse: Sparse | None = None
    reference: str = ""
    delta: ClusterMap | None = None

    @property
    def is_flat(self) -> bool:
        return not self.sparse and not self.delta

    @property
    def end(self) -> int:
        return self.start + self.size

    def extents(self, start: int, end: int) -> Iterator[Extent]:
        if mapped := self.sparse or self.delta:
            return _shifted(mapped.extents(start - self.start, end - self.start), self.start)
        if not self.device:
            return iter([Extent(start, end, ZERO)])
        offset = self.line.offset + start - self.start
        if offset + end - start > self.device.length:
            raise self.device.corrupt(self.shortfall)
        return without_holes([Extent(start, end, DATA, self.device, offset)])

    @property
    def shortfall(self) -> str:
        return (
            f"it ends before the {self.line.offset + self.size} bytes that its descriptor describes, and may be cut off"
        )

    @property
    def mismatch(self) -> str:
        return f"its header has {self.size} bytes and the descriptor {self.line.size}"


def seen_from(origin: int, extents: Changes) -> Changes:
    """The disk's `extents`, in the offsets of a part that starts at `origin`."""
    return lambda start, end: _shifted(extents(origin + start, origin + end), -origin)


def _shifted(extents: Iterator[Extent], by: int) -> Iterator[Extent]:
    return (Extent(e.start + by, e.end + by, e.kind, e.source, e.offset) for e in extents) if by else extents


def open_parts(owner: Device, descriptor: Descriptor) -> list[Part]:
    parts: list[Part] = []
    tables = 0
    for line in descriptor.lines:
        if line.kind not in _KINDS:
            raise owner.error(Code.UNSUPPORTED, f"has an extent of the type {line.kind[:40]}, which is not supported.")
        if line.access == "NOACCESS":
            raise owner.error(Code.UNSUPPORTED, "has a NOACCESS extent, which cannot be read.")
        part = Part(line, parts[-1].end if parts else 0, line.size)
        if line.kind != "ZERO":
            reference, device = _open(owner, references(descriptor, line))
            part = part._replace(device=device, reference=reference)
            if line.kind == "SPARSE":
                sparse = open_sparse(device)
                part = part._replace(sparse=sparse, size=sparse.size)
                tables += sparse.tables_for(sparse.size)
            elif line.kind in _DELTAS:
                delta = _DELTAS[line.kind](device)
                part = part._replace(delta=delta, size=delta.size)
                tables += delta.table_count
                if delta.size != line.size:
                    raise device.corrupt(part.mismatch)
        if tables > layout.MAX_TABLES_IN_ALL:
            raise owner.error(
                Code.LIMIT_EXCEEDED, f"has more than {layout.MAX_TABLES_IN_ALL} grain tables. {layout.CLONE}"
            )
        if not part.size:
            raise owner.corrupt(f"its extent number {len(parts) + 1} has no sectors")
        parts.append(part)
    return parts


def references(descriptor: Descriptor, line: Line) -> list[str]:
    """No content ID could tell a namesake from the extent, so a path is never cut down to its file name."""
    paths = [name.replace("\\", "/") for name in descriptor.readings(line.name)]
    return ["./" + path if ":" in path.partition("/")[0] else path for path in paths]


def misfits(parts: Sequence[Part]) -> Iterator[tuple[Device, str]]:
    """What is wrong with the sizes and places of the parts, apart from what a census finds. None of it is repairable.

    A crash can leave the last header ahead of the descriptor. Any other difference may be damage to the header, which
    then hides data or shifts all that follows.
    """
    ranges = sorted(
        (
            part.device.number,
            *((part.line.offset, part.line.offset + part.size) if part.is_flat else (0, 1 << 64)),
            index,
        )
        for index, part in enumerate(parts)
        if part.device
    )
    previous = (-1, 0)
    for number, start, end, index in ranges:
        part = parts[index]
        if part.device and number == previous[0] and start < previous[1]:
            yield part.device, "two extents overlap in it"
        if part.device and part.is_flat and end > part.device.length:
            yield part.device, part.shortfall
        if part.device and part.size != part.line.size and (part.size < part.line.size or part is not parts[-1]):
            yield part.device, part.mismatch
        previous = max(previous, (number, end))


def _open(owner: Device, candidates: Sequence[str]) -> tuple[str, Device]:
    misses = []
    for name in candidates:
        try:
            return name, owner.open(name, PART)
        except DiskError as error:
            if error.code is not Code.NOT_FOUND:
                raise
            misses.append(error)
    raise misses[0]
