"""disk_resize."""

from __future__ import annotations

from ..._host.jobs import resize
from ..._host.storage import locks
from ..._host.task.task import Result, Task
from ..._protocol.errors import Code, DiskError
from ..._protocol.units import SECTOR, parse_size, round_up, show_size
from ..libvirt import checkpoints
from ..libvirt.disks import XmlDisk, disk_at
from ..libvirt.domain_chain import DomainChain
from ..libvirt.power import Power
from ..libvirt.virsh import Domain, Libvirt
from ..lvm import lvm
from ..steps import Step, key_of, layers_of


def run(task: Task) -> Result:
    if str(task.options["size"]).strip().startswith(("+", "-")):
        raise DiskError(
            Code.INVALID_ARGUMENT,
            f"size: {task.options['size']!r} is relative, so it would change the disk on every run. Give the size "
            "that the disk is to have, or use image_resize.",
        )
    if task.options["domain"] is None:
        return _reported(task.options["path"], _resize(task))
    libvirt = Libvirt(task.options["uri"])
    domain = libvirt.domain(task.options["domain"])
    disk, switch = disk_at(libvirt, domain.definition(), task.options["target"]), Power(task, domain)
    if reason := disk.reason_to_skip():
        raise DiskError(Code.UNSUPPORTED, f"{disk.target} of {domain.name} cannot be resized: {reason}.")
    allowed = [*task.options["allowed_paths"], *disk.paths()]
    step = Step(task, path=disk.path, format=disk.format, allowed_paths=allowed, keep=0)
    with switch.restored_on_error():
        result = step.run(lambda step: _resize_in_domain(step, domain, disk, switch))
    return {**_reported(f"{domain.name}:{disk.target}", result), "restarted": switch.restore()}


def _resize_in_domain(task: Task, domain: Domain, disk: XmlDisk, switch: Power) -> Result:
    choice = DomainChain(task, domain, disk)
    image = choice.layers[0]
    old, new = image["virtual_size"], _wanted(task, image)
    if choice.unfinished.notice and not choice.record:
        task.warnings.append(choice.unfinished.notice)
    gone = choice.vanished_from_xml
    out_of_step = f"The XML of {domain.name} names {', '.join(gone)}, which no longer exist. Run disk_merge by domain."
    if gone and new == old:
        task.warnings.append(out_of_step)
    if new == old and switch.is_on:
        return _forecast(image, old)
    if reason := switch.reason_to_skip():
        return {**_forecast(image, old), "status": "skipped", "msg": reason}
    if new < old and not task.options["shrink"]:  # Not worth a shutdown.
        raise DiskError(
            Code.SHRINK_REFUSED,
            f"{disk.path} is {show_size(old)}, more than the requested {show_size(new)}. Set shrink: true to reduce "
            "it, or use min_size to leave larger images alone.",
        )
    if new != old:
        if gone:
            raise DiskError(Code.INVALID_ARGUMENT, out_of_step)
        choice.require_agreement()
        if user := choice.users().get(key_of(disk.path)):
            remedy = choice.remedy_for(user, "Give each its own overlay.")
            raise DiskError(Code.HAS_DEPENDENTS, f"{disk.path} is also used by {user}. {remedy}")
    switch.stop()
    if switch.holds_locks:
        # The running guest's own layer may not show its bitmaps yet.
        uneven = checkpoints.bitmap_names(layer for layer in choice.layers[1:] if layer["virtual_size"] != new)
        uneven.intersection_update(checkpoints.bitmaps_on(domain, disk.target).values())
        if uneven:
            task.warnings.append(resize.warning_of_uneven(sorted(uneven), disk.path))
        return {**_forecast(image, new), "estimated": True}
    if disk_at(domain.libvirt, domain.definition(), disk.target).path != disk.path:
        raise DiskError(Code.IN_USE, f"{disk.target} of {domain.name} was changed meanwhile. Run the task again.")
    return _resize(task)


def _resize(task: Task) -> Result:
    """A raw volume is as large as its device, so it grows by being extended, in whole extents."""
    volume = lvm.volume_at(task.path("path") or "") if task.options["lvm_extend"] else None
    if not volume:
        return Step(task).run(resize.run)
    image = layers_of(task)[0]
    wanted, is_raw = _wanted(task, image), image["format"] == "raw"
    if is_raw and wanted == image["virtual_size"]:
        return _forecast(image, wanted)
    try:
        return Step(task).run(resize.run)
    except DiskError as error:
        required = error.details.get("required_size")
        if error.code is not Code.NO_SPACE or not isinstance(required, int):
            raise

    def extend(step: Task) -> Result:
        step.open(locks.WRITER)
        size = volume.extend(required, zeroed=image["format"] != "qcow2", check_mode=step.check_mode)
        step.changed = True
        return {"new_file_size": size, "old_file_size": volume.size, "bytes_extended": size - volume.size}

    sizes = Step(task).run(extend)
    if is_raw or task.check_mode:
        return {**_forecast(image, sizes["new_file_size"] if is_raw else wanted), **sizes}
    return {**Step(task).run(resize.run), **sizes}


def _wanted(task: Task, image: Result) -> int:
    option = "min_size" if task.options["size"] is None else "size"
    volume = lvm.volume_at(image["path"]) if image["format"] == "raw" else None
    size = round_up(parse_size(task.options[option], option), volume.unit if volume else SECTOR)
    return max(size, int(image["virtual_size"])) if option == "min_size" else size


def _forecast(image: Result, new: int) -> Result:
    old = image["virtual_size"]
    return {
        "format": image["format"],
        "action": "grow" if new > old else "shrink" if new < old else "noop",
        "old_virtual_size": old,
        "new_virtual_size": new,
        "old_file_size": image["file_size"],
        "new_file_size": image["file_size"],
        "diff": {"before": {"virtual_size": old}, "after": {"virtual_size": new}},
    }


def _reported(disk: str, result: Result) -> Result:
    status = "unchanged" if result["action"] == "noop" else "resized"
    result = {"status": status, "bytes_extended": 0, **result}
    return {**result, "disks": [{"disk": disk, **{key: value for key, value in result.items() if key != "diff"}}]}
