"""Damage that is aimed at an image's metadata, and that gets past its checksums."""

from typing import NamedTuple

from ansible_collections.hermetic.disk.plugins.module_utils._formats.vhdx.checksum import sealed
from support.qemu import K, T
from support.vhd import checksummed

from .memory_file import PAGE

_LINE = 32
_LONGEST_AREA = 4 * _LINE
_LONGEST_FILE = 16 * T
_MOST_EDITS = 12
_SEALS = {
    b"conectix": (512, lambda data: checksummed(data, 64)),
    b"cxsparse": (K, lambda data: checksummed(data, 36)),
    b"head": (4 * K, sealed),
    b"regi": (64 * K, sealed),
    b"loge": (None, sealed),
}
_WORDS = [
    *(b"\n", b"\r", b'"', b"#", b"=", b" ", b"0", b"9" * 12, b"\xff\xfe", b"\xef\xbb\xbf", b"\\", b"../", b"C:"),
    *(b"top", b"base", b"RDONLY", b"SPARSE", b"FLAT", b"VMFS", b"ZERO", b"vmfs", b"streamOptimized", b"ffffffff"),
    *(b"\nRW 8 ZERO\n", b'\nRW 8 FLAT "base" 1\n', b'\nRW 256 SPARSE "base"\n', b'\nencoding="gbk"\n'),
    *(b'\nparentFileNameHint="top"\n', b"\nparentCID=0\n", b'\nddb.geometry.biosHeads="1"\n'),
]


class Area(NamedTuple):
    name: str
    offset: int
    length: int


class Seed:
    """Metadata is whatever is not a run of one byte, and what directly follows it."""

    def __init__(self, folder, byte_order):
        self._folder = folder
        self._order = byte_order
        self._areas = [area for file in folder.values() for area in _areas(file)]
        self._sealed = [found for file in folder.values() for found in _sealed_structures(file)]

    def mutated(self, script):
        """A copy of the folder, with the edits that the rest of the script spells out."""
        folder = {name: file.copy() for name, file in self._folder.items()}
        for _ in range(_MOST_EDITS):
            if script:
                self._edit(folder, script)
        return folder

    def _edit(self, folder, script):
        edit, how = script.pick(_EDITS), script.number()
        name, offset = self._spot(script)
        file, width = folder[name], (4, 8, 1, 2)[how & 3]
        offset -= 0 if how & 0x1C == 0x1C else offset % min(width, 4)
        edit(_Field(file, offset, width, self._order), script, lambda: self._spot(script)[1])
        for signature, area in self._sealed if how < 0xE0 else ():
            if area.name == name and area.offset <= offset < min(area.offset + area.length, file.length):
                self._reseal(file, signature, area, with_twins=how & 0x20)

    def _spot(self, script):
        area = self._areas[script.number(2) % len(self._areas)]
        return area.name, area.offset + script.number() % area.length

    def _reseal(self, file, signature, area, *, with_twins):
        data = _SEALS[signature][1](file.read(area.offset, area.length))
        for kind, other in self._sealed:
            if other == area or (with_twins and (kind, other.name) == (signature, area.name) and kind != b"loge"):
                file.write(other.offset, data)


class _Field(NamedTuple):
    file: object
    offset: int
    width: int
    order: str

    def get(self):
        return int.from_bytes(self.file.read(self.offset, self.width), self.order)

    def set(self, value, count=1, step=0):
        values = ((value + index * step) % (1 << 8 * self.width) for index in range(count))
        self.file.write(self.offset, b"".join(value.to_bytes(self.width, self.order) for value in values))


def _splice(field, script, _elsewhere):
    """Replace a few bytes of a text, and move what follows up to the next NUL."""
    text = field.file.read(field.offset, max(0, min(2 * K, field.file.length - field.offset))).partition(b"\0")[0]
    field.file.write(field.offset, (script.pick(_WORDS) + text[script.number() % 16 :]).ljust(len(text), b"\n"))


_EDITS = [
    lambda field, script, _: field.set(script.number(field.width)),
    lambda field, script, _: field.set(script.number()),
    lambda field, script, _: field.set(script.edge()),
    lambda field, script, _: field.set(field.get() ^ 1 << script.number() % (8 * field.width)),
    lambda field, script, _: field.set(field.get() + (script.number() - 128) * script.pick((1, 512, 4 * K, K * K))),
    lambda field, script, _: field.set(field.get() << script.number() % 48),
    lambda field, _, elsewhere: field.set(field._replace(offset=elsewhere() & -4).get()),
    lambda field, script, elsewhere: field.set(elsewhere() // 512 * script.pick((1, 512))),
    lambda field, script, _: field.set(field.get(), script.number(), script.pick((0, 0, 1, 8, 512, K, K * K))),
    lambda field, _, __: field.set(0),
    lambda field, _, __: field.file.truncate(field.offset),
    lambda field, script, _: field.file.truncate(max(0, field.file.length - script.number() * script.pick((1, 512)))),
    lambda field, script, _: field.file.truncate(max(field.file.length, min(script.edge(), _LONGEST_FILE))),
    _splice,
]


def _areas(file):
    lines = set()
    for number, page in file.pages.items():
        for at in range(0, PAGE, _LINE):
            if page.count(page[at], at, at + _LINE) < _LINE:
                lines |= {number * PAGE + at, number * PAGE + at + _LINE}
    areas = []
    for offset in sorted(line for line in lines if line < file.length):
        if areas and areas[-1].offset + areas[-1].length == offset and areas[-1].length < _LONGEST_AREA:
            areas[-1] = areas[-1]._replace(length=areas[-1].length + _LINE)
        else:
            areas.append(Area(file.name, offset, _LINE))
    return areas


def _sealed_structures(file):
    for number, page in file.pages.items():
        for at in range(0, PAGE, 512):
            for signature, (length, _) in _SEALS.items():
                if page.startswith(signature, at):
                    length = length or int.from_bytes(page[at + 8 : at + 12], "little")
                    yield signature, Area(file.name, number * PAGE + at, length)
