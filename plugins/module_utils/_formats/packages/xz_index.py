"""What an xz file says that it unpacks to. Each stream ends in an index of its blocks."""

from __future__ import annotations

import zlib
from collections.abc import Iterator

from ..._protocol.units import MIB, round_up
from .readers import Whole

_HEADER = _FOOTER = 12
_MOST_STREAMS = 4096
_LONGEST_NUMBER = 9


def stated_length(file: Whole) -> int | None:
    """None if it cannot be told this way. The decoder checks each index against the data."""
    end, total, budget = file.length, 0, MIB
    for _stream in range(_MOST_STREAMS):
        footer = file.read(max(end - _FOOTER, 0), _FOOTER)
        length = 4 * (int.from_bytes(footer[4:8], "little") + 1)
        if footer[10:] != b"YZ" or length > min(budget, end - _FOOTER - _HEADER):
            return None
        end, budget = end - _FOOTER - length, budget - length
        index = file.read(end, length)
        if index[0] or zlib.crc32(index[:-4]) != int.from_bytes(index[-4:], "little"):
            return None
        count, *numbers = [*_numbers(index[1:-4]), 0]
        total += sum(numbers[1 : 2 * count : 2])
        end -= _HEADER + sum(round_up(packed, 4) for packed in numbers[: 2 * count : 2])
        if end <= 0:
            return None if end else total
    return None


def _numbers(data: bytes) -> Iterator[int]:
    """Seven bits to a byte, lowest first."""
    number = place = 0
    for byte in data:
        number, place = number | (byte & 0x7F) << 7 * place, place + 1
        if byte < 0x80 or place == _LONGEST_NUMBER:
            yield number
            number = place = 0
