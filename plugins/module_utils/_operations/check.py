"""Checking one image's metadata, and repairing it."""

from __future__ import annotations

from collections.abc import Iterator

from .._formats.ciphertext import require_tables
from .._formats.device import Device, Host
from .._formats.image import Report
from .._formats.registry import open_image
from .._formats.signatures import has_partition_table
from .._protocol.changes import CheckOutcome, CheckReport, CheckRequest
from .._protocol.errors import Code
from .._protocol.patches import Patch
from .._protocol.requests import ImageFile
from .._protocol.suffixes import format_named_by
from .._protocol.units import SECTOR
from .change import Change

_QCOW2_CLUSTERS = [1 << bits for bits in range(9, 22)]


class Check(Change):
    """The backing chain plays no part, so an image whose parent is lost can still be checked."""

    def __init__(self, host: Host, image: ImageFile, request: CheckRequest) -> None:
        self.images = [open_image(host.device(image.file), image.format)]
        require_tables(self.images[0])
        self._repair = request.repair
        self._in_chain = request.in_chain
        self.only_reads = self._repair == "none"
        self._found, self._left = Report(), Report()

    def validate(self) -> None:
        image = self.images[0]
        if image.format != "raw":
            return
        if image.is_guessed and (evidence := _lost_header(image.device)):
            raise image.device.error(
                Code.CORRUPT,
                f"{evidence}, but has no header of that format: it may have been overwritten. Restore the file from "
                "a copy. If it is a raw disk, set format: raw in every task on it.",
            )
        if not self._in_chain:
            raise image.device.error(
                Code.UNSUPPORTED, "is raw, which has no metadata to check. That is no sign of damage."
            )

    def patches(self) -> Iterator[Patch]:
        image = self.images[0]
        if image.format == "raw":
            self._found.image_end_offset = self._left.image_end_offset = image.device.length
            return iter(())
        return image.check(self._found, self._left, self._repair)

    def outcome(self) -> CheckOutcome:
        image = self.images[0]
        return CheckOutcome(image.format, image.backing is not None, _final(self._found), _final(self._left))


def _final(report: Report) -> CheckReport:
    return CheckReport(report.corruptions, report.leaks, report.image_end_offset, report.problems)


def _lost_header(device: Device) -> str | None:
    """Why a file that seems to be raw is more likely a damaged image."""
    if has_partition_table(device.read(0, SECTOR)):
        return None
    for cluster in _QCOW2_CLUSTERS:  # qemu puts the refcount table into cluster 1, and its first block into cluster 2.
        if device.read(cluster, 8) == (2 * cluster).to_bytes(8, "big") and any(device.read(2 * cluster, 8)):
            return "has the tables of a qcow2 image"
    named = format_named_by(device.name)
    return None if named in (None, "raw") else f"is named like a {named} image"
