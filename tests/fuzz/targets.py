"""The targets, by their names."""

import functools

from .decoder import DecoderTarget
from .images import ImageTarget
from .packages import PackageTarget

WRITABLE = ("qcow2", "vmdk", "vhd", "vhdx")
READ_ONLY = ("vdi", "qed", "parallels", "seSparse", "vmfsSparse")
TARGETS = {
    **{name: functools.partial(ImageTarget, name) for name in (*WRITABLE, *READ_ONLY)},
    "packages": PackageTarget,
    "decoder": DecoderTarget,
}
