"""disk_fix. Each fix makes the audit's diagnosis again, and changes nothing unless the fault is there."""

from __future__ import annotations

import copy
from typing import Literal, NamedTuple, get_args
from xml.etree.ElementTree import Element

from ..._host.session.plan import plan_for_top
from ..._host.storage import locks
from ..._host.storage.chain import ImageSpec
from ..._host.task.params import Params
from ..._host.task.results import Diff
from ..._host.task.task import Task
from ..._host.users import claims
from ..._host.users.claims import Claim
from ..._protocol.changes import DropBitmapsOutcome, DropBitmapsRequest
from ..._protocol.errors import Code, DiskError
from .. import turns
from ..audit import chain_faults, history, jobs, records
from ..audit.disks import Disk, DiskReader, is_locked
from ..audit.mounts import Mounts
from ..keys import key_of
from ..libvirt import activity, markup, repoint, snapshots
from ..libvirt.checkpoints import bitmaps_in
from ..libvirt.disks import XmlDisk, disk_at, disks_of
from ..libvirt.domain_chain import disagreement
from ..libvirt.live.block_job import BlockJob
from ..libvirt.users import KnownUsers
from ..libvirt.virsh import Domain, Libvirt
from ..programs import NoAnswerError

Fixable = Literal["broken_checkpoint", "definition_differs", "stuck_job"]
_ATTEMPTS = 3


class FixOptions(NamedTuple):
    uri: str | None
    domain: str
    target: str
    finding: Fixable
    allowed_paths: list[str]


def read_options(params: Params) -> FixOptions:
    finding: Fixable = params.choice("finding", get_args(Fixable))
    uri, allowed_paths = params.optional_text("uri"), params.paths("allowed_paths")
    return FixOptions(uri, params.text("domain"), params.text("target"), finding, allowed_paths)


class FixResult(NamedTuple):
    checkpoints_removed: list[str]
    snapshots_removed: list[str]
    diff: Diff | None = None


def run(task: Task, options: FixOptions) -> FixResult:
    domain = Libvirt(options.uri).domain(options.domain)
    with turns.at_domain(task, domain.uuid):
        cached = records.CachingLibvirt(options.uri)
        records.read_pools(cached)
        (record,) = records.read(cached, [domain._replace(libvirt=cached)])
        if record.unread:
            raise DiskError(Code.IO_ERROR, f"virsh {record.unread[0]} failed for {domain.name}. Run the task again.")
        disks = DiskReader(task, options.allowed_paths).disks_of(record)
        disk = next((each for each in disks if each.target == options.target), None)
        if not disk:
            known = ", ".join(each.target for each in disks) or "none"
            raise DiskError(Code.NOT_FOUND, f"{domain.name} has no disk {options.target!r}. It has: {known}.")
        if disk.merge.journal or (disk.layers and is_locked(disk.xml.path, locks.LIVE_MERGE)):
            raise DiskError(Code.IN_USE, f"A merge of {disk.label} is unfinished. Finish it with disk_merge first.")
        if options.finding == "broken_checkpoint":
            return _drop_checkpoints(task, domain, disk, disks)
        if options.finding == "stuck_job":
            return _abort_job(task, domain, disk)
        return _mend_definition(task, domain, disk)


def _drop_checkpoints(task: Task, domain: Domain, disk: Disk, disks: list[Disk]) -> FixResult:
    """With their bitmaps, which would keep a new checkpoint from taking the same name."""
    record = disk.record
    if record.is_on and (job := activity.job_under_way(domain, domain.running_xml())):
        raise DiskError(Code.IN_USE, f"The checkpoints of {domain.name} cannot be judged while {job}.")
    if not record.is_on and disk.error:
        raise disk.error
    names = [name for name, _target in history.broken_checkpoints(record, [disk])]
    if record.state == "shut off":
        _drop_bitmaps(task, disks, names)
    for name in names:
        task.changed = True
        if not task.check_mode:
            _delete_checkpoint(domain, name, with_bitmaps=record.is_on)
    left = [name for name in record.checkpoints if name not in names]
    return FixResult(names, [], Diff({"checkpoints": list(record.checkpoints)}, {"checkpoints": left}))


def _drop_bitmaps(task: Task, disks: list[Disk], names: list[str]) -> None:
    """Only from the active layers, which no clone shares. A bitmap stays if another checkpoint has it too."""
    with task.step() as step:
        plans, mounts = [], Mounts()
        for disk in disks:
            bitmaps = {name: bitmaps_in(xml).get(disk.target) for name, xml in disk.record.checkpoints.items()}
            unwanted = {bitmaps[name] for name in names} - {bitmaps[name] for name in bitmaps if name not in names}
            held = [each.name for layer in disk.layers[:1] for each in layer.image.bitmaps if each.name in unwanted]
            if held and not mounts.id_of(disk.xml.path).origin:
                task.warn(
                    f"{disk.xml.path} keeps the bitmap {held[0]!r}, since a qemu on another host could be writing to "
                    "it unseen. Give the next checkpoint another name."
                )
            elif held:
                image = ImageSpec(disk.xml.path, "qcow2", [".", *(layer.path for layer in disk.layers)])
                chain = step.open(image, locks.WRITER)
                plans.append(plan_for_top(step, chain, "qcow2", DropBitmapsRequest(held), DropBitmapsOutcome))
        for plan in plans:
            plan.perform("finalize")


