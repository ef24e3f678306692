"""Checking one image's metadata, and repairing it."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

from .._formats.device import Host
from .._formats.image import Report
from .._formats.registry import open_image
from .._protocol.patches import Patch
from .._protocol.wire import Message
from .change import Change


class Check(Change):
    """The backing chain plays no part, so an image whose parent is lost can still be checked."""

    def __init__(self, host: Host, request: Message) -> None:
        self.images = [open_image(host.device(request["image"]), request["format"])]
        self.images[0].require_readable()
        self._repair: str = request["repair"]
        self._found, self._left = Report(), Report()

    def patches(self) -> Iterator[Patch]:
        return self.images[0].check(self._found, self._left, self._repair)

    def result(self) -> Message:
        return {"found": dataclasses.asdict(self._found), "left": dataclasses.asdict(self._left)}
