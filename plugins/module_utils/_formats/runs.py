"""Finding and building runs in tables of 64-bit big-endian words, without a Python step per word.

A slice with a stride of 8 picks, or sets, the same byte of every word. In a run that rises by a power of two, the low
bytes go round a short cycle and the high bytes stay the same for a whole turn. So a run is made from a slice of that
cycle and a few such assignments, and recognised by one comparison of bytes. To mask all words at once, a table is
treated as one large integer with a 64-bit lane per word.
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
_PAIR = struct.Struct(">QQ")
_LONGEST = 4096
_GROWTH = 8
_FEW = 128
_NOT_ZERO = bytes([0, *[1] * 255])


@functools.lru_cache(maxsize=8)
def _cycle(step: int) -> bytes:
    """0, `step`, 2 `step` and so on, until the next word would carry into a further byte: 512 to 65,536 words."""
    beyond = 1 << (step.bit_length() + 15) // 8 * 8
    return struct.pack(f">{beyond // step}Q", *range(0, beyond, step))


def progression(first: int, step: int, count: int) -> bytes:
    """`count` words that start at `first` and rise by `step`, which is 0 or a power of two. All must fit in a word."""
    if not step or count == 1:
        return _WORD.pack(first) * count
    if count <= _FEW:
        return struct.pack(f">{count}Q", *range(first, first + count * step, step))
    cycle, pieces = memoryview(_cycle(step)), []
    while count:
        turn = first // step % (len(cycle) // WORD)
        piece = bytearray(cycle[turn * WORD : (turn + count) * WORD])
        length = len(piece) // WORD
        for place, byte in enumerate(_WORD.pack(first - turn * step)):
            if byte:  # Below the step, its byte also holds bits of the cycle.
                is_shared = 1 << 8 * (WORD - 1 - place) < step < 1 << 8 * (WORD - place)
                piece[place::WORD] = piece[place::WORD].translate(_plus(byte)) if is_shared else bytes([byte]) * length
        pieces.append(piece)
        first, count = first + length * step, count - length
    return b"".join(pieces)


@functools.cache
def _plus(bits: int) -> bytes:
    return bytes(byte | bits for byte in range(256))


@functools.lru_cache(maxsize=32)
def _ones(count: int) -> int:
    """1 in each of so many lanes."""
    return int.from_bytes(_WORD.pack(1) * count, "big")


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
        first, second = _PAIR.unpack_from(table, index * WORD) if index + 1 < total else (word_at(table, index), None)
        step = step_after(first)
        count = 1
        if not first and step == 0 and total > _GROWTH:
            in_use = in_use or table.translate(_NOT_ZERO) + b"\1"
            count = in_use.find(1, index * WORD) // WORD - index
        elif step is not None and second == first + step:
            room = min(total - index, ((1 << 64) - 1 - first) // step + 1 if step else total)
            count = _gallop(table, index, first, step, room)
        yield index, count, first
        index += count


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
    lanes, ones = int.from_bytes(table, "big"), _ones(1 << (len(table) // WORD).bit_length())
    if lanes & ones * ((1 << 64) - 1 & ~allowed):
        return None
    words = array("Q", ((lanes & ones * mask) >> shift).to_bytes(len(table), "big"))
    if sys.byteorder == "little":
        words.byteswap()
    return words


def used_words(table: bytes) -> bytes:
    """The table without its words that are zero."""
    return array("Q", filter(None, array("Q", table))).tobytes()


def is_aligned(table: bytes | bytearray, unit: int) -> bool:
    """Whether every word is a multiple of a power of two."""
    for place in range(WORD - 1, -1, -1):
        if unit > 1 and table[place::WORD].translate(None, bytes(range(0, 256, min(unit, 256)))):
            return False
        unit >>= 8
    return True


def is_uniform(values: bytearray) -> bool:
    return values.startswith(memoryview(values)[1:])


def equal_runs(values: Sequence[int]) -> Iterator[tuple[int, int]]:
    """The length and value of each run of equal values."""
    if not isinstance(values, bytearray):
        yield from ((sum(1 for _ in group), value) for value, group in itertools.groupby(values))
        return
    if values and is_uniform(values):
        yield len(values), values[0]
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
