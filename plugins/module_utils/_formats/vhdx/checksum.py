"""CRC-32C, without a table or a Python step per byte.

The message is one large integer. Feeding bits through the register is linear, so the effect of the first half on the
second is a carry-less product with a constant. Each such fold halves the integer, at the price of some 16 shifts.
"""

from __future__ import annotations

import functools

_POLYNOMIAL = 0x82F63B78
_ONES = 0xFFFFFFFF
_BIT_BY_BIT = 64


def crc32c(data: bytes) -> int:
    return _feed(int.from_bytes(data, "little") ^ _ONES, 8 * len(data)) ^ _ONES


def sealed(structure: bytes) -> bytes:
    """Headers, region tables and log entries all keep their checksum in their second four bytes."""
    signature, rest = structure[:4], structure[8:]
    return signature + crc32c(signature + bytes(4) + rest).to_bytes(4, "little") + rest


def is_intact(structure: bytes, signature: bytes) -> bool:
    return structure.startswith(signature) and sealed(structure) == structure


def _feed(value: int, bits: int) -> int:
    """Shift the lowest `bits` of `value` out through the register."""
    while bits > _BIT_BY_BIT:
        half = 1 << (bits.bit_length() - 2)
        low, value, bits = value & ((1 << half) - 1), value >> half, bits - half
        for shift in _factor(half):
            value ^= low << shift
    for _ in range(bits):
        value = (value >> 1) ^ (_POLYNOMIAL if value & 1 else 0)
    return value


@functools.cache
def _factor(bits: int) -> list[int]:
    """The register's bits that are set by a single one, that many bits later."""
    register = _feed(1, bits)
    return [shift for shift in range(32) if register >> shift & 1]
