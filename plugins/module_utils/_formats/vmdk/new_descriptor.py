"""The descriptor of a new disk, and the names of its extent files."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ..._protocol.errors import Code
from ..device import Device
from . import layout, names
from .descriptor import NO_PARENT, Descriptor

_RESERVED_IDS = 2
"""The two highest stand for no parent and for a disk that was never written."""

# qemu drops whatever lies between CID and parentCID when it writes.
_TEXT = b"""\
# Disk DescriptorFile
version=1
encoding="UTF-8"
CID=%(id)08x
parentCID=%(parent)08x
createType="%(subformat)s"
%(hint)s
# Extent description
RW 0 %(kind)s "%(name)s"%(offset)s

# The Disk Data Base
#DDB

%(database)s"""


class Settings(NamedTuple):
    subformat: str
    adapter_type: str
    hardware_version: str
    tools_version: str
    more: Mapping[str, str]
    """Entries of the disk database that come from another disk."""

    @property
    def database(self) -> dict[str, str]:
        return {
            "ddb.virtualHWVersion": self.hardware_version,
            "ddb.geometry.cylinders": "0",
            "ddb.geometry.heads": "16" if self.adapter_type.lower() == "ide" else "255",
            "ddb.geometry.sectors": "63",
            "ddb.adapterType": self.adapter_type,
            "ddb.toolsVersion": self.tools_version,
            **self.more,
        }

    @property
    def kind(self) -> bytes:
        return b"VMFS" if self.subformat == "vmfs" else b"FLAT" if self.subformat.endswith("Flat") else b"SPARSE"

    @property
    def is_flat(self) -> bool:
        return self.kind != b"SPARSE"

    @property
    def is_split(self) -> bool:
        return self.subformat.startswith("twoGb")


def new_descriptor(
    device: Device, settings: Settings, sizes: Sequence[int], link: tuple[str, int] | None, model_size: int
) -> Descriptor:
    """With an extent for each of `sizes`. `link` is the name and the CID of a parent.

    A geometry that comes from a disk of `model_size` stays as it is, if that is the size of this one.
    """
    has_cylinders = "ddb.geometry.cylinders" in settings.more and sum(sizes) == model_size
    first, *others = (_spelled(device, name) for name in _extent_names(device, settings, len(sizes)))
    values = {
        b"id": int.from_bytes(os.urandom(8), "little") % (NO_PARENT - _RESERVED_IDS) + 1,
        b"parent": link[1] if link else NO_PARENT,
        b"subformat": settings.subformat.encode(),
        b"hint": b'parentFileNameHint="%s"\n' % _spelled(device, link[0]) if link else b"",
        b"kind": settings.kind,
        b"name": first,
        b"offset": b" 0" if settings.kind == b"FLAT" else b"",
        b"database": "".join(f'{key} = "{value}"\n' for key, value in settings.database.items()).encode(),
    }
    descriptor = Descriptor(device, _TEXT % values).resized(sizes, others, keep_geometry=has_cylinders)
    if len(descriptor.text) > layout.MAX_DESCRIPTOR:
        raise device.error(
            Code.LIMIT_EXCEEDED, f"cannot list {len(sizes)} extents in its descriptor. Choose another subformat."
        )
    return descriptor


def _extent_names(device: Device, settings: Settings, count: int) -> list[str]:
    own = os.path.basename(device.name)
    stem = own.removesuffix(".vmdk")
    if settings.is_split:
        return [f"{stem}-{'f' if settings.is_flat else 's'}{number:03}.vmdk" for number in range(1, count + 1)]
    return [f"{stem}-flat.vmdk" if settings.is_flat else own]


def _spelled(device: Device, name: str) -> bytes:
    spelled = names.spelling(name, "UTF-8")
    if spelled is None or spelled.decode(errors="ignore").encode() != spelled:
        raise device.error(
            Code.UNSUPPORTED,
            f"cannot record {name!r}: a VMDK needs valid UTF-8 without a double quote, backslash or line break. "
            "Choose another name.",
        )
    return spelled
