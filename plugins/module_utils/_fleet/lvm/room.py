"""A merge's base that is a logical volume: extending it before, and reducing it after."""

from __future__ import annotations

from typing import NamedTuple

from ..._host.jobs import check
from ..._host.merge.locked_chain import MergeRange
from ..._host.session.describe import LayerInfo
from ..._host.storage.chain import ImageSpec
from ..._host.storage.files import File
from ..._host.task.task import Task
from ..._protocol.units import round_up
from ..keys import key_of
from ..report import DiskReport
from . import lvm


class LvmRules(NamedTuple):
    """`headroom` is the room that a qcow2 base keeps after its end, if the VM writes to it."""

    extend: bool
    reduce: bool
    headroom: int | None


class Volumes:
    """See `Storage`. `bytes_extended` counts all that it has added."""

    def __init__(self, task: Task, rules: LvmRules) -> None:
        self._task = task
        self._rules = rules
        self.bytes_extended = 0

    def make_room(self, span: MergeRange, required_size: int) -> int:
        base = span.base_layer
        if not self._rules.extend or not base.is_block or required_size <= base.length:
            return 0
        volume = lvm.volume_at(base.name)
        if not volume:
            return 0
        is_qcow2 = span.chain.surveyed[span.base].format == "qcow2"
        headroom = self._rules.headroom if is_qcow2 and span.includes_active else 0
        size = volume.extend(required_size + (headroom or 0), zeroed=not is_qcow2, check_mode=self._task.check_mode)
        self._task.changed = True
        if headroom is None:
            self._task.warn(
                f"The VM is to write to {volume.name}, which has room only for what it holds. It pauses when that is "
                "full. Extend the volume, and set lvm_headroom for later merges."
            )
        self.bytes_extended += size - volume.size
        return size - volume.size

    def is_disposable(self, device: File) -> bool:
        return lvm.is_own_overlay(device.name)

    def dispose(self, device: File) -> None:
        device.close()
        lvm.remove_own_overlay(device.name)


def reduce_base(
    task: Task, rules: LvmRules, image: ImageSpec, layers: list[LayerInfo], base: str, report: DiskReport
) -> None:
    """`layers` are the chain of `image` from before the merge. What the volume gives back is added to the `report`."""
    index = next((index for index, layer in enumerate(layers) if key_of(layer.path) == key_of(base)), None)
    if not rules.reduce or index is None or layers[index].image.format != "qcow2" or not lvm.volume_at(base):
        return
    is_declared = layers[index - 1].image.backing_format if index else image.format
    if not is_declared:
        task.warn(f"{base} was not reduced: nothing but its own first bytes says that it is qcow2.")
        return
    headroom = rules.headroom if key_of(report.active or "") == key_of(base) else 0
    with task.step() as step:
        report.bytes_freed += _reduce(step, image.at(base, "qcow2"), headroom, report)


def _reduce(task: Task, base: ImageSpec, headroom: int | None, report: DiskReport) -> int:
    """The check's lock keeps every writer out until the volume is reduced."""
    found = check.run(task, check.CheckOptions(base))
    is_forecast = task.check_mode and report.chain != report.chain_before
    if not is_forecast:
        task.require_no_unfinished_merge(task.keep_open(File(base.path, base.policy())))
    if not found.clean:
        task.warn(f"{base.path} was not reduced, since its check is not clean. See image_check.")
        return 0
    volume = lvm.volume_at(base.path)
    if not volume:
        return 0
    size, end = volume.size, found.image_end_offset
    if is_forecast:
        size, end = volume.size + report.bytes_extended, report.required_size or volume.size
    wanted = round_up(end + (headroom or 0), volume.unit)
    if wanted >= size:
        return 0
    if headroom is None:
        task.warn(
            f"{base.path} was not reduced: the VM writes to it, and would pause when it is full. "
            "Set lvm_headroom to the room that it is to keep."
        )
        return 0
    task.changed = True
    if not task.check_mode:
        volume.reduce(wanted)
    return size - wanted
