"""The gate for a stranger's image. Each check stands by itself, so that all that fail can be named."""

from __future__ import annotations

import struct
from collections.abc import Iterator

from .._protocol.errors import Code, DiskError
from .._protocol.sources import FailedCheck
from .._protocol.units import KIB, SECTOR, round_down
from .device import Device
from .qcow2 import layout as qcow2
from .qcow2.header import Header
from .references import references_of
from .registry import apparent_format, open_image
from .signatures import HEAD_LENGTH, content_in, detect
from .vmdk import layout as vmdk
from .vmdk.descriptor import Descriptor

_ISO_SIGNATURES, _ISO_AT = (b"CD001", b"NSR02", b"NSR03"), 32 * KIB + 1
_VDI_SIGNATURE, _VDI_AT = b"\x7f\x10\xda\xbe", 64
_BOOT_SIGNATURE = b"\x55\xaa"
_PARTITION, _PARTITIONS_AT, _PROTECTIVE = struct.Struct("<B3sB3xI4x"), 446, 0xEE
_OF_THE_WHOLE_FILE = ("monolithicsparse", "streamoptimized")


def failed_checks(device: Device, declared: str) -> list[FailedCheck]:
    """No other file is opened. The tables are walked only if all but a backing file is in order."""
    found = apparent_format(device)
    failed = [*_format(device, declared, found), *_second_format(device, found), *_references(device, declared)]
    if found == "qcow2":
        failed += _qcow2(device)
    elif found == "vmdk":
        failed += _vmdk(device)
    elif found == "raw":
        failed += _partition_table(device.read(0, SECTOR))
    elif found == "qed":
        failed.append(FailedCheck("banned", "it is QED, which qemu has given up and nobody should still upload"))
    if all(check.name == "backing_file" for check in failed):
        failed += _structure(device, declared)
    return list({check.name: check for check in reversed(failed)}.values())[::-1]


def _format(device: Device, declared: str, found: str) -> Iterator[FailedCheck]:
    if found != declared:
        yield FailedCheck("format", f"it is {found}, not {declared}")
    elif found == "raw" and (content := content_in(device)):
        yield FailedCheck("format", f"it is {content.description}, not raw. To take a raw disk from it, set member")


def _second_format(device: Device, found: str) -> Iterator[FailedCheck]:
    """Another program might take the file for that one."""
    head, tail = device.read(0, HEAD_LENGTH), device.read(max(device.length - SECTOR, 0), SECTOR)
    if detect(head, b"") == "raw":
        return  # Its start is the guest's, and may be both a partition table and a CD.
    signs = {
        "vdi": head.startswith(_VDI_SIGNATURE, _VDI_AT),
        "vhd": detect(b"", tail) == "vhd",
        "a partitioned disk": head[:SECTOR].endswith(_BOOT_SIGNATURE),
        "a CD": device.read(_ISO_AT, 5) in _ISO_SIGNATURES,
    }
    for other in (name for name, is_there in signs.items() if is_there and name != found):
        yield FailedCheck("one_format", f"it has the signatures of both {found} and {other}")


def _references(device: Device, declared: str) -> Iterator[FailedCheck]:
    for reference in references_of(device, declared).references:
        name = "".join(reference.names[:1])[:200]
        if reference.is_parent:
            yield FailedCheck("backing_file", f"it rests on {name!r}")
        else:
            yield FailedCheck("data_file", f"it keeps data in {name!r}")


def _qcow2(device: Device) -> Iterator[FailedCheck]:
    fields = dict(qcow2.HEADER_V3.parse(device.read(0, SECTOR)))
    if fields["version"] == 2:
        fields.update(qcow2.IMPLIED_BY_V2)
    if fields["backing_file_offset"]:
        yield FailedCheck("backing_file", "its header has a place for a backing file's name")
    if fields["incompatible_features"] & qcow2.EXTERNAL_DATA:
        yield FailedCheck("data_file", "its header asks for a data file")
    if fields["crypt_method"]:
        yield FailedCheck("encryption", "it is encrypted")
    if fields["version"] not in (2, 3):
        yield FailedCheck("unknown_features", f"it has the version {fields['version']}")
    known = {
        "incompatible": qcow2.KNOWN_INCOMPATIBLE,
        "compatible": qcow2.LAZY_REFCOUNTS,
        "autoclear": qcow2.KNOWN_AUTOCLEAR,
    }
    for kind, bits in known.items():
        if unknown := fields[f"{kind}_features"] & ~bits:
            yield FailedCheck("unknown_features", f"it has the {kind} feature bits {unknown:#x}")
    try:
        extensions = Header(device).extensions
    except DiskError:
        return  # That is for the check of its structure.
    for extension, _data in extensions:
        if extension not in qcow2.KNOWN_EXTENSIONS:
            yield FailedCheck("unknown_features", f"it has the header extension {extension:#x}")


