"""What disk_merge and domain_snapshot say of one disk."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Literal, NamedTuple

from .._protocol.errors import DiskError


class SharedLayer(NamedTuple):
    path: str
    user: str


@dataclasses.dataclass
class DiskReport:
    """It is filled in as the work goes on, so that a failure still reports what was done."""

    disk: str
    target: str | None = None
    status: Literal["unchanged", "merged", "taken", "reverted", "skipped", "failed"] = "unchanged"
    msg: str | None = None
    active: str | None = None
    chain_before: list[str] = dataclasses.field(default_factory=list)
    chain: list[str] = dataclasses.field(default_factory=list)
    removed: list[str] = dataclasses.field(default_factory=list)
    obsolete: list[str] = dataclasses.field(default_factory=list)
    shared: list[SharedLayer] = dataclasses.field(default_factory=list)
    vanished: list[str] = dataclasses.field(default_factory=list)
    snapshots_removed: list[str] = dataclasses.field(default_factory=list)
    checkpoints_removed: list[str] = dataclasses.field(default_factory=list)
    bitmaps_dropped: list[str] = dataclasses.field(default_factory=list)
    bytes_committed: int = 0
    bytes_freed: int = 0
    bytes_extended: int = 0
    live: bool = False
    paused_seconds: float = 0.0
    required_size: int | None = None
    verified: bool | None = None
    """None until something is merged."""
    estimated: bool | None = None
    changed: bool | None = None
    error: DiskError | None = None

    def skip(self, reason: str) -> None:
        self.status, self.msg = "skipped", reason

    def add(self, other: DiskReport) -> None:
        """What one of several merges on this disk has done."""
        for name in ("removed", "obsolete", "vanished", "snapshots_removed", "checkpoints_removed", "bitmaps_dropped"):
            setattr(self, name, sorted({*getattr(self, name), *getattr(other, name)}))
        self.bytes_committed += other.bytes_committed
        self.bytes_freed += other.bytes_freed
        self.bytes_extended += other.bytes_extended
        self.live |= other.live
        self.paused_seconds = max(self.paused_seconds, other.paused_seconds)
        self.estimated = self.estimated or other.estimated
        if other.verified is not None:
            self.note_merge(is_verified=other.verified)

    def note_merge(self, *, is_verified: bool) -> None:
        """A disk is verified only if each of its merges is."""
        self.verified = is_verified and self.verified is not False

    def fail(self, error: DiskError) -> None:
        self.status, self.msg, self.error = "failed", error.msg, error
        self.verified = False

    def as_result(self) -> dict[str, object]:
        """Without the fields that are None."""
        fields = {name: value for name, value in vars(self).items() if value is not None and name != "error"}
        fields.update(verified=bool(self.verified))
        if self.error:
            fields.update(self.error.details, error_code=self.error.code.value)
        return fields


def are_verified(reports: Iterable[DiskReport]) -> bool:
    """Whether something was merged, and all of it was verified."""
    return {report.verified for report in reports} - {None} == {True}
