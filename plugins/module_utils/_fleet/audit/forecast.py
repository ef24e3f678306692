"""What disk_merge would do to a disk by default, told from the tables of its inner layers. No guest writes to those."""

from __future__ import annotations

import contextlib
from typing import NamedTuple

from ..._host.merge.default_base import default_base
from ..._host.session.session import Session
from ..._host.storage.chain import Chain
from ..._host.storage.files import File
from ..._host.task.task import Task
from ..._protocol.requests import MeasureMerge, MergeSizes
from ..libvirt.domain_chain import home_of
from .disks import Disk, unless_unreadable
from .usage import Usage


class MergeForecast(NamedTuple):
    """So many `layers` go into `base`. It grows by `bytes_added`, and deleting them gives back `bytes_freed`."""

    base: str
    layers: int
    bytes_committed: int
    bytes_added: int
    bytes_freed: int

    @property
    def gain(self) -> int:
        return max(0, self.bytes_freed - self.bytes_added)


def of(task: Task, disk: Disk, usage: Usage) -> MergeForecast | None:
    """None if there is nothing to merge, or if that cannot be told."""
    if not disk.is_whole or disk.merge.journal or disk.xml.reason_to_skip() or len(disk.layers) < 3:
        return None
    with unless_unreadable():
        base = _base_of(disk, usage)
        if base < 2:
            return None
        newest = disk.layers[1]
        with contextlib.closing(Chain(newest.path, disk.policy())) as chain:
            session = Session(task.sandbox)
            sizes = session.call(MeasureMerge(session.image(chain, newest.image.format), base - 1), MergeSizes)
            files = (file for layer in chain.layers[:-1] for file in (layer, *layer.parts))
            freed = sum(file.usage for file in files if not file.is_block)
            added = 0 if chain.layers[-1].is_block else sizes.added
        return MergeForecast(disk.layers[base].path, base - 1, sizes.moved, added, freed)
    return None


def _base_of(disk: Disk, usage: Usage) -> int:
    """The lowest layer that lies where the top does, above all that others use or have protected."""
    is_encrypted = disk.layers[1].image.encrypted
    own: list[str] = []
    for layer, key in zip(disk.layers, disk.keys):
        if len(usage.users_of(key)) > 1 or (own and is_encrypted and not layer.image.encrypted):
            break
        own.append(layer.path)
    if len(own) < 3:
        return 0
    home = home_of(own[0])
    with contextlib.ExitStack() as held:
        files = [held.enter_context(contextlib.closing(File.alone(path))) for path in own]
        return default_base(files, lambda index: home_of(own[index]) == home).base
