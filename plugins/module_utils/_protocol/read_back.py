"""The requests of the option `verify`. Each compares a copy with its original, and is answered by `Verdict`."""

from __future__ import annotations

from typing import NamedTuple, Union

from .calls import FileFacts
from .requests import ImageFile, NewImage
from .sources import Packing


class VerifyMerge(NamedTuple):
    """Whether the layer `base` shows all that the layers from `top` down to it hold. Both are indexes in the chain."""

    image: ImageFile
    top: int
    base: int


class VerifyBuild(NamedTuple):
    image: NewImage
    written: FileFacts


class VerifyExtract(NamedTuple):
    """Whether `copy` holds what an `Extract` of `packing` yields."""

    packing: Packing
    copy: FileFacts


class Verdict(NamedTuple):
    """`first_difference` is the offset of a sector, or None if the copy is true."""

    first_difference: int | None


VerifyRequest = Union[VerifyMerge, VerifyBuild, VerifyExtract]
