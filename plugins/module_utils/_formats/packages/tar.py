"""Where the regular files of a tar archive lie. Links, devices and folders are passed over."""

from __future__ import annotations

import posixpath
import tarfile
from collections.abc import Iterator
from typing import Any

from ..._protocol.errors import Code, DiskError
from ..._protocol.sources import Member
from ..._protocol.units import MAX_SIZE, MIB, SECTOR, round_up
from .readers import Reader, damaged

MOST_MEMBERS = 4096

_MOST_RUNS = 65536
_MOST_FOR_HEADERS = 8 * MIB
_LONGEST_HEADER = MIB
_LONGEST_NAME = 1024
_REAL_SIZES = ("GNU.sparse.realsize", "GNU.sparse.size")


def members(reader: Reader) -> Iterator[Member]:
    """In their order, so that the caller can look into each before the reader has gone past it."""
    file, runs = _File(reader), 0
    try:
        archive = tarfile.TarFile(fileobj=file, encoding="utf-8", errors="replace")  # type: ignore[arg-type]
        for _count in range(MOST_MEMBERS + 1):
            entry = archive.next()
            if entry is None:
                if any(file.last_read):  # tarfile takes a damaged header for the end.
                    raise ValueError
                return
            if entry.size < 0 or len(entry.name) > _LONGEST_NAME:
                raise ValueError
            if entry.isreg():
                member = _member(entry)
                if (runs := runs + len(member.runs)) > _MOST_RUNS:
                    raise _too_many(reader, f"{_MOST_RUNS} runs of data in sparse members")
                # tarfile miscounts this for a sparse member with over 8 GiB of data.
                archive.offset = entry.offset_data + round_up(sum(run[2] for run in member.runs), SECTOR)
                yield member
    except (tarfile.TarError, ValueError, IndexError, RecursionError):
        is_cut = len(file.last_read) < file.last_asked
        raise damaged(reader.name, "it is cut off" if is_cut else f"it has no valid header at {file.tell()}") from None
    raise _too_many(reader, f"{MOST_MEMBERS} members")


def _member(entry: tarfile.TarInfo) -> Member:
    """Raises ValueError for runs that are out of order or out of bounds."""
    sparse: Any = entry.sparse
    length = next((int(entry.pax_headers[key]) for key in _REAL_SIZES if key in entry.pax_headers), entry.size)
    runs, offset, end = [], entry.offset_data, 0
    for start, count in [(0, entry.size)] if sparse is None else sparse:
        if count:
            if start < end or count < 0:
                raise ValueError
            runs.append([start, offset, count])
            offset, end = offset + count, start + count
    if not end <= length <= MAX_SIZE or offset > MAX_SIZE:
        raise ValueError
    return Member(posixpath.normpath(entry.name), length, runs)


def _too_many(reader: Reader, what: str) -> DiskError:
    return DiskError(Code.LIMIT_EXCEEDED, f"{reader.name} has more than {what}. Extract the disk from it first.")


class _File:
    """What tarfile reads its headers from. It would take in any amount that a header declares."""

    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        self._position = self._spent = self.last_asked = 0
        self.last_read = b""

    def read(self, length: int) -> bytes:
        if length < 0:
            raise ValueError
        self._spent += length
        # Newer versions of tarfile read a longer header in pieces of just this length.
        if length >= _LONGEST_HEADER or self._spent > _MOST_FOR_HEADERS:
            raise _too_many(self._reader, f"{_MOST_FOR_HEADERS // MIB} MiB of headers, or 1 MiB in one")
        self.last_asked, self.last_read = length, self._reader.read(self._position, length)
        self._position += len(self.last_read)
        return self.last_read

    def seek(self, position: int) -> None:
        if not self._position - 1 <= position <= MAX_SIZE:
            raise ValueError
        self._position = position

    def tell(self) -> int:
        return self._position
