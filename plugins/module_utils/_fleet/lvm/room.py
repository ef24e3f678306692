"""image_merge on a base that may be a logical volume: extend it before, and reduce it after."""

from __future__ import annotations

from collections.abc import Callable

from ..._host.jobs import check, merge
from ..._host.merge.locked_chain import LockedChain, files_of
from ..._host.storage import journal
from ..._host.storage.files import File
from ..._host.task.task import Result, Task
from ..._protocol.errors import Code, DiskError
from ..._protocol.units import parse_size, round_up
from ..steps import Step, key_of
from . import lvm


def merge_with_room(task: Task, then: Callable[[Result], None] = lambda _: None) -> Result:
    """`then` runs after the merge, while the chain is still locked."""

    def job(step: Task) -> Result:
        result = merge.run(step)
        then(result)
        return {**result, "bytes_extended": 0}

    try:
        return Step(task).run(job)
    except DiskError as error:
        is_refusal = error.code is Code.NO_SPACE and "required_size" in error.details
        forecast = Step(task).run(extend_base) if is_refusal and task.options["lvm_extend"] else None
        if not forecast:
            raise
    return forecast if task.check_mode else {**Step(task).run(job), "bytes_extended": forecast["bytes_extended"]}


def extend_base(task: Task) -> Result:
    """Extend the base, and forecast the merge. Empty unless the base is a volume, and is what lacks the space."""
    if not task.path("base") and not task.path("top"):
        return {}  # The default base is never a device.
    descent = LockedChain(task)
    top, base = descent.named("top"), descent.named("base")
    if top is None:
        top = merge.overlays_to_keep(task)
    base = top + 1 if base is None else base
    volume = lvm.volume_at(descent.layers[base].name)
    if not volume:
        return {}
    merged = range(top, base)
    record = journal.find(descent.layers[base], task.state_dir)
    # The space is that of a first merge, which carries every bitmap that a later one would.
    bitmaps = {
        "prune": task.options["prune_bitmaps"],
        "new": record.new_bitmaps if record else [],
        "merged_before": False,
    }
    plan = descent.plan(top, base, "drop", merged, bitmaps, resumes=bool(record))
    required = plan.required_size(descent.layers[base])
    if required <= volume.size:
        return {}
    is_qcow2 = descent.formats[base] == "qcow2"
    room = headroom(task) if is_qcow2 and not top else 0
    size = volume.extend(required + (room or 0), zeroed=not is_qcow2, check_mode=task.check_mode)
    if room is None:
        task.warnings.append(
            f"The VM is to write to {volume.name}, which has room only for what it holds. It pauses when that is full. "
            "Extend the volume, and set lvm_headroom for later merges."
        )
    task.changed = True
    removed = [] if task.options["defer_delete"] else descent.deletable(merged)
    return {
        **merge.forecast(descent, plan, merged, removed),
        "removed": [layer.name for layer in removed],
        "bytes_freed": sum(file.usage for file in files_of(removed)),
        "bytes_extended": size - volume.size,
    }


def reduce_base(task: Task, layers: list[Result], base: str, result: Result) -> Result:
    """`layers` are the chain from before the merge, and `result` is the merge's, to which this adds."""
    volume = lvm.volume_at(base) if task.options["lvm_reduce"] else None
    index = next((index for index, layer in enumerate(layers) if key_of(layer["path"]) == key_of(base)), None)
    if not volume or index is None or layers[index]["format"] != "qcow2":
        return result
    if not (layers[index - 1]["backing_format"] if index else task.format()):
        task.warnings.append(f"{base} was not reduced: nothing but its own first bytes says that it is qcow2.")
        return result
    room = headroom(task) if key_of(result["active"]) == key_of(base) else 0
    is_forecast = task.check_mode and result["chain"] != result["chain_before"]

    def job(step: Task) -> Result:
        """The check's lock keeps every writer out until the volume is reduced."""
        found = check.run(step)
        if not is_forecast:
            step.require_no_unfinished_merge(step.keep_open(File(base, step.policy(base))))
        if not found["clean"]:
            step.warnings.append(f"{base} was not reduced, since its check is not clean. See image_check.")
            return result
        now = lvm.volume_at(base) or volume
        size = now.size + (result["bytes_extended"] if is_forecast else 0)
        end = result["required_size"] if is_forecast else found["image_end_offset"]
        wanted = round_up(end + (room or 0), now.unit)
        if wanted >= size:
            return result
        if room is None:
            step.warnings.append(
                f"{base} was not reduced: the VM writes to it, and would pause when it is full. "
                "Set lvm_headroom to the room that it is to keep."
            )
            return result
        step.changed = True
        if not step.check_mode:
            now.reduce(wanted)
        return {**result, "bytes_freed": result["bytes_freed"] + size - wanted}

    return Step(task, path=base, format="qcow2", base=None, top=None, repair="none").run(job)


def headroom(task: Task) -> int | None:
    value = task.options["lvm_headroom"]
    return None if value is None else parse_size(value, "lvm_headroom")
