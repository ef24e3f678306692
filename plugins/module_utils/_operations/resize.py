"""Growing and shrinking the newest image of a chain."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from .._formats.chain import tables_of
from .._formats.ciphertext import KeyNeededError
from .._formats.device import Host
from .._formats.extents import Layer
from .._formats.registry import apparent_format
from .._formats.stack import NOTHING, Resized, Stack, first_difference
from .._protocol.changes import ResizeOutcome, ResizeRequest
from .._protocol.errors import Code
from .._protocol.patches import Patch
from .._protocol.requests import ImageFile
from .._protocol.units import MAX_SIZE, round_up, show_size
from .bitmaps import uneven_bitmaps
from .change import Change


class Resize(Change):
    def __init__(self, host: Host, file: ImageFile, request: ResizeRequest) -> None:
        self.images = tables_of(host, file)
        self._is_declared = file.format is not None
        self._request = request
        self._image = image = self.images[0]
        self._old = image.size
        wanted = {"more": image.size + request.size, "less": image.size - request.size}.get(
            request.meaning, request.size
        )
        self._new = round_up(wanted, image.sector)
        if request.meaning == "minimum":
            self._new = max(self._new, image.widest) if self._new > self._old else self._old
        self._grows = self._new >= self._old and image.is_shorter_than(wanted)
        self._resizes = self._grows or (self._new < image.widest and request.meaning != "minimum")
        self._whole = Stack([Resized(image, image.widest), *self.images[1:]])
        self._cuts_data = False

    def validate(self) -> None:
        image, request = self._image, self._request
        if self._new == 0 < self._old or not 0 <= self._new <= MAX_SIZE:
            raise image.device.error(
                Code.INVALID_ARGUMENT, f"is {show_size(self._old)} and cannot be resized to {self._new} bytes."
            )
        if request.preallocation not in image.preallocations:
            raise image.device.error(
                Code.UNSUPPORTED,
                f"is {image.format} and has no preallocation {request.preallocation}. "
                f"Use one of {', '.join(image.preallocations)}.",
            )
        if self._new < image.widest and request.meaning != "minimum":
            self._guard_shrink()
        if self._resizes and image.format == "raw" and not self._is_declared:
            self._keep_recognisable()

    def patches(self) -> Iterator[Patch]:
        if self._grows:
            yield from self._image.grow(self._new, Stack(self.images[1:]), self._request.preallocation)
        elif self._request.shrink and self._request.meaning != "minimum":
            yield from self._image.shrink(self._new)
        else:
            yield from self._image.finish()

    def outcome(self) -> ResizeOutcome:
        return ResizeOutcome(
            format=self._image.format,
            old_size=self._old,
            new_size=self._new,
            grows=self._grows,
            affects_children=self._cuts_data or self.breaks_link(0, self._image.format),
            uneven_bitmaps=uneven_bitmaps(self.images, self._new) if self._resizes else [],
        )

    def layers_after(self, index: int) -> Sequence[Layer]:
        return self.images[index:] if index else [Resized(self._whole, self._new)]

    def breaks_link(self, index: int, child_format: str) -> bool:
        return not index and self._resizes and self._image.breaks_link(child_format, self._new)

    def _guard_shrink(self) -> None:
        image, request = self._image, self._request
        if not request.shrink:
            raise image.device.error(
                Code.SHRINK_REFUSED,
                f"is {show_size(image.widest)}{' to some readers' if image.widest > self._old else ''}, "
                f"more than the requested {show_size(self._new)}. "
                "Set shrink: true to reduce it, or use min_size to leave larger images alone.",
            )
        if image.describe()["encrypted"]:
            raise KeyNeededError(image.device, "shrinking it safely")
        offset = first_difference(self._whole, NOTHING, self._new, image.widest)
        self._cuts_data = offset is not None
        if self._cuts_data and not request.discard_data:
            raise image.device.error(
                Code.WOULD_LOSE_DATA,
                f"holds data past the requested {show_size(self._new)}, starting near byte {offset}. "
                "Shrink the guest's filesystems and partitions first, then set discard_data: true.",
            )

    def _keep_recognisable(self) -> None:
        """The new end can fall on a VHD footer among the guest's data. The next run would resize that VHD."""
        device = self._image.device
        if (looks_like := apparent_format(device.with_length(self._new))) != "raw":
            raise device.error(
                Code.NOT_ALLOWED,
                f"is raw, but would look like a {looks_like} image at {self._new} bytes. "
                "Set format: raw, here and in every later task on it.",
            )
