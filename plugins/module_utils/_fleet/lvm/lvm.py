"""Logical volumes: finding the one behind a device, changing its length, and making one for an overlay."""

from __future__ import annotations

import dataclasses
import fcntl
import json
import os
import stat
import struct
from pathlib import Path

from ..._host.storage.files import os_errors_as
from ..._protocol.errors import Code, DiskError, NoSpaceError
from ..._protocol.units import GIB, round_up, show_size
from .. import programs

_BLKZEROOUT = 0x127F
_SCRATCH = "hermetic_disk_zeroing"
_OVERLAY = "hermetic_disk_overlay"
"""The tag of the volumes that were made for a snapshot's overlay. No others are ever removed."""
DEVICES = "/dev"
_FIELDS = (
    "vg_name,lv_name,lv_uuid,lv_size,lv_tags,lv_kernel_major,lv_kernel_minor,"
    "vg_extent_size,vg_free,segtype,stripes,zero,seg_pe_ranges,pool_lv"
)


def device_attribute(path: str, name: str) -> str:
    """What sysfs says about a block device. Empty for a file."""
    try:
        status = os.stat(path)
        if not stat.S_ISBLK(status.st_mode):
            return ""
        return Path(f"/sys/dev/block/{os.major(status.st_rdev)}:{os.minor(status.st_rdev)}", name).read_text().strip()
    except OSError:
        return ""


def volume_at(path: str) -> LogicalVolume | None:
    if not device_attribute(path, "dm/uuid").startswith("LVM-"):
        return None
    number, segments = device_attribute(path, "dev"), _segments()
    own = [row for row in segments if f"{row['lv_kernel_major']}:{row['lv_kernel_minor']}" == number]
    if not own:
        return None
    last = own[-1]
    scratch = f"{_SCRATCH}_{last['lv_uuid']}"
    left = [row for row in segments if row["lv_name"] == scratch and _SCRATCH in row["lv_tags"].split(",")]
    stripes = int(last["stripes"]) if last["segtype"] == "striped" else 1
    return LogicalVolume(
        group=last["vg_name"],
        name=f"{last['vg_name']}/{last['lv_name']}",
        size=int(last["lv_size"]),
        unit=int(last["vg_extent_size"]) * stripes,
        free=int(last["vg_free"]) + (int(left[0]["lv_size"]) if left else 0),
        layout=last["segtype"],
        stripes=stripes,
        pool_zeroes=last["zero"] == "1",
        scratch=scratch,
        has_scratch=bool(left),
        pool=last["pool_lv"],
        is_own_overlay=_OVERLAY in last["lv_tags"].split(","),
    )


def is_own_overlay(path: str) -> bool:
    volume = volume_at(path)
    return bool(volume and volume.is_own_overlay)


def remove_own_overlay(path: str) -> None:
    """lvm refuses while any process has it open."""
    volume = volume_at(path)
    if not volume or not volume.is_own_overlay:
        raise DiskError(Code.NOT_ALLOWED, f"{path} was not made for a snapshot, and so was not removed.")
    programs.change("lvm", "lvremove", "--force", "--", volume.name)


def names_in(group: str) -> set[str]:
    """Also of the volumes that are not active."""
    return {row["lv_name"] for row in _segments() if row["vg_name"] == group}


@dataclasses.dataclass(frozen=True)
class LogicalVolume:
    """
    unit     its size is a multiple of this
    free     the room in its group
    scratch  the name of the volume in which its next extents are zeroed. An interrupted run leaves that behind.
    """

    group: str
    name: str
    size: int
    unit: int
    free: int
    layout: str
    stripes: int
    pool_zeroes: bool
    scratch: str
    has_scratch: bool
    pool: str = ""
    is_own_overlay: bool = False

    def path_beside(self, name: str) -> str:
        return os.path.join(DEVICES, self.group, name)

    def create_beside(self, name: str, size: int) -> None:
        """A volume for an overlay, thin if this one is. It starts with zeros, so that it passes for no old image."""
        if self.layout == "thin":
            shape = ["--virtualsize", f"{size}b", "--thinpool", self.pool]
        else:
            shape = ["--size", f"{size}b", "--zero", "y", "--wipesignatures", "y"]
        programs.change("lvm", "lvcreate", "--yes", "--name", name, "--addtag", _OVERLAY, *shape, "--", self.group)

    def extend(self, size: int, *, zeroed: bool, check_mode: bool) -> int:
        """Returns the new size. With `zeroed`, there is no moment at which the new space holds anything else."""
        added, is_thin = round_up(size - self.size, self.unit), self.layout == "thin"
        needs = f"The volume {self.name} needs {show_size(added)} more"
        if not is_thin and added > self.free:
            raise NoSpaceError(f"{needs}. Its group has {show_size(self.free)}. Make room there.", size)
        if zeroed and not (self.pool_zeroes if is_thin else self.layout in ("linear", "striped")):
            raise NoSpaceError(
                f"{needs}, but a guest would see old bytes in the new space of this {self.layout} volume. "
                "Extend it and zero the new space yourself.",
                required_size=size,
            )
        if not check_mode:
            extents = self._zeroed_extents(added) if zeroed and not is_thin else []
            programs.change("lvm", "lvextend", "--size", f"{self.size + added}b", "--", self.name, *extents)
        return self.size + added

    def reduce(self, size: int) -> None:
        programs.change("lvm", "lvreduce", "--force", "--size", f"{size}b", "--", self.name)

    def _zeroed_extents(self, length: int) -> list[str]:
        """Zero free extents in a volume of their own, and free them again. A second run simply starts over.

        Zeroing after the extension would show old bytes to a guest that starts after an interruption, and a second
        run could not tell those from data that has been written since.
        """
        if self.has_scratch:
            self._remove_scratch()
        shape = ["--size", f"{length}b", "--stripes", str(self.stripes), "--name", self.scratch, "--addtag", _SCRATCH]
        programs.change("lvm", "lvcreate", "--yes", "--zero", "n", "--wipesignatures", "n", *shape, "--", self.group)
        try:
            _zero(f"/dev/{self.group}/{self.scratch}", length)
            own = [row for row in _segments() if row["lv_name"] == self.scratch]
        finally:
            self._remove_scratch()
        extents = [extents for row in own for extents in row["seg_pe_ranges"].split()]
        if not extents:
            raise DiskError(Code.IO_ERROR, f"LVM does not say where {self.group}/{self.scratch} lay.")
        return extents

    def _remove_scratch(self) -> None:
        keep_zeros = ["--config", "devices/issue_discards=0"]
        programs.change("lvm", "lvremove", "--force", *keep_zeros, "--", f"{self.group}/{self.scratch}")


def _segments() -> list[dict[str, str]]:
    form = ["--reportformat", "json", "--units", "b", "--nosuffix", "--binary", "--sort", "seg_start"]
    report = programs.output("lvm", "lvs", "--segments", *form, "--options", _FIELDS)
    try:
        return list(json.loads(report)["report"][0]["seg"])
    except (ValueError, LookupError):
        raise DiskError(Code.IO_ERROR, f"The report of lvs cannot be understood: {report[:200]!r}.") from None


def _zero(path: str, length: int) -> None:
    with os_errors_as(f"{path} cannot be zeroed"), open(os.open(path, os.O_WRONLY | os.O_EXCL), "wb") as device:
        for offset in range(0, length, GIB):
            fcntl.ioctl(device, _BLKZEROOUT, struct.pack("QQ", offset, min(GIB, length - offset)))
        os.fsync(device.fileno())
