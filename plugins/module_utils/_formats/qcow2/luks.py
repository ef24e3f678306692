"""Where an encrypted image keeps its LUKS header. That has the only copies of the key to all its data."""

from __future__ import annotations

from ..._protocol.units import SECTOR
from . import layout
from .header import Header


def luks_region(header: Header) -> tuple[int, int]:
    """Its offset and length, which are 0 if the image has none."""
    device, extension = header.device, header.extension(layout.EXT_ENCRYPTION)
    if header.fields["crypt_method"] != layout.CRYPT_LUKS:
        if extension is not None:
            raise device.corrupt("it has a LUKS header, but is not marked as encrypted with LUKS")
        return 0, 0
    if extension is None or len(extension) != layout.ENCRYPTION_EXTENSION.sizeof():
        raise device.corrupt("it is encrypted with LUKS, but does not say where its LUKS header is")
    region = layout.ENCRYPTION_EXTENSION.parse(extension)
    header.require_within("a LUKS header", region.length, layout.MAX_LUKS_BYTES)
    header.require_table("LUKS header", region.offset, max(region.length, 1))
    luks = layout.LUKS_HEADER.parse(device.read(region.offset, layout.LUKS_HEADER.sizeof()))
    if luks.magic != layout.LUKS_MAGIC:
        raise device.corrupt(f"its LUKS header at {region.offset:#x} lacks the signature")
    if region.length < max(luks.payload_offset, 1) * SECTOR:  # Or a repair would take key slots for leaks.
        raise device.corrupt(f"its LUKS header is longer than the {region.length} bytes that are recorded for it")
    return region.offset, region.length
