"""Reading only which files an image needs.

This forgives what the formats' own readers refuse. An image that is damaged, encrypted, or of a kind that is not
supported here still rests on its parent, and its owner may have a tool that opens it.
"""

from __future__ import annotations

import contextlib
import os
import re
import struct
from collections.abc import Iterator

from .._protocol.calls import Role
from .._protocol.errors import Code, DiskError
from .._protocol.requests import FileReference, ImageReferences
from .._protocol.units import MIB, SECTOR, round_up
from . import limits, qemu_names
from .device import Device, Ranges
from .qcow2 import layout as qcow2
from .registry import lookup
from .signatures import HEAD_LENGTH, detect, detect_in
from .vmdk.names import readings
from .windows import find_parent

_QCOW = struct.Struct(">4xIQII")
"""The version, the offset and length of the backing file's name, and in versions 2 and 3 the cluster bits."""
_QCOW2_HEADER_LENGTH = struct.Struct(">100xI")
_QCOW2_EXTENSION = struct.Struct(">II")
_QED = struct.Struct("<16xQ32xII")
"""The features, and the offset and length of the backing file's name."""
_QED_HAS_BACKING, _QED_BACKING_IS_RAW = 1, 4
_VMDK_DESCRIPTOR = struct.Struct("<28xQ")

_PARENT_HINT = re.compile(rb'(?im)^[ \t]*parentFileNameHint[ \t]*=[ \t]*(?:"([^"\r\n]*)|([^"#\s][^#\r\n]*))')
_QEMU_PARENT_HINT = re.compile(rb'parentFileNameHint..([^"]*)"', re.DOTALL)
"""qemu looks for the word anywhere in the text, even in a comment."""
_EXTENT = re.compile(rb'(?im)^[ \t]*(?:RW|RDONLY|NOACCESS)[ \t]+\d+[ \t]+\w+[ \t]*"([^"\r\n]+)"')
_ENCODING = re.compile(rb'(?im)^[ \t]*(?:ddb\.)?encoding[ \t]*=[ \t]*"?([\w-]{1,40})')
_SIGNS_OF_A_PARENT = (b"W2ru", b"W2ku", b"MacX", "parent_linkage".encode("utf-16-le"))


def references_of(device: Device, declared: str | None) -> ImageReferences:
    """`declared` matters only for a descriptor, which qemu opens as one on a child's word, however it begins."""
    format = detect(device.read(0, HEAD_LENGTH), b"")
    if format == "raw":  # Only then does the end of the file count, which takes a call.
        format = detect_in(device)
    if format in ("qcow", "qcow2"):
        return _qcow(device, format)
    if format == "qed":
        return _qed(device)
    if format in ("vhd", "vhdx"):
        return _hyper_v(device, format)
    if format == "vmdk" or declared == "vmdk":
        return ImageReferences("vmdk", list(_vmdk(device)))
    return ImageReferences(format, [])


def _qcow(device: Device, format: str) -> ImageReferences:
    version, name_offset, name_length, cluster_bits = _QCOW.unpack(device.read(0, _QCOW.size))
    name = _text(device, name_offset, name_length)
    if format == "qcow":
        return ImageReferences(format, _parents(name, None))
    extensions = _qcow2_extensions(device, version, name_offset)
    references = _parents(name, extensions.get(qcow2.EXT_BACKING_FORMAT))
    if data_file := extensions.get(qcow2.EXT_DATA_FILE):
        references += [FileReference([each], False, from_cwd=True) for each in qemu_names.local_files(data_file)]
    is_sound = qcow2.MIN_CLUSTER_BITS <= cluster_bits <= qcow2.MAX_CLUSTER_BITS and bool(name) >= bool(name_length)
    return ImageReferences(format, references, None if is_sound else "its header is damaged")


def _qcow2_extensions(device: Device, version: int, name_offset: int) -> dict[int, str]:
    """Those that hold a name."""
    position = qcow2.IMPLIED_BY_V2["header_length"]
    if version > 2:
        (position,) = _QCOW2_HEADER_LENGTH.unpack(device.read(0, _QCOW2_HEADER_LENGTH.size))
    end = min(name_offset or device.length, 1 << qcow2.MAX_CLUSTER_BITS)
    found = {}
    for _count in range(limits.EXTENSIONS.most):
        if position >= end:
            break
        kind, length = _QCOW2_EXTENSION.unpack(device.read(position, _QCOW2_EXTENSION.size))
        if kind == qcow2.EXT_END:
            break
        position += _QCOW2_EXTENSION.size
        if kind in (qcow2.EXT_BACKING_FORMAT, qcow2.EXT_DATA_FILE):
            found[kind] = _text(device, position, length)
        position += round_up(length, 8)
    return found


