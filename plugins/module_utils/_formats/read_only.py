"""What the formats that are only read have in common."""

from __future__ import annotations

from collections.abc import Iterator

from .._protocol.errors import Code, DiskError
from .._protocol.patches import Patch
from .cluster_map import ClusterMap
from .device import Device
from .extents import Extent
from .image import Changes, Image, Report
from .stack import Stack


def only_read(device: Device, kind: str) -> DiskError:
    return device.error(
        Code.UNSUPPORTED,
        f"is a {kind} image, which can only be read. Copy the disk to qcow2 with image_convert, and use the copy.",
    )


class ReadOnlyImage(Image):
    def __init__(self, clusters: ClusterMap, subformat: str | None, details: dict[str, object]) -> None:
        super().__init__(clusters.device, clusters.size)
        self._clusters = clusters
        self._subformat = subformat
        self._details = details

    def extents(self, start: int, end: int) -> Iterator[Extent]:
        self.require_readable()
        return self._clusters.extents(start, end)

    def describe(self) -> dict[str, object]:
        return {
            **super().describe(),
            "subformat": self._subformat,
            "cluster_size": self._clusters.cluster,
            "dirty": self._clusters.is_dirty,
            "details": self._details,
        }

    def refuse_if_read_only(self) -> None:
        raise only_read(self.device, self.format)

    def verify(self) -> None:
        self._clusters.verify()

    def accounted_end(self) -> int:
        return self._clusters.verify()

    def check(self, found: Report, left: Report, repair: str) -> Iterator[Patch]:
        if repair != "none":
            raise only_read(self.device, self.format)
        self._clusters.check(found)
        left.take(found)
        return iter(())

    def grow(self, size: int, below: Stack, preallocation: str) -> Iterator[Patch]:
        raise only_read(self.device, self.format)

    def shrink(self, size: int) -> Iterator[Patch]:
        if size != self.size:
            raise only_read(self.device, self.format)
        return iter(())

    def absorb(self, changes: Changes, size: int, below: Stack) -> Iterator[Patch]:
        raise only_read(self.device, self.format)
