"""The footer, and the sizes that readers take from it."""

from __future__ import annotations

from typing import Any

from ..._protocol.errors import Code
from ..._protocol.units import MAX_SIZE, SECTOR, show_size
from ..device import Device
from . import layout


class Footer:
    """Any sector, read as a footer. It is one only if it has no `fault`."""

    def __init__(self, data: bytes) -> None:
        self.data = data
        self.fields: dict[str, Any] = dict(layout.FOOTER.parse(data))
        self.size: int = self.fields["current_size"]
        self.disk_type: int = self.fields["disk_type"]
        self.header_offset: int = self.fields["data_offset"]
        self.unique_id: bytes = self.fields["unique_id"]
        self.geometry = (self.fields["cylinders"], self.fields["heads"], self.fields["sectors"])

    @property
    def fault(self) -> str | None:
        if not self.data.startswith(layout.FOOTER_COOKIE):
            return "is missing"
        return None if self.data == layout.sealed(self.data, layout.FOOTER_CHECKSUM_AT) else "has a wrong checksum"

    @property
    def is_fixed(self) -> bool:
        return not self.fault and self.disk_type == layout.FIXED

    def resembles_fixed(self, offset: int) -> bool:
        """Whether a faulty sector at `offset` still has two of the three marks of a fixed disk's footer."""
        return (
            sum((self.data.startswith(layout.FOOTER_COOKIE), self.disk_type == layout.FIXED, self.size == offset)) > 1
        )

    @property
    def chs_size(self) -> int | None:
        """None if the geometry is not meant as a size."""
        return None if self.geometry == layout.MAX_GEOMETRY else layout.capacity(self.geometry) or None

    @property
    def size_to_old_qemu(self) -> int:
        """Before version 10. qemu has no say on a differencing disk, which it cannot read."""
        if self.fields["creator"] in layout.EXACT_CREATORS or self.disk_type == layout.DIFFERENCING:
            return self.size
        return self.chs_size or self.size

    @property
    def readings(self) -> set[int]:
        """The sizes that Hyper-V and qemu see. An old qemu counts only where it sees more of the disk than they do."""
        old = self.size_to_old_qemu
        if self.fields["creator"] in layout.GEOMETRY_CREATORS or (old > self.size and self.disk_type != layout.FIXED):
            return {self.size, old}
        return {self.size}

    def changed(self, **fields: object) -> Footer:
        return Footer(layout.sealed(layout.FOOTER.build({**self.fields, **fields}), layout.FOOTER_CHECKSUM_AT))

    def resized(self, size: int) -> Footer:
        """With one size to every reader. original_size follows, since that is where libvhdi takes the size from."""
        cylinders, heads, sectors = chs = layout.geometry(size)
        creator = self.fields["creator"]
        if creator not in layout.EXACT_CREATORS and chs != layout.MAX_GEOMETRY and layout.capacity(chs) != size:
            creator = layout.EXACT_CREATOR
        return self.changed(
            original_size=size, current_size=size, cylinders=cylinders, heads=heads, sectors=sectors, creator=creator
        )

    def require_supported(self, device: Device) -> None:
        if (version := self.fields["version"] >> 16) != layout.MAJOR_VERSION:
            raise device.error(Code.UNSUPPORTED, f"is a VHD of version {version}. Only version 1 is supported.")
        if self.disk_type not in layout.SUBFORMATS:
            raise device.error(
                Code.UNSUPPORTED, f"has the VHD disk type {self.disk_type}, not fixed, dynamic or differencing."
            )
        if self.size % SECTOR or self.size > MAX_SIZE:
            raise device.corrupt(f"its footer gives the impossible size of {self.size} bytes")

    def require_resizable(self, device: Device, size: int) -> None:
        if self.fields["saved_state"]:
            raise device.error(
                Code.UNSUPPORTED, "belongs to a VM in a saved state. Resume that VM and shut it down, then resize."
            )
        if size > max(self.size, layout.MAX_DISK_SIZE):
            raise device.error(
                Code.LIMIT_EXCEEDED,
                f"is a VHD and cannot be larger than {show_size(layout.MAX_DISK_SIZE)}. Convert it to vhdx or qcow2.",
            )
