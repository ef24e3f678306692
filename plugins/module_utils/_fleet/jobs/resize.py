"""disk_resize."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ..._host.jobs import resize
from ..._host.jobs.resize import Action, NewSize, ResizeOptions, ResizeResult
from ..._host.merge.options import MergeOptions
from ..._host.session.describe import Describer, LayerInfo
from ..._host.storage import locks
from ..._host.storage.chain import ImageSpec
from ..._host.task.params import Params
from ..._host.task.results import Diff, fields_of
from ..._host.task.task import Task
from ..._protocol.errors import Code, DiskError, NoSpaceError
from ..._protocol.units import SECTOR, round_up, show_size
from ..keys import key_of
from ..libvirt import checkpoints
from ..libvirt.disks import XmlDisk, disk_at
from ..libvirt.domain_chain import DomainChain
from ..libvirt.live import grow
from ..libvirt.power import Power
from ..libvirt.virsh import Domain, Libvirt
from ..lvm import lvm
from ..options import DomainRules, read_domain_rules


class ByPath(NamedTuple):
    """`label` is the path as the user wrote it."""

    label: str
    image: ImageSpec


class ByDomain(NamedTuple):
    name: str
    rules: DomainRules
    target: str
    allowed_paths: Sequence[str]


class DiskResizeOptions(NamedTuple):
    subject: ByPath | ByDomain
    size: NewSize
    lvm_extend: bool


def read_options(params: Params) -> DiskResizeOptions:
    if str(params.raw("size")).strip().startswith(("+", "-")):
        raise DiskError(
            Code.INVALID_ARGUMENT,
            f"size: {params.raw('size')!r} is relative, so it would change the disk on every run. Give the size "
            "that the disk is to have, or use image_resize.",
        )
    subject: ByPath | ByDomain
    if params.raw("domain") is not None:
        subject = ByDomain(
            params.text("domain"), read_domain_rules(params), params.text("target"), params.paths("allowed_paths")
        )
    else:
        subject = ByPath(params.text("path"), params.image())
    return DiskResizeOptions(subject, resize.read_size(params), params.flag("lvm_extend"))


class Resized(NamedTuple):
    """`skipped_because` and `estimated` are for a domain that is not off."""

    image: ResizeResult
    bytes_extended: int = 0
    skipped_because: str | None = None
    estimated: bool = False
    live: bool = False


class DiskResizeResult(NamedTuple):
    disk: str
    resized: Resized
    restarted: bool | None = None

    def as_result(self) -> dict[str, object]:
        resized = self.resized
        fields = {**fields_of(resized.image), "bytes_extended": resized.bytes_extended, "live": resized.live}
        fields["status"] = "unchanged" if resized.image.action == "noop" else "resized"
        if resized.skipped_because:
            fields.update(status="skipped", msg=resized.skipped_because)
        if resized.estimated:
            fields["estimated"] = True
        fields["disks"] = [{"disk": self.disk, **{key: value for key, value in fields.items() if key != "diff"}}]
        return fields if self.restarted is None else {**fields, "restarted": self.restarted}


def run(task: Task, options: DiskResizeOptions) -> DiskResizeResult:
    subject = options.subject
    if isinstance(subject, ByPath):
        return DiskResizeResult(subject.label, _resize(task, subject.image, options))
    libvirt = Libvirt(subject.rules.uri)
    domain = libvirt.domain(subject.name)
    power = Power(task, domain, subject.rules)
    disk = disk_at(libvirt, domain.running_xml() if power.is_live else domain.definition(), subject.target)
    if reason := disk.reason_to_skip():
        raise DiskError(Code.UNSUPPORTED, f"{disk.target} of {domain.name} cannot be resized: {reason}.")
    with power.restored_on_error():
        resized = _resize_in_domain(task, domain, disk, disk.image(subject.allowed_paths), options, power)
    return DiskResizeResult(f"{domain.name}:{disk.target}", resized, power.restore())


def _resize_in_domain(
    task: Task, domain: Domain, disk: XmlDisk, image: ImageSpec, options: DiskResizeOptions, power: Power
) -> Resized:
    chain = DomainChain(task, domain, disk, MergeOptions(image, keep=0), is_live=power.is_live)
    top = chain.layers[0]
    if power.is_live:  # A raw volume may be longer than the disk that the guest has been told of.
        top = top._replace(image=top.image._replace(virtual_size=grow.capacity(domain, disk.target)))
    old, new = top.image.virtual_size, _wanted(options.size, top)
    if chain.unfinished.notice and not chain.journal:
        task.warn(chain.unfinished.notice)
    gone = chain.vanished_from_xml
    out_of_step = f"The XML of {domain.name} names {', '.join(gone)}, which no longer exist. Run disk_merge by domain."
    if gone and new == old:
        task.warn(out_of_step)
    if new == old and power.is_on:
        return Resized(_forecast(top, old))
    if reason := power.reason_to_skip():
        return Resized(_forecast(top, old), skipped_because=reason)
    if power.is_live:
        if new < old:
            raise DiskError(
                Code.SHRINK_REFUSED,
                f"{disk.path} is {show_size(old)}, more than the requested {show_size(new)}. A running disk is never "
                "shrunk. Use if_running: restart with shrink: true, or min_size to leave larger disks alone.",
            )
        if reason := grow.obstacle(chain):
            return Resized(_forecast(top, old), skipped_because=reason)
    if new < old and not options.size.request.shrink:  # Not worth a shutdown.
        raise DiskError(
            Code.SHRINK_REFUSED,
            f"{disk.path} is {show_size(old)}, more than the requested {show_size(new)}. Set shrink: true to reduce "
            "it, or use min_size to leave larger images alone.",
        )
    if new != old:
        if gone:
            raise DiskError(Code.INVALID_ARGUMENT, out_of_step)
        chain.require_agreement()
        if user := chain.users().get(key_of(disk.path)):
            remedy = chain.remedy_for(user, "Give each its own overlay.")
            raise DiskError(Code.HAS_DEPENDENTS, f"{disk.path} is also used by {user}. {remedy}")
    if power.is_live:
        extended = grow.grow(task, chain, options.size.request._replace(size=new), extends=options.lvm_extend)
        _warn_of_uneven_bitmaps(task, chain, new)
        length = max(new, top.file.file_size) if top.image.format == "raw" else top.file.file_size + extended
        return Resized(_forecast(top, new)._replace(new_file_size=length), extended, live=True)
    power.stop()
    if power.holds_locks:
        _warn_of_uneven_bitmaps(task, chain, new)
        return Resized(_forecast(top, new), estimated=True)
    if disk_at(domain.libvirt, domain.definition(), disk.target).path != disk.path:
        raise DiskError(Code.IN_USE, f"{disk.target} of {domain.name} was changed meanwhile. Run the task again.")
    return _resize(task, image, options)


def _warn_of_uneven_bitmaps(task: Task, chain: DomainChain, new: int) -> None:
    """The running guest's own layer may not show its bitmaps yet."""
    uneven = checkpoints.bitmap_names(layer for layer in chain.layers[1:] if layer.image.virtual_size != new)
    uneven.intersection_update(checkpoints.bitmaps_on(chain.domain, chain.disk.target).values())
    if uneven:
        task.warn(resize.warning_of_uneven(sorted(uneven), chain.disk.path))


