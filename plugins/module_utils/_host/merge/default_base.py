"""The base of a merge that names none."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..storage.files import File


class DefaultBase(NamedTuple):
    """`reason` says why the layers below `base` stay. It `is_deliberate` if someone has protected one of them."""

    base: int
    reason: str | None = None
    is_deliberate: bool = False


def default_base(layers: Sequence[File], is_ours: Callable[[int], bool]) -> DefaultBase:
    """The lowest layer that `is_ours` to write to, and lies above all shared and write-protected ones."""
    index = 0
    for lower in range(1, len(layers)):
        if _is_write_protected(layers[lower]) or _is_shared(layers[lower]):
            break
        # An immutable layer is no base. If one below it is, the merge is refused, since it would have to delete it.
        if is_ours(lower) and not layers[lower].is_immutable:
            index = lower
    if index == len(layers) - 1:
        return DefaultBase(index)
    below = layers[index + 1]
    stays = f"{below.name} and any layers below it stay, since"
    if _is_write_protected(below) or below.is_immutable:
        return DefaultBase(index, f"{stays} it is protected from writing.", is_deliberate=True)
    if _is_shared(below):
        return DefaultBase(index, f"{stays} it has hard links, through which other images may use it.")
    where = "is a block device" if below.is_block else f"is outside the folder of {layers[0].name}"
    return DefaultBase(
        index, f"{stays} it {where}. To merge into it, name it in base. If it is a template, write-protect it."
    )


def _is_write_protected(layer: File) -> bool:
    return any(file.is_write_protected for file in (layer, *layer.parts))


def _is_shared(layer: File) -> bool:
    return any(file.links > 1 for file in (layer, *layer.parts))
