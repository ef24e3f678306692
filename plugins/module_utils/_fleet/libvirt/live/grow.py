"""Growing the disk of a running domain. qemu does the writing, and tells the guest."""

from __future__ import annotations

from ...._host.session.describe import LayerInfo
from ...._host.session.plan import Plan
from ...._host.storage import locks
from ...._host.storage.chain import Chain
from ...._host.task.task import Task
from ...._host.users import dependents
from ...._protocol.changes import CheckOutcome, CheckRequest, ResizeRequest
from ...._protocol.errors import Code, DiskError, NoSpaceError
from ...._protocol.units import KIB, MIB, div_up, show_size
from ...lvm import lvm
from ..domain_chain import DomainChain
from ..virsh import Domain
from . import obstacles


def capacity(domain: Domain, target: str) -> int:
    return int(domain.facts("domblkinfo", f"--device={target}")["Capacity"])


def obstacle(chain: DomainChain) -> str | None:
    if chain.domain.has_block_job(chain.disk.target):
        return f"a block job is under way on {chain.disk.target}"
    return obstacles.find(chain) or obstacles.unsupported_format(chain, 0, 0)


def grow(task: Task, chain: DomainChain, request: ResizeRequest, *, extends: bool) -> int:
    """Returns by how much its volume was extended."""
    domain, target, top = chain.domain, chain.disk.target, chain.layers[0]
    if request.preallocation != "off":
        raise DiskError(
            Code.UNSUPPORTED,
            f"libvirt cannot preallocate while it grows {top.path}. Leave that out, or use if_running: restart.",
        )
    with task.step() as step:
        files = step.open(chain.options.image, locks.LIVE_MERGE)
        file = files.layers[0]
        file.require_unprotected()
        step.require_no_unfinished_merge(file)
        dependents.require_none(step, dependents.Impact(files, changed=[file], is_written_by_qemu=True))
        extended = _make_room(step, files, top, request.size, extends=extends) if file.is_block else 0
        step.changed = True
        # blockresize shrinks without asking, and takes a bare number for KiB.
        if not step.check_mode and capacity(domain, target) < request.size:
            domain.ask("blockresize", f"--path={target}", f"--size={request.size}B")
    return extended


def _make_room(task: Task, files: Chain, top: LayerInfo, size: int, *, extends: bool) -> int:
    is_raw, length = top.image.format == "raw", top.file.file_size
    required = size if is_raw else _end_of_image(task, files) + _new_tables(top, size)
    if required <= length:
        return 0
    volume = lvm.volume_at(top.path) if extends else None
    if not volume:
        raise NoSpaceError(
            f"{top.path} needs {show_size(required)}. The device has {show_size(length)}. "
            "Make room and run the task again.",
            required,
        )
    return volume.extend(required, zeroed=is_raw, check_mode=task.check_mode) - volume.size


def _end_of_image(task: Task, files: Chain) -> int:
    """Under a guest, nothing else in a check's report can be believed."""
    plan = Plan(task, files, "qcow2", CheckRequest("none", in_chain=True), CheckOutcome, writable=[])
    return plan.outcome.found.image_end_offset


def _new_tables(top: LayerInfo, size: int) -> int:
    """An L1 table, with room to spare for extended entries and for what the guest has not flushed."""
    cluster = top.image.cluster_size or 64 * KIB
    return 16 * div_up(size, cluster * cluster // 8) + 2 * cluster + MIB
