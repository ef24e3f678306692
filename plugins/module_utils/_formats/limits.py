"""What the images of a chain may ask of the sandbox together, and how a parser stays within that.

A small or sparse file can declare tables of any size, and a chain multiplies them. So a parser charges what an image
declares before it reads it, and a writer what it has planned, so that the result can be read again. Limits that hold
for each image by itself are in its format's `layout`.
"""

from __future__ import annotations

from array import array
from typing import NamedTuple

from .._protocol.errors import Code, DiskError
from .._protocol.units import GIB, MIB
from .device import Device

LONGEST_NAME = 4096
"""Of a file that an image refers to. Linux opens no longer one."""

_COMPARED_AT_ONCE = 1 << 18
_SHORTEN = "Merge some layers with another tool, or convert it."
_REPLAY = "Replay it with Hyper-V, or with `qemu-img check -r all` if no differencing disk rests on it."


class Limit(NamedTuple):
    most: int
    what: str
    advice: str = _SHORTEN

    def charge(self, device: Device, amount: int, item: str = "", *, is_planned: bool = False) -> None:
        """`amount` is the total so far for that `item` of the file, so to read it again costs nothing more."""
        total, amounts = device.host.charged.get(self, (0, {}))
        key = (device.number, item)
        if (more := amount - amounts.get(key, 0)) <= 0:
            return
        if total + more > self.most:
            raise self._exceeded(device, is_alone=amount > self.most, is_planned=is_planned)
        amounts[key] = amount
        device.host.charged[self] = (total + more, amounts)

    def _exceeded(self, device: Device, *, is_alone: bool, is_planned: bool) -> DiskError:
        verb, others = ("would have", "the other layers") if is_planned else ("has", "the layers above it")
        company = "" if is_alone else f", together with {others},"
        most = str(self.most) if self.most < MIB else f"{self.most // MIB} MiB"
        return device.error(Code.LIMIT_EXCEEDED, f"{verb}{company} {self.what.format(most)}. {self.advice}")


HEADERS = Limit(64 * MIB, "more than {} of headers and descriptors")
"""What stays in memory from the moment of opening."""
TABLES = Limit(256 * MIB, "more than {} of top-level tables")
"""What stays in memory while the disk is read."""

TABLES_IN_USE = Limit(1_000_000, "more than {} second-level tables")
"""Of QED images and ESXi deltas."""
CLUSTERS_IN_FILES = Limit(1 << 30, "data that is spread over more than 1073741824 clusters")
"""Of the formats that are only read. It takes a bit for each to find those that are used twice."""

EXTENSIONS = Limit(8192, "more than {} header extensions")
SNAPSHOTS = Limit(8192, "more than {} internal snapshots", "Delete some with `qemu-img snapshot -d`.")
SNAPSHOT_TABLES = Limit(GIB, "more than {} of L1 tables in snapshots", SNAPSHOTS.advice)
BITMAPS = Limit(8192, "more than {} bitmaps", "Remove some with `qemu-img bitmap --remove`.")
BITMAP_TABLES = Limit(16 * MIB, "more than {} of bitmap tables", BITMAPS.advice)

DESCRIPTOR_LINES = Limit(131072, "more than {} lines of descriptor")
EXTENT_FILES = Limit(65536, "more than {} extent files")

VHDX_ENTRIES = Limit(16384, "more than {} regions, metadata items and locator keys")
VHDX_BATS = Limit(2 * GIB, "more than {} of block allocation tables")
PENDING_BYTES = Limit(16 * MIB, "a pending log of more than {}", _REPLAY)
PENDING_UPDATES = Limit(65536, "a pending log of more than {} updates", _REPLAY)


def repeats(entries: array[int], unused: int) -> int:
    """How many entries of a table repeat an earlier one. A very long table is only compared piece by piece."""
    count = 0
    for start in range(0, len(entries), _COMPARED_AT_ONCE):
        piece = entries[start : start + _COMPARED_AT_ONCE]
        count += len(piece) - piece.count(unused) - len(set(piece) - {unused})
    return count
