"""The COPIED flag, by which an entry of the active map says that its cluster has a refcount of exactly one."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from ..._protocol.patches import Patch, Write
from ..runs import WORD, progression, word_at
from .clusters import ClusterMap
from .layout import COPIED, OFFSET_MASK

Refcounts = Callable[[int, int], Iterator[tuple[int, int]]]
"""The length and value of each run of refcounts, given a first cluster and a number of clusters."""


def correct(active: ClusterMap, refcounts: Refcounts) -> Iterator[tuple[int, Patch]]:
    """For each table with flags that `refcounts` contradict: how many, and the patch that puts them right."""
    l1, cluster, device = active.hold_l1(), active.header.cluster_size, active.header.device.number
    for index, count, entry in active.codec.l1_runs(bytes(l1)):
        if entry & OFFSET_MASK:
            for start, length in _wrong_runs(refcounts((entry & OFFSET_MASK) // cluster, count), bool(entry & COPIED)):
                at = (index + start) * WORD
                words = l1[at : at + length * WORD] = progression((entry ^ COPIED) + start * cluster, cluster, length)
                yield length, Write(device, active.l1_offset + at, words)

    for index, entries in active.tables(0, active.l1_size):
        wrong, table = correct_table(active, entries, refcounts)
        if wrong:
            yield wrong, Write(device, word_at(l1, index) & OFFSET_MASK, table)


def correct_table(active: ClusterMap, entries: bytes, refcounts: Refcounts) -> tuple[int, bytes]:
    """How many flags of an L2 table `refcounts` contradict, and the table with those put right."""
    header, codec, cluster = active.header, active.codec, active.header.cluster_size
    table, wrong = bytearray(entries), 0
    for old in codec.decode(entries, 0, header.l2_entries):
        if old.host is None or old.compressed_length:
            continue
        if active.data is header.device:
            found = list(_wrong_runs(refcounts(old.host // cluster, old.clusters), old.copied))
        else:
            found = [] if old.copied else [(0, old.clusters)]
        for start, length in found:
            host = old.host + start * cluster
            codec.encode(
                table, old._replace(first=old.first + start, clusters=length, host=host, copied=not old.copied)
            )
            wrong += length
    return wrong, bytes(table)


def _wrong_runs(refcounts: Iterator[tuple[int, int]], copied: bool) -> Iterator[tuple[int, int]]:
    """The position and length of each run of refcounts that contradicts the flag."""
    position = 0
    for length, refcount in refcounts:
        if (refcount == 1) != copied:
            yield position, length
        position += length
