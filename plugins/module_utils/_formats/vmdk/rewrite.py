"""Where a descriptor is kept, and how it is replaced although only single sectors are written atomically.

Every reader stops at the first NUL. So what lies behind one can be written freely, and two things go there:

- A journal with the old and the new text, for as long as an operation lasts. It also shows a later run which extent
  files an interrupted one was adding or dropping.
- The later sectors of the new text. One sector, the gate, first ends the text after its last extent. Then the sectors
  behind the gate are written, and then the gate itself. Meanwhile other programs miss only the `ddb` settings.

If the text up to the last extent changes in several sectors, no gate can keep it readable. It is then cut down to
its first lines, so that other programs refuse the disk, and do not misread it, until the task is run again.
"""

from __future__ import annotations

import binascii
import re
import zlib
from collections.abc import Iterator
from typing import NamedTuple

from ..._protocol.errors import Code
from ..._protocol.patches import Patch, Sync, Truncate, Write
from ..._protocol.units import MIB, SECTOR, round_down, round_up
from .. import limits
from ..device import Device
from . import layout
from .descriptor import Descriptor

_MARK = b"#hermetic.disk journal "
_JOURNAL = re.compile(re.escape(_MARK) + rb"([0-9a-f]+)\n")
_SHUT = b"# Disk DescriptorFile\nversion=1\n"
_STUBS = (b"\n# The Disk Data Base\n", b"")
"""What follows the last extent at a closed gate. libvmdk needs that comment; qemu does without, if it has to."""
_MARGIN = 16
"""Between text and journal. qemu lengthens the text a little when it writes a longer CID."""
_MAX_AREA = 4 * MIB


class DescriptorJournal(NamedTuple):
    old: Descriptor
    new: Descriptor
    padded_to: int


