"""Following backing files. Each function gives the images of a chain, newest first. The host stops loops."""

from __future__ import annotations

from collections.abc import Iterator

from .._protocol.requests import ImageFile
from .ciphertext import require_tables
from .device import Device, Host
from .image import Image
from .registry import open_without_parts


def walk(device: Device, declared: str | None) -> Iterator[Image]:
    """Whatever the backing files' names lead to, before `accept_parent` and `open_parts`."""
    image = open_without_parts(device, declared)
    yield image
    while image.backing:
        image = open_without_parts(image.open_backing(image.backing), image.backing.format)
        yield image


def links(device: Device, declared: str | None) -> Iterator[Image]:
    """Before `open_parts`. Whether a chain is past a limit should be known first, as it may have very many parts."""
    child = None
    for image in walk(device, declared):
        if child:
            child.accept_parent(image)
        yield image
        child = image


def chain_of(host: Host, image: ImageFile) -> list[Image]:
    """The whole chain of an image that a request names."""
    return open_chain(host.device(image.file), image.format)


def tables_of(host: Host, image: ImageFile) -> list[Image]:
    """As `chain_of`, but layers may be encrypted. Their data raises when it is read."""
    images = list(links(host.device(image.file), image.format))
    for each in images:
        each.open_parts()
        require_tables(each)
    return images


def follow(device: Device, declared: str | None) -> Iterator[Image]:
    """Each is opened in full when it is asked for."""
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
