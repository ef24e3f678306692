"""The digest of a disk. docs/verifying.md defines it. People store these values, so the definition never changes."""

from __future__ import annotations

from .._protocol.hashes import SHA256
from .._protocol.units import KIB
from . import bulk
from .device import Host
from .extents import DATA, in_whole_units, without_holes
from .stack import Stack

_PREFIX = "disk1:"
_BLOCK = 64 * KIB


def digest_of(host: Host, view: Stack) -> str:
    """Blocks of zeros are no part of it, so only data is read."""
    total = SHA256.copy()
    total.update(view.size.to_bytes(8, "big"))
    data = (extent for extent in without_holes(view.extents(0, view.size)) if extent.kind is DATA)
    for block, hashed in bulk.hashed(host, in_whole_units(data, _BLOCK), _BLOCK):
        if hashed:
            total.update(block[0].start.to_bytes(8, "big") + hashed)
    return _PREFIX + total.hexdigest()
