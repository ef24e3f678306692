"""Each change to a VMDK, as a sequence of steps that are safe to interrupt.

qemu takes a sparse extent's size from its header, and libvmdk from the descriptor. Both can read the disk as long as
the descriptor claims no more than the header, so growth changes the header first and shrinking changes it last.

The CID is never changed. It is repeated in the child's file, two files cannot change at once, and no reader accepts
a child whose parentCID differs.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Sequence

from ..._protocol.errors import Code, DiskError
from ..._protocol.patches import Delete, Patch, Sync, Truncate
from ..._protocol.units import round_down, round_up
from ..._protocol.wire import NEW_PART
from ..device import Device
from ..extents import Extent, store
from ..filling import preallocate
from ..image import Changes, with_zeros
from ..stack import Stack
from . import layout
from .census import Census, verified
from .descriptor import Descriptor, Line
from .parts import Part, misfits, references, seen_from
from .rewrite import Home
from .sparse import Sparse
from .tables import Tables

_NUMBERED = re.compile(r"(?:-([sf])([0-9]{1,9}))?(\.vmdk)?\Z", re.IGNORECASE)
_NAMES_SKIPPED = 100
_NEW_HEADER = {"capacity": 0, "descriptor_offset": 0, "descriptor_size": 0, "unclean_shutdown": 0}


def verify(parts: Sequence[Part]) -> None:
    for device, problem in misfits(parts):
        raise device.corrupt(problem)
    for part in parts:
        if part.sparse:
            verified(part.sparse)
        elif part.delta:
            part.delta.verify()


class Writer:
    def __init__(self, device: Device, home: Home, parts: Sequence[Part]) -> None:
        self._device = device
        self._home = home
        self._parts = parts
        self._sizes = [part.size for part in parts]
        # An interrupted resize may have left the descriptor behind the headers.
        self._descriptor = home.descriptor.resized(self._sizes) if home.journal else home.descriptor
        self._journalled = [*home.journal.old.lines, *home.journal.new.lines] if home.journal else []

    def absorb(self, changes: Changes, size: int, below: Stack, preallocation: str = "off") -> Iterator[Patch]:
        """The added range is prepared while it is still out of sight. The new size comes last."""
        old, descriptor = self._parts, self._descriptor
        parts = self._grown(size) if size > old[-1].end else old
        added = parts[len(old) :]
        if size > old[-1].end:
            descriptor = descriptor.resized([part.size for part in parts], [part.line.name for part in added])
        yield from self._begin(descriptor, added)
        for part, old_size in zip(parts, self._sizes + [0] * len(added)):
            pieces = with_zeros(seen_from(part.start, changes), old_size, part.size)
            if part.sparse:
                if part.size > old_size or next(changes(part.start, part.end), None):
                    tables = Tables(part.sparse, verified(part.sparse) if old_size else None)
                    yield from tables.extend(part.size, preallocation)
                    yield from tables.write(pieces, seen_from(part.start, below.extents), preallocation)
                    yield from tables.set_size(part.size)
            elif part.device:
                if part.size > old_size:
                    is_ours = not old_size or self._ends_its_file(part.device, part.line)
                    length = max(part.line.offset + part.size, 0 if is_ours else part.device.length)
                    yield Truncate(part.device.number, length)
                yield from _write_flat(part.device, part, old_size, pieces, preallocation)
        yield Sync()
        yield from self._home.commit()
        yield from self._home.finish()

    def shrink(self, size: int) -> Iterator[Patch]:
        """The new size comes first, so that the guest never sees a disk with a hole in it."""
        *whole, last = kept = [part for part in self._parts if part.start < size]
        size -= last.start
        if sum(self._sizes) != last.start + size:
            self._require_own_files()
        yield from self._begin(self._descriptor.resized([*(part.size for part in whole), size]), needs_journal=True)
        yield from self._home.commit()
        if last.sparse:
            yield from Tables(last.sparse, Census(last.sparse, size)).shrink(size)
        elif last.device and size < last.size and self._ends_its_file(last.device, last.line):
            yield Truncate(last.device.number, last.line.offset + size)
        for part in self._parts[len(kept) :]:
            if part.device and _is_whole_file(part.device, part.line):
                yield Delete(part.device.number)
        yield Sync()
        yield from self._home.finish()

    def relink(self, name: str, parent_id: int) -> Iterator[Patch]:
        """The hint and the parentCID change in one step."""
        linked = self._descriptor.linked(name, parent_id)
        if not self._home.is_seamless(linked):
            padded = self._descriptor.linked(name, parent_id, keep_length=True)
            linked = padded if self._home.is_seamless(padded) else linked
        return self.rewrite(linked)

    def rewrite(self, descriptor: Descriptor) -> Iterator[Patch]:
        yield from self._begin(descriptor)
        yield from self._home.commit()
        yield from self._home.finish()

    def empty(self) -> Iterator[Patch]:
        for part in self._parts:
            if not part.sparse:
                raise self._device.error(Code.UNSUPPORTED, "has a flat extent, which cannot be emptied.")
            census = verified(part.sparse)
            yield from Tables(part.sparse, census).empty(census)

    def _begin(self, new: Descriptor, reused: Sequence[Part] = (), *, needs_journal: bool = False) -> Iterator[Patch]:
        """First clear away what an interrupted run has left, while its journal still tells of it."""
        wanted = {part.line.name for part in (*self._parts, *reused)}
        in_use = {part.device for part in (*self._parts, *reused)}
        last = self._parts[-1]
        for line in {line.name: line for line in self._journalled if line.name not in wanted}.values():
            # The journal is only the image's word, so it can claim no file but those named like the extents.
            for name in (name for name in references(self._descriptor, line) if _is_sibling(name, last.reference)):
                device = self._device.open(name, NEW_PART)
                if device.length and device not in in_use and _is_whole_file(device, line):
                    yield Delete(device.number)
                    break
        end = last.line.offset + last.size
        flat = None if last.sparse else last.device
        if flat and flat.length > end and self._ends_its_file(flat, last.line):
            yield Truncate(flat.number, end)
            yield Sync()
        yield from self._home.begin(new, needs_journal=needs_journal)

    def _ends_its_file(self, device: Device, line: Line) -> bool:
        """Now, or before or after an interrupted run. If not, the rest of the file is somebody else's."""
        lines = (line, *(other for other in self._journalled if other.name == line.name))
        return any(device.length == other.offset + other.size for other in lines)

    def _require_own_files(self) -> None:
        if len({part.device for part in self._parts}) < len(self._parts):
            raise self._device.error(Code.UNSUPPORTED, "has several extents in one file, and cannot be resized.")

    def _grown(self, size: int) -> list[Part]:
        """Either the last extent grows or new ones are added, since only one of the two can happen at one moment."""
        self._require_own_files()
        *parts, last = self._parts
        unit = last.sparse.grain if last.sparse else 1
        largest = max(round_down(max(layout.SPLIT_SIZE, *self._sizes), unit), unit)
        whole = round_up(last.size, unit)  # qemu misplaces the data behind an extent that ends within a grain.
        is_split = self._descriptor.value("createtype").lower().startswith("twogb")
        if not is_split or size - last.start <= max(largest, whole):
            return [*parts, last._replace(size=size - last.start)]
        parts.append(last._replace(size=whole))
        starts = range(parts[-1].end, size, largest)
        if len(parts) + len(starts) > layout.MAX_EXTENTS:
            raise self._device.error(Code.LIMIT_EXCEEDED, f"would have more than {layout.MAX_EXTENTS} extents.")
        if last.sparse and len(parts) + len(starts) + size // last.sparse.span > layout.MAX_TABLES_IN_ALL:
            raise self._device.error(Code.LIMIT_EXCEEDED, f"would have over {layout.MAX_TABLES_IN_ALL} grain tables.")
        for start, (name, reference, device) in zip(starts, self._new_files(last)):
            line = last.line._replace(name=name, offset=0)
            sparse = last.sparse and Sparse(device, {**last.sparse.fields, **_NEW_HEADER})
            parts.append(Part(line, start, min(largest, size - start), device, sparse, reference))
        return parts

    def _new_files(self, last: Part) -> Iterator[tuple[bytes, str, Device]]:
        """Numbered on from the last. A file that holds anything is passed over, unless the journal shows it as ours."""
        ending = _NUMBERED.search(last.reference)
        letter, number, suffix = ending.groups("") if ending else ("", "", "")
        cut = len(ending[0]) if ending else 0
        taken = {part.line.name for part in self._parts}
        ours = {line.name for line in self._journalled}
        count, skipped = int(number or len(self._parts)), 0
        while skipped < _NAMES_SKIPPED:
            count += 1
            new_ending = f"-{letter or ('s' if last.sparse else 'f')}{count:03}{suffix}"
            name = last.line.name[: len(last.line.name) - cut] + os.fsencode(new_ending)
            reference = last.reference[: len(last.reference) - cut] + new_ending
            if name not in taken:
                device = self._device.open(reference, NEW_PART)
                if not device.length or name in ours:
                    yield name, reference, device
                else:
                    skipped += 1
        raise DiskError(
            Code.NOT_ALLOWED,
            f"{self._device.name} needs new extent files, but other files have the next {_NAMES_SKIPPED} names.",
        )


def _is_sibling(name: str, other: str) -> bool:
    ending = _NUMBERED.search(name)
    return bool(ending and ending[2]) and _NUMBERED.sub("", name) == _NUMBERED.sub("", other)


def _is_whole_file(device: Device, line: Line) -> bool:
    return line.kind == "SPARSE" or (not line.offset and device.length <= line.size)


def _write_flat(device: Device, part: Part, old_size: int, pieces: Iterator[Extent], mode: str) -> Iterator[Patch]:
    offset = part.line.offset
    for piece in pieces:
        yield from store(piece, device, offset + piece.start)
    if part.size > old_size:
        yield from preallocate(device, offset + old_size, part.size - old_size, mode)
