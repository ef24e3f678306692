"""Changing the options of a chain's newest layer."""

from __future__ import annotations

from collections.abc import Iterator

from .._formats.device import Host
from .._formats.qcow2 import amend
from .._protocol.changes import AmendableOptions, AmendOutcome, AmendRequest
from .._protocol.patches import Patch
from .._protocol.requests import ImageFile
from .edit import Edit


class Amend(Edit):
    def __init__(self, host: Host, file: ImageFile, request: AmendRequest) -> None:
        super().__init__(host, file, "options that can be amended")
        self._old = amend.settings_of(self._metadata.header)
        self._new = amend.wanted_settings(self._metadata.header, request.options)

    def patches(self) -> Iterator[Patch]:
        is_incomplete = self._new.version == 3 and amend.lacks_snapshot_sizes(self._metadata)
        if self._new != self._old or is_incomplete:
            yield from amend.amend(self._metadata, self._new)

    def outcome(self) -> AmendOutcome:
        return AmendOutcome(_as_options(self._old), _as_options(self._new))


def _as_options(settings: amend.Settings) -> AmendableOptions:
    return AmendableOptions("1.1" if settings.version == 3 else "0.10", settings.lazy_refcounts, settings.refcount_bits)