def _delete_checkpoint(domain: Domain, name: str, *, with_bitmaps: bool) -> None:
    if with_bitmaps:
        try:
            domain.ask("checkpoint-delete", f"--checkpointname={name}")
        except NoAnswerError:
            raise
        except DiskError:  # As it does if a disk has no such bitmap.
            pass
        else:
            return
    domain.forget_checkpoint(name)


def _abort_job(task: Task, domain: Domain, disk: Disk) -> FixResult:
    """The snapshots go first. Once the job has ended, nothing would tell that they are spoiled."""
    if not jobs.waits_for_a_pivot(disk):
        return FixResult([], [])
    base = _base_of_commit(disk)
    spoiled = _resting_on(task, disk, base) if base else []
    for user in KnownUsers(task, domain.libvirt).of(domain, disk.target, [base]).values() if base else ():
        task.warn(f"The commit has written to {base}, on which {user} rests too. Restore that disk from a backup.")
    task.changed = True
    if not task.check_mode:
        snapshots.drop(domain, spoiled)
        repoint.sync_definitions(domain)
        BlockJob(domain, disk.target).abort()
    job, had = markup.attribute(disk.xml.element, "mirror", "job"), list(disk.record.snapshots)
    left = [name for name in had if name not in spoiled]
    return FixResult([], spoiled, Diff({"job": job, "snapshots": had}, {"job": None, "snapshots": left}))


def _base_of_commit(disk: Disk) -> str | None:
    """None for a block copy, which has written to no layer."""
    mirror = disk.xml.element.find("mirror")
    if mirror is None or mirror.get("job") != "active-commit":
        return None
    base = markup.attribute(mirror, "source", "file") or markup.attribute(mirror, "source", "dev")
    if not base:
        raise DiskError(
            Code.UNSUPPORTED,
            f"libvirt does not say into which layer {disk.label} is committed. End the job with virsh blockjob, and "
            "delete the snapshots from that layer up.",
        )
    return base


def _resting_on(task: Task, disk: Disk, base: str) -> list[str]:
    """The snapshots that read through a layer, in the chain or on a branch. Its own internal ones do not."""
    key, found = key_of(base), []
    for each in disk.record.snapshot_disks:
        if each.is_left_out or (each.is_internal and each.state_key == key):
            continue
        reached = claims.follow(task, [Claim("", each.state.path, each.state.format, must_be_read=False)]).users
        if key in reached or key in map(key_of, each.state.paths()):
            found.append(each.snapshot)
    return list(dict.fromkeys(found))


def _mend_definition(task: Task, domain: Domain, disk: Disk) -> FixResult:
    before = activity.shown(chain_faults.defined_twin(disk))
    if chain_faults.runs_apart(disk):
        if obstacle := chain_faults.obstacle_to_defining(disk):
            raise DiskError(Code.UNSUPPORTED, f"{obstacle} Correct the definition of {domain.name} with virsh edit.")
        if disk.record.is_on and (job := activity.job_under_way(domain, domain.running_xml())):
            raise DiskError(Code.IN_USE, f"{domain.name} is not redefined while {job}.")
        task.changed, after = True, activity.shown(disk.xml)
        if not task.check_mode:
            _define_as_in_use(domain, disk)
    elif _must_follow_images(disk):
        task.changed, after = True, " > ".join(f"{layer.path} ({layer.image.format})" for layer in disk.layers)
        if not task.check_mode:
            repoint.follow_images(domain, disk.xml)
    else:
        return FixResult([], [])
    if not task.check_mode:
        repoint.sync_definitions(domain)
    return FixResult([], [], Diff({disk.target: before}, {disk.target: after}))


def _define_as_in_use(domain: Domain, disk: Disk) -> None:
    """A snapshot by virsh may come in between. This would undo it in the definition, so it looks again afterwards."""
    in_use = disk.xml
    for _attempt in range(_ATTEMPTS):
        domain.define(_with_disk(domain, in_use))
        now = disk_at(domain.libvirt, domain.running_xml(), disk.target)
        if activity.is_same_chain(in_use, now):
            return
        in_use = now
    raise DiskError(Code.IN_USE, f"The chain of {disk.label} keeps changing. Run the task again.")


def _must_follow_images(disk: Disk) -> bool:
    """Raises if the XML and the images differ, and either could be right."""
    if disk.error:
        raise disk.error
    if not disk.is_whole:
        return False
    if not disk.xml.vanished_layers(disk.journalled):
        if text := disagreement(disk.record.domain, disk.xml, disk.layers, ()):
            raise DiskError(Code.UNSUPPORTED, text)
        return False
    if disk.record.state != "shut off":
        raise DiskError(Code.IN_USE, f"{disk.record.name} is {disk.record.state}. Shut it down first.")
    if any(layer.encryption is not None for layer in disk.xml.layers[1:]):
        raise DiskError(
            Code.UNSUPPORTED, f"The XML of {disk.label} has the secrets of its layers. Correct it with virsh edit."
        )
    return True


def _with_disk(domain: Domain, disk: XmlDisk) -> Element:
    """The definition, with the disk as it is in use. One that it has already keeps its other settings."""
    definition, in_use = domain.definition(), copy.deepcopy(disk.element)
    for element in in_use.iter():
        element.attrib.pop("index", None)
    twin = next((each for each in disks_of(domain.libvirt, definition) if each.target == disk.target), None)
    if not twin:
        definition.findall("devices")[0].append(in_use)
        return definition
    chain = ["source", "backingStore", "auth", "encryption"]
    if twin.format != disk.format:
        chain.append("driver")
    twin.element[:] = [x for x in twin.element if x.tag not in chain] + [x for x in in_use if x.tag in chain]
    twin.element.set("type", in_use.get("type", "file"))
    return definition
