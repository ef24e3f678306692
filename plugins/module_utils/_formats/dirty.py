"""Dirty bitmaps, whichever format stores them, and what becomes of them in a merge."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

from .extents import Extent


class DirtyBitmap(NamedTuple):
    name: str
    granularity: int
    enabled: bool
    in_use: bool
    ranges: Callable[[], Iterator[Extent]]
    """Its dirty ranges, in order."""

    @property
    def is_valid(self) -> bool:
        """It has recorded every write to its layer."""
        return self.enabled and not self.in_use


class Handover(NamedTuple):
    """What a base does with its bitmaps as it takes in other layers."""

    dropped: Collection[str] = ()
    carried: Sequence[Sequence[DirtyBitmap]] = ()
    """For each name, the bitmaps that are added to the base's, which is made if need be."""
    new: Collection[str] = ()
    """Those that start above the base. They get the carried bits alone: the rest is older than they are."""


def hand_over(
    upper: Sequence[Sequence[DirtyBitmap]],
    lower: Sequence[Sequence[DirtyBitmap]],
    *,
    prune: bool,
    made_earlier: Collection[str],
) -> Handover:
    """`upper` are the bitmaps of each merged layer, and `lower` those of the base and its ancestors, newest first.

    A backup needs its bitmap to be valid in every layer from the top down to the one in which it was started. Only such
    a bitmap is carried: joining the parts of any other would make an incomplete record look complete.
    `made_earlier` are the `new` ones of an interrupted run.
    """
    carried, new = [], []
    for name in (bitmap.name for bitmap in upper[0] if bitmap.is_valid):
        found = [next((b for b in layer if b.name == name), None) for layer in (*upper, *lower)]
        if name in made_earlier:
            found[len(upper)] = None
        run = found.index(None) if None in found else len(found)
        parts = [bitmap for bitmap in found[: min(run, len(upper))] if bitmap]
        in_base = found[len(upper)]
        is_whole = in_base.is_valid if in_base and run > len(upper) else not any(found[run:])
        if is_whole and all(bitmap.is_valid for bitmap in parts):
            carried.append(parts)
            new += [name] if run <= len(upper) else []
    valid = {bitmap.name for bitmap in upper[0] if bitmap.is_valid}
    dropped = [bitmap.name for bitmap in lower[0] if prune and bitmap.name not in valid]
    return Handover(dropped, carried, new)


def losing_a_part(leaving: Sequence[DirtyBitmap], base: Sequence[DirtyBitmap], handover: Handover) -> set[str]:
    """The names whose record is incomplete once the layers with the bitmaps `leaving` have gone into a base.

    What the layers above still hold of such a bitmap would pass for the whole, and a backup from it would be short.
    A valid bitmap of the base loses nothing: it records all that the base takes in.
    """
    whole = {bitmap.name for bitmap in base if bitmap.is_valid} - set(handover.dropped)
    whole.update(parts[0].name for parts in handover.carried)
    return {*(bitmap.name for bitmap in leaving), *handover.dropped} - whole


def pull_up(own: Sequence[DirtyBitmap], leaving: Sequence[Sequence[DirtyBitmap]]) -> Handover:
    """For an image with the bitmaps `own` whose nearest ancestors leave its chain. `leaving` are theirs, newest first.

    Each of its bitmaps takes in the parts that they hold, or is dropped if one of those is missing or not valid.
    """
    dropped, carried = [], []
    for name in (bitmap.name for bitmap in own if bitmap.is_valid):
        parts = [bitmap for layer in leaving for bitmap in layer if bitmap.name == name]
        has_gap = any(all(bitmap.name != name for bitmap in layer) for layer in leaving[: len(parts)])
        if has_gap or not all(bitmap.is_valid for bitmap in parts):
            dropped.append(name)
        elif parts:
            carried.append(parts)
    return Handover(dropped, carried)


def warning_of_loss(names: Collection[str], image: str) -> str:
    return (
        f"The bitmaps {', '.join(map(repr, sorted(names)[:10]))} are not carried into {image}. "
        "Backups that rely on them must start again with a full one."
    )
