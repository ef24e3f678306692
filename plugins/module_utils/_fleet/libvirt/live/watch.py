"""Seeing a commit job to its end, whether this run has started it or an earlier one."""

from __future__ import annotations

import contextlib
import os
import time
from collections.abc import Callable, Sequence

from ...._host.session import page_cache
from ...._host.storage.files import File, os_errors_as
from ...._host.storage.journal import LivePhase, MergeJournal
from ...._host.task.task import Task
from ...._protocol.errors import Code, DiskError
from ...._protocol.units import MIB
from ...keys import key_of
from ...options import Limits
from ...report import DiskReport
from .. import repoint
from ..disks import XmlDisk, disk_at, disks_of
from . import hold, lost_track
from .block_job import ACTIVE_COMMIT, INNER_COMMIT, BlockJob, JobStatus, MirrorState, is_commit_into, mirror_state
from .convergence import Convergence

_FIRST_LOOK, _LOOK_EVERY = 0.02, 0.2
_TIME_TO_CONCLUDE = 1.0
"""Between a job's end in qemu and libvirt's noting of it."""
_TIME_TO_LET_GO = 60.0
_NEXT_TO_NOTHING = 4 * MIB
_PIVOTS = 3


class JobFailedError(DiskError):
    """The job has ended, and the layers are still in the chain."""


class OutrunError(DiskError):
    """The guest writes faster than its layer is copied. The job has been aborted."""


