"""The parts of one qcow2 image, each read when it is first needed."""

from __future__ import annotations

from functools import cached_property

from ..._protocol.errors import Code
from ..._protocol.wire import PART
from ..device import Device
from . import layout
from .bitmaps import Directory, read_directory
from .clusters import ClusterMap
from .header import Header
from .plausibility import require_walkable
from .snapshots import SnapshotEntry, read_table


class Metadata:
    def __init__(self, device: Device) -> None:
        self.header = Header(device)

    @cached_property
    def active(self) -> ClusterMap:
        fields = self.header.fields
        return self._map(self._open_data(), fields["l1_table_offset"], fields["l1_size"], self.header.size)

    @cached_property
    def bitmaps(self) -> Directory:
        return read_directory(self.header)

    @property
    def snapshots(self) -> list[SnapshotEntry]:
        return self._snapshot_table[0]

    @property
    def snapshot_table_length(self) -> int:
        return self._snapshot_table[1]

    def snapshot_map(self, entry: SnapshotEntry) -> ClusterMap:
        size = self.header.size if entry.disk_size is None else entry.disk_size
        return self._map(self.active.data, entry.l1_offset, entry.l1_size, size)

    def _map(self, data: Device, l1_offset: int, l1_size: int, size: int) -> ClusterMap:
        require_walkable(self.header, l1_offset, l1_size)
        return ClusterMap(self.header, data, l1_offset, l1_size, size)

    @cached_property
    def _snapshot_table(self) -> tuple[list[SnapshotEntry], int]:
        return read_table(self.header)

    def _open_data(self) -> Device:
        device = self.header.device
        if not self.header.has(layout.EXTERNAL_DATA):
            return device
        name = self.header.text(layout.EXT_DATA_FILE)
        if not name:
            raise device.error(
                Code.UNSUPPORTED, "keeps its data in another file, and does not record that file's name."
            )
        return device.open(name, PART)
