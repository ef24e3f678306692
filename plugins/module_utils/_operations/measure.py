"""How much room a conversion would need."""

from __future__ import annotations

from collections.abc import Callable

from .._formats.chain import tables_of
from .._formats.device import Host
from .._formats.extents import Layer
from .._formats.guesses import warnings_for_reader
from .._formats.image import Image
from .._formats.options import Options
from .._formats.registry import lookup
from .._formats.stack import Resized, Stack
from .._formats.target import usage_of
from .._protocol.errors import Code
from .._protocol.requests import Measure, Measured
from .._protocol.units import SECTOR, round_up


def measure(host: Host, request: Measure) -> Measured:
    warnings: list[str] = []
    if request.image is None:
        source, size, view = None, round_up(request.size, SECTOR), Stack([])
    else:
        source, *parents = tables_of(host, request.image)
        warnings += warnings_for_reader([source, *parents])
        top = source if request.snapshot is None else snapshot_of(source, request.snapshot, warnings.append)
        size = source.widest if top is source else top.size
        view = Stack([Resized(source.as_measured(top), size), *(parent.as_measured(parent) for parent in parents)])
    options = Options(request.target_options, size)
    target = lookup(request.target_format).target(options)
    options.flag("nocow")  # It changes no size, but the options of a conversion must be valid here.
    options.refuse_others()
    usage = usage_of(view.extents(0, size), target.unit)
    required, fully_allocated, bitmaps = target.measure(size, usage, source)
    return Measured(required, fully_allocated, bitmaps, size, usage.data_bytes, warnings)


def snapshot_of(image: Image, wanted: str, warn: Callable[[str], None]) -> Layer:
    """By id, or else by name."""
    snapshots = image.snapshots()
    matches = [snapshot for snapshot in snapshots if snapshot.id == wanted]
    matches += [snapshot for snapshot in snapshots if snapshot.name == wanted and snapshot.id != wanted]
    if len(matches) > 1:
        taken, other = matches[:2]
        warn(
            f"{image.device.name} has several snapshots with the id or name {wanted!r}. That with the id {taken.id} "
            f"and the name {taken.name!r} is used. For the one named {other.name!r}, give its id, {other.id}."
        )
    if matches:
        return matches[0].layer
    names = ", ".join(repr(snapshot.name) for snapshot in snapshots[:20]) or "none"
    raise image.device.error(Code.NOT_FOUND, f"has no snapshot {wanted!r}. It has: {names}.")
