"""Choosing one disk from a tar archive, such as an OVA or a Vagrant box, or from the folder of an OVF descriptor."""

from __future__ import annotations

import posixpath
import re

from ..._protocol.errors import Code, DiskError
from ..._protocol.sources import Member, Packing, shown
from ..._protocol.units import KIB, MIB, SECTOR
from ..._protocol.wire import PART
from ..device import Device, abridged
from ..signatures import content_in, detect, has_partition_table
from . import ovf, tar
from .head import Head
from .readers import Reader, Slice, Whole, chunks, damaged, require_within_limit

_RAW_NAMES = (".raw", ".img")
_QUOTED = re.compile(rb'"([^"\r\n]{1,255})"')
_MOST_TEXTS = 4
_NAMED = 20


def choose_in_folder(descriptor: Device, wanted: str | None) -> Device:
    """Only files right beside the descriptor count."""

    def beside(name: str) -> Device:
        if not name or re.search(r"[/\\:\0]", name) or name in (".", ".."):
            raise descriptor.error(Code.NOT_ALLOWED, f"refers to {name!r}, which is not a file beside it.")
        return descriptor if name == own else descriptor.open(name, PART)

    own = posixpath.basename(descriptor.name)
    disk = _choose(descriptor.name, ovf.disks_in(descriptor.name, ovf.text_of(Whole(descriptor))), wanted)
    device = beside(disk.removeprefix("./"))
    try:
        manifest = Whole(descriptor.open(f"./{posixpath.splitext(own)[0]}.mf", PART))
    except DiskError as error:
        if error.code is not Code.NOT_FOUND:
            raise
        return device
    for name, digest in ovf.digests_in(manifest.name, ovf.text_of(manifest), disk.removeprefix("./")).items():
        ovf.require_digest(descriptor.host, Whole(beside(name)), digest)
    return device


class Archive:
    """Constructing it reads a compressed one to its end."""

    def __init__(self, device: Device, reader: Reader, packing: Packing) -> None:
        self._device = device
        self._packing = packing
        self._reader = reader
        self.members: dict[str, Member] = {}
        self._descriptors: dict[str, str] = {}
        self._manifests: dict[str, str] = {}
        self._disks: list[str] = []
        self._parts: set[str] = set()
        """The files that a VMDK's descriptor names."""
        end = 0
        for member in tar.members(reader):
            if self.members.setdefault(member.name, member) is not member:
                raise damaged(reader.name, f"it has two members named {member.name!r}")
            self._look_into(member)
            end = max([end, *(offset + length for _start, offset, length in member.runs[-1:])])
        if not isinstance(reader, Whole):
            for _chunk in chunks(reader, end):
                pass

    def choose(self, wanted: str | None) -> Member:
        name = self._reader.name
        if len(self._descriptors) > 1:
            raise DiskError(Code.UNSUPPORTED, f"{name} holds several OVF descriptors. Extract it, and name one.")
        folder, disks = "", [ovf.Disk(disk) for disk in self._disks if disk not in self._parts]
        for descriptor, text in self._descriptors.items():
            folder, disks = posixpath.dirname(descriptor), ovf.disks_in(shown(name, descriptor), text)
        if wanted in self.members and not self._descriptors:
            disks = [ovf.Disk(wanted)]
        chosen = self._member(folder, _choose(name, disks, wanted))
        for manifest, text in self._manifests.items():
            self._check(manifest, text, chosen)
        return chosen

    def _check(self, manifest: str, text: str, chosen: Member) -> None:
        folder = posixpath.dirname(manifest)
        required = chosen.name.removeprefix(f"{folder}/") if folder else chosen.name
        name = shown(self._reader.name, manifest)
        listed = ovf.digests_in(name, text, required)
        # A Vagrant box has its descriptor renamed, and may keep the manifest of the export.
        files = [
            (self._member(folder, file), digest)
            for file, digest in listed.items()
            if not self._is_renamed(folder, file)
        ]
        if len({member.name for member, _digest in files}) < len(files):
            raise damaged(name, "it lists a file twice")
        holes = sum(member.length - sum(run[2] for run in member.runs) for member, _digest in files)
        require_within_limit(self._packing, holes)
        for member, digest in files:
            ovf.require_digest(self._device.host, self._open(member), digest)

    def _is_renamed(self, folder: str, name: str) -> bool:
        return name.endswith(".ovf") and posixpath.normpath(posixpath.join(folder, name)) not in self.members

    def _member(self, folder: str, name: str) -> Member:
        member = self.members.get(posixpath.normpath(posixpath.join(folder, name)))
        if not member:
            raise damaged(self._reader.name, abridged(f"it lists {name!r}, but has no such file"))
        return member

    def _open(self, member: Member) -> Slice:
        return Slice(shown(self._reader.name, member.name), self._reader, member)

    def _look_into(self, member: Member) -> None:
        reader, name = self._open(member), member.name.lower()
        if posixpath.basename(name).startswith("._"):  # The attributes of another member, from macOS.
            return
        head = Head(self._device, reader)
        content = content_in(head)
        if name.endswith((".ovf", ".mf")) or (content and content.name == "ovf"):
            if len(self._manifests) + len(self._descriptors) >= _MOST_TEXTS:
                raise DiskError(Code.UNSUPPORTED, f"{self._reader.name} holds several appliances. Extract one.")
            (self._manifests if name.endswith(".mf") else self._descriptors)[member.name] = ovf.text_of(reader)
            return
        format = detect(head.data, b"")
        if format == "vmdk" and len(self._parts) < tar.MOST_MEMBERS:
            names = (each.decode(errors="replace") for each in _QUOTED.findall(head.data))
            found = {posixpath.join(posixpath.dirname(member.name), each) for each in names}
            self._parts |= found - {member.name}
        is_large = member.length >= MIB and member.length % SECTOR == 0 and not name.endswith(".iso")
        is_raw = is_large or has_partition_table(head.data) or (name.endswith(_RAW_NAMES) and member.length >= KIB)
        if format != "raw" or (is_raw and not content):
            self._disks.append(member.name)


def _choose(archive: str, disks: list[ovf.Disk], wanted: str | None) -> str:
    """`wanted` is a name, with or without its folder, or a number from 1."""
    if not disks:
        raise DiskError(Code.UNSUPPORTED, f"{archive} holds no disk image. If one of its files is, name it in member.")
    listed = abridged(", ".join(f"{number}: {disk.name!r}" for number, disk in enumerate(disks[:_NAMED], 1)))
    named = [disk for disk in disks if wanted in (None, disk.name, posixpath.basename(disk.name))]
    found = named or [disk for number, disk in enumerate(disks, 1) if wanted == str(number)]
    if not found:
        raise DiskError(Code.NOT_FOUND, f"{archive} has no disk {wanted!r}. Set member to one of {listed}.")
    if len(found) > 1:
        raise DiskError(Code.INVALID_ARGUMENT, f"{archive} holds several disks. Set member to one of {listed}.")
    if found[0].obstacle:
        raise DiskError(Code.UNSUPPORTED, f"{shown(archive, found[0].name)} {found[0].obstacle}")
    return found[0].name
