"""Which layers of a domain's disk to merge."""

from __future__ import annotations

import contextlib
import os
import stat
from pathlib import Path

from .._host import journal, paths
from .._host.files import File
from .._host.journal import Journal
from .._host.task import Result, Task
from .._protocol.errors import Code, DiskError
from . import lvm, users
from .disks import Disk, libvirt_format
from .steps import key_of, layers_of
from .virsh import Domain


class Choice:
    """The layers from `top` down to just above `base` are to go. Both are places in `layers`.

    record  the journal of an unfinished merge of this disk. That merge is finished first.
    shared  the layers that others use, each with a `path` and a `user`
    """

    def __init__(self, task: Task, domain: Domain, disk: Disk) -> None:
        self._task = task
        self._domain = domain
        self._disk = disk
        self.layers = layers_of(task)
        self.names: list[str] = [layer["path"] for layer in self.layers]
        self._keys = [key_of(name) for name in self.names]
        self.record = self._journal()
        self.shared: list[Result] = []
        self.top: int = task.options["keep"]
        self.base = self._lowest_base(len(self.names))
        if self.record:
            places = (self._keys.index(key) for key in self.journalled if key in self._keys)
            self.top = min(self.top, *places, self.base)
            if self.has_moved:
                self.top = self.base

    @property
    def journalled(self) -> list[object]:
        return [key_of(layer[0].name) for layer in self.record.layers] if self.record else []

    @property
    def gone(self) -> set[object]:
        """The keys of all layers that leave the chain, or have left it in the unfinished merge."""
        return {*self._keys[self.top : self.base], *self.journalled}

    @property
    def has_moved(self) -> bool:
        """Whether the unfinished merge has got as far as pointing the domain at its base."""
        return bool(self.record and not self.record.child and key_of(self.record.path) not in self._keys)

    @property
    def includes_top(self) -> bool:
        """Whether the unfinished merge takes in the layer that the domain uses."""
        return self._keys[0] in self.journalled

    @property
    def has_work(self) -> bool:
        return self.top < self.base or self.record is not None

    def spare_shared(self) -> None:
        """Raise the base above all that others use, or refuse if it is not free to move."""
        used = users.find(self._task, self._domain, self._disk, {*self._keys, *self.journalled})
        self.shared = [{"path": name, "user": used[key]} for name, key in zip(self.names, self._keys) if key in used]
        highest = next((place for place, key in enumerate(self._keys) if key in used), len(self._keys))
        if self.record or self._task.path("base"):
            left = [layer[0].name for layer in self.record.layers] if self.record else []
            for name in (*self.names[: self.base + 1], *left):
                if key_of(name) in used:
                    raise DiskError(
                        Code.HAS_DEPENDENTS,
                        f"{name} is also used by {used[key_of(name)]}, which the merge into {self.names[self.base]} "
                        "would harm. "
                        + ("Rebase or remove that disk first." if self.record else "Name a higher base."),
                    )
        self.base = min(self._lowest_base(highest), highest - 1)

    def require_agreement(self) -> None:
        """libvirt follows its XML where that has a chain, whereas a merge follows the images."""
        left = set(self.journalled) - set(self._keys)
        stated = [each for each in self._disk.sources if not each.path or key_of(each.path) not in left]
        agrees = len(stated) == len(self.layers) if self._disk.is_complete else len(stated) <= len(self.layers)
        for source, layer, key in zip(stated, self.layers, self._keys):
            agrees &= key_of(source.path or "") == key and source.format in (None, libvirt_format(layer["format"]))
        if not agrees:
            in_xml = " > ".join(f"{each.path} ({each.format})" for each in stated)
            in_images = " > ".join(f"{layer['path']} ({layer['format']})" for layer in self.layers)
            raise DiskError(
                Code.INVALID_ARGUMENT,
                f"The XML of {self._domain.name} has the chain {in_xml}, but the images have {in_images}. "
                "Correct the one that is wrong, with virsh edit or image_rebase.",
            )

    def _journal(self) -> Journal | None:
        for layer in self.layers:
            if layer["illegal"]:
                with contextlib.closing(File(layer["path"], self._task.policy(layer["path"]))) as file:
                    record = journal.find(file, self._task.state_dir)
                if record and (not record.child or key_of(record.child) in self._keys):
                    return record
        return None

    def _lowest_base(self, end: int) -> int:
        """Unless it is named: the lowest layer before `end` that lies where the top does, above any protected one."""
        if named := (self.record.base if self.record else self._task.path("base")):
            if key_of(named) not in self._keys:
                raise DiskError(
                    Code.INVALID_ARGUMENT, f"The base {named} is not in the chain {' > '.join(self.names)}."
                )
            return self._keys.index(key_of(named))
        place, home = 0, _home(self.names[0])
        for lower in range(1, end):
            if _is_protected(self.names[lower]):
                break
            place = lower if _home(self.names[lower]) == home else place
        return place


def _home(path: str) -> tuple[str, str]:
    """A file's folder, or a volume's group."""
    if not Path(path).is_block_device():
        return "folder", paths.folder_of(os.path.realpath(path))
    uuid = lvm.device_attribute(path, "dm/uuid")
    return "group", uuid[:36] if uuid.startswith("LVM-") else ""


def _is_protected(path: str) -> bool:
    writable = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
    return not os.stat(path).st_mode & writable or lvm.device_attribute(path, "ro") == "1"
