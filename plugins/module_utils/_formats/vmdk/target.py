"""A VMDK that does not exist yet. All its files are measured, and never as less than qemu-img convert makes them."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any, cast

from ..._protocol.errors import Code, DiskError
from ..._protocol.patches import Patch, Truncate, Write
from ..._protocol.units import GIB, KIB, SECTOR, div_up, round_down, round_up, show_size
from ..._protocol.wire import NEW_PART
from ..device import Device
from ..filling import FLAT_HOLE, HOLE, fill_flat
from ..image import Changes, Image
from ..options import Options
from ..stack import Stack
from ..target import Measurement, Parent, Target, Usage
from . import layout
from .image import SUBFORMATS, Vmdk, id_to_link
from .new_descriptor import Settings, new_descriptor
from .new_sparse import DESCRIPTOR_ROOM, NewSparse
from .new_stream import NewStream
from .parts import references, seen_from

_ADAPTERS = ("ide", "lsilogic", "buslogic", "legacyESX")
_UNMANAGED_TOOLS = "2147483647"
_OF_THE_HARDWARE = ("adapter_type", "hwversion", "compat6", "toolsversion")
_GEOMETRY = ("cylinders", "heads", "sectors")
_FOR_THE_GUEST = ("ddb.toolsInstallType", "ddb.logicalSectorSize", "ddb.physicalSectorSize")
_LONGEST_LINE = 300
_QEMU_SPLIT_SIZE = 2 * GIB


class VmdkTarget(Target):
    def __init__(self, options: Options) -> None:
        if options.flag("compat6") and options.text("hwversion"):
            raise options.invalid("compat6", "rules out hwversion")
        self.settings = settings = Settings(
            options.choice("subformat", SUBFORMATS),
            options.choice("adapter_type", _ADAPTERS),
            _number(options, "hwversion", "6" if options.flag("compat6") else "4"),
            _number(options, "toolsversion", _UNMANAGED_TOOLS),
            {},
        )
        self._is_given = {name: options.text(name) is not None for name in _OF_THE_HARDWARE}
        self.unit = options.power_of_two("grain_size", layout.DEFAULT_GRAIN, 8 * KIB, layout.MAX_GRAIN)
        self.backing_file = options.text("backing_file")
        options.choice("backing_fmt", ("vmdk",))  # image_measure takes it, as qemu-img does.
        self.zeroed_grain = options.flag("zeroed_grain")
        self.preallocation = options.choice("preallocation", Vmdk.preallocations)
        self.can_compress = self.is_stream = settings.subformat == "streamOptimized"
        for name, is_set in (
            ("backing_file", self.backing_file),
            ("grain_size", options.text("grain_size")),
            ("zeroed_grain", self.zeroed_grain),
        ):
            if settings.is_flat and is_set:
                raise options.invalid(name, f"needs a sparse subformat, and {settings.subformat} is flat")
        if self.is_stream and self.preallocation != "off":
            raise options.invalid("preallocation", "is not possible for streamOptimized")
        if self.is_stream and self.unit > layout.DEFAULT_GRAIN:
            raise options.invalid("grain_size", "is more than the 64 KiB that VMware's open-vmdk reads in a stream")
        self._split_size = round_down(layout.SPLIT_SIZE, self.unit)
        self._require_room(options.size)
        self._model_size = 0
        self._parts: list[tuple[Device, int, NewSparse | None]] = []

    @property
    def grain(self) -> int:
        return FLAT_HOLE if self.settings.is_flat else min(self.unit, HOLE)

    def take_after(self, model: Image) -> None:
        """In the hardware that a VM finds. How the data is stored is the task's to say."""
        if not isinstance(model, Vmdk):
            return
        given, settings = self._is_given, self.settings
        adapter, hardware = model.setting("ddb.adaptertype"), _digits(model, "ddb.virtualHWVersion")
        if not given["adapter_type"] and re.fullmatch(r"[A-Za-z0-9]{1,32}", adapter):
            settings = settings._replace(adapter_type=adapter)
        is_ruled_out = given["compat6"] and "6" in (hardware, settings.hardware_version)
        if hardware and not given["hwversion"] and not is_ruled_out:
            settings = settings._replace(hardware_version=hardware)
        if not given["toolsversion"]:
            settings = settings._replace(tools_version=_digits(model, "ddb.toolsVersion") or settings.tools_version)
        more = {key: _digits(model, key) for key in _FOR_THE_GUEST}
        if settings.adapter_type.lower() == (adapter.lower() or "ide"):  # A geometry goes with its adapter.
            more.update(_geometries(model))
        self.settings = settings._replace(more={key: value for key, value in more.items() if value})
        self._model_size = model.size

    def measure(self, size: int, usage: Usage, source: Image | None) -> Measurement:
        ours, qemus = self._sizes(size, self._split_size), self._sizes(size, _QEMU_SPLIT_SIZE)
        descriptor = DESCRIPTOR_ROOM + len(ours) * _LONGEST_LINE  # qemu pads a descriptor file.
        if self.settings.is_flat:
            return Measurement(descriptor + size, descriptor + size)
        fixed = max(sum(NewSparse(part, self.unit).overhead for part in sizes) for sizes in (ours, qemus))
        each, grains = self.unit, div_up(size, self.unit)
        if self.settings.is_split:
            fixed += descriptor
        elif self.is_stream:
            each = round_up(self.unit + self.unit // 2048 + 32, SECTOR)  # Data may not compress at all.
            fixed = max(fixed + 4 * SECTOR, NewStream(size, self.unit).metadata_length)
        holds_all = self.preallocation != "off" or (source and self.backing_file)
        return Measurement(fixed + (grains if holds_all else usage.units) * each, fixed + grains * each)

    def blank(self, device: Device, size: int, parent: Parent | None) -> Iterator[Patch]:
        link = self._link(device, parent) if parent else None
        descriptor = new_descriptor(device, self.settings, self._sizes(size, self._split_size), link, self._model_size)
        is_embedded = not self.settings.is_flat and not self.settings.is_split
        if not is_embedded:
            yield Write(device.number, 0, descriptor.text)
        for line in descriptor.lines:
            file = device if is_embedded else device.open(references(descriptor, line)[0], NEW_PART)
            sparse = None
            if self.settings.is_flat:
                yield Truncate(file.number, line.size)
            else:
                kind = NewStream if self.is_stream else NewSparse
                sparse = kind(line.size, self.unit, has_zero_grains=self.zeroed_grain, preallocation=self.preallocation)
                yield from sparse.blank(file, descriptor.text if is_embedded else b"")
            self._parts.append((file, line.size, sparse))

    def fill(self, image: Image, content: Changes, below: Stack, *, compress: bool) -> Iterator[Patch]:
        for index, (file, size, sparse) in enumerate(self._parts):
            own = seen_from(index * self._split_size, content)
            yield from sparse.fill(file, own) if sparse else fill_flat(file, own, size, self.preallocation)

    def agreement(self, image: Image) -> Mapping[str, bool]:
        facts: dict[str, Any] = image.describe()
        ours, setting = self.settings, cast(Vmdk, image).setting
        return {
            "subformat": facts["subformat"] == ours.subformat,
            "grain_size": facts["cluster_size"] == self.unit,
            "zeroed_grain": facts["details"]["zeroed_grain"] == self.zeroed_grain,
            "adapter_type": setting("ddb.adaptertype").lower() == ours.adapter_type.lower(),
            "hwversion": setting("ddb.virtualhwversion") == ours.hardware_version,
            "compat6": (setting("ddb.virtualhwversion") == "6") == (ours.hardware_version == "6"),
            "toolsversion": setting("ddb.toolsversion") == ours.tools_version,
        }

    def _sizes(self, size: int, split_size: int) -> list[int]:
        if not self.settings.is_split:
            return [size]
        return [min(split_size, size - start) for start in range(0, size or 1, split_size)]

    def _require_room(self, size: int) -> None:
        settings = self.settings
        if settings.is_split:
            fits = div_up(size, self._split_size) <= layout.MAX_EXTENTS
        elif self.is_stream:  # Only the file is bound to 2 TiB, and nothing is added to it later.
            fits = NewStream(size, self.unit).tables <= layout.MAX_TABLES
        else:
            fits = settings.is_flat or size <= layout.MAX_SPARSE_BYTES
        if fits and not settings.is_flat:
            tables = sum(NewSparse(part, self.unit).tables for part in self._sizes(size, self._split_size))
            fits = tables <= layout.MAX_TABLES_IN_ALL
        if not fits:
            raise DiskError(
                Code.LIMIT_EXCEEDED,
                f"A {settings.subformat} VMDK cannot hold {show_size(size)}. Choose another subformat.",
            )

    def _link(self, device: Device, parent: Parent) -> tuple[str, int]:
        parent.require_fit(device, "vmdk", self.preallocation)
        if self.is_stream:
            raise device.error(
                Code.UNSUPPORTED, "would be an overlay that nothing can write to. Choose another subformat."
            )
        return parent.name, id_to_link(parent.image)


def _digits(image: Vmdk, key: str) -> str:
    """The setting, if it is a whole number."""
    value = image.setting(key.lower())
    return value if re.fullmatch(r"[0-9]{1,10}", value) else ""


def _geometries(image: Vmdk) -> dict[str, str]:
    """The disk's own, and the one for the BIOS, as far as they are complete."""
    found = {}
    for names in (_GEOMETRY, [f"bios{name.title()}" for name in _GEOMETRY]):
        values = {f"ddb.geometry.{name}": _digits(image, f"ddb.geometry.{name}") for name in names}
        if all(value.strip("0") for value in values.values()):
            found.update(values)
    return found


def _number(options: Options, name: str, default: str) -> str:
    value = options.text(name) or default
    if not re.fullmatch(r"[0-9]{1,10}", value):
        raise options.invalid(name, "is not a whole number")
    return value
