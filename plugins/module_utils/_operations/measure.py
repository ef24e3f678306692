"""How much room a conversion would need."""

from __future__ import annotations

from .._formats.chain import open_chain
from .._formats.device import Host
from .._formats.extents import Layer
from .._formats.image import Image
from .._formats.options import Options
from .._formats.registry import lookup
from .._formats.stack import Resized, Stack
from .._formats.target import usage_of
from .._protocol.errors import Code
from .._protocol.units import SECTOR, round_up
from .._protocol.wire import Message


def measure(host: Host, request: Message) -> Message:
    if request["image"] is None:
        source, size, view = None, round_up(request["size"], SECTOR), Stack([])
    else:
        source, *parents = open_chain(host.device(request["image"]), request["format"])
        top = source if request["snapshot"] is None else snapshot_of(source, request["snapshot"])
        view = Stack(
            [Resized(source.as_measured(top), source.size), *(parent.as_measured(parent) for parent in parents)]
        )
        size = source.size  # Also for a snapshot of another size: this is what qemu-img convert -l writes.
    options = Options(request["target_options"], size)
    target = lookup(request["target_format"]).target(options)
    options.refuse_others()
    usage = usage_of(view.extents(0, size), target.unit)
    return {**target.measure(size, usage, source)._asdict(), "virtual_size": size, "allocated_bytes": usage.data_bytes}


def snapshot_of(image: Image, wanted: str) -> Layer:
    """By id, or else by name."""
    snapshots = image.snapshots()
    for snapshot in (*(s for s in snapshots if s.id == wanted), *(s for s in snapshots if s.name == wanted)):
        return snapshot.layer
    names = ", ".join(repr(snapshot.name) for snapshot in snapshots[:20]) or "none"
    raise image.device.error(Code.NOT_FOUND, f"has no snapshot {wanted!r}. It has: {names}.")
