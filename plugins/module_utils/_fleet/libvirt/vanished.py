"""A domain whose own overlay has gone, as after a merge by path with keep: 0.

Nothing in the files tells that from an overlay that was moved or lost, and a domain that starts on the base would
then be rolled back. So the domain moves to the base only if the task names it.
"""

from __future__ import annotations

from ..._host.jobs import merge
from ..._host.task.task import Task
from ..._protocol.errors import Code, DiskError
from ..steps import Step, has_vanished, key_of
from .disks import XmlDisk, XmlLayer
from .snapshots import disks_in
from .virsh import Domain


def named_base(task: Task, domain: Domain, disk: XmlDisk) -> XmlLayer:
    """The layer that is to take the place of `task`'s path, with the format that libvirt knew it by."""
    known = [source for source in _lower_layers(domain, disk) if source.path and not has_vanished(source.path)]
    base = task.path("base")
    if not known:
        raise DiskError(Code.NOT_FOUND, f"{disk.path} does not exist. Put it back, or correct it with virsh edit.")
    highest = known[0]
    if task.options["keep"] or not base or key_of(base) != key_of(highest.path or "") or not highest.format:
        raise DiskError(
            Code.NOT_FOUND,
            f"{disk.path} does not exist. If it was merged into {highest.path}, run the task with "
            f"targets: [{disk.target}], keep: 0 and base: {highest.path} to point {domain.name} at that. "
            "Otherwise put it back.",
        )
    # image_merge refuses if it does not take the absent overlay for a finished merge either.
    if Step(task, rehearsal=True).run(merge.run)["removed"]:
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
