"""Hashing the blocks of a disk. The host's threads and the planner both do this."""

from __future__ import annotations

import hashlib

HASH_LENGTH = 32
OF_ZEROS = bytes(HASH_LENGTH)
"""It stands for a block of zeros, which is not hashed."""

SHA256 = hashlib.sha256()
"""Made before the sandbox closes, and copied for each use."""


def block_hashes(data: bytes | memoryview, block: int) -> bytes:
    """The SHA-256 of each `block` of the data, end to end."""
    zeros, view, hashes = bytes(block), memoryview(data), []
    for start in range(0, len(view), block):
        piece = view[start : start + block]
        if zeros.startswith(piece):
            hashes.append(OF_ZEROS)
            continue
        state = SHA256.copy()
        state.update(piece)
        hashes.append(state.digest())
    return b"".join(hashes)
