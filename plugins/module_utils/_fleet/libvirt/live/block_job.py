"""libvirt's block jobs on one disk of a running domain. A job outlives its client, and a killed libvirtd."""

from __future__ import annotations

from typing import Literal, NamedTuple

from ...._protocol.errors import Code, DiskError
from ...keys import key_of
from ..disks import XmlDisk, disk_at
from ..markup import attribute
from ..virsh import Domain

MirrorState = Literal["none", "copying", "ready", "pivoting"]

INNER_COMMIT, ACTIVE_COMMIT, PULL = "Block Commit", "Active Block Commit", "Block Pull"
_MIRROR_STATES: dict[str | None, MirrorState] = {"yes": "ready", "pivot": "pivoting"}


class JobStatus(NamedTuple):
    """`total` rises while a guest writes to the layer that is committed."""

    kind: str
    done: int
    total: int

    @property
    def remaining(self) -> int:
        return max(0, self.total - self.done)


class BlockJob(NamedTuple):
    domain: Domain
    target: str

    def status(self) -> JobStatus | None:
        """None if there is no job. That says nothing about how the last one ended."""
        lines = self.domain.ask("blockjob", f"--path={self.target}", "--raw", "--bytes").strip().split("\n")
        fields = dict(line.strip().split("=", 1) for line in lines if "=" in line)
        return JobStatus(fields["type"], int(fields["cur"]), int(fields["end"])) if fields else None

    def disk(self) -> XmlDisk:
        """As it runs now."""
        running = self.domain.running_xml()
        if running.get("id", "-1") == "-1":
            raise DiskError(
                Code.IN_USE, f"{self.domain.name} has stopped during the merge. Run the task again to finish it."
            )
        return disk_at(self.domain.libvirt, running, self.target)

    def commit(self, top: str, base: str, *, rate: int | None, keep_relative: bool) -> None:
        """Always with both layers, since libvirt would otherwise take the whole chain."""
        disk = self.disk()
        arguments = [f"--top={_node_of(disk, top)}", f"--base={_node_of(disk, base)}"]
        if key_of(top) == key_of(disk.path):
            arguments.append("--active")
        elif keep_relative:
            arguments.append("--keep-relative")
        if rate:
            arguments += [f"--bandwidth={rate}", "--bytes"]
        self.domain.ask("blockcommit", f"--path={self.target}", *arguments)

    def pull(self, base: str | None, *, rate: int | None) -> None:
        """All that lies between the active layer and `base` goes into the active layer."""
        arguments = [f"--base={_node_of(self.disk(), base)}"] if base else []
        if rate:
            arguments += [f"--bandwidth={rate}", "--bytes"]
        self.domain.ask("blockpull", f"--path={self.target}", *arguments)

    def set_rate(self, rate: int | None) -> None:
        self._tell(f"--bandwidth={rate or 0}", "--bytes")

    def pivot(self) -> None:
        self._tell("--pivot", "--async")

    def abort(self) -> None:
        self._tell("--abort")

    def _tell(self, *arguments: str) -> None:
        """A job may end at any moment, and then there is nothing to tell it."""
        try:
            self.domain.ask("blockjob", f"--path={self.target}", *arguments)
        except DiskError:
            if self.status():
                raise


def mirror_state(disk: XmlDisk) -> MirrorState:
    """Only this tells that a job is ready. Equal figures of progress do not."""
    if disk.element.find("mirror") is None:
        return "none"
    return _MIRROR_STATES.get(attribute(disk.element, "mirror", "ready"), "copying")


def is_commit_into(disk: XmlDisk, base: str) -> bool:
    """Whether the disk's mirror is that of an active commit into this file. A pool's volume is not named there."""
    written = attribute(disk.element, "mirror/source", "file") or attribute(disk.element, "mirror/source", "dev")
    return attribute(disk.element, "mirror", "job") == "active-commit" and key_of(written or base) == key_of(base)


def _node_of(disk: XmlDisk, path: str) -> str:
    """As in `vda[3]`, where the number is no depth. Unlike a path, it cannot come to mean another layer."""
    for layer in disk.layers:
        index = layer.element.get("index") or attribute(layer.element, "source", "index")
        if index and layer.path and key_of(layer.path) == key_of(path):
            return f"{disk.target}[{index}]"
    raise DiskError(Code.IN_USE, f"{path} has left the chain of {disk.target} meanwhile. Run the task again.")
