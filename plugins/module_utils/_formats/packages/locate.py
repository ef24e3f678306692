"""Finding the disk in a file that is compressed, an archive, or an OVF descriptor."""

from __future__ import annotations

import posixpath
import re

from ..._protocol.errors import Code
from ..._protocol.sources import Locate, Located, Member, Packing, Sequential, shown
from ..._protocol.units import MIB, SECTOR
from ..device import Host
from ..signatures import content_in, detect
from . import archives, xz_index
from .head import Head
from .kinds import compression_of, package_in
from .readers import Decompressed, Reader, Slice, Whole, chunks, reader_for, require_within_limit
from .vmdk_stream import VmdkStream

_SUFFIX = re.compile(r"\.(xz|gz|zst|zstd|bz2)$", re.IGNORECASE)


def locate(host: Host, request: Locate) -> Located:
    device, wanted = host.device(request.file), request.member
    is_in_folder = package_in(device) == "ovf"
    if is_in_folder:
        device, wanted = archives.choose_in_folder(device, wanted), None
    packing = Packing(device.name, device.facts, request.max_size, compression_of(device))
    reader = reader_for(host, packing)
    _stated_length(packing, reader)
    siblings: list[Member] = []
    if not is_in_folder and package_in(Head(device, reader)) == "tar":
        archive = archives.Archive(device, reader, packing)
        member = archive.choose(wanted)
        name = shown(device.name, member.name)
        inner = compression_of(Head(device, Slice(name, reader, member)))
        packing = packing._replace(name=_SUFFIX.sub("", name) if inner else name, member=member, inner=inner)
        siblings = [] if inner else [each for each in archive.members.values() if each is not member]
    elif packing.outer:
        own = _SUFFIX.sub("", posixpath.basename(device.name))
        if wanted not in (None, "1", own):
            raise device.error(Code.NOT_FOUND, f"holds one file and no archive, so it has no member {wanted!r}.")
        packing = packing._replace(name=shown(device.name, own))
    is_decoded = packing.outer or packing.inner
    return Located(packing, _sequential(host, request, packing) if is_decoded else None, siblings)


def _sequential(host: Host, request: Locate, packing: Packing) -> Sequential | None:
    """None for a disk that needs a temporary copy."""
    reader = reader_for(host, packing)
    head = Head(host.device(packing.file), reader, packing.name)
    format, is_declared = request.format or detect(head.data, b""), bool(request.format)
    if format == "raw" and not is_declared and (content := content_in(head)):
        advice = "Unpack the outer file first." if package_in(head) else content.advice
        raise head.error(Code.UNSUPPORTED, f"is {content.description}, not a disk image. {advice}")
    if format == "vmdk" and "stream" in request.kinds:
        stream = VmdkStream(head, reader)
        return Sequential(packing, "stream", stream.size, is_declared) if stream.is_regular() else None
    if format != "raw" or "raw" not in request.kinds:
        return None
    length = _stated_length(packing, reader)
    if length is not None and (is_declared or length % MIB == 0):  # No fixed VHD is that long, so its end can wait.
        return Sequential(packing, "raw", length, is_declared)
    if isinstance(reader, Slice):
        length, tail = reader.length, reader.read(max(reader.length - SECTOR, 0), SECTOR)
    else:
        length, tail = 0, b""
        for chunk in chunks(reader):
            length, tail = length + len(chunk), (tail + chunk[-SECTOR:])[-SECTOR:]
    return Sequential(packing, "raw", length, is_declared) if is_declared or detect(b"", tail) == "raw" else None


def _stated_length(packing: Packing, reader: Reader) -> int | None:
    """If that is known without decoding. Raises if it is past the limit."""
    if isinstance(reader, Slice):
        return reader.length
    if isinstance(reader, Decompressed) and reader.compression == "xz" and isinstance(reader.source, Whole):
        length = xz_index.stated_length(reader.source)
        require_within_limit(packing, length or 0)
        return length
    return None
