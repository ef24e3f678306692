"""Tidying up a layer whose change was already in effect when its task was interrupted."""

from __future__ import annotations

from collections.abc import Iterator

from .._formats.chain import chain_of
from .._formats.device import Host
from .._protocol.changes import FinishOutcome, FinishRequest
from .._protocol.patches import Patch
from .._protocol.requests import ImageFile
from .change import Change


class Finish(Change):
    def __init__(self, host: Host, image: ImageFile, request: FinishRequest) -> None:
        self.images = chain_of(host, image)
        self._layer = request.layer

    def patches(self) -> Iterator[Patch]:
        return self.images[self._layer].finish()

    def outcome(self) -> FinishOutcome:
        return FinishOutcome()
