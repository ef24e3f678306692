"""An appliance's descriptor, which lists its disks, and its manifest, which has a digest of each file."""

from __future__ import annotations

import codecs
import hashlib
import pyexpat
import re
from typing import NamedTuple, NoReturn

from ..._protocol.errors import Code, DiskError
from ..._protocol.units import MIB
from ..device import Host
from .readers import Reader, chunks, damaged

_LONGEST = 4 * MIB
_DIGESTS = {name: hashlib.new(name, usedforsecurity=False) for name in ("sha1", "sha256", "sha512")}
"""Made now, since OpenSSL reads files when it is first used."""
_MANIFEST_LINE = re.compile(r"(SHA1|SHA256|SHA512) ?\((.{1,1024})\) ?= ?([0-9a-f]{40,128})", re.IGNORECASE | re.ASCII)
_ESCAPES = re.compile(r"(?:%[0-9A-Fa-f]{2})+")


class Disk(NamedTuple):
    """`obstacle` says why it cannot be read, as the end of a sentence that starts with its name."""

    name: str
    obstacle: str | None = None


class Digest(NamedTuple):
    algorithm: str
    value: str


def text_of(reader: Reader) -> str:
    data = reader.read(0, _LONGEST + 1)
    if len(data) > _LONGEST:
        raise DiskError(
            Code.LIMIT_EXCEEDED, f"{reader.name} is longer than {_LONGEST // MIB} MiB. Name the disk itself."
        )
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return codecs.utf_16_decode(data, "replace", True)[0]
    return data.removeprefix(codecs.BOM_UTF8).decode(errors="replace")


def disks_in(name: str, descriptor: str) -> list[Disk]:
    """In their order. One that the appliance only asks to be created has no file, and is left out."""
    files: dict[str, dict[str, str]] = {}
    disks: list[dict[str, str]] = []

    def start(tag: str, attributes: dict[str, str]) -> None:
        own = {key.rpartition(":")[2]: value for key, value in attributes.items()}
        if tag.rpartition(":")[2] == "File":
            files[own.get("id", "")] = own
        elif tag.rpartition(":")[2] == "Disk" and "fileRef" in own:
            disks.append(own)

    def refuse_doctype(*_declaration: object) -> NoReturn:
        raise DiskError(Code.NOT_ALLOWED, f"{name} has a DOCTYPE, which could define entities. No OVF needs one.")

    parser = pyexpat.ParserCreate()
    parser.StartElementHandler, parser.StartDoctypeDeclHandler = start, refuse_doctype
    try:
        parser.Parse(descriptor, True)
    except pyexpat.ExpatError as error:
        raise damaged(name, f"it is not XML ({error})") from None
    if any("href" not in files.get(disk["fileRef"], {}) for disk in disks):
        raise damaged(name, "one of its disks refers to a file that it does not list")
    return [_disk(disk, files[disk["fileRef"]]) for disk in disks]


def _disk(disk: dict[str, str], file: dict[str, str]) -> Disk:
    name = _ESCAPES.sub(lambda run: bytes.fromhex(run[0].replace("%", "")).decode(errors="replace"), file["href"])
    if "chunkSize" in file:
        return Disk(name, "is stored in chunks. Join them with cat, and name that file.")
    if disk.get("parentRef"):
        return Disk(name, "holds only the changes to another disk. Export the VM again without snapshots.")
    return Disk(name)


def digests_in(name: str, manifest: str, disk: str) -> dict[str, Digest]:
    """By the names of their files, among which the `disk` must be."""
    digests: dict[str, Digest] = {}
    for number, line in enumerate(manifest.splitlines(), 1):
        if entry := _MANIFEST_LINE.fullmatch(line.strip()):
            digest = Digest(entry[1].lower(), entry[3].lower())
            if digests.setdefault(entry[2].removeprefix("./"), digest) != digest:
                raise damaged(name, f"it lists {entry[2]!r} twice")
        elif line.strip():
            raise damaged(name, f"its line {number} is not a SHA1, SHA256 or SHA512 digest")
    if disk not in digests:
        raise damaged(name, f"it has no digest of {disk!r}")
    return digests


def require_digest(host: Host, reader: Reader, digest: Digest) -> None:
    state = _DIGESTS[digest.algorithm].copy()
    for chunk in chunks(reader):
        state.update(chunk)
        host.worked(len(chunk) // 16)
    if state.hexdigest() != digest.value:
        raise damaged(reader.name, f"its {digest.algorithm} digest is not the one in the manifest")
