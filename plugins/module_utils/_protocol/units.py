"""Sizes: rounding them, reading them as people type them, and showing them."""

from __future__ import annotations

import re

from .errors import Code, DiskError

SECTOR = 512
KIB = 1 << 10
MIB = 1 << 20
GIB = 1 << 30
MAX_SIZE = (1 << 63) - SECTOR

_PREFIXES = "KMGTPE"
_SIZE = re.compile(r"([0-9]{1,30})(?:([.,])([0-9]{1,30}))?\s*(?:([KMGTPE])(IB|I|B)?|B)?")
_DURATION = re.compile(r"([0-9]{1,12}(?:\.[0-9]{1,9})?)\s*(ms|[smhdw]?)")
_SECONDS_IN = {"ms": 0.001, "": 1, "s": 1, "m": 60, "h": 3600, "d": 86400, "w": 7 * 86400}


def div_up(value: int, unit: int) -> int:
    return -(-value // unit)


def round_up(value: int, unit: int) -> int:
    return div_up(value, unit) * unit


def round_down(value: int, unit: int) -> int:
    return value - value % unit


def parse_size(value: object, option: str) -> int:
    """Bytes from an integer or a text such as `1.5T`, exactly: no float is involved."""

    def refuse(reason: str) -> DiskError:
        return DiskError(Code.INVALID_ARGUMENT, f"{option}: {value!r} {reason}.")

    match = _SIZE.fullmatch(str(value).strip().upper())
    if not match:
        raise refuse("is not a size. Give bytes as an integer, or a number and a unit such as 10G or 1.5 TiB")
    whole, point, fraction, prefix, ending = match.groups("")
    if point == ",":
        raise refuse(f"is ambiguous. Write {whole}.{fraction}{prefix} or {whole}{fraction}{prefix}")
    digits, scale = int(whole + fraction), 10 ** len(fraction)
    power = _PREFIXES.index(prefix) + 1 if prefix else 0
    if ending == "B":
        number = whole + point + fraction
        raise refuse(
            f"is ambiguous. Write {number}{prefix} or {number}{prefix}iB for powers of 1024, "
            f"or {digits * 1000**power // scale} for powers of 1000"
        )
    if not prefix and digits % scale:
        raise refuse(f"is not a whole number of bytes. Add a unit, as in {whole}.{fraction}G")
    size = div_up(digits << 10 * power, scale)
    if size > MAX_SIZE:
        raise refuse("is too large: no disk reaches 8 EiB")
    return size


def parse_duration(value: object, option: str) -> float:
    """Seconds from a number, or from a text such as `90s` or `2w`."""
    match = _DURATION.fullmatch(str(value).strip())
    if not match:
        raise DiskError(
            Code.INVALID_ARGUMENT,
            f"{option}: {value!r} is not a duration. Give seconds, or a number with ms, s, m, h, d or w.",
        )
    return float(match[1]) * _SECONDS_IN[match[2]]


def bare_size_warning(value: object, option: str) -> str | None:
    """For the size of a disk. Other tools take a number without a unit for GiB or MiB."""
    match = re.fullmatch(r"([+-]?)([0-9]{1,30})(?:\.0+)?", str(value).strip())
    if not match or not 0 < int(match[2]) < MIB:
        return None
    sign, number = match.groups()
    return f"{option}: {value} has no unit, so it means {number} bytes. Write {sign}{number}G if you mean GiB."


def short_size(size: int) -> str:
    """`50 GiB`."""
    power = min((size.bit_length() - 1) // 10, len(_PREFIXES))
    return f"{size} bytes" if power < 1 else f"{size / (1 << 10 * power):.4g} {_PREFIXES[power - 1]}iB"


def show_size(size: int) -> str:
    """`50 GiB (53687091200 bytes)`."""
    return short_size(size) if size < KIB else f"{short_size(size)} ({size} bytes)"


def short_duration(seconds: float) -> str:
    """`3 days`, rounded down."""
    units = (("day", 86400), ("hour", 3600), ("minute", 60))
    unit, length = next((each for each in units if seconds >= each[1]), ("second", 1))
    count = max(0, int(seconds // length))
    return f"{count} {unit}{'' if count == 1 else 's'}"


def grown(size: int, min_size: int | None, align: int | None) -> int:
    """A disk's size under those two options."""
    return round_up(max(size, min_size or 0), align or SECTOR)
