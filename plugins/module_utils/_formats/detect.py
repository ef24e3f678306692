"""Telling formats apart, and opening an image as one of them."""

from __future__ import annotations

import re
from collections.abc import Callable

from .._protocol.errors import Code
from .._protocol.units import SECTOR
from .device import Device
from .image import Image
from .qcow2.image import Qcow2
from .raw import Raw
from .vhd.fixed import is_interrupted_growth
from .vhd.image import Vhd
from .vhdx.image import Vhdx
from .vmdk.image import Vmdk

HEAD_LENGTH = 4 * SECTOR

_OPENERS: dict[str, Callable[[Device], Image]] = {"raw": Raw, "qcow2": Qcow2, "vmdk": Vmdk, "vhd": Vhd, "vhdx": Vhdx}
_ALIASES = {"vpc": "vhd", "file": "raw", "host_device": "raw"}

_SIGNATURES = {
    name: re.compile(pattern, re.DOTALL)
    for name, pattern in {
        "qcow": rb"QFI\xfb\0\0\0\x01",
        "qcow2": rb"QFI\xfb",
        "vmdk": rb"KDMV|COWD|\xbe\xba\xfe\xca\0\0\0\0"
        rb"|(?i:(?:\xef\xbb\xbf)?\s*(?:#[^\r\n\0]*[\r\n]\s*)*(?:#\s*Disk\s*Descriptor\s*File"
        rb'|version\s*=\s*"?[123]"?[ \t]*[\r\n]|(?:\w+\s*=[^\r\n\0]*[\r\n]\s*)*createType\s*=)'
        rb"|(?:\xff\xfe|\xfe\xff)?\0?#\0 \0D\0i\0s\0k\0 \0D\0e\0s\0c\0)",
        "vhdx": rb"vhdxfile",
        "vhd": rb"conectix",
        "qed": rb"QED\0",
        "vdi": rb".{64}\x7f\x10\xda\xbe",
        "luks": rb"LUKS\xba\xbe",
        "parallels": rb"WithoutFreeSpace|WithouFreSpacExt",
    }.items()
}


def detect(head: bytes, tail: bytes) -> str:
    """The format of a file that starts with `head` and whose last sector is `tail`."""
    for name, signature in _SIGNATURES.items():
        if signature.match(head):
            return name
    return "vhd" if b"conectix" in (tail[:8], tail[1:9]) else "raw"  # Some old footers are 511 bytes long.


def open_image(device: Device, declared: str | None) -> Image:
    """`declared` is the user's word, or a child's. It beats detection."""
    if declared:
        name = _ALIASES.get(declared.lower(), declared.lower())
    else:
        name = detect(device.read(0, HEAD_LENGTH), device.read(max(device.length - SECTOR, 0), SECTOR))
        if name == "raw" and is_interrupted_growth(device):
            name = "vhd"
    if name not in _OPENERS:
        raise device.error(
            Code.UNSUPPORTED,
            f"has the format {name}, which is not supported. Convert it to one of {', '.join(_OPENERS)}. "
            "If it is a raw disk that only looks like this, set format: raw.",
        )
    return _OPENERS[name](device)