class Home:
    """A descriptor file, or `room` bytes at `offset` in a sparse extent. A change calls `begin`, `commit`, `finish`."""

    def __init__(self, device: Device, offset: int = 0, room: int | None = None) -> None:
        self._device = device
        self._offset = offset
        self._room = room and min(room, _MAX_AREA)
        self._stored = device.read(offset, self._room or min(device.length, _MAX_AREA))
        self._live, nul, rest = self._stored.partition(b"\0")
        if len(self._live) > layout.MAX_DESCRIPTOR:
            raise device.error(
                Code.LIMIT_EXCEEDED, f"has a descriptor of over {layout.MAX_DESCRIPTOR} bytes. {layout.CLONE}"
            )
        limits.HEADERS.charge(device, len(self._stored) + len(self._live))
        self.journal = self._read_journal(rest)
        self._padded_to = self.journal.padded_to if self.journal else len(self._stored) if nul else 0
        self.descriptor = self._new = self._restored(Descriptor(device, self._live))

    def is_seamless(self, new: Descriptor) -> bool:
        """Whether other programs can read the disk at every moment of a change to `new`."""
        return self._is_one_write(new) or self._interim(new) != _SHUT

    def begin(self, new: Descriptor, *, needs_journal: bool = False) -> Iterator[Patch]:
        old, self._new = self.descriptor.text, new
        if len(new.text) > (most := min(layout.MAX_DESCRIPTOR, (self._room or _MAX_AREA) - 1)):
            raise self._device.error(Code.LIMIT_EXCEEDED, f"has room for only {most} bytes of descriptor.")
        if self._live != old:
            yield from self._open_gate(old, round_down(len(self._live), SECTOR))
        if new.text == old and not needs_journal:
            return
        start = round_up(max(len(old), len(new.text)) + _MARGIN, SECTOR)
        record = binascii.hexlify(zlib.compress(b"\0".join((b"%d" % self._padded_to, old, new.text))))
        area = old.ljust(start, b"\0") + _MARK + record + b"\n"
        if len(area) <= (self._room or _MAX_AREA):
            yield from self._put(0, area.ljust(len(self._stored), b"\0"))
        elif not self._is_one_write(new):
            raise self._device.error(Code.LIMIT_EXCEEDED, "has too little room to rewrite its descriptor safely.")

    def commit(self) -> Iterator[Patch]:
        new = self._new
        if new.text == self.descriptor.text:
            return
        if self._is_one_write(new):
            yield from self._put(0, self._ended(new.text))
            return
        interim = self._interim(new)
        yield from self._put(0, interim + b"\0")
        yield from self._open_gate(new.text, round_down(len(interim), SECTOR))

    def finish(self) -> Iterator[Patch]:
        if self._new.text == self.descriptor.text and _MARK not in self._stored:
            return
        self.descriptor, self._live, self.journal = self._new, self._new.text, None
        area = self._new.text.ljust(self._room or self._padded_to, b"\0")
        yield from self._put(0, area)
        if len(area) < len(self._stored):
            self._stored = area
            yield Truncate(self._device.number, len(area))
            yield Sync()

    def _ended(self, text: bytes) -> bytes:
        """With NULs over whatever the other of the two texts has beyond it."""
        return text.ljust(max(len(self.descriptor.text), len(self._new.text)) + 1, b"\0")

    def _is_one_write(self, new: Descriptor) -> bool:
        length = max(len(self.descriptor.text), len(new.text))
        before, after = (text.ljust(length, b"\0") for text in (self.descriptor.text, new.text))
        return sum(before[at : at + SECTOR] != after[at : at + SECTOR] for at in range(0, length, SECTOR)) <= 1

    def _interim(self, new: Descriptor) -> bytes:
        """A text that ends in a sector before which neither the old nor the new one differs from it."""
        for interim in (head + stub for stub in _STUBS for head in (self.descriptor.head, new.head) if head):
            before_gate = interim[: round_down(len(interim), SECTOR)]
            if self.descriptor.text.startswith(before_gate) and new.text.startswith(before_gate):
                return interim
        return _SHUT

    def _open_gate(self, text: bytes, gate: int) -> Iterator[Patch]:
        ended = self._ended(text)
        yield from self._put(gate + SECTOR, ended[gate + SECTOR :])
        yield from self._put(0, ended[: gate + SECTOR])

    def _put(self, start: int, data: bytes) -> Iterator[Patch]:
        """Durably, and only the sectors that differ. `start` is that of a sector."""
        before = self._stored.ljust(start, b"\0") if data else self._stored
        self._stored = before[:start] + data + before[start + len(data) :]
        for at in range(start, start + len(data), SECTOR):
            if (sector := self._stored[at : at + SECTOR]) != before[at : at + SECTOR]:
                yield Write(self._device.number, self._offset + at, sector)
        if self._stored != before:
            yield Sync()

    def _read_journal(self, rest: bytes) -> DescriptorJournal | None:
        """One that is torn fails its checksum. Nothing was built on it yet."""
        found, inflater = _JOURNAL.search(rest), zlib.decompressobj()
        try:
            record = inflater.decompress(binascii.unhexlify(found[1]), _MAX_AREA) if found else b""
            length, old, new = record.split(b"\0")
            padded_to = int(length)
        except (ValueError, zlib.error):
            return None
        if not inflater.eof or not 0 <= padded_to <= _MAX_AREA:
            return None
        limits.HEADERS.charge(self._device, len(record), "journal")
        return DescriptorJournal(Descriptor(self._device, old), Descriptor(self._device, new), padded_to)

    def _restored(self, live: Descriptor) -> Descriptor:
        """With what a closed gate hides. The visible part is kept, since qemu may have changed its CID since."""
        if not self.journal:
            return live
        old, new, _ = self.journal
        if live.text == _SHUT:
            return old
        if not live.head or live.text[len(live.head) :] not in _STUBS:
            return live
        source = new if [line.size for line in live.lines] == [line.size for line in new.lines] else old
        return Descriptor(self._device, live.head + source.text[len(source.head or source.text) :])
