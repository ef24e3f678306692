"""Describing a chain."""

from __future__ import annotations

import itertools

from .._formats.chain import follow, links, open_chain
from .._formats.device import Host
from .._formats.image import Image
from .._protocol.errors import Code, DiskError
from .._protocol.wire import Message


def describe(host: Host, request: Message) -> Message:
    """As many layers as can be opened, and the error that ended the walk, if one did."""
    images: list[Image] = []
    layers: list[Message] = []
    failure = None
    try:
        walk = links(host.device(request["image"]), request["format"])
        for image in itertools.islice(walk, None if request["backing_chain"] else 1):
            images.append(image)
    except DiskError as error:
        failure = error
    try:
        for image in images:
            if not failure or failure.code is not Code.LIMIT_EXCEEDED:
                image.open_parts()
            layers.append(image.describe())
    except DiskError as error:
        failure = error
    return {"layers": layers, "error": failure and {"code": failure.code.value, "msg": failure.msg}}


def survey(host: Host, request: Message) -> Message:
    """Make the host open and lock every file of a chain."""
    images = open_chain(host.device(request["image"]), request["format"])
    return {
        "layers": [
            {"format": image.format, "backing_file": image.backing.name if image.backing else ""} for image in images
        ]
    }


def trace(host: Host, request: Message) -> Message:
    """As `survey`, but it gets to every file that it can: even a broken image depends on its parts and its parents."""
    failure = None
    for image in follow(host.device(request["image"]), None):
        try:
            image.require_readable()
        except DiskError as error:
            failure = failure or error
    if failure:
        raise failure
    return {}
