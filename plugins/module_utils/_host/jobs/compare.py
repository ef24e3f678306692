"""image_compare."""

from __future__ import annotations

from typing import NamedTuple

from ..._protocol.content import CompareImages, ImagesCompared
from ..._protocol.units import show_size
from ..session.session import Session
from ..storage import locks
from ..storage.chain import Chain, ImageSpec
from ..storage.files import File, Identity
from ..task.params import Params
from ..task.task import Task


class CompareOptions(NamedTuple):
    image: ImageSpec
    other: ImageSpec


def read_options(params: Params) -> CompareOptions:
    image = params.image()
    return CompareOptions(image, image.at(params.path("other"), params.format("other_format")))


class CompareResult(NamedTuple):
    identical: bool
    first_difference: int | None
    virtual_size: int
    other_virtual_size: int


def run(task: Task, options: CompareOptions) -> CompareResult:
    image, other = options
    chain = task.open(image, locks.READER, named=[other.path])
    other_chain = task.open(other, locks.READER, named=[image.path])
    session = Session(task.sandbox)
    session.trace(chain, image.format)
    session.trace(other_chain, other.format)
    session = Session(task.sandbox)  # A chain that is broken may have brought the sandbox down.
    shared = _shared_layers(chain, other_chain)
    request = CompareImages(session.image(chain, image.format), session.image(other_chain, other.format), shared)
    found = session.call(request, ImagesCompared)
    task.warn(*found.warnings)
    if found.first_difference is None and found.size != found.other_size:
        task.warn(
            f"{image.path} is {show_size(found.size)} and {other.path} is {show_size(found.other_size)}. "
            "They count as identical, because the rest of the larger disk is zeros."
        )
    return CompareResult(found.first_difference is None, found.first_difference, found.size, found.other_size)


def _shared_layers(one: Chain, other: Chain) -> int:
    """How many of their lowest layers consist of the same files."""
    count = 0
    for ours, theirs in zip(reversed(one.layers), reversed(other.layers)):
        if _identities(ours) != _identities(theirs):
            break
        count += 1
    return count


def _identities(layer: File) -> list[Identity]:
    return [file.identity for file in (layer, *layer.parts)]
