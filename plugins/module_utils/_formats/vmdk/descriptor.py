"""The text that names a disk's extents and its parent. An edit replaces single values, and keeps all other bytes."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ..._protocol.errors import Code
from ..._protocol.units import SECTOR
from .. import limits
from ..device import Device
from . import layout, names

NO_PARENT = 0xFFFFFFFF

_LINES = re.compile(rb"(?:\xef\xbb\xbf)?[ \t]*([^\r\n]*)(\r{0,8}\n|\r|\Z)")
_SETTING = re.compile(rb'([\w.:-]+)[ \t]*=[ \t]*(?:(?:"([^"]*)"|([^"#\s](?:[^"#]*[^"#\s])?))[ \t]*)?(?:#.*)?')
_EXTENT = re.compile(
    rb'(RW|RDONLY|NOACCESS)[ \t]+(\d{1,16})[ \t]+(\w+)(?:[ \t]*"([^"]+)"(?:[ \t]*(\d{1,16}))?)?'
    rb"[ \t]*(?:(?:#|partitionUUID).*)?",
    re.IGNORECASE,
)
_ESSENTIAL = ("cid", "parentcid", "createtype", "parentfilenamehint")
_IDE_GEOMETRY, _IDE_CYLINDERS, _BIOS_CYLINDERS = (16, 63), 16383, 1024

Span = tuple[int, int]


class Line(NamedTuple):
    """An extent as it is described. `size` and `offset` are in bytes; `digits` and `span` are places in the text."""

    access: str
    size: int
    kind: str
    name: bytes
    offset: int
    digits: Span
    span: Span


class Descriptor:
    """Keys are in lower case."""

    def __init__(self, device: Device, text: bytes, *, is_planned: bool = False) -> None:
        self.text = text
        self.lines: list[Line] = []
        self._device = device
        self._values: dict[str, list[Span]] = {}
        line_ends = text.count(b"\n") + text.count(b"\r") - text.count(b"\r\n")
        limits.DESCRIPTOR_LINES.charge(device, line_ends, is_planned=is_planned)
        for number, line in enumerate(_LINES.finditer(text), 1):
            if line[1].strip(b"\x1a") and not line[1].startswith(b"#"):
                self._take(number, line)
        files = {line.name for line in self.lines if line.kind != "ZERO"}
        limits.EXTENT_FILES.charge(device, len(files), is_planned=is_planned)
        self.encoding = self.value("encoding") or self.value("ddb.encoding") or "UTF-8"

    def raw(self, key: str) -> bytes:
        values = {self.text[start:end] for start, end in self._values.get(key, ())}
        if len(values) > 1:
            raise self._device.corrupt(f"its descriptor gives {key} several different values")
        return values.pop() if values else b""

    def value(self, key: str) -> str:
        return _shown(self.raw(key).strip())

    def content_id(self, key: str) -> int | None:
        value = self.value(key)
        if value and not re.fullmatch(r"(0[xX])?[0-9a-fA-F]{1,8}", value):
            raise self._device.corrupt(f"its descriptor has the {key} {value!r}, which is not a 32-bit hex number")
        return int(value, 16) if value else None

    def readings(self, name: bytes) -> list[str]:
        if len(name) > limits.LONGEST_NAME:
            raise self._device.error(
                Code.LIMIT_EXCEEDED, f"names a file with more than {limits.LONGEST_NAME} bytes. Correct its descriptor."
            )
        return names.readings(name, self.encoding)

    @property
    def head(self) -> bytes | None:
        """The text up to its last extent, if that is all that is needed to read the disk."""
        end = self.lines[-1].span[1] if self.lines else 0
        is_enough = end and all(span[0] < end for key in _ESSENTIAL for span in self._values.get(key, ()))
        return self.text[:end] if is_enough else None

    def resized(self, sizes: Sequence[int], added: Sequence[bytes] = (), *, keep_geometry: bool = False) -> Descriptor:
        """With one extent for each of `sizes`. Those past the present ones are like the last, and named by `added`."""
        if list(sizes) == [line.size for line in self.lines]:
            return self
        edits = [(line.digits, b"%d" % (size // SECTOR)) for line, size in zip(self.lines, sizes) if size != line.size]
        edits += [(line.span, b"") for line in self.lines[len(sizes) :]]
        if added:
            last, newline = self.lines[-1], b"\r\n" if b"\r\n" in self.text else b"\n"
            form = b'RW %d %s "%s"' + (b" 0" if last.kind == "FLAT" else b"") + newline
            more = [
                form % (size // SECTOR, last.kind.encode(), name) for size, name in zip(sizes[-len(added) :], added)
            ]
            is_ended = self.text.endswith((b"\n", b"\r"), 0, last.span[1])
            edits.append(((last.span[1], last.span[1]), (b"" if is_ended else newline) + b"".join(more)))
        if not keep_geometry:
            edits += self._geometry(sum(sizes) // SECTOR)
        return self._edited(edits)

    def linked(self, name: str, parent_id: int, *, keep_length: bool = False) -> Descriptor:
        """With `keep_length`, spaces at the end of the hint's line take up the difference, as far as they can."""
        edits = []
        if self.content_id("parentcid") != parent_id:
            edits += [(span, b"%08x" % parent_id) for span in self._values["parentcid"]]
        if name != self.readings(self.raw("parentfilenamehint"))[0]:
            if (hint := names.spelling(name, self.encoding)) is None:
                raise self._device.error(
                    Code.UNSUPPORTED,
                    f"cannot record the parent {name!r} in its {self.encoding} descriptor. Rename that file.",
                )
            for start, end in self._values["parentfilenamehint"]:
                edits.append(((start, end), hint if self.text.endswith(b'"', 0, start) else b'"%s"' % hint))
        if keep_length:
            start = self._values["parentfilenamehint"][0][1]
            rest = re.split(rb"[\r\n]", self.text[start:], maxsplit=1)[0]
            blank = (start + len(rest.rstrip(b" ")), start + len(rest))
            longer = sum(len(new) - (span[1] - span[0]) for span, new in edits)
            edits.append((blank, b" " * (blank[1] - blank[0] - longer)))
        return self._edited(edits)

    def _take(self, number: int, line: re.Match[bytes]) -> None:
        if setting := _SETTING.fullmatch(self.text, *line.span(1)):
            if setting[2] or setting[3]:
                self._values.setdefault(setting[1].decode().lower(), []).append(setting.span(2 if setting[2] else 3))
        elif (extent := _EXTENT.fullmatch(self.text, *line.span(1))) and (extent[4] or extent[3].upper() == b"ZERO"):
            access, kind = (word.decode().upper() for word in extent.group(1, 3))
            size, offset = int(extent[2]) * SECTOR, int(extent[5] or 0) * SECTOR
            self.lines.append(Line(access, size, kind, extent[4] or b"", offset, extent.span(2), line.span()))
            if len(self.lines) > layout.MAX_EXTENTS:
                raise self._device.error(
                    Code.LIMIT_EXCEEDED, f"has more than {layout.MAX_EXTENTS} extents. {layout.CLONE}"
                )
        else:  # To skip a mistyped extent would shift all later ones.
            raise self._device.corrupt(
                f"line {number} of its descriptor is neither a setting nor an extent: {_shown(line[1])!r}"
            )

    def _geometry(self, sectors: int) -> Iterable[tuple[Span, bytes]]:
        for prefix in ("ddb.geometry.", "ddb.geometry.bios"):
            values = [self.value(prefix + key) for key in ("cylinders", "heads", "sectors")]
            if not all(re.fullmatch(r"[0-9]{1,12}", value) for value in values):
                continue
            old, heads, per_track = map(int, values)
            if heads and per_track:
                cylinders = sectors // (heads * per_track)
                is_ide = (heads, per_track) == _IDE_GEOMETRY
                most = _BIOS_CYLINDERS if prefix.endswith("bios") else _IDE_CYLINDERS if is_ide else cylinders
                if old <= most:  # qemu does not stop at that number, and a disk of its making goes on as it began.
                    cylinders = min(cylinders, most)
                yield from ((span, b"%d" % cylinders) for span in self._values[prefix + "cylinders"])

    def _edited(self, edits: Iterable[tuple[Span, bytes]]) -> Descriptor:
        pieces, position = [], 0
        for (start, end), new in sorted(edits):
            pieces += [self.text[position:start], new]
            position = end
        return Descriptor(self._device, b"".join(pieces) + self.text[position:], is_planned=True)


def _shown(text: bytes) -> str:
    return text[:200].decode(errors="replace")
