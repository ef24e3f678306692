"""image_measure."""

from __future__ import annotations

from typing import NamedTuple

from ..._protocol.errors import Code, DiskError
from ..._protocol.requests import Measure, Measured
from ..._protocol.wire import Format
from ..session.session import Session
from ..storage import locks
from ..storage.chain import ImageSpec
from ..task.params import Params
from ..task.task import Task


class MeasureOptions(NamedTuple):
    """Of an `image`, or else of an empty disk of that `size`."""

    image: ImageSpec | None
    snapshot: str | None
    size: int
    target_format: Format
    target_options: dict[str, object]


def read_options(params: Params) -> MeasureOptions:
    has_path, snapshot = params.optional_text("path") is not None, params.optional_text("snapshot")
    if not has_path and (snapshot is not None or params.optional_text("format") is not None):
        raise DiskError(Code.INVALID_ARGUMENT, "snapshot and format describe a source image, so they need path.")
    return MeasureOptions(
        image=params.image() if has_path else None,
        snapshot=snapshot,
        size=params.size("size") or 0,
        target_format=params.format("target_format") or "qcow2",
        target_options=params.mapping("target_options"),
    )


class MeasureResult(NamedTuple):
    required: int
    fully_allocated: int
    bitmaps: int
    virtual_size: int
    allocated_bytes: int


def run(task: Task, options: MeasureOptions) -> MeasureResult:
    chain = task.open(options.image, locks.READER) if options.image else None
    session = Session(task.sandbox)
    image = session.image(chain, options.image.format) if chain and options.image else None
    request = Measure(image, options.snapshot, options.size, options.target_format, options.target_options)
    found = session.call(request, Measured)
    task.warn(*found.warnings)
    return MeasureResult(
        found.required, found.fully_allocated, found.bitmaps, found.virtual_size, found.allocated_bytes
    )
