"""Changing metadata through the log, in transactions that happen whole or not at all."""

from __future__ import annotations

from collections.abc import Iterator

from ..._protocol.errors import Code
from ..._protocol.patches import Patch, Sync, Truncate, Write, Zero
from ..._protocol.units import MIB, round_down
from . import layout
from .census import Census
from .headers import new_guid
from .layout import PAGE
from .log import Update, build_entry
from .structures import Structures

_HALF = MIB // 2
_FULL = 100
"""Half of the smallest log holds an entry of 126 pages. No single step adds more than 18 to a transaction under way."""


class Journal:
    """Each entry is complete in itself, and is applied before the next is written.

    They take turns in the two halves of the log, so that a torn entry leaves the one before it valid.
    """

    def __init__(self, image: Structures, census: Census) -> None:
        self._image = image
        self._headers = image.headers
        self._census = census
        self._number = image.device.number
        self._length = image.file.length
        self._edits: dict[int, list[tuple[int, bytes]]] = {}
        self._cleared: list[Update] = []
        self._entries = 0
        self._has_begun = False
        self.shortest = layout.MAX_FILE_LENGTH
        """What the file may be cut to while the log is open. Readers refuse a file shorter than its log says."""

    def begin(self, data_write_guid: bytes | None = None) -> Iterator[Patch]:
        """Before any other write. With `data_write_guid` if the guest will see a change."""
        headers, is_first = self._headers, not self._has_begun
        if not headers.log_length or headers.log_version:
            raise self._image.device.error(Code.UNSUPPORTED, "has no log of version 0, which any change needs.")
        self._has_begun = True
        if is_first or data_write_guid:
            yield from headers.update(
                file_write_guid=new_guid(), data_write_guid=data_write_guid or headers.data_write_guid
            )
        if is_first and headers.has_open_log:
            yield from self._image.file.patches()
            yield from headers.update(log_guid=layout.NO_GUID)

    def put(self, offset: int, data: bytes) -> None:
        for page in range(round_down(offset, PAGE), offset + len(data), PAGE):
            piece = data[max(page - offset, 0) : page + PAGE - offset]
            self._edits.setdefault(page, []).append((max(offset - page, 0), piece))

    def clear(self, offset: int, length: int) -> None:
        """Any number of whole pages, none of which is also `put` in this transaction."""
        self._cleared.append(Update(offset, length, None))

    def commit_if_full(self) -> Iterator[Patch]:
        if len(self._edits) >= _FULL:
            yield from self.commit()

    def commit(self) -> Iterator[Patch]:
        if not self._edits and not self._cleared:
            return
        headers, end = self._headers, self._census.end
        if self._length < end:
            self._length = end
            yield Truncate(self._number, end)
        yield Sync()  # An entry must never point at data that is not on disk.
        updates, self._cleared = [*self._cleared, *self._edited_pages()], []
        guid = headers.log_guid if headers.has_open_log else new_guid()
        place = self._entries % 2 * _HALF
        self._entries += 1
        entry = build_entry(updates, guid, self._entries, place, min(end, self.shortest), end)
        yield Write(self._number, headers.log_offset + place, entry)
        yield Sync()  # To the specification, an open log without a valid entry is corrupt.
        if not headers.has_open_log:
            yield from headers.update(log_guid=guid)
        for offset, length, page in updates:
            yield Zero(self._number, offset, length) if page is None else Write(self._number, offset, page)
        yield Sync()

    def cut(self, length: int) -> Iterator[Patch]:
        if length < self._length and not self._image.device.is_block:
            self._length = length
            yield Truncate(self._number, length)

    def close(self) -> Iterator[Patch]:
        yield from self.commit()
        yield Sync()
        if self._headers.has_open_log:
            self._entries = 0
            yield from self._headers.update(log_guid=layout.NO_GUID)

    def _edited_pages(self) -> Iterator[Update]:
        """What surrounds an edit is read back from the file, which affects neither where nor how much is written."""
        for offset, stored in self._image.device.read_each(sorted(self._edits), PAGE):
            page = bytearray(stored)
            for at, piece in self._edits.pop(offset):
                page[at : at + len(piece)] = piece
            yield Update(offset, PAGE, bytes(page))
