"""Opening an image together with its ancestors."""

from __future__ import annotations

from collections.abc import Iterator

from .device import Device
from .image import Image
from .registry import open_without_parts


def links(device: Device, declared: str | None) -> Iterator[Image]:
    """The images of a chain, newest first, before `open_parts`. The host stops loops.

    A chain may have many more parts than layers. Whether it is past a limit should be known before they are opened.
    """
    image = open_without_parts(device, declared)
    yield image
    while image.backing:
        parent = open_without_parts(image.open_backing(image.backing), image.backing.format)
        image.accept_parent(parent)
        yield parent
        image = parent


def follow(device: Device, declared: str | None) -> Iterator[Image]:
    """The same images, each opened in full when it is asked for."""
    for image in links(device, declared):
        image.open_parts()
        yield image


def open_chain(device: Device, declared: str | None) -> list[Image]:
    """A chain whose content can be read."""
    images = list(links(device, declared))
    for image in images:
        image.open_parts()
        image.require_readable()
    return images
