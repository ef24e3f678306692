"""Describing a chain."""

from __future__ import annotations

import itertools

from .._formats.chain import follow, open_chain
from .._formats.device import Host
from .._protocol.errors import DiskError
from .._protocol.wire import Message


def describe(host: Host, request: Message) -> Message:
    """As many layers as can be opened, and the error that ended the walk, if one did."""
    layers: list[Message] = []
    images = follow(host.device(request["image"]), request["format"])
    try:
        for image in itertools.islice(images, None if request["backing_chain"] else 1):
            layers.append(image.describe())
    except DiskError as error:
        return {"layers": layers, "error": {"code": error.code.value, "msg": error.msg}}
    return {"layers": layers, "error": None}


def survey(host: Host, request: Message) -> Message:
    """Make the host open and lock every file of a chain."""
    images = open_chain(host.device(request["image"]), request["format"])
    return {
        "layers": [
            {"format": image.format, "backing_file": image.backing.name if image.backing else ""} for image in images
        ]
    }