class Watch:
    """Of the job that commits `merged`, newest first, into `base`. `note` records a phase in the journal."""

    def __init__(
        self,
        task: Task,
        job: BlockJob,
        limits: Limits,
        report: DiskReport,
        merged: Sequence[str],
        base: str,
        note: Callable[[LivePhase], None],
    ) -> None:
        self._task = task
        self._job = job
        self._limits = limits
        self._report = report
        self._merged = merged
        self._base = base
        self._note = note
        self._is_capped = bool(task.settings.rate_limit)
        self._convergence: Convergence | None = None
        self._counted = 0
        self._kind = ACTIVE_COMMIT

    def until_inner_layers_leave(self) -> None:
        """The job relinks the child and ends by itself."""
        self._kind = INNER_COMMIT
        pause = _FIRST_LOOK
        while self._look():
            if self._limits.is_late:
                self._give_up()
            time.sleep(pause := min(2 * pause, _LOOK_EVERY))
        self._require_switched()

    def until_ready(self) -> None:
        """Until a hold of the guest should be enough for the rest of an active layer."""
        pause = _FIRST_LOOK
        while status := self._look():
            self._convergence = self._convergence or Convergence(status, time.monotonic())
            if status.remaining <= _NEXT_TO_NOTHING and self._mirror(self._job.disk()) != "copying":
                return
            if self._limits.is_late:
                self._give_up()
                return
            if self._convergence.is_outrun(status, time.monotonic()):
                state = self._mirror(self._job.disk())
                if state == "none":
                    return
                if self._is_capped:
                    self._task.warn(
                        f"The guest of {self._job.domain.name} writes faster than rate_limit, so that was lifted."
                    )
                    self._lift_cap()
                elif self._limits.max_pause >= hold.SHORTEST and self._convergence.fits(
                    status, self._limits.max_pause / 2
                ):
                    return
                elif state != "pivoting" and os.path.isfile(self._merged[0]):
                    self._abort_as_outrun()
                    return
            time.sleep(pause := min(2 * pause, _LOOK_EVERY))

    def pivot(self, journal: MergeJournal) -> None:
        """Afterwards the old top shows a disk that never existed. So the guest is held until libvirt has saved that."""
        self._task.progress.enter("finalize")
        self._note("switch")

        def check_on_libvirt() -> None:
            if lost_track.has_happened(self._job, journal.in_phase("switch")):
                lost_track.make_safe(self._job, journal)

        attempt = 1
        while self._mirror(self._job.disk()) != "none":
            self._lift_cap()
            self._flush()
            with hold.held(self._job.domain, self._limits.max_pause, check_on_libvirt) as held:
                has_pivoted = self._pivot_during(held, is_last_attempt=attempt >= _PIVOTS)
                if has_pivoted:
                    self._note_pivot()
            self._report.paused_seconds = max(self._report.paused_seconds, round(held.seconds, 3))
            if has_pivoted or self._ends_during_the_guests_turn():
                break
            if attempt >= _PIVOTS:
                self._abort_as_outrun()
            if self._limits.is_late:
                self._give_up()
            self.until_ready()
            attempt += 1
        self._require_switched()

    def _pivot_during(self, held: hold.Hold, *, is_last_attempt: bool) -> bool:
        while (state := self._mirror(disk := self._job.disk())) != "none":
            is_over = held.is_over
            if state == "ready" and is_over and is_last_attempt:
                self._task.warn(
                    f"{self._job.domain.name} was moved to its base while it ran: on this host, max_pause is too short "
                    "to hold a guest for that."
                )
            if state == "ready" and (not is_over or is_last_attempt):
                with contextlib.suppress(DiskError):  # A job that was ready can fall back.
                    self._job.pivot()
            if is_over:
                return False
        if not self._is_on_base(disk):
            return False
        # If libvirt does not get the definition there by itself, the chain's owner edits it later.
        domain = self._job.domain
        while self._has_layers(disk_at(domain.libvirt, domain.definition(), self._job.target)) and not held.is_over:
            time.sleep(_FIRST_LOOK)
        return True

    def _ends_during_the_guests_turn(self) -> bool:
        """A pivot that has outlasted the hold is noted as soon as it is over."""
        until = time.monotonic() + max(self._limits.max_pause, _TIME_TO_CONCLUDE)
        while self._mirror(disk := self._job.disk()) != "none":
            if time.monotonic() > until:
                return False
            time.sleep(_FIRST_LOOK)
        if self._is_on_base(disk):
            self._note_pivot()
        return True

    def _note_pivot(self) -> None:
        self._note("switched")
        repoint.sync_definitions(self._job.domain)

    def _mirror(self, disk: XmlDisk) -> MirrorState:
        """That of someone else's job does not count."""
        return mirror_state(disk) if is_commit_into(disk, self._base) else "none"

    def _look(self) -> JobStatus | None:
        try:
            status = self._job.status()
        except DiskError:
            self._job.disk()  # It tells if the domain has stopped.
            time.sleep(_TIME_TO_CONCLUDE)
            status = self._job.status()
        if status and status.kind != self._kind:
            return None  # Ours has ended, and someone has started another.
        if status:
            _start_writeback(self._base)
            self._task.progress.expect(max(0, status.total - self._counted))
            self._task.progress.advance(max(0, status.done - self._counted), is_free=True)
            self._counted = max(self._counted, status.done)
        return status

    def _require_switched(self) -> None:
        """Only the chain tells how a job has ended."""
        if self._has_layers(self._job.disk()):
            time.sleep(_TIME_TO_CONCLUDE)
        disk = self._job.disk()
        if not self._is_on_base(disk):
            raise JobFailedError(
                Code.IO_ERROR,
                f"qemu's commit into {self._base} has ended without success. It may have been aborted, or have met a "
                "full or failing disk. The domain's chain is sound. Run the task again.",
            )
        self._task.progress.complete()  # The job has ended some time after the last look.
        self._await_release()
        for layer in disk.layers:  # qemu does not sync the child's new link.
            if layer.path:
                _sync(layer.path)
            if key_of(layer.path or "") == key_of(self._base):
                break
        self._note("switched")

    def _await_release(self) -> None:
        """qemu closes the old layers a moment after libvirt's XML has lost them, and may write to them as it does."""
        give_up = time.monotonic() + _TIME_TO_LET_GO
        for name in self._merged:
            with contextlib.closing(File.alone(name)) as file:
                while file.in_use and time.monotonic() < give_up:
                    time.sleep(_FIRST_LOOK)

    def _is_on_base(self, disk: XmlDisk) -> bool:
        return not self._has_layers(disk) and key_of(self._base) in (key_of(layer.path or "") for layer in disk.layers)

    def _has_layers(self, disk: XmlDisk) -> bool:
        merged = set(map(key_of, self._merged))
        return any(layer.path and key_of(layer.path) in merged for layer in disk.layers)

    def _flush(self) -> None:
        """qemu flushes every disk when it stops the guest. That must find little in the page cache."""
        domain = self._job.domain
        disks = [disk.path for disk in disks_of(domain.libvirt, domain.running_xml()) if not disk.reason_to_skip()]
        for _pass in range(2):
            _sync(self._base)
            for path in disks:
                with contextlib.suppress(DiskError):
                    _sync(path)

    def _lift_cap(self) -> None:
        if self._is_capped:
            self._job.set_rate(None)
            self._is_capped = False

    def _abort(self) -> bool:
        """False if the job has reached its goal first, or is about to: libvirt cannot take back a pivot."""
        state = self._mirror(self._job.disk())
        if state == "pivoting":
            return False
        if state != "none" or (self._kind == INNER_COMMIT and self._look()):
            self._job.abort()
        return self._has_layers(self._job.disk())

    def _abort_as_outrun(self) -> None:
        if self._abort():
            raise OutrunError(Code.NOT_CONVERGING, too_slow(self._job))

    def _give_up(self) -> None:
        if self._abort():
            raise DiskError(Code.NOT_CONVERGING, too_slow(self._job))


def too_slow(job: BlockJob) -> str:
    return (
        f"The merge of {job.target} did not catch up with the guest of {job.domain.name} in time. Its chain is "
        "sound. Run the task again when the guest writes less, with a longer deadline or max_pause, or, unless the "
        "disk is encrypted, with if_running: restart."
    )


def _start_writeback(path: str) -> None:
    """Otherwise qemu flushes all that it has copied at the end, and the guest's own flushes wait for that."""
    with contextlib.suppress(OSError), open(path, "rb") as file:
        page_cache.start_writeback(file.fileno())


def _sync(path: str) -> None:
    with os_errors_as(f"{path} cannot be synced"), open(path, "rb") as file:
        os.fdatasync(file.fileno())