def _resize(task: Task, image: ImageSpec, options: DiskResizeOptions) -> Resized:
    """A raw volume is as large as its device, so it grows by being extended, in whole extents."""

    def resize_image() -> ResizeResult:
        with task.step() as step:
            return resize.run(step, ResizeOptions(image, options.size))

    volume = lvm.volume_at(image.path) if options.lvm_extend else None
    if not volume:
        return Resized(resize_image())
    top = Describer(task).whole(image.path, image.format, image.policy())[0]
    wanted, is_raw = _wanted(options.size, top), top.image.format == "raw"
    if is_raw and wanted == top.image.virtual_size:
        return Resized(_forecast(top, wanted))
    try:
        return Resized(resize_image())
    except NoSpaceError as error:
        required = error.required_size

    with task.step() as step:
        step.open(image, locks.WRITER)
        size = volume.extend(required, zeroed=top.image.format != "qcow2", check_mode=step.check_mode)
        step.changed = True
    if is_raw:
        result = _forecast(top, size)
    elif task.check_mode:
        result = _forecast(top, wanted)
    else:
        result = resize_image()
    return Resized(result._replace(old_file_size=volume.size, new_file_size=size), size - volume.size)


def _wanted(size: NewSize, top: LayerInfo) -> int:
    volume = lvm.volume_at(top.path) if top.image.format == "raw" else None
    rounded = round_up(size.request.size, volume.unit if volume else SECTOR)
    return max(rounded, top.image.virtual_size) if size.request.meaning == "minimum" else rounded


def _forecast(top: LayerInfo, new: int) -> ResizeResult:
    old, length = top.image.virtual_size, top.file.file_size
    action: Action = "noop"
    if new != old:
        action = "grow" if new > old else "shrink"
    diff = Diff({"virtual_size": old}, {"virtual_size": new})
    return ResizeResult(top.image.format, action, old, new, length, length, diff)
