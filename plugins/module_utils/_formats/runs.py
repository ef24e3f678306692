"""Finding and building runs in tables of 64-bit big-endian words, without a Python step per word.

A table is treated as one large integer with a 64-bit lane per word. The words `first, first + step, ...` are then
`first * ONES + step * RAMP`, where ONES has 1 in every lane and RAMP has 0, 1, 2, ... So a whole run is made by two
multiplications, and recognised by one comparison of bytes. In the same way one `&` masks all words at once, and a
slice with a stride of 8 picks the same byte of every word.
"""

from __future__ import annotations

import functools
import itertools
import struct
import sys
from array import array
from collections.abc import Callable, Iterator, Sequence

WORD = 8

_WORD = struct.Struct(">Q")
_LONGEST = 4096
_GROWTH = 8
_NOT_ZERO = bytes([0, *[1] * 255])


@functools.lru_cache(maxsize=256)
def _lanes(count: int, step: int) -> tuple[int, int]:
    ones = int.from_bytes(_WORD.pack(1) * count, "big")
    return ones, step and step * int.from_bytes(struct.pack(f">{count}Q", *range(count)), "big")


def progression(first: int, step: int, count: int) -> bytes:
    """`count` words that start at `first` and rise by `step`. The last must fit in a word."""
    if not step or count == 1:
        return _WORD.pack(first) * count
    if count > _LONGEST:
        starts = range(0, count, _LONGEST)
        return b"".join(progression(first + at * step, step, min(_LONGEST, count - at)) for at in starts)
    ones, ramp = _lanes(count, step)
    return (first * ones + ramp).to_bytes(count * WORD, "big")


def word_at(table: bytes | bytearray, index: int) -> int:
    word: int = _WORD.unpack_from(table, index * WORD)[0]
    return word


def runs(table: bytes, step_after: Callable[[int], int | None]) -> Iterator[tuple[int, int, int]]:
    """The index, length and first word of each run.

    `step_after(word)` is what each word of a run that starts with `word` adds to the one before, or None if that
    word always stands alone.
    """
    total, index = len(table) // WORD, 0
    in_use = None
    while index < total:
        first = word_at(table, index)
        step = step_after(first)
        count = 1
        if not first and step == 0 and total > _GROWTH:
            in_use = in_use or _words_in_use(table)
            count = in_use.find(1, index) - index
        elif step is not None and index + 1 < total and word_at(table, index + 1) == first + step:
            room = min(total - index, ((1 << 64) - 1 - first) // step + 1 if step else total)
            count = _gallop(table, index, first, step, room)
        yield index, count, first
        index += count


def _words_in_use(table: bytes) -> bytes:
    """1 for each word that is not zero, 0 for the others, and a 1 to end with."""
    if table == bytes(len(table)):
        return bytes(len(table) // WORD) + b"\1"
    merged = 0
    for place in range(WORD):
        merged |= int.from_bytes(table[place::WORD], "big")
    return merged.to_bytes(len(table) // WORD, "big").translate(_NOT_ZERO) + b"\1"


def _gallop(table: bytes, index: int, first: int, step: int, room: int) -> int:
    """Lengthen a run of two by ever longer strides, and after the first miss by ever shorter ones."""
    last = first + (room - 1) * step
    if word_at(table, index + room - 1) == last and table.startswith(progression(first, step, room), index * WORD):
        return room
    count, stride, rising = 2, _GROWTH, True
    while stride and count < room:
        tried = min(stride, room - count)
        if table.startswith(progression(first + count * step, step, tried), (index + count) * WORD):
            count += tried
            if rising:
                stride = min(stride * _GROWTH, _LONGEST)
        else:
            rising = False
            stride //= 2
    return count


def fields(table: bytes, allowed: int, mask: int, shift: int) -> array[int] | None:
    """`(word & mask) >> shift` for every word, or None if some word has bits beyond `allowed`.

    The lowest `shift` bits of `mask` must be clear.
    """
    lanes, ones = int.from_bytes(table, "big"), _lanes(1 << (len(table) // WORD).bit_length(), 0)[0]
    if lanes & ones * ((1 << 64) - 1 & ~allowed):
        return None
    words = array("Q", ((lanes & ones * mask) >> shift).to_bytes(len(table), "big"))
    if sys.byteorder == "little":
        words.byteswap()
    return words


def equal_runs(values: Sequence[int]) -> Iterator[tuple[int, int]]:
    """The length and value of each run of equal values."""
    if not isinstance(values, bytearray):
        yield from ((sum(1 for _ in group), value) for value, group in itertools.groupby(values))
        return
    position = 0
    while position < len(values):
        start, value, width = position, values[position], _GROWTH
        while position < len(values):
            window = values[position : position + width]
            if (found := window.translate(_other_than(value)).find(1)) >= 0:
                position += found
                break
            position, width = position + len(window), width * _GROWTH
        yield position - start, value


@functools.cache
def _other_than(value: int) -> bytes:
    return bytes(byte != value for byte in range(256))


def bit_runs(mask: int) -> Iterator[tuple[int, int]]:
    """The first and the past-the-last position of each run of set bits."""
    while mask:
        lowest = mask & -mask
        beyond = (mask + lowest) & ~mask
        yield lowest.bit_length() - 1, beyond.bit_length() - 1
        mask &= ~(beyond - 1)


def bits(first: int, beyond: int) -> int:
    """A mask with one run of set bits, or none if the range is empty."""
    return (1 << beyond) - (1 << first) if first < beyond else 0
