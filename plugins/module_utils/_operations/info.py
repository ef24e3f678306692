"""Describing a chain."""

from __future__ import annotations

import itertools

from .._formats import guesses
from .._formats.chain import links, open_chain, walk
from .._formats.device import Host
from .._formats.image import Image
from .._protocol.errors import DiskError
from .._protocol.wire import Message


def describe(host: Host, request: Message) -> Message:
    """The layers, or an error. With `in_part`, the error comes with as many layers as can be opened."""
    found = links(host.device(request["image"]), request["format"])
    images = itertools.islice(found, None if request["backing_chain"] else 1)
    opened: list[Image] = []
    layers: list[Message] = []
    try:
        for image in images if request["in_part"] else list(images):
            image.open_parts()
            opened.append(image)
            guesses.require_disk(opened, len(opened) - 1)
            layers.append(image.describe())
    except DiskError as error:
        return {"layers": layers, "error": {"code": error.code.value, "msg": error.msg}}
    return {"layers": layers, "error": None}


def survey(host: Host, request: Message) -> Message:
    """Make the host open and lock every file of a chain."""
    images = open_chain(host.device(request["image"]), request["format"])
    guesses.require_plausible(images)  # Only tasks that write ask for a survey.
    return {
        "layers": [
            {"format": image.format, "backing_file": image.backing.name if image.backing else ""} for image in images
        ]
    }


def trace(host: Host, request: Message) -> Message:
    """As `survey`, but it gets to every file that it can: even a broken image depends on its parts and its parents."""
    child, failure = None, None
    for image in walk(host.device(request["image"]), request["format"]):
        try:
            image.open_parts()
            image.require_readable()
            if child:
                child.accept_parent(image)
        except DiskError as error:
            failure = failure or error
        child = image
    if failure:
        raise failure
    return {}
