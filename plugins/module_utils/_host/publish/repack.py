"""Converting an image under its own name. It is the only copy, and a second run must not convert the result again."""

from __future__ import annotations

from typing import NamedTuple

from ..._protocol.errors import Code, DiskError
from ..._protocol.requests import LayerDescription
from ..._protocol.units import KIB
from ..._protocol.wire import Format
from ..session.describe import Describer
from ..storage import format_marks
from ..storage.chain import ImageSpec
from ..storage.files import File
from ..task.task import Task
from .build import Made

_QCOW2_FEATURES = ("extended_l2", "refcount_bits", "lazy_refcounts", "compression_type")


class Repacked(NamedTuple):
    """The image as it is now."""

    image: ImageSpec
    description: LayerDescription


def look_at(task: Task, image: ImageSpec, target: Format) -> Repacked:
    """The task's `format` is out of date once an earlier run has converted the file. A mark on it says so."""
    describer = Describer(task)
    detected = describer.in_part(image.path, None, image.policy(), backing_chain=False).layers
    found = detected[0].image.format if detected else None
    is_marked = format_marks.converted_to(image.path) == target
    if is_marked and found == target:
        image = image._replace(format=target)
    elif is_marked and target == "raw" != image.format:
        raise DiskError(
            Code.NOT_ALLOWED,
            f"{image.path} was converted to raw, but no longer looks so. If its guest has done that, set format: raw. "
            "If the file was overwritten since, convert it to another name.",
        )
    elif image.format == "raw" != target and found == target:
        raise DiskError(
            Code.NOT_ALLOWED,
            f"{image.path} is stated to be raw, but looks like {target} already. If it has been converted, set "
            f"format: {target}. If its guest wrote that header, convert it to another name.",
        )
    return Repacked(image, describer.whole(image.path, image.format, image.policy(), backing_chain=False)[0].image)


def require_nothing_lost(old: Repacked, *, ignore_snapshots: bool) -> None:
    if old.description.snapshots and not ignore_snapshots:
        raise DiskError(
            Code.WOULD_LOSE_DATA,
            f"{old.image.path} has internal snapshots, which a conversion does not copy. "
            "Convert it to another name, or set ignore_snapshots: true to lose them.",
        )


def with_old_layout(old: Repacked, target: Format, given: dict[str, object]) -> dict[str, object]:
    """A qcow2 image keeps what the task does not set. With another `compat`, it may not be able to."""
    was = old.description
    if was.format != "qcow2" or target != "qcow2":
        return given
    kept: dict[str, object] = {"cluster_size": was.cluster_size}
    if not given:
        kept["compat"] = was.subformat
    if "compat" not in given:
        kept.update((name, was.details[name]) for name in _QCOW2_FEATURES)
    return {**kept, **given}


def warnings(old: Repacked, new: LayerDescription, given: dict[str, object]) -> list[str]:
    path, was, target, found = old.image.path, old.description, new.format, []
    if was.format == target != "qcow2" and was.subformat != new.subformat and "subformat" not in given:
        found.append(
            f"{path} changes from {was.subformat} to {new.subformat}. To choose, set subformat in target_options."
        )
    if was.format != target:
        found.append(
            f"{path} changes from {was.format} to {target}. Tell each VM that uses it before it starts: in libvirt, "
            f"by <driver type='{'vpc' if target == 'vhd' else target}'/>."
        )
    if was.backing_file:
        found.append(f"{path} stops resting on {was.backing_file!r}, and holds all its data itself.")
    if was.bitmaps:
        found.append(f"{path} loses its bitmaps, so its next backup must be a full one.")
    return found


def is_packed_already(image: File, forecast: Made) -> bool:
    """The same task gives the same length. Filesystems take a little space of their own."""
    return image.length == forecast.file_size and image.usage <= forecast.disk_usage * 21 // 20 + 128 * KIB
