"""What an audit asks beyond a description. It reads tables and signatures, never a disk's data."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

from .._formats.chain import follow
from .._formats.ciphertext import require_tables
from .._formats.device import Device, Host
from .._formats.extents import DATA, Extent, Layer, without_holes
from .._formats.signatures import detect_in, is_raw_disk
from .._formats.stack import Stack
from .._protocol.requests import AskUsedLength, Identified, Identify, MeasureMerge, MergeSizes, UsedLength


def measure_merge(host: Host, request: MeasureMerge) -> MergeSizes:
    images = list(itertools.islice(follow(host.device(request.image.file), request.image.format), request.layers + 1))
    for image in images:
        require_tables(image)
    merged, held = Stack(images[:-1], see_through=True), _data_in(images[-1])
    moved, overwritten, below = 0, 0, next(held, None)
    for extent in _data_in(merged):
        moved += extent.length
        while below and below.start < extent.end:
            overwritten += max(0, min(below.end, extent.end) - max(below.start, extent.start))
            if below.end > extent.end:
                break
            below = next(held, None)
    return MergeSizes(moved, added=moved - overwritten)


def _data_in(layer: Layer) -> Iterator[Extent]:
    if not layer.size:
        return iter(())
    return (extent for extent in without_holes(layer.extents(0, layer.size)) if extent.kind is DATA)


def used_length(host: Host, request: AskUsedLength) -> UsedLength:
    return UsedLength(next(follow(host.device(request.image.file), request.image.format)).used_length())


def identify(host: Host, request: Identify) -> Identified:
    return Identified([_format_of(host.device(file)) for file in request.files])


def _format_of(device: Device) -> str:
    format = detect_in(device)
    return format if format != "raw" or is_raw_disk(device) else ""
