"""Doubting a format that was detected, and not declared.

The guest of a raw disk can write any header to it. Such a file gives itself away by its name, or by data past the end
of all that the header's tables account for. Real images have such data too: after a crash, in clusters that were freed,
and on a device that was used before. So it counts only if the file also has the length of a disk, not of an image.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence

from .._protocol.errors import Code, DiskError
from .._protocol.requests import DetectedFormat
from .._protocol.suffixes import format_named_by, name_agrees
from .._protocol.units import KIB, MIB, round_up
from .device import Device
from .extents import DATA, Extent
from .image import Image
from .signatures import content_in
from .zeros import without_zeros

_USUAL_CLUSTER = 64 * KIB
_MOST_SCANNED = 256 * MIB


def require_plausible(chain: Sequence[Image]) -> None:
    """Before anything is written or deleted. `chain` is newest first."""
    for doubt in doubts(chain):
        raise doubt


def require_disk(chain: Sequence[Image], index: int) -> None:
    """For readers, which can go on with any format but have nothing true to say of an archive."""
    if refusal := _no_disk(chain, index):
        raise refusal


def doubts(chain: Sequence[Image]) -> Iterator[DiskError]:
    for index, image in enumerate(chain):
        if refusal := _no_disk(chain, index):
            yield refusal
        elif evidence := contradiction(image):
            yield image.device.error(
                Code.NOT_ALLOWED,
                f"looks like a {image.format} image, but {evidence}. It may be a raw disk whose guest wrote that "
                f"header. {_remedy(chain, index, f'raw or {image.format}, whichever it is')}",
            )


def misnamed(chain: Sequence[Image]) -> list[str]:
    """Warnings of raw files that are named like another format, and of files named like one layer of a bundle."""
    warnings = []
    for index, image in enumerate(chain):
        if image.format == "parallels" and image.device.name.lower().endswith("}.hds"):
            warnings.append(
                f"{image.device.name} is read as a whole disk. If the DiskDescriptor.xml beside it lists more than one "
                "image, it is only a part of one: delete the VM's snapshots in Parallels first."
            )
        named = format_named_by(image.device.name)
        if image.is_guessed and image.format == "raw" and named not in (None, "raw"):
            warnings.append(
                f"{image.device.name} is named like a {named} image, but has no such header and is taken for raw. "
                f"It may be damaged, or made by qemu-img create without -f. {_remedy(chain, index, 'raw if it is')}"
            )
    return warnings


def warnings_for_reader(chain: Sequence[Image]) -> list[str]:
    for index in range(len(chain)):
        require_disk(chain, index)
    warnings = misnamed(chain)
    with contextlib.suppress(DiskError):  # The reader reports damage itself, if it comes upon it.
        warnings.extend(doubt.msg for doubt in doubts(chain))
    return warnings


def to_mark(chain: Sequence[Image]) -> list[DetectedFormat]:
    """The images that the host marks while it writes to them, so that an interruption casts no doubt on them."""
    detected = [image for image in chain if image.is_guessed and image.format != "raw"]
    return [DetectedFormat(image.device.number, image.format) for image in detected]


def contradiction(image: Image) -> str | None:
    """What speaks against a detected format."""
    device = image.device
    if not image.is_guessed or image.format == "raw":
        return None
    if format_named_by(device.name) == "raw":
        return "has the name of a raw file"
    if device.facts.marked_format == image.format:
        return None  # What its tables do not account for is the work of an interrupted task.
    if device.is_block:
        return None  # A device has any length, and holds old bytes after the image's end.
    if name_agrees(device.name, image.format):
        return _data_far_past_the_end(image)
    if device.length % MIB:
        return _data_after_a_gap(image)
    if image.starts_with_data:
        return "only by its last sector, and it is a whole number of MiB long"
    return _data_past_the_end(image)


def _data_past_the_end(image: Image) -> str | None:
    """For a file of whole MiB, as nearly every disk is and few images are."""
    device, end = image.device, image.accounted_end()
    if device.length - end < MIB:
        return None
    for extent in _data(device, end):
        return _stray(extent)
    if _scan_limit(device, end) < device.length:
        return f"none of its tables accounts for the {device.length - end} bytes at its end"
    return None


def _data_after_a_gap(image: Image) -> str | None:
    """For a file of any other length. Writers append one cluster after another, so a crash leaves no wide gap."""
    device = image.device
    if device.length % _USUAL_CLUSTER == 0:
        return None
    position = image.accounted_end()
    for extent in _data(device, position):
        if extent.start - position >= MIB:
            return _stray(extent)
        position = extent.end
    return None


def _data_far_past_the_end(image: Image) -> str | None:
    """For a file whose name agrees. It takes both signs, and a gap that a few lost clusters do not explain."""
    if image.device.length % MIB:
        return None
    try:
        end = image.accounted_end()
    except DiskError as error:
        if error.code is not Code.CORRUPT:
            raise
        return None  # It is a damaged image, which writers refuse and image_check may repair.
    first = next(_data(image.device, end), None)
    if first is None:
        return None
    cluster = image.describe()["cluster_size"]
    widest_gap = max(MIB, 4 * cluster) if isinstance(cluster, int) else MIB
    return _stray(first) if first.start - end >= widest_gap else None


def _data(device: Device, start: int) -> Iterator[Extent]:
    """What is not zeros from `start` on, if 1 MiB or more follows. Holes are skipped, and the rest is bounded."""
    if device.length - start < MIB:
        return iter(())
    return without_zeros(device.host, [Extent(start, _scan_limit(device, start), DATA, device, start)], _USUAL_CLUSTER)


def _scan_limit(device: Device, start: int) -> int:
    left = _MOST_SCANNED
    for low, high in device.stored(start, device.length):
        if high - low > left:
            return min(round_up(low + left, MIB), device.length)
        left -= high - low
    return device.length


def _stray(extent: Extent) -> str:
    return f"holds data near byte {extent.start} that none of its tables accounts for"


def _no_disk(chain: Sequence[Image], index: int) -> DiskError | None:
    image = chain[index]
    if not image.is_guessed or image.format != "raw":
        return None
    content = content_in(image.device)
    if content is None:
        return None
    return image.device.error(
        Code.UNSUPPORTED,
        f"is {content.description}, not a disk image. {content.advice} "
        f"{_remedy(chain, index, 'raw if it is a raw disk that only looks like this')}",
    )


def _remedy(chain: Sequence[Image], index: int, value: str) -> str:
    if index and chain[index - 1].format == "qed":
        return (
            f"{chain[index - 1].device.name} is QED, which can only record that its backing file is raw. If it is, "
            "record that with `qemu-img rebase -u -F raw`. If not, copy the disk with `qemu-img convert`."
        )
    if index:
        return (
            f"{chain[index - 1].device.name} does not record the format of its backing file. To record it, run "
            f"image_rebase on that image with unsafe: true and backing_format: {value}."
        )
    return f"Set format: {value}. For a backing_file that option is backing_format, and for a src it is src_format."
