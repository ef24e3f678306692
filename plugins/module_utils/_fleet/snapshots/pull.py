"""Moving freed layers up into the layer that rests on them. They are only read, so they may be shared.

The layer reads the same at every moment, and leaves them in one atomic write. So a pull needs no journal.
But qemu makes that write while it still has the layer's new tables in memory only. So after a live pull it is made to
flush them at once, and the freed layers are given up only when the files are seen to hold it all.
"""

from __future__ import annotations

import copy
import os
import time
from collections.abc import Sequence
from xml.etree.ElementTree import Element

from ..._host.jobs import rebase
from ..._host.session.describe import Describer, LayerInfo
from ..._host.session.plan import Plan
from ..._host.session.session import Session
from ..._host.storage import locks, paths
from ..._host.storage.chain import ImageSpec
from ..._host.task.params import BackingFile
from ..._protocol.changes import RebaseOutcome, RebaseRequest
from ..._protocol.errors import Code, DiskError
from ..._protocol.requests import AskIfPulled, Pulled
from ..keys import key_of
from ..libvirt import checkpoints, metadata, power, repoint
from ..libvirt.disks import XmlDisk, disk_at, disks_of
from ..libvirt.live import hold
from ..libvirt.live.block_job import PULL, BlockJob
from . import labels
from .context import Context
from .record import Label, Span
from .tree import SnapshotTree

_LOOK_EVERY = 0.1
_REHEARSALS = 3


