"""Telling formats apart by their first and last bytes."""

from __future__ import annotations

import re

from .._protocol.units import MIB, SECTOR
from .device import Device

HEAD_LENGTH = 4 * SECTOR

GROWING_VHD = 723 * SECTOR
"""The length of a fixed VHD while it grows, modulo 1 MiB. No size that people choose is an odd number of sectors."""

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


def detect_in(device: Device) -> str:
    return detect(device.read(0, HEAD_LENGTH), device.read(max(device.length - SECTOR, 0), SECTOR))


def may_be_growing_vhd(device: Device) -> bool:
    return not device.is_block and device.length % MIB == GROWING_VHD
