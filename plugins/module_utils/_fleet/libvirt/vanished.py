"""Layers that were merged and deleted without libvirt being told, as by a merge by path."""

from __future__ import annotations

from ..._host.merge import flow
from ..._host.merge.offline import OfflineEngine
from ..._host.merge.options import MergeOptions
from ..._host.task.params import checked_format
from ..._host.task.task import Task
from ..._protocol.errors import Code, DiskError
from ..keys import has_vanished, key_of
from ..report import DiskReport
from . import checkpoints, metadata, repoint, snapshots
from .disks import XmlDisk, XmlLayer
from .domain_chain import DomainChain
from .snapshots import ChainChange, disks_in
from .virsh import Domain


def catch_up(task: Task, chain: DomainChain, report: DiskReport, *, is_on: bool) -> None:
    """No snapshot moves to the base: nothing says whether the vanished layers went down into it, or up."""
    chain.require_agreement()
    gone, top = chain.vanished, chain.layers[0]
    _forget(task, chain, gone, report, is_on=is_on)
    if chain.vanished_from_xml and not task.check_mode:
        repoint.update_domain(chain.domain, chain.disk, set(map(key_of, gone)), top.path, top.image.format)


def move_to_named_base(task: Task, domain: Domain, old: XmlDisk, options: MergeOptions, report: DiskReport) -> None:
    """For a domain whose own overlay has gone, as after a merge by path with keep: 0.

    Nothing in the files tells that from an overlay that was moved or lost, and a domain that starts on the base would
    then be rolled back. So the domain moves to the base only if the task names it.
    """
    base = _named_base(task, domain, old, options)
    image = options.image.at(base.path or "", checked_format(base.format, "format"))
    chain = DomainChain(task, domain, old, options._replace(image=image))
    name = old.name_for(chain.names[0])
    if chain.unfinished.notice or chain.journal:
        raise DiskError(Code.IN_USE, chain.unfinished.notice or f"Finish the merge of {old.path} by path first.")
    if user := chain.users().get(key_of(name)):
        remedy = chain.remedy_for(user, "Rebase or remove that disk first.")
        raise DiskError(Code.HAS_DEPENDENTS, f"{name} is also used by {user}. {remedy}")
    gone = list(dict.fromkeys([old.path, *chain.vanished]))
    report.active, report.chain_before, report.chain = name, chain.names, chain.names
    _forget(task, chain, gone, report, is_on=False)
    if not task.check_mode:
        repoint.update_domain(domain, old, set(map(key_of, gone)), name, chain.layers[0].image.format)


def _forget(task: Task, chain: DomainChain, gone: list[str], report: DiskReport, *, is_on: bool) -> None:
    """In the snapshots and checkpoints. The XML comes last, so that a second run still sees what is to do."""
    domain, change = chain.domain, ChainChange(set(map(key_of, gone)))
    report.vanished = sorted(gone)
    task.changed = True
    if not is_on:
        broken = checkpoints.without_bitmap(domain, chain.disk.target, chain.layers)
        metadata.drop_checkpoints(task, domain, broken, report)
    metadata.drop_snapshots(task, domain, change, report)
    if not task.check_mode:
        snapshots.repoint(domain, change)


def _named_base(task: Task, domain: Domain, disk: XmlDisk, options: MergeOptions) -> XmlLayer:
    """The layer that is to take the overlay's place, with the format that libvirt knew it by."""
    known = [source for source in _lower_layers(domain, disk) if source.path and not has_vanished(source.path)]
    if not known:
        raise DiskError(Code.NOT_FOUND, f"{disk.path} does not exist. Put it back, or correct it with virsh edit.")
    highest = known[0]
    if options.keep or not options.base or key_of(options.base) != key_of(highest.path or "") or not highest.format:
        raise DiskError(
            Code.NOT_FOUND,
            f"{disk.path} does not exist. If it was merged into {highest.path}, run the task with "
            f"targets: [{disk.target}], keep: 0 and base: {highest.path} to point {domain.name} at that. "
            "Otherwise put it back.",
        )
    # The flow refuses if it does not take the absent overlay for a finished merge either.
    with task.step(rehearsal=True) as step:
        if flow.merge(step, options, OfflineEngine(step)).removed:
            raise DiskError(Code.IN_USE, f"The merge of {disk.path} is unfinished. Finish it by path first.")
    return highest


def _lower_layers(domain: Domain, disk: XmlDisk) -> list[XmlLayer]:
    """Newest first: as far as the XML spells them out, and then as the snapshots do."""
    layers = list(disk.layers)
    if disk.is_complete:
        return layers
    below: dict[object, XmlLayer] = {}
    for name, snapshot in domain.snapshots().items():
        for each in disks_in(domain.libvirt, name, snapshot):
            for key in each.overlay_keys:
                below.setdefault(key, each.state.layers[0])
    while key_of(layers[-1].path or "") in below:
        layers.append(below.pop(key_of(layers[-1].path or "")))
    return layers
