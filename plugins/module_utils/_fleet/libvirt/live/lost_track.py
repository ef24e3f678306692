"""A commit whose end libvirt has missed.

If libvirtd is killed between dismissing a finished job and saving that, both XMLs go on naming layers that qemu has
left. After a pivot, the domain would boot from its stale top. Only qemu itself can tell.
"""

from __future__ import annotations

import json
from collections.abc import Iterator

from ...._host.storage.journal import MergeJournal
from ...._protocol.errors import Code, DiskError
from ...keys import key_of
from .. import repoint
from ..virsh import Domain
from .block_job import BlockJob


def has_happened(job: BlockJob, journal: MergeJournal) -> bool:
    """It asks qemu, so call it only if a commit seems to have failed."""
    if not journal.live or journal.live.phase == "retire" or job.status():
        return False
    top = key_of(journal.merged_layers[0])
    if top not in map(key_of, job.disk().paths()):
        return False
    in_use = layers_in_qemu(job.domain)
    return key_of(journal.base) in in_use and top not in in_use


def layers_in_qemu(domain: Domain) -> set[object]:
    """The keys of all that the guest's disks read from. Asking makes libvirt call the domain tainted."""
    answer = domain.ask("qemu-monitor-command", '--cmd={"execute": "query-block"}')
    return {key_of(name) for name in _file_names(json.loads(answer))}


def make_safe(job: BlockJob, journal: MergeJournal) -> None:
    """Have the next boot use the base, and keep any later run from copying the old top."""
    if not journal.child:
        journal.in_phase("switched").save()
        gone = set(map(key_of, journal.merged_layers))
        repoint.catch_up_with_qemu(job.domain, job.target, gone, journal.base, journal.base_format)
        repoint.sync_definitions(job.domain)


def refusal(job: BlockJob, journal: MergeJournal) -> DiskError:
    return DiskError(
        Code.IN_USE,
        f"qemu has finished the commit into {journal.base}, but libvirtd was stopped just then, and has missed that. "
        f"Nothing is lost. Shut {job.domain.name} down when it suits you, and run the task again. Until then, neither "
        "migrate it nor take a snapshot.",
    )


def _file_names(value: object) -> Iterator[str]:
    """qemu gives an image with options of its own a name that is JSON itself."""
    if isinstance(value, list):
        for item in value:
            yield from _file_names(item)
    elif isinstance(value, dict):
        for key, item in value.items():
            if key != "filename" or not isinstance(item, str):
                yield from _file_names(item)
            elif item.startswith("json:"):
                yield from _file_names(json.loads(item.removeprefix("json:")))
            else:
                yield item
