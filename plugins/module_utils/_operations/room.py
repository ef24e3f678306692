"""The room that qemu needs for a commit which cannot be rehearsed, because its data is encrypted."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator

from .._formats.extents import DATA, ZERO, Extent
from .._formats.image import Changes, Image, no_changes
from .._formats.stack import NOTHING, Stack
from .._formats.target import usage_of
from .._protocol.patches import Allocate, Patch, Truncate
from .._protocol.units import div_up, round_up

_LONGEST_ENTRY = 16


def room_for(base: Image, changes: Changes, size: int) -> Iterator[Patch]:
    """Patches that only reserve space, and no less than it takes. The base is qcow2 or raw."""
    device, cluster = base.device.number, base.describe()["cluster_size"]
    if not isinstance(cluster, int):
        yield Truncate(device, size)
        yield from (Allocate(device, each.start, each.length) for each in changes(0, size) if each.kind is DATA)
        return
    end = round_up(base.accounted_end(), cluster)
    entries = cluster // _LONGEST_ENTRY
    clusters = usage_of(_in_new_clusters(base, changes(0, size), cluster), cluster).units
    clusters += usage_of((each._replace(kind=DATA) for each in changes(0, size)), entries * cluster).units  # L2 tables
    clusters += div_up(size, entries * entries * cluster)  # The L1 table
    clusters += 2 * div_up(clusters, entries)  # Refcounts
    deque(base.absorb(no_changes, base.size, NOTHING), maxlen=0)  # For all that a writer refuses in a base.
    yield Allocate(device, end, clusters * cluster)
    yield Truncate(device, max(end + clusters * cluster, 0 if base.device.is_block else base.device.length))


def _in_new_clusters(base: Image, changes: Iterable[Extent], cluster: int) -> Iterator[Extent]:
    """As data, all that can neither be written in place nor be said with a zero flag."""
    own = NOTHING if base.snapshots() else Stack([base])
    has_zero_flags = base.describe()["subformat"] == "v3"
    for change in changes:
        parts = [(change.start, change.end)]
        whole = round_up(change.start, cluster), change.end - change.end % cluster
        if change.kind is ZERO and has_zero_flags and whole[0] < whole[1]:
            parts = [(change.start, whole[0]), (whole[1], change.end)]
        for start, end in parts:
            yield from (Extent(old.start, old.end, DATA) for old in own.extents(start, end) if old.kind is not DATA)
