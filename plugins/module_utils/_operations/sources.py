"""What comes before a conversion: finding the disk in a package, unpacking it, and judging it."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

from .._formats.device import Device, Host
from .._formats.image import Image
from .._formats.packages.kinds import package_in
from .._formats.registry import NotLoadedError, open_without_parts
from .._formats.runs import equal_runs
from .._formats.signatures import detect_in
from .._protocol.errors import Code, DiskError
from .._protocol.patches import Patch, Truncate, Write
from .._protocol.read_back import Verdict, VerifyExtract
from .._protocol.requests import Done
from .._protocol.sources import (
    Extract,
    FailedCheck,
    Inspect,
    Inspection,
    Locate,
    Located,
    Packing,
    Sequential,
    too_large,
)
from .._protocol.units import KIB, SECTOR, round_down, show_size
from .._protocol.wire import same_flags, zero_flags
from .measure import snapshot_of

_HOLE = 64 * KIB


class _Loaded(NamedTuple):
    locate: Callable[[Host, Locate], Located]
    unpacked: Callable[[Host, Packing], Iterator[bytes]]
    open_sequential: Callable[[Host, Sequential], Image]
    failed_checks: Callable[[Device, str], list[FailedCheck]]


_LOADED: list[_Loaded] = []


def load() -> None:
    """As for the rarer formats, a worker is started again when it needs these."""
    from .._formats import untrusted
    from .._formats.packages import locate, readers, sequential

    _LOADED[:] = [_Loaded(locate.locate, readers.unpacked, sequential.open_sequential, untrusted.failed_checks)]


def _loaded() -> _Loaded:
    if not _LOADED:
        raise NotLoadedError
    return _LOADED[0]


def locate(host: Host, request: Locate) -> Located:
    """A guest can write an archive's header to its raw disk. So only `member` has a raw file or a device unpacked."""
    device = host.device(request.file)
    if request.member is None and (request.format == "raw" or device.is_block):
        return Located()
    if package_in(device) and (request.format != "vhd" or detect_in(device) != "vhd"):
        return _loaded().locate(host, request)
    if request.member is not None:
        raise device.error(Code.INVALID_ARGUMENT, "is not compressed, an archive or an OVF. Leave member out.")
    return Located()


def open_sequential(host: Host, disk: Sequential) -> Image:
    return _loaded().open_sequential(host, disk)


def extract(host: Host, request: Extract) -> Done:
    chunks = _loaded().unpacked(host, request.packing)
    host.apply(_sparse_copy(chunks, host.device(request.target), request))
    return Done()


def verify_extract(host: Host, request: VerifyExtract) -> Verdict:
    copy, offset = host.device(request.copy), 0
    for chunk in _loaded().unpacked(host, request.packing):
        sector = same_flags(chunk, SECTOR, 0, memoryview(copy.read(offset, len(chunk)))).find(0)
        if sector >= 0:
            return Verdict(round_down(offset + sector * SECTOR, SECTOR))
        offset += len(chunk)
    return Verdict(None if offset == copy.length else round_down(min(offset, copy.length), SECTOR))


def inspect(host: Host, request: Inspect) -> Inspection:
    device, failed = host.device(request.file), []
    if request.untrusted and request.format:
        failed = _loaded().failed_checks(device, request.format)
    if request.max_size is not None:
        with contextlib.suppress(DiskError):  # Then it fails another check, or its conversion.
            image = open_without_parts(device, None if failed else request.format)
            size = image.widest if request.snapshot is None else snapshot_of(image, request.snapshot, _ignore).size
            failed += too_large(size, request.max_size)
    return Inspection(failed)


def _ignore(_warning: str) -> None:
    """The conversion gives it again."""


def _sparse_copy(chunks: Iterator[bytes], target: Device, request: Extract) -> Iterator[Patch]:
    offset = used = 0
    for chunk in chunks:
        start = 0
        for count, is_zero in equal_runs(bytearray(zero_flags(chunk, _HOLE, 0, len(chunk)))):
            data = b"" if is_zero else memoryview(chunk)[start : start + count * _HOLE]
            if (used := used + len(data)) > request.room:
                raise DiskError(
                    Code.NO_SPACE,
                    f"{request.packing.file.name} needs a temporary copy of over {show_size(request.room)}, which "
                    f"would fill {target.folder}. Make room and run the task again.",
                )
            if data:
                yield Write(target.number, offset + start, data)
            start += count * _HOLE
        offset += len(chunk)
    yield Truncate(target.number, offset)
