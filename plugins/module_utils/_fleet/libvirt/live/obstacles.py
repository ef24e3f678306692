"""Why a disk of a running domain cannot be worked on live, if it cannot."""

from __future__ import annotations

import contextlib

from ...._host.storage import locks
from ...._host.storage.files import File
from .. import activity
from ..disks import disks_of
from ..domain_chain import DomainChain
from .block_job import ACTIVE_COMMIT, INNER_COMMIT, BlockJob, is_commit_into


def find(chain: DomainChain) -> str | None:
    """Another's job is never aborted."""
    domain, disk = chain.domain, chain.disk
    if job := activity.domain_job(domain):
        return job
    status = BlockJob(domain, disk.target).status()
    if status and not (status.kind in (INNER_COMMIT, ACTIVE_COMMIT) and _is_journalled(chain)):
        return f"a block job is under way on {disk.target}"
    defined = {each.target: each for each in disks_of(domain.libvirt, domain.definition())}.get(disk.target)
    if not defined or not activity.is_same_chain(disk, defined, ignoring=chain.journalled):
        return (
            f"the domain runs with {activity.shown(disk)}, but is defined with {activity.shown(defined)}. "
            "Correct the definition with virsh edit"
        )
    return None


def unsupported_format(chain: DomainChain, top: int, base: int) -> str | None:
    for layer in chain.layers[max(top - 1, 0) : base + 1]:
        if layer.image.format not in ("qcow2", "raw"):
            return f"the domain is running, and {layer.path} is neither qcow2 nor raw"
        if layer.image.details.get("data_file"):
            return f"the domain is running, and {layer.path} has a data file"
    return None


def _is_journalled(chain: DomainChain) -> bool:
    """libvirt does not say which layers an inner commit has. Its base is the one that qemu holds for writing."""
    journal, disk = chain.journal, chain.disk
    if (
        not journal
        or not journal.live
        or (journal.live.domain, journal.live.target) != (chain.domain.uuid, disk.target)
    ):
        return False
    if journal.live.phase == "retire":
        return False
    if disk.element.find("mirror") is not None:
        return not journal.child and chain.includes_top and is_commit_into(disk, journal.base)
    with contextlib.closing(File.alone(journal.base)) as base:
        return bool(journal.child) and locks.is_contested(base.fd, locks.READER)
