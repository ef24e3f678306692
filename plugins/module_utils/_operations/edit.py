"""What the changes to a qcow2 image's own metadata have in common."""

from __future__ import annotations

from .._formats.chain import tables_of
from .._formats.device import Host
from .._formats.guesses import require_disk
from .._formats.qcow2.image import Qcow2
from .._protocol.errors import Code
from .._protocol.requests import ImageFile
from .change import Change


class Edit(Change):
    """It reads no data, so any layer may be encrypted. `feature` is what only qcow2 has."""

    def __init__(self, host: Host, file: ImageFile, feature: str) -> None:
        self.images = tables_of(host, file)
        image = self.images[0]
        if not isinstance(image, Qcow2):
            require_disk(self.images, 0)
            raise image.device.error(
                Code.UNSUPPORTED,
                f"is {image.format}, and only qcow2 has {feature}. Convert it with image_convert first.",
            )
        self._image = image
        self._metadata = image.metadata
