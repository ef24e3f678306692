"""The first cluster: reading it, and changing it in one atomic step."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping

from ..._protocol.errors import Code
from ..._protocol.patches import Patch, Sync, Write
from ..._protocol.units import KIB, SECTOR, div_up, round_up
from .. import limits
from ..ciphertext import Ciphertext
from ..device import Device
from ..runs import WORD
from . import layout
from .layout import EXTENSION, HEADER_V2, HEADER_V3

_EXTENSION_HEAD = EXTENSION.sizeof()
_STRUCT_LENGTHS: dict[int, int] = {2: HEADER_V2.sizeof(), 3: HEADER_V3.sizeof()}
_USUAL_LENGTH = 4 * KIB


def build_header(
    fields: dict[str, int], additional: bytes, extensions: list[tuple[int, bytes]], backing_name: str
) -> tuple[dict[str, int], bytes]:
    """The fields, with the place of the backing file name, and the bytes."""
    area = b"".join(
        EXTENSION.build({"type": kind, "length": len(data)}) + data.ljust(round_up(len(data), WORD), b"\0")
        for kind, data in (*extensions, (layout.EXT_END, b""))
    )
    name = os.fsencode(backing_name)
    offset = fields["header_length"] + len(area) if name else 0
    fields = {**fields, "backing_file_offset": offset, "backing_file_size": len(name)}
    return fields, _build_fields(fields) + additional + area + name


def _build_fields(fields: dict[str, int]) -> bytes:
    return bytes((HEADER_V2 if fields["version"] == 2 else HEADER_V3).build({**fields, "magic": layout.MAGIC}))


class Header:
    """`fields` are the specification's. Extensions keep their order, and unknown ones their bytes."""

    def __init__(self, device: Device) -> None:
        self.device = device
        start = device.read(0, _USUAL_LENGTH)
        self.fields = self._parse_fields(start)
        self.version = self.fields["version"]
        self.cluster_size: int = 1 << self.fields["cluster_bits"]
        self.refcount_bits: int = 1 << self.fields["refcount_order"]
        self.extended = self.has(layout.EXTENDED_L2)
        self.ciphertext = Ciphertext(device) if self.fields["crypt_method"] else None
        self.l2_entries = self.cluster_size // (2 * WORD if self.extended else WORD)
        self.l2_span = self.l2_entries * self.cluster_size
        self.block_entries = self.cluster_size * 8 // self.refcount_bits

        limits.HEADERS.charge(device, self.fields["header_length"])
        self._additional = self._read(start, self._struct_length, self.fields["header_length"] - self._struct_length)
        self.backing_name = self._parse_backing_name(start)
        self.extensions, self._end = self._parse_extensions(start)
        self.compression = self._parse_compression()
        self._validate_tables()

    @property
    def size(self) -> int:
        """Like qemu, this ignores a last partial sector."""
        return self.fields["size"] // SECTOR * SECTOR

    @property
    def has_raw_data_file(self) -> bool:
        return self.has(layout.EXTERNAL_DATA) and bool(self.fields["autoclear_features"] & layout.RAW_EXTERNAL_DATA)

    def has(self, incompatible_feature: int) -> bool:
        return bool(self.fields["incompatible_features"] & incompatible_feature)

    def extension(self, kind: int) -> bytes | None:
        return next((data for found, data in self.extensions if found == kind), None)

    def text(self, kind: int) -> str | None:
        return os.fsdecode((self.extension(kind) or b"").partition(b"\0")[0]) or None

    def top_level_bytes(self, l1_bytes: int, size: int) -> int:
        """What counts towards `limits.TABLES`, for a disk of that size."""
        return l1_bytes + self.cluster_size + min(self.cluster_size, size // self.l2_entries)

    def require_table(self, what: str, offset: int, length: int) -> None:
        """Raise unless a table is aligned and inside the file, whose last cluster may be incomplete."""
        if length and (not offset or offset % self.cluster_size):
            raise self.device.corrupt(f"its {what} is at {offset:#x}, which is not the start of a usable cluster")
        if length and offset + length > round_up(self.device.length, self.cluster_size):
            raise self.device.corrupt(f"its {what} at {offset:#x} lies past the end of the file, which may be cut off")

    def require_within(self, what: str, length: int, most: int) -> None:
        if length > most:
            raise self.device.error(
                Code.LIMIT_EXCEEDED,
                f"has {what} of {length} bytes, and the limit is {most}. qemu writes no such image: "
                "restore it from a copy.",
            )

    def update(
        self, extensions: Mapping[int, bytes | None] | None = None, backing_name: str | None = None, /, **fields: int
    ) -> Iterator[Patch]:
        """Change fields, extensions (None drops one) and the backing name, all at once and durably.

        Only a single sector is written atomically, and a header is often longer. Such a header is first written to
        spare room in the cluster, and made current by a first sector whose one extension skips ahead to it. The usual
        place is then unused, and is rewritten and made current in the same way.
        """
        self.fields.update(fields)
        if not extensions and backing_name is None:
            yield from self._write(0, _build_fields(self.fields))
            return
        if backing_name is not None:
            self.backing_name = backing_name
        for kind, data in (extensions or {}).items():
            place = next((i for i, (found, _) in enumerate(self.extensions) if found == kind), len(self.extensions))
            self.extensions[place : place + 1] = [] if data is None else [(kind, data)]

        fields_now, final = self._build(self.extensions)
        spare = round_up(max(self._end, len(final)), SECTOR)
        padding = spare - self.fields["header_length"] - _EXTENSION_HEAD
        detour = self._build([(layout.EXT_PADDING, bytes(max(padding, 0))), *self.extensions])[1]
        fits = len(final) <= SECTOR or (len(detour) <= self.cluster_size and padding >= spare - SECTOR)
        if not fits or fields_now["backing_file_size"] > layout.MAX_BACKING_NAME:
            raise self.device.error(
                Code.LIMIT_EXCEEDED,
                f"has no room to change its header safely, with the backing file name {self.backing_name!r}.",
            )
        is_direct = len(final) <= SECTOR
        limits.EXTENSIONS.charge(self.device, len(self.extensions) + (not is_direct), is_planned=True)
        limits.HEADERS.charge(self.device, len(final if is_direct else detour), is_planned=True)
        if is_direct:
            yield from self._write(0, final)
        else:
            yield from self._write(spare, detour[spare:])
            yield from self._write(0, detour[:SECTOR])
            yield from self._write(SECTOR, final[SECTOR:])
            yield from self._write(0, final[:SECTOR])
        self.fields, self._end = fields_now, len(final)

    @property
    def has_unknown_fields(self) -> bool:
        """Whether anything is set after the compression type, which is the last field that is known here."""
        return any(self._additional[1:])

    def set_version(self, version: int) -> None:
        """With no feature, and with zlib. It is for an `update` of the extensions to store that."""
        self._additional = bytes(WORD) if version == 3 else b""
        self.version, self.compression = version, layout.COMPRESSIONS[0]
        length = _STRUCT_LENGTHS[version] + len(self._additional)
        self.fields.update(layout.IMPLIED_BY_V2, version=version, header_length=length)

    def _write(self, offset: int, data: bytes) -> Iterator[Patch]:
        yield Write(self.device.number, offset, data)
        yield Sync()

    @property
    def _struct_length(self) -> int:
        return _STRUCT_LENGTHS[self.version]

    def _build(self, extensions: list[tuple[int, bytes]]) -> tuple[dict[str, int], bytes]:
        return build_header(self.fields, self._additional, extensions, self.backing_name)

    def _read(self, start: bytes, offset: int, length: int) -> bytes:
        """A cluster can be 2 MiB, and all that is in use is nearly always in its `start`."""
        cluster = start if offset + length <= len(start) else self.device.read_table(0, self.cluster_size)
        return cluster[offset : offset + length]

    def _parse_fields(self, start: bytes) -> dict[str, int]:
        device, parsed = self.device, HEADER_V3.parse(start)
        if parsed.magic != layout.MAGIC:
            raise device.error(Code.CORRUPT, "is not a qcow2 image: it lacks the signature. Check the format given.")
        if parsed.version not in (2, 3):
            raise device.error(Code.UNSUPPORTED, f"is qcow version {parsed.version}. Only 2 and 3 are supported.")
        fields: dict[str, int] = {field.name: parsed[field.name] for field in HEADER_V3.subcons[1:]}
        if parsed.version == 2:
            fields.update(layout.IMPLIED_BY_V2)
        if device.length < _STRUCT_LENGTHS[parsed.version]:
            raise device.corrupt("the file ends inside its header, and may be cut off")
        if unknown := fields["incompatible_features"] & ~layout.KNOWN_INCOMPATIBLE:
            raise device.error(Code.UNSUPPORTED, f"needs qcow2 features that are not known here (bits {unknown:#x}).")
        extended = fields["incompatible_features"] & layout.EXTENDED_L2
        least_bits = layout.MIN_EXTENDED_CLUSTER_BITS if extended else layout.MIN_CLUSTER_BITS
        if not least_bits <= parsed.cluster_bits <= layout.MAX_CLUSTER_BITS:
            raise device.corrupt(f"its cluster size of 2^{parsed.cluster_bits} bytes is not valid")
        if fields["refcount_order"] > layout.MAX_REFCOUNT_ORDER:
            raise device.corrupt(f"its refcount width of 2^{fields['refcount_order']} bits is not valid")
        if parsed.version == 3 and not _STRUCT_LENGTHS[3] <= parsed.header_length <= 1 << parsed.cluster_bits:
            raise device.corrupt(f"its header length of {parsed.header_length} bytes is not valid")
        return fields

    def _parse_backing_name(self, start: bytes) -> str:
        offset, length = self.fields["backing_file_offset"], self.fields["backing_file_size"]
        if not offset or not length:
            return ""
        if length > layout.MAX_BACKING_NAME or not self.fields["header_length"] <= offset <= self.cluster_size - length:
            raise self.device.corrupt(f"its backing file name ({length} bytes at {offset:#x}) is out of bounds")
        if offset + length > self.device.length:
            raise self.device.corrupt("the file ends inside its backing file name, and may be cut off")
        return os.fsdecode(self._read(start, offset, length).partition(b"\0")[0])

    def _parse_extensions(self, start: bytes) -> tuple[list[tuple[int, bytes]], int]:
        """The extensions, and the end of all that is in use in the cluster."""
        extensions: list[tuple[int, bytes]] = []
        position, name_offset = self.fields["header_length"], self.fields["backing_file_offset"]
        limit = min(name_offset or self.cluster_size, self.cluster_size)
        count = 0
        while position + _EXTENSION_HEAD <= limit:
            head = EXTENSION.parse(self._read(start, position, _EXTENSION_HEAD))
            position += _EXTENSION_HEAD
            if head.type == layout.EXT_END:
                break
            if position + head.length > limit:
                raise self.device.corrupt(f"its header extension {head.type:#x} is too long ({head.length} bytes)")
            if head.type in layout.KNOWN_EXTENSIONS and any(kind == head.type for kind, _ in extensions):
                raise self.device.corrupt(f"it has the header extension {head.type:#x} twice")
            if head.type in (layout.EXT_BACKING_FORMAT, layout.EXT_DATA_FILE):
                self.require_within("a name in its header", head.length, limits.LONGEST_NAME)
            count += 1
            limits.EXTENSIONS.charge(self.device, count)
            limits.HEADERS.charge(self.device, position + head.length)
            if head.type != layout.EXT_PADDING:
                extensions.append((head.type, self._read(start, position, head.length)))
            position += round_up(head.length, WORD)
        return extensions, name_offset + self.fields["backing_file_size"] if self.backing_name else position

    def _parse_compression(self) -> str:
        number = self._additional[0] if self._additional else 0
        if bool(number) != self.has(layout.COMPRESSION_TYPE):
            raise self.device.corrupt(f"its compression type {number} contradicts its feature bits")
        if number >= len(layout.COMPRESSIONS):
            raise self.device.error(Code.UNSUPPORTED, f"uses compression type {number}, which is not known here.")
        return layout.COMPRESSIONS[number]

    def _validate_tables(self) -> None:
        l1_size, refcount_bytes = self.fields["l1_size"], self.fields["refcount_table_clusters"] * self.cluster_size
        self.require_within("an L1 table", l1_size * WORD, layout.MAX_L1_BYTES)
        self.require_within("a refcount table", refcount_bytes, layout.MAX_REFCOUNT_TABLE_BYTES)
        if l1_size < div_up(self.size, self.l2_span):
            raise self.device.corrupt(f"an L1 table of {l1_size} entries is not valid for {self.size} bytes")
        if not refcount_bytes:
            raise self.device.corrupt("a refcount table of 0 bytes is not valid")
        self.require_table("L1 table", self.fields["l1_table_offset"], l1_size * WORD)
        self.require_table("refcount table", self.fields["refcount_table_offset"], refcount_bytes)
        limits.TABLES.charge(self.device, self.top_level_bytes(l1_size * WORD, self.size))