def _qed(device: Device) -> ImageReferences:
    features, name_offset, name_length = _QED.unpack(device.read(0, _QED.size))
    name = _text(device, name_offset, name_length) if features & _QED_HAS_BACKING else ""
    return ImageReferences("qed", _parents(name, "raw" if features & _QED_BACKING_IS_RAW else None))


def _text(device: Device, offset: int, length: int) -> str:
    if not 0 < offset < device.length:
        return ""
    return os.fsdecode(device.read(offset, min(length, limits.LONGEST_NAME)).partition(b"\0")[0])


def _parents(name: str, format: str | None) -> list[FileReference]:
    if qemu_names.has_protocol(name):
        return [FileReference([each], True, from_cwd=True) for each in qemu_names.local_files(name) if each]
    if os.path.isabs(name):  # If that is absent, it may be where another host has this very folder.
        return [FileReference([name, "./" + os.path.basename(name)], True, format)]
    return [FileReference([name], True, format)] if name else []


def _vmdk(device: Device) -> Iterator[FileReference]:
    offset = 0
    if device.read(0, 4) in (b"KDMV", b"COWD"):
        (sector,) = _VMDK_DESCRIPTOR.unpack(device.read(0, _VMDK_DESCRIPTOR.size))
        offset = sector * SECTOR if 0 < sector * SECTOR < device.length else SECTOR
    text = _descriptor(device, offset)
    match = _ENCODING.search(text)
    encoding = match[1].decode() if match else "UTF-8"

    hints = [quoted or bare.strip() for quoted, bare in _PARENT_HINT.findall(text)[:1]]
    hints += _QEMU_PARENT_HINT.findall(text)[:1]
    for hint in dict.fromkeys(hint[: limits.LONGEST_NAME] for hint in hints if hint):
        probe = _Probe(device)
        with contextlib.suppress(DiskError):
            find_parent(probe, readings(hint, encoding))
        if probe.names:
            yield FileReference(probe.names, True, "vmdk", any_case=True)
        if qemu_names.has_protocol(os.fsdecode(hint)):
            yield from _parents(os.fsdecode(hint), "vmdk")

    is_own_extent = offset and any(device.read(12, 8))  # It has a capacity, so no reader looks at the name in it.
    for extent in [] if is_own_extent else dict.fromkeys(_EXTENT.findall(text)):
        names = readings(extent[: limits.LONGEST_NAME], encoding)
        yield FileReference(list(dict.fromkeys([*(name.replace("\\", "/") for name in names), *names])), False)
        if qemu_names.has_protocol(names[0]):
            yield from (FileReference([each], False, from_cwd=True) for each in qemu_names.local_files(names[0]))


def _descriptor(device: Device, offset: int) -> bytes:
    """Every reader stops at the first NUL, which is nearly always near."""
    text = device.read(offset, 4 * SECTOR)
    if b"\0" not in text:
        text = device.read(offset, MIB)
    if text.startswith((b"\xff\xfe", b"\xfe\xff")) or text[1:4:2] == b"\0\0" != text[0:4:2]:
        text = device.read(offset, MIB).replace(b"\0", b"")  # UTF-16, which its owner only has to save again.
    return text.partition(b"\0")[0].replace(b"\r", b"\n")


def _hyper_v(device: Device, format: str) -> ImageReferences:
    """Their names lie behind several tables, so it takes the format's own reader to get there."""
    open_image = lookup(format).open
    probe = _Probe(device)
    try:
        image = open_image(probe)
    except DiskError as error:
        with contextlib.suppress(DiskError):
            find_parent(probe, lookup(format).salvage_parent_names(device))
        if probe.names:
            return ImageReferences(format, [FileReference(probe.names, True, format, any_case=True)], error.msg)
        start = device.read(0, 4 * MIB)
        has_parent = any(sign in start for sign in _SIGNS_OF_A_PARENT)
        return ImageReferences(format, [FileReference([], True, format)] if has_parent else [], error.msg)
    if not image.backing:
        return ImageReferences(format, [])
    with contextlib.suppress(DiskError):
        image.open_backing(image.backing)
    return ImageReferences(format, [FileReference(probe.names, True, format, any_case=True)] if probe.names else [])


class _Probe(Device):
    """Finds no other file, and notes the names that are tried. So they are the very ones that a task would try."""

    def __init__(self, device: Device) -> None:
        vars(self).update(vars(device))
        self.names: list[str] = []

    def open(self, name: str, role: Role, ahead: Ranges = ()) -> Device:
        if name not in self.names:
            self.names.append(name)
        raise self.error(Code.NOT_FOUND, "is only asked for its references.")
