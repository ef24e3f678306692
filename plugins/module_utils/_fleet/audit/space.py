"""Free space, and the disks that could outgrow it."""

from __future__ import annotations

import contextlib
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from ..._host.session.session import Session
from ..._host.storage.chain import Chain
from ..._host.task.task import Task
from ..._protocol.errors import Code, DiskError
from ..._protocol.requests import AskUsedLength, UsedLength
from ..._protocol.units import parse_size, short_size
from .disks import Disk, unless_unreadable
from .findings import Finding, Remedies
from .forecast import MergeForecast
from .mounts import Mounts
from .records import Pool

POOLS_OF_FILES = ("dir", "fs", "netfs", "vstorage")


class MinFree(NamedTuple):
    """One of the two is zero."""

    percent: float
    size: int

    @staticmethod
    def parse(value: object) -> MinFree:
        text = str(value).strip()
        if not text.endswith("%"):
            return MinFree(0, parse_size(value, "min_free"))
        if not re.fullmatch(r"[0-9]{1,3}(\.[0-9]+)? ?%", text) or float(text[:-1]) > 100:
            raise DiskError(Code.INVALID_ARGUMENT, f"min_free: {value!r} is not a share from 0% to 100%.")
        return MinFree(float(text[:-1]), 0)

    def of(self, total: int) -> int:
        return self.size or int(total * self.percent / 100)


class Storage(NamedTuple):
    """A filesystem, or a pool of another kind. `growth` is what the active layers on it may still come to take."""

    path: str
    type: str
    pools: list[str]
    size: int
    free: int
    growth: int


class Space:
    def __init__(self, mounts: Mounts, pools: Sequence[Pool], folders: Sequence[str], disks: Sequence[Disk]) -> None:
        self.storage: list[Storage] = []
        self._disks: dict[str, list[Disk]] = defaultdict(list)
        places: dict[str, str] = {}
        pool_names = defaultdict(list)

        def mount_of(path: str) -> str:
            real = os.path.realpath(path)
            places.setdefault(mounts.of(real).path, real)
            return mounts.of(real).path

        for pool in pools:
            if pool.kind in POOLS_OF_FILES and pool.path and os.path.isdir(pool.path):
                pool_names[mount_of(pool.path)].append(pool.name)
            elif pool.size:
                self.storage.append(Storage(pool.path or pool.name, pool.kind, [pool.name], pool.size, pool.free, 0))
        for folder in folders:
            mount_of(folder)
        for disk in disks:
            if disk.layers and os.path.isfile(disk.xml.path):
                self._disks[mount_of(disk.xml.path)].append(disk)
        for mount, place in places.items():
            with contextlib.suppress(OSError):
                status = os.statvfs(place)
                size, free = status.f_blocks * status.f_frsize, status.f_bavail * status.f_frsize
                growth = sum(map(_growth, self._disks[mount]))
                if size and mounts.of(place).kind != "devtmpfs":
                    self.storage.append(Storage(mount, mounts.of(place).kind, pool_names[mount], size, free, growth))
        self.storage.sort()

    def findings(
        self, min_free: MinFree, merges: Mapping[Disk, MergeForecast | None], remedies: Remedies
    ) -> Iterator[Finding]:
        """A filesystem that is nearly full of preallocated disks is in no danger."""
        for each in self.storage:
            if each.free >= min_free.of(each.size) or each.free >= each.growth:
                continue
            msg = (
                f"{each.path} has {short_size(each.free)} free, of {short_size(each.size)}, and the disks on it can "
                f"grow by {short_size(each.growth)}. A guest pauses when it is full."
            )
            helpful = [(merge, disk) for disk in self._disks[each.path] if (merge := merges.get(disk))]
            helpful = [(merge, disk) for merge, disk in helpful if merge.gain and merge.bytes_added < each.free]
            if not helpful:
                yield Finding("low_space", msg, path=each.path)
                continue
            merge, disk = max(helpful, key=lambda pair: pair[0].gain)
            options = {"targets": [disk.target], "if_running": "live"}
            remedy = remedies.on_domain("disk_merge", disk.record.name, disk.allowed, **options)
            msg += f" The remedy merges {disk.label}, which frees {short_size(merge.gain)} and drops older snapshots."
            yield Finding("low_space", msg, remedy, each.path)


def _growth(disk: Disk) -> int:
    top = disk.layers[0]
    return max(0, top.image.virtual_size - top.file.disk_usage) if disk.xml.is_writable else 0


def full_device(task: Task, disk: Disk, min_free: MinFree) -> Iterator[Finding]:
    """A qcow2 image on a volume that is shorter than its disk."""
    if not disk.layers or not disk.xml.is_writable:
        return
    top = disk.layers[0]
    length = top.file.file_size
    if top.image.format != "qcow2" or length >= top.image.virtual_size or not Path(top.path).is_block_device():
        return
    used = 0
    with unless_unreadable(), contextlib.closing(Chain(top.path, disk.policy())) as chain:
        session = Session(task.sandbox)
        used = session.call(AskUsedLength(session.image(chain, "qcow2")), UsedLength).length
    if used and length - used < min_free.of(length):
        yield Finding(
            "low_space",
            f"{top.path} has {short_size(max(0, length - used))} left, of {short_size(length)}, for a disk of "
            f"{short_size(top.image.virtual_size)}. The guest pauses when it is full. Extend it, as with lvextend.",
        )
