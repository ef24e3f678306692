"""Merging one disk of a domain, so that the domain can start from its XML at every moment.

catch up  libvirt forgets the layers that were merged and deleted behind its back.
rehearse  Every refusal that can be known comes before libvirt is told anything of this merge.
retire    The snapshots and checkpoints that the merge voids go, so that nobody can revert to a half-merged base.
merge     image_merge with `defer_delete`. The old XML still works: the merged layers exist, and agree with the base.
repoint   With the chain still locked, libvirt forgets the merged layers, and the snapshot that stays moves to the base.
delete    image_merge again, which deletes them and the journal.

Interrupted anywhere: the journal names the base and the merged layers, and the same steps run again.
"""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path

from ..._host.jobs import merge
from ..._host.storage import paths
from ..._host.task.task import Result, Task
from ..._protocol.errors import Code, DiskError
from ..lvm import lvm, room
from ..steps import Step, has_vanished, key_of
from . import checkpoints, power, repoint, snapshots, vanished
from .disks import disk_at
from .domain_chain import DomainChain
from .snapshots import ChainChange
from .stale import StaleSnapshot
from .virsh import Domain


class DomainMerge:
    """It fills in `row` as it goes, so that a failure still reports what was done."""

    def __init__(self, task: Task, domain: Domain, target: str, row: Result) -> None:
        self._task = task
        self._domain = domain
        self._target = target
        self._row = row
        self._allowed: list[str] = list(task.options["allowed_paths"])

    def run(self, switch: power.Power) -> None:
        row, reason = self._row, switch.reason_to_skip()
        try:
            self._read_disk()
            if has_vanished(self._disk.path) and not switch.is_on:
                self._move_to_named_base()
                return
            choice = self._choose()
        except DiskError:
            if not reason:
                raise
            row.update(status="skipped", msg=reason)
            return
        row.update(active=choice.names[0], chain_before=choice.names, chain=choice.names)
        if choice.unfinished.has_spoiled_chain:
            raise DiskError(Code.IN_USE, choice.unfinished.notice or "")
        if switch.is_on and choice.vanished_from_xml and not reason:
            reason = f"its XML names {choice.vanished_from_xml[0]}, which is gone, and the domain is not shut off"
        if reason and (choice.has_work or choice.vanished):
            row.update(status="skipped", msg=reason)
            return
        if choice.vanished:
            self._catch_up(choice, switch.is_on)
            choice = choice if self._task.check_mode else self._choose()
        if not reason:
            stale_before = choice.stale_snapshots
            self._merge_and_reduce(choice, switch)
            self._warn(choice, stale_before)
            if choice.why_layers_stay and self._task.options["keep"] < len(choice.names) - 1:
                row["msg"] = choice.why_layers_stay

    def _merge_and_reduce(self, choice: DomainChain, switch: power.Power) -> None:
        row = self._row
        reduces = self._task.options["lvm_reduce"] and lvm.volume_at(choice.names[choice.base])
        if choice.has_work or reduces:
            self._examine(choice)
        if choice.has_work:
            was_on = switch.is_on
            switch.stop()
            if switch.holds_locks or (self._task.check_mode and choice.unfinished.is_adopted):
                self._estimate(choice)
                return
            choice = self._examine(self._choose()) if was_on else choice
        if choice.has_work:
            choice = self._merge(choice)
        if reduces and choice.base >= 0 and not switch.holds_locks:
            base = choice.names[choice.base]
            row.update(self._step().run(lambda step: room.reduce_base(step, choice.layers, base, row)))

    def _warn(self, choice: DomainChain, stale: list[StaleSnapshot]) -> None:
        """Of what is wrong between libvirt and the files, and is not this task's to mend."""
        notices = [choice.unfinished.notice]
        notices += [each.advice for each in stale if each.name not in self._row["snapshots_removed"]]
        if not self._task.changed:
            notices.append(choice.disagreement())
        self._task.warnings += [text for text in notices if text and text not in self._task.warnings]

    def _catch_up(self, choice: DomainChain, is_on: bool) -> None:
        """No snapshot moves to the base: nothing says whether the vanished layers went down into it, or up."""
        choice.require_agreement()
        self._forget_vanished(choice, choice.vanished, is_on)
        if choice.vanished_from_xml and not self._task.check_mode:
            gone = set(map(key_of, choice.vanished))
            repoint.update_domain(self._domain, self._disk, gone, choice.names[0], choice.layers[0]["format"])

    def _move_to_named_base(self) -> None:
        old = self._disk
        base = vanished.named_base(self._step(), self._domain, old)
        choice = DomainChain(self._step(path=base.path, format=base.format), self._domain, old)
        name, active = old.name_for(choice.names[0]), choice.layers[0]
        if choice.unfinished.notice or choice.record:
            raise DiskError(Code.IN_USE, choice.unfinished.notice or f"Finish the merge of {old.path} by path first.")
        if user := choice.users().get(key_of(name)):
            remedy = choice.remedy_for(user, "Rebase or remove that disk first.")
            raise DiskError(Code.HAS_DEPENDENTS, f"{name} is also used by {user}. {remedy}")
        gone = list(dict.fromkeys([old.path, *choice.vanished]))
        self._row.update(active=name, chain_before=choice.names, chain=choice.names)
        self._forget_vanished(choice, gone, is_on=False)
        if not self._task.check_mode:
            repoint.update_domain(self._domain, old, set(map(key_of, gone)), name, active["format"])

    def _forget_vanished(self, choice: DomainChain, gone: list[str], is_on: bool) -> None:
        """In the snapshots and checkpoints. The XML comes last, so that a second run still sees what is to do."""
        change = ChainChange(set(map(key_of, gone)))
        self._row["vanished"] = sorted(gone)
        self._task.changed = True
        if not is_on:
            self._drop_checkpoints(checkpoints.without_bitmap(self._domain, self._target, choice.layers))
        self._drop_snapshots(change)
        if not self._task.check_mode:
            snapshots.repoint(self._domain, change)

    def _read_disk(self) -> None:
        self._disk = disk_at(self._domain.libvirt, self._domain.definition(), self._target)
        # What the XML names is allowed: it comes from the host's administrator, and not from an image.
        self._allowed += self._disk.paths()

    def _choose(self) -> DomainChain:
        self._read_disk()
        choice = DomainChain(self._step(), self._domain, self._disk)
        self._allowed += choice.names  # They stay allowed when a later step starts from another folder.
        return choice

    def _examine(self, choice: DomainChain) -> DomainChain:
        choice.spare_shared()
        self._row["shared"] = choice.shared
        choice.require_agreement()
        if choice.has_work and not choice.top:
            self._disk.name_for(choice.names[choice.base])
        return choice

    def _step(self, *, rehearsal: bool = False, **changes: object) -> Step:
        usual = {"path": self._disk.path, "format": self._disk.format, "allowed_paths": self._allowed}
        step = Step(self._task, rehearsal=rehearsal, **{**usual, **changes})
        step.warnings = [] if rehearsal else self._task.warnings  # That of a DomainChain warns without being run.
        return step

    def _layers(self, choice: DomainChain, top: int) -> Result:
        """The options that merge from `top` down. A child that is a device is relinked only as the `path`."""
        is_device = top > 1 and Path(choice.names[top - 1]).is_block_device()
        start = choice.base if choice.has_moved else top - 1 if is_device else 0
        layers = {"path": choice.names[start], "base": choice.names[choice.base], "keep": top - start}
        return {**layers, "format": choice.layers[start]["format"]}

    def _merge(self, choice: DomainChain) -> DomainChain:
        """Returns the choice whose base has taken in the layers."""
        row, check_mode, options = self._row, self._task.check_mode, self._layers(choice, choice.top)
        if choice.record and choice.unfinished.is_adopted:
            choice.record.save()
            self._task.changed = True
        forecast = self._step(rehearsal=not check_mode, **options).run(room.merge_with_room)
        row["required_size"] = forecast["required_size"]
        if check_mode:
            self._retire(choice.change(), forecast["bitmaps_dropped"])
            self._task.changed = True
            self._note(choice, forecast)
            row["bytes_committed"] = forecast["bytes_committed"]
            return choice
        if forecast["bytes_extended"]:  # For all rounds at once, or the last might find room and add no headroom.
            row["bytes_extended"] += self._step(**options).run(room.extend_base).get("bytes_extended", 0)
        power.require_off(self._domain)
        self._retire(choice.change(), forecast["bitmaps_dropped"])
        choice = self._clear_under_top(choice)
        if choice.has_work:
            self._round(choice)
        row["bytes_committed"] = forecast["bytes_committed"]
        if sorted(row["removed"]) == sorted(forecast["removed"]):
            row["bytes_freed"] = forecast["bytes_freed"]  # By the time that the top was deleted, it had been emptied.
        if choice.record and (rest := self._choose()).has_work and self._examine(rest).has_work:
            choice = self._merge(rest)  # The unfinished merge was a smaller one.
            row["bytes_committed"] += forecast["bytes_committed"]
        return choice

    def _clear_under_top(self, choice: DomainChain) -> DomainChain:
        """Once an emptied top rests on the base, layers that the XML still puts between them would show old data.

        The XML decides, not the images: after an interruption it may name layers that have left the chain.
        """
        while not choice.top and choice.has_work and self._disk.rests_on(choice.gone):
            if choice.includes_top:  # The unfinished merge cannot be split.
                repoint.follow_images(self._domain, self._disk)
                self._task.changed = True
                break
            choice.top = 1
            self._round(choice)
            choice = self._examine(self._choose())
        return choice

    def _round(self, choice: DomainChain) -> None:
        """Merge, repoint and delete."""
        domain, change, active = self._domain, choice.change(), choice.layers[0 if choice.top else choice.base]

        def then(merged: Result) -> None:
            power.require_off(domain)
            self._task.changed = True
            self._retire(change, merged["bitmaps_dropped"])  # A snapshot may have been taken meanwhile.
            snapshots.repoint(domain, change)
            repoint.update_domain(domain, self._disk, change.gone, active["path"], active["format"])

        power.require_off(domain)
        options = self._layers(choice, choice.top)
        merged = self._step(**options, defer_delete=True).run(lambda step: room.merge_with_room(step, then))
        self._note(choice, {**merged, "obsolete": []})
        if (now := self._choose()).record:
            now.spare_shared()  # A domain may have been defined on a merged layer meanwhile.
        # Only files beside `path` are deleted. So that remains the emptied top if the base lies elsewhere.
        if not choice.top and paths.folder_of(active["path"]) == paths.folder_of(choice.names[0]):
            options.update(path=active["path"], format=active["format"])
        deleted = self._step(**options).run(merge.run)
        spared = [name for name in merged["obsolete"] if name not in deleted["removed"]]
        self._note(choice, {**deleted, "obsolete": spared, "bytes_extended": 0})

    def _retire(self, change: ChainChange, bitmaps_dropped: Collection[str]) -> None:
        self._row["bitmaps_dropped"] = sorted({*self._row["bitmaps_dropped"], *bitmaps_dropped})
        self._drop_checkpoints(checkpoints.relying_on(self._domain, self._target, bitmaps_dropped))
        self._drop_snapshots(change)

    def _drop_checkpoints(self, names: list[str]) -> None:
        for name in names:
            self._task.changed = True
            if not self._task.check_mode:
                self._domain.forget_checkpoint(name)
            self._row["checkpoints_removed"].append(name)

    def _drop_snapshots(self, change: ChainChange) -> None:
        voided = snapshots.voided(self._domain, change)
        self._row["snapshots_removed"] += voided
        self._row["obsolete"] += snapshots.memory_files(voided.values())
        self._task.changed |= bool(voided)
        if not self._task.check_mode:
            snapshots.drop(self._domain, voided)

    def _note(self, choice: DomainChain, result: Result) -> None:
        chain = choice.names[: choice.top] + choice.names[choice.base :]
        self._row.update(status="merged", active=chain[0], chain=chain)
        for field in ("removed", "obsolete", "bytes_freed", "bytes_extended"):
            self._row[field] += result[field]

    def _estimate(self, choice: DomainChain) -> None:
        """Check mode cannot rehearse under a running guest, or with a journal that is yet to be adopted."""
        merged = choice.layers[choice.top : choice.base]
        devices = [layer["path"] for layer in merged if Path(layer["path"]).is_block_device()]
        files = {layer["path"]: layer["disk_usage"] for layer in merged if layer["path"] not in devices}
        base = choice.layers[choice.base]
        holds_bitmaps = (base["format"], base["subformat"]) == ("qcow2", "v3")
        self._retire(choice.change(), () if holds_bitmaps else checkpoints.bitmap_names(merged))
        self._task.changed = True
        figures = {"bytes_freed": sum(files.values()), "bytes_extended": 0}
        self._note(choice, {"removed": list(files), "obsolete": devices, **figures})
        self._row.update(bytes_committed=sum(layer["disk_usage"] for layer in merged), estimated=True)
