"""What a file's name says about its format. A guest chooses the content of its disk, but not the name."""

from __future__ import annotations

import re

_FORMATS = {
    ".raw": "raw",
    ".iso": "raw",
    "-flat.vmdk": "raw",
    ".qcow2": "qcow2",
    ".vmdk": "vmdk",
    ".vhd": "vhd",
    ".avhd": "vhd",
    ".vpc": "vhd",
    ".vhdx": "vhdx",
    ".avhdx": "vhdx",
    ".vdi": "vdi",
    ".qed": "qed",
}
"""The first that fits counts. `.img` says nothing: raw disks have it, and so do cloud images in qcow2."""
_OVERLAY = re.compile(r".*\.(qcow2?|snap)[^/]*", re.DOTALL)


def format_named_by(path: str) -> str | None:
    for suffix, format in _FORMATS.items():
        if path.lower().endswith(suffix):
            return format
    return None


def mismatch_warnings(path: str, detected: str) -> list[str]:
    named = format_named_by(path)
    if named in (None, detected):
        return []
    return [f"{path} is named like a {named} image, but looks like {detected}. Set format in the tasks that change it."]


def name_agrees(path: str, format: str) -> bool:
    """Overlays in qcow2 are also called `web1.snap3` or `web1.qcow2.monday`."""
    if named := format_named_by(path):
        return named == format
    return format == "qcow2" and _OVERLAY.fullmatch(path.lower()) is not None
