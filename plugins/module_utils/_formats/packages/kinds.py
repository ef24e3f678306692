"""Telling a package by its first bytes. Every worker loads this much."""

from __future__ import annotations

from typing import get_args

from ..._protocol.sources import Compression
from ..device import Device
from ..signatures import content_in


def package_in(device: Device) -> str | None:
    """A `Compression`, `tar` or `ovf`. Much may come before a descriptor's first element, so its name counts too."""
    content = content_in(device)
    if content and content.name == "xml" and device.name.lower().endswith(".ovf"):
        return "ovf"
    return content.name if content and content.name in (*get_args(Compression), "tar", "ovf") else None


def compression_of(device: Device) -> Compression | None:
    kind = package_in(device)
    return next((each for each in get_args(Compression) if each == kind), None)