class Pull:
    def __init__(self, context: Context, span: Span, allowed_paths: Sequence[str]) -> None:
        self._context = context
        self._task = context.task
        self._domain = context.domain
        self._span = span
        self._image = ImageSpec(span.top, span.top_format, [*allowed_paths, span.top, *span.freed])
        self._job = BlockJob(context.domain, span.target)
        self._freed = set(map(key_of, span.freed))

    def rehearse(self) -> None:
        """In check mode. A guest may change the tables while they are read, so only lasting damage is believed."""
        for attempt in range(1, _REHEARSALS + 1):
            try:
                outcome = self._rehearse()
                break
            except DiskError as error:
                if error.code is not Code.CORRUPT or attempt == _REHEARSALS:
                    raise
        self._note(outcome.bytes_copied, outcome.bitmaps_dropped)
        self._note_unverified()
        self._context.report(self._span.target).live |= self._is_live

    def perform(self) -> None:
        outcome = self._rehearse()
        self._task.changed = True
        if self._is_live:
            self._context.report(self._span.target).live = True
            parent = self._parent(self._layers())
            self._job.pull(parent.path if parent else None, rate=self._task.settings.rate_limit)
            self.wait()
            if not self.has_happened():
                raise DiskError(
                    Code.IO_ERROR,
                    f"qemu's pull into {self._span.top} ended before it was complete, as when the storage is full. "
                    "The chain is as it was. Run the task again.",
                )
            self._task.progress.complete()  # The job has ended some time after the last look.
        else:
            self._note(0, outcome.bitmaps_dropped)  # So that no checkpoint outlives its bitmap.
            self._rebase()
        self._note(outcome.bytes_copied, [])

    def wait(self) -> None:
        """For a job of this run, or of one that was killed."""
        task, counted = self._task, 0
        task.progress.enter("merge")
        while self._context.power.holds_locks and (status := self._job.status()) and status.kind == PULL:
            if self._context.merge.limits.is_late:
                self._job.abort()
                raise DiskError(
                    Code.NOT_CONVERGING,
                    f"The pull into {self._span.top} has not ended by the deadline. The chain is sound, and a later "
                    "run goes on with it.",
                )
            task.progress.expect(max(status.total - counted, 0))
            task.progress.advance(max(status.done - counted, 0), is_free=True)
            counted = max(counted, status.done)
            time.sleep(_LOOK_EVERY)

    def has_happened(self) -> bool:
        return os.path.exists(self._span.top) and self._freed.isdisjoint(key_of(each.path) for each in self._layers())

    def reconcile(self) -> None:
        """Once it `has_happened`: libvirt forgets the freed layers, and then their snapshots."""
        domain, span = self._domain, self._span
        if self._is_active:
            self._flush()
        self._require_complete()
        self._note_unverified()
        definition = domain.definition()
        disks = [disk for disk in disks_of(domain.libvirt, definition) if self._is_in_chain(disk)]
        if disks and disks[0].forget(self._freed):
            domain.define(definition)
        renamed = [
            Label(name, span.target, span.top)
            for name, snapshot in SnapshotTree(domain).by_name.items()
            if name not in span.snapshots and self._freed & set(map(key_of, snapshot.overlays.get(span.target, ())))
        ]
        labels.apply(domain, renamed)
        labels.release(self._context, self._freed)
        repoint.sync_definitions(domain)

    @property
    def _is_active(self) -> bool:
        """Whether a guest writes to the layer that takes the data in."""
        disk = self._context.disks().get(self._span.target) if self._context.power.holds_locks else None
        return disk is not None and key_of(disk.path) == key_of(self._span.top)

    @property
    def _is_live(self) -> bool:
        return self._context.power.is_live and self._is_active

    def _flush(self) -> None:
        """qemu flushes all disks when it stops the guest. libvirt does not pass that on for one that is paused."""
        domain, max_pause = self._domain, self._context.merge.limits.max_pause
        if domain.state() != "running":
            domain.ask("qemu-monitor-command", '--cmd={"execute": "stop"}')
            return
        if max_pause < hold.SHORTEST:
            raise DiskError(
                Code.IN_USE, f"The pull into {self._span.top} can be finished only with a max_pause of {hold.SHORTEST}."
            )
        with hold.held(domain, max_pause, if_abandoned=lambda: None) as held:
            pass
        report = self._context.report(self._span.target)
        report.paused_seconds = max(report.paused_seconds, round(held.seconds, 3))

    def _require_complete(self) -> None:
        top, freed = self._span.top, self._span.freed
        with self._task.step() as step:
            new, session = step.open(self._image, locks.NONE), Session(step.sandbox)
            new.layers[0].sync()
            if not all(map(os.path.exists, freed)):
                return  # An earlier run has looked before it deleted them.
            new.layers[0].room_to_grow = 2 * self._layers()[0].image.virtual_size
            old = step.open(self._image.at(freed[0]), locks.NONE)
            question = AskIfPulled(
                session.image(new, self._image.format), session.image(old, self._span.freed_format), len(freed)
            )
            if not session.call(question, Pulled).is_complete:
                raise DiskError(
                    Code.WOULD_LOSE_DATA,
                    f"{top} no longer rests on {freed[0]}, and lacks data that it has, as when qemu dies just after a "
                    f"pull. Stop the VM, put {top} back on {freed[0]} with image_rebase and unsafe: true, and take any "
                    "<backingStore> of that disk out of the domain's XML. Then run the task again.",
                )

    def _note_unverified(self) -> None:
        """Afterwards nothing tells the clusters that were pulled from the layer's own."""
        self._context.report(self._span.target).note_merge(is_verified=False)
        if self._context.merge.verify:
            self._task.warn(
                f"The data that is copied up into {self._span.top} is not verified. "
                "verify covers only merges into a lower layer."
            )

    def _is_in_chain(self, disk: XmlDisk | None) -> bool:
        """Whether the XML spells out the layer that takes the data in."""
        return disk is not None and key_of(self._span.top) in map(key_of, disk.paths())

    def _layers(self) -> list[LayerInfo]:
        return Describer(self._task).whole(self._image.path, self._image.format, self._image.policy())

    def _parent(self, layers: list[LayerInfo]) -> BackingFile | None:
        """The layer below the freed ones."""
        end = 1 + len(self._span.freed)
        if [key_of(layer.path) for layer in layers[1:end]] != list(map(key_of, self._span.freed)):
            raise DiskError(Code.IN_USE, f"The chain of {self._span.top} was changed meanwhile. Run the task again.")
        if end == len(layers):
            return None
        is_relative = not os.path.isabs(layers[0].image.backing_file or "")
        name = paths.reference_to(layers[end].path, self._span.top, relative=is_relative)
        return BackingFile(name, layers[end].path, layers[end].image.format)

    def _rehearse(self) -> RebaseOutcome:
        layers = self._layers()
        parent, image = self._parent(layers), self._image
        with self._task.step(rehearsal=True) as step:
            old, new = step.open(image, locks.NONE), None
            old.layers[0].room_to_grow = 2 * layers[0].image.virtual_size
            Session(step.sandbox).survey(old, image.format)
            if parent:
                new = step.open(image.at(parent.path, parent.format), locks.NONE)
                Session(step.sandbox).survey(new, parent.format)
            request = RebaseRequest(
                backing_file=parent.name if parent else "",
                backing_format=parent.format if parent else None,
                junction=rebase.junction_of(old, new) if new else None,
                unsafe=False,
                ignore_snapshots=self._context.merge.ignore_snapshots,
            )
            plan = Plan(step, old, image.format, request, RebaseOutcome, writable=old.layers[:1], parent=new)
            plan.require_space()
            return plan.outcome

    def _rebase(self) -> None:
        """Meanwhile the definition leaves it to the image to name its parent, so that it is right at every moment."""
        layers, definition = self._layers(), self._domain.definition()
        image = self._image
        options = rebase.RebaseOptions(
            image, self._parent(layers), ignore_snapshots=self._context.merge.ignore_snapshots
        )
        spelled: list[Element] = []
        if (own := self._element_in(definition)) is not None:
            power.require_off(self._domain)
            if spelled := copy.deepcopy(own.findall("backingStore")):
                own[:] = [child for child in own if child.tag != "backingStore"]
                self._domain.define(definition)
        with self._task.step() as step:
            rebase.run(step, options)
        definition = self._domain.definition()
        if spelled and (own := self._element_in(definition)) is not None and own.find("backingStore") is None:
            own.extend(spelled)
            disk_at(self._domain.libvirt, definition, self._span.target).forget(self._freed)
            self._domain.define(definition)

    def _element_in(self, definition: Element) -> Element | None:
        """That of the layer which takes the data in."""
        for disk in disks_of(self._domain.libvirt, definition):
            for layer in disk.layers:
                if layer.path and key_of(layer.path) == key_of(self._span.top):
                    return layer.element
        return None

    def _note(self, bytes_copied: int, bitmaps_dropped: list[str]) -> None:
        context, target = self._context, self._span.target
        report, disk = context.report(target), context.disks().get(target)
        report.bytes_committed += bytes_copied
        if disk and bitmaps_dropped and key_of(self._span.top) in map(key_of, context.chain(disk).names):
            report.bitmaps_dropped = sorted({*report.bitmaps_dropped, *bitmaps_dropped})
            broken = checkpoints.relying_on(self._domain, target, bitmaps_dropped)
            metadata.drop_checkpoints(self._task, self._domain, broken, report)
