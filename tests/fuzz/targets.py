"""The targets, by their names."""

import functools

from .decoder import DecoderTarget
from .images import ImageTarget

TARGETS = {
    **{format: functools.partial(ImageTarget, format) for format in ("qcow2", "vmdk", "vhd", "vhdx")},
    "decoder": DecoderTarget,
}
