"""Giving back the space that the newest image of a chain does not need. No guest sees a difference."""

from __future__ import annotations

from collections.abc import Iterator

from .._formats.chain import chain_of
from .._formats.compaction import Compaction
from .._formats.device import Host
from .._protocol.compaction import CompactOutcome, CompactRequest
from .._protocol.patches import Patch
from .._protocol.requests import ImageFile
from .change import Change


class Compact(Change):
    fits_its_room = True

    def __init__(self, host: Host, file: ImageFile, request: CompactRequest) -> None:
        self.images = chain_of(host, file)
        self._compaction = Compaction(request)

    def patches(self) -> Iterator[Patch]:
        return self.images[0].compact(self._compaction, self.images[1:])

    def outcome(self) -> CompactOutcome:
        done = self._compaction
        return CompactOutcome(
            self.images[0].format, done.found.edges, done.bytes_freed, done.used_length, done.needs_holes
        )

    def warnings(self) -> Iterator[str]:
        if self._compaction.lacks_room:
            yield (
                f"{self.images[0].device.name} stays longer than it needs to be, since its filesystem is too full to "
                "move its end into its holes. Free some space there, and run the task again."
            )
