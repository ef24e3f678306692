"""Tidying up a layer whose change was already in effect when its task was interrupted."""

from __future__ import annotations

from collections.abc import Iterator

from .._formats.chain import open_chain
from .._formats.device import Host
from .._protocol.patches import Patch
from .._protocol.wire import Message
from .change import Change


class Finish(Change):
    def __init__(self, host: Host, request: Message) -> None:
        self.images = open_chain(host.device(request["image"]), request["format"])
        self._place: int = request["place"]

    def patches(self) -> Iterator[Patch]:
        return self.images[self._place].finish()

    def result(self) -> Message:
        return {}
