"""Opening an image together with its ancestors."""

from __future__ import annotations

from collections.abc import Iterator

from .device import Device
from .image import Image
from .registry import open_image


def follow(device: Device, declared: str | None) -> Iterator[Image]:
    """The images of a chain, newest first, each opened when it is asked for. The host stops loops."""
    image = open_image(device, declared)
    yield image
    while image.backing:
        parent = open_image(image.open_backing(image.backing), image.backing.format)
        image.accept_parent(parent)
        yield parent
        image = parent


def open_chain(device: Device, declared: str | None) -> list[Image]:
    """A chain whose content can be read."""
    images = list(follow(device, declared))  # All of it first: even an unreadable image depends on its parents.
    for image in images:
        image.require_readable()
    return images
