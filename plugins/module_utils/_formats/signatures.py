"""Telling formats apart by their first and last bytes."""

from __future__ import annotations

import re
from typing import NamedTuple

from .._protocol.sources import UNFINISHED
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


class Content(NamedTuple):
    """A kind of file that is no disk image, but is easily given for one."""

    name: str
    description: str
    advice: str
    signature: bytes


_UNPACK = "Unpack it first."
_CONVERT = "Make a disk from it with image_convert."
_EXTRACT = "Extract the disk from it first."
_DOWNLOAD = "If it was downloaded, the server sent this in place of the image."
_TEXT = rb"(?:\xef\xbb\xbf)?\s*"
_MARKUP = _TEXT + rb"(?:<\?xml[^>]*>\s*)?(?:<!--[^>]*>\s*)*"

_CONTENTS = (
    Content("tar", "a tar archive, such as an OVA", _CONVERT, rb"[^\0].{256}ustar(?:\x0000|  \0)"),
    Content("xz", "compressed with xz", _CONVERT, rb"\xfd7zXZ\0"),
    Content("gzip", "compressed with gzip", _CONVERT, rb"\x1f\x8b\x08[\0-\x1f]"),
    Content("zstd", "compressed with zstd", _CONVERT, rb"(?:\x50\x2a\x4d\x18\x04\0\0\0.{4})?\x28\xb5\x2f\xfd"),
    Content("bzip2", "compressed with bzip2", _CONVERT, rb"BZh[1-9]1AY&SY"),
    Content("lz4", "compressed with lz4", _UNPACK, rb"\x04\x22\x4d\x18|\x02\x21\x4c\x18"),
    Content("lzop", "compressed with lzop", _UNPACK, rb"\x89LZO\0\r\n\x1a\n"),
    Content("lzip", "compressed with lzip", _UNPACK, rb"LZIP\x01"),
    Content("lzma", "compressed with lzma", _UNPACK, rb"\x5d\0\0..\xff{8}"),
    Content("zip", "a zip archive", _EXTRACT, rb"PK\x03\x04"),
    Content("7z", "a 7z archive", _EXTRACT, rb"7z\xbc\xaf\x27\x1c"),
    Content("rar", "a RAR archive", _EXTRACT, rb"Rar!\x1a\x07"),
    Content("vma", "a Proxmox backup (VMA)", _EXTRACT, rb"VMA\0\0\0\0\x01"),
    Content("wim", "a Windows file archive (WIM)", "Apply it to a disk first.", rb"MSWIM\0\0\0"),
    Content("save", "the saved memory of a VM", "Name the VM's disk.", rb"LibvirtQemud(?:Save|Part)|QEVM\0\0\0\x03"),
    Content("ovf", "an OVF descriptor", _CONVERT, _MARKUP + rb"<(?:\w+:)?Envelope\s"),
    Content("html", "an HTML page", _DOWNLOAD, _MARKUP + rb"(?i:<(?:!doctype\s+html|html|head|body|title|h1)[\s>])"),
    Content("xml", "an XML document", _DOWNLOAD, _TEXT + rb"<(?:\?xml\s|[A-Za-z][\w:-]+[\s>][^\0]*</[A-Za-z])"),
    Content("json", "a JSON document", _DOWNLOAD, _TEXT + rb'\{\s*"[\w$@. -]+"\s*:'),
    Content("unfinished", "the target of an interrupted image_convert", "Run that task again.", re.escape(UNFINISHED)),
    Content("lfs", "a Git LFS pointer", "Run git lfs pull.", rb"version https://git-lfs\."),
)
_CONTENT_SIGNATURES = [(content, re.compile(content.signature, re.DOTALL)) for content in _CONTENTS]
_PARTITION_TABLE = re.compile(rb".{446}(?:[\0\x80].{15}){4}\x55\xaa", re.DOTALL)
_MARKS_OF_DISKS = (
    (510, b"\x55\xaa"),  # A boot sector: MBR, GPT, FAT or NTFS.
    (0x438, b"\x53\xef"),  # ext2, 3 and 4.
    (0, b"XFSB"),
    (0x10040, b"_BHRfS_M"),
    (SECTOR, b"LABELONE"),  # A physical volume of LVM.
)
_MARKS_OF_OTHERS = (
    (0x8001, b"CD001"),  # ISO 9660.
    (0x8001, b"BEA01"),  # UDF.
    (0x202, b"HdrS"),  # A Linux kernel.
    (0x28, b"_FVH"),  # UEFI firmware, or its variables.
    (0xFF6, b"SWAPSPACE2"),
)
_LAST_MARK = 0x11000


def detect(head: bytes, tail: bytes) -> str:
    """The format of a file that starts with `head` and whose last sector is `tail`."""
    for name, signature in _SIGNATURES.items():
        if signature.match(head):
            return name
    return "vhd" if b"conectix" in (tail[:8], tail[1:9]) else "raw"  # Some old footers are 511 bytes long.


def detect_in(device: Device) -> str:
    return detect(device.read(0, HEAD_LENGTH), device.read(max(device.length - SECTOR, 0), SECTOR))


def content_in(device: Device) -> Content | None:
    """What a file that is in no image format holds, if it is known not to be a raw disk."""
    head = device.read(0, HEAD_LENGTH)
    if has_partition_table(head):  # Partitioning a disk leaves its first bytes as they were.
        return None
    return next((content for content, signature in _CONTENT_SIGNATURES if signature.match(head)), None)


def is_raw_disk(device: Device) -> bool:
    """Whether anything speaks for that, in a file that has no format. CD images and kernels do not count."""
    if device.length < MIB or device.length % SECTOR or content_in(device):
        return False
    head = device.read(0, _LAST_MARK)
    if any(head.startswith(mark, offset) for offset, mark in _MARKS_OF_OTHERS):
        return False
    if any(head.startswith(mark, offset) for offset, mark in _MARKS_OF_DISKS):
        return True
    is_blank = head.count(0) == len(head)
    return device.length % MIB == 0 and (is_blank or device.name.lower().endswith((".raw", ".img")))


def has_partition_table(head: bytes) -> bool:
    """A GPT starts with such a table too."""
    return _PARTITION_TABLE.match(head) is not None


def may_be_growing_vhd(device: Device) -> bool:
    return not device.is_block and device.length % MIB == GROWING_VHD
