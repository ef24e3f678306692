"""The domain that a snapshot task works on, and what the task has done to it so far."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Literal

from ..._host.storage.chain import ImageSpec
from ..._host.task.task import Task
from ..._protocol.errors import Code, DiskError
from ..libvirt.disks import XmlDisk, disks_of
from ..libvirt.domain_chain import DomainChain
from ..libvirt.live import obstacles
from ..libvirt.power import OFF, Power
from ..libvirt.virsh import Domain
from ..options import DomainMergeOptions, DomainRules
from ..report import DiskReport
from .record import RecordStore

Consistency = Literal["offline", "filesystem", "crash"]


@dataclasses.dataclass
class Outcome:
    """It is filled in as the work goes on, so that a failure still reports what was done."""

    disks: dict[str, DiskReport] = dataclasses.field(default_factory=dict)
    snapshots_removed: list[str] = dataclasses.field(default_factory=list)
    checkpoints_removed: list[str] = dataclasses.field(default_factory=list)
    memory_files_removed: list[str] = dataclasses.field(default_factory=list)
    waiting: dict[str, str] = dataclasses.field(default_factory=dict)
    """Why each snapshot that was due could not be deleted."""
    taken: str | None = None
    taken_targets: list[str] = dataclasses.field(default_factory=list)
    consistency: Consistency | None = None
    memory_restored: bool = False
    msg: str | None = None


@dataclasses.dataclass
class Context:
    task: Task
    domain: Domain
    rules: DomainRules
    merge: DomainMergeOptions
    power: Power
    record: RecordStore
    outcome: Outcome = dataclasses.field(default_factory=Outcome)

    def report(self, target: str) -> DiskReport:
        return self.outcome.disks.setdefault(target, DiskReport(f"{self.domain.name}:{target}", target))

    def disks(self) -> dict[str, XmlDisk]:
        """By target: those that the domain runs with, or else those that it is defined with."""
        xml = self.domain.running_xml() if self.power.holds_locks else self.domain.definition()
        return {disk.target: disk for disk in disks_of(self.domain.libvirt, xml)}

    def image(self, disk: XmlDisk, named: Sequence[str] = ()) -> ImageSpec:
        """`named` are further files that libvirt names."""
        return disk.image([*self.merge.allowed_paths, *named])

    def chain(self, disk: XmlDisk, named: Sequence[str] = ()) -> DomainChain:
        options = self.merge.for_image(self.image(disk, named))
        return DomainChain(self.task, self.domain, disk, options, is_live=self.power.holds_locks)

    def require_settled(self, chain: DomainChain) -> None:
        """That nothing else is at work on the chain, and that libvirt and the images agree on it."""
        if chain.encrypted:
            raise DiskError(
                Code.UNSUPPORTED,
                f"{chain.encrypted} is encrypted (LUKS), and snapshots of {chain.disk.target} need the key. Leave that "
                "disk out of targets. To merge its layers, run disk_merge while the VM is running.",
            )
        if chain.journal:
            raise chain.journal.refusal()
        if chain.unfinished.has_spoiled_chain:
            raise DiskError(Code.IN_USE, chain.unfinished.notice or "")
        if self.power.holds_locks and (reason := obstacles.find(chain)):
            raise self.busy(reason)
        if chain.vanished_from_xml:
            raise DiskError(
                Code.NOT_FOUND,
                f"The XML of {self.domain.name} names {chain.vanished_from_xml[0]}, which is gone. Run disk_merge on "
                "the domain first.",
            )
        chain.require_agreement()

    def obstacle(self) -> DiskError | None:
        """Why the domain can neither be worked on as it is, nor be shut down."""
        if self.power.state == "saved" and self.rules.if_saved != "restart":
            return DiskError(
                Code.IN_USE,
                f"{self.domain.name} has a saved state, which relies on its disks as they are. Start it, or set "
                "if_saved: restart.",
            )
        reason = self.power.reason_to_skip()
        return self.busy(reason) if reason else None

    def busy(self, reason: str) -> DiskError:
        return DiskError(Code.IN_USE, f"The snapshots of {self.domain.name} cannot be changed now, because {reason}.")

    @property
    def is_off(self) -> bool:
        return self.power.state == OFF