def _vmdk(device: Device) -> Iterator[FailedCheck]:
    header = vmdk.HEADER.parse(device.read(0, SECTOR))
    if header.magic != vmdk.MAGIC or header.descriptor_offset != 1 or not header.capacity:
        yield FailedCheck("descriptor", "it is not one sparse file with its descriptor right after its header")
        return
    flags = vmdk.HAS_LINE_ENDS | vmdk.REDUNDANT | vmdk.ZERO_GRAINS | vmdk.COMPRESSED | vmdk.MARKERS
    if not 1 <= header.version <= vmdk.MAX_VERSION or header.flags & ~flags:
        yield FailedCheck("unknown_features", f"it has the version {header.version} and the flags {header.flags:#x}")
    text = device.read(SECTOR, min(header.descriptor_size * SECTOR, vmdk.MAX_DESCRIPTOR)).partition(b"\0")[0]
    try:
        yield from _descriptor(Descriptor(device, text))
    except DiskError as error:
        yield FailedCheck("descriptor", _cause(device, error))
    if header.gd_offset == vmdk.GD_AT_END:
        ending = device.read(max(round_down(device.length, SECTOR) - 3 * SECTOR, 0), 3 * SECTOR)
        marker, footer = vmdk.MARKER.pack(0, vmdk.FOOTER_MARKER), vmdk.HEADER.parse(ending[SECTOR:])
        same = ("magic", "version", "flags", "capacity", "descriptor_offset", "descriptor_size")
        if ending[8:SECTOR] != marker[8:] or any(ending[2 * SECTOR :]) or device.length % SECTOR:
            yield FailedCheck("footer", "it does not end with a footer between its two markers")
        elif footer.gd_offset == vmdk.GD_AT_END or any(footer[key] != header[key] for key in same):
            yield FailedCheck("footer", "its footer contradicts its header")


def _descriptor(descriptor: Descriptor) -> Iterator[FailedCheck]:
    if descriptor.value("createtype").lower() not in _OF_THE_WHOLE_FILE:
        yield FailedCheck("descriptor", f"it has the createType {descriptor.value('createtype')!r}")
    lines = descriptor.lines
    if len(lines) != 1 or lines[0].kind != "SPARSE" or b"/" in lines[0].name or b"\\" in lines[0].name:
        yield FailedCheck("descriptor", "it does not list exactly one sparse extent, by a name without a folder")
    if descriptor.raw("encryption.keysafe") or descriptor.raw("encryption.data"):
        yield FailedCheck("encryption", "it is encrypted")


def _partition_table(sector: bytes) -> Iterator[FailedCheck]:
    is_fat = sector[0x10] == 2 and sector[0x15] == 0xF8  # Two tables, on a fixed disk.
    if not sector.endswith(_BOOT_SIGNATURE) or is_fat:
        return
    entries = list(_PARTITION.iter_unpack(sector[_PARTITIONS_AT : -len(_BOOT_SIGNATURE)]))
    kinds = [kind for _flag, _address, kind, _start in entries]
    if any(flag not in (0, 0x80) for flag, *_rest in entries) or not any(kinds):
        yield FailedCheck("mbr", "its partition table is empty, or has a boot flag that is not valid")
    elif _PROTECTIVE in kinds and (any(kinds[1:]) or entries[0][1:] != (b"\0\2\0", _PROTECTIVE, 1)):
        yield FailedCheck("mbr", "the partition table before its GPT is not a plain protective one")


def _structure(device: Device, declared: str) -> Iterator[FailedCheck]:
    try:
        image = open_image(device, declared)
        if image.backing:
            yield FailedCheck("backing_file", f"it rests on {image.backing.name[:200]!r}")
        image.require_readable()
        image.verify()
    except DiskError as error:
        if error.code in (Code.IO_ERROR, Code.SANDBOX_UNAVAILABLE):
            raise
        yield FailedCheck("structure", _cause(device, error))


def _cause(device: Device, error: DiskError) -> str:
    return error.msg.replace(device.name, "it", 1).partition(". ")[0].rstrip(".")
