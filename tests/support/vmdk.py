"""VMDKs that qemu cannot make, and judges for all of them. Nothing here uses the product's code."""

import atexit
import functools
import hashlib
import json
import re
import struct
import subprocess
from pathlib import Path
from unittest import mock

from hypothesis import strategies as st

from .chains import Layer, draw_range, fitted, sizes
from .qemu import Disk, K, M, assert_same, pattern

HEADER = struct.Struct("<4sIIQQQQIQQQ?4sH")
FIELDS = {"version": 4, "flags": 8, "capacity": 12, "grain": 20, "entries": 44, "rgd": 48, "gd": 56, "overhead": 64}
WRITABLE = ["monolithicSparse", "monolithicFlat", "twoGbMaxExtentSparse", "twoGbMaxExtentFlat", "vmfs"]

# As VMware Workstation writes it, and long enough to reach into a second sector.
DDB = """
# The Disk Data Base\x20
#DDB

ddb.adapterType = "lsilogic"
ddb.geometry.cylinders = "{cylinders}"
ddb.geometry.heads = "4"
ddb.geometry.sectors = "17"
ddb.longContentID = "e61f2478a1f3c8bc7c3a8f36fffffffe"
ddb.uuid = "60 00 C2 99 3c 3b c5 c0-29 99 4b e2 5b 11 a2 45"
ddb.toolsInstallType = "4"
ddb.toolsVersion = "12325"
ddb.deletable = "true"
ddb.thinProvisioned = "1"
ddb.virtualHWVersion = "19"
"""

_LIBVMDK = """
import hashlib, json, sys, pyvmdk
for line in sys.stdin:
    paths, ranges = json.loads(line)
    try:
        handles = []
        for path in reversed(paths):
            handle = pyvmdk.handle()
            handle.open(path)
            handle.open_extent_data_files()
            if handles:
                handle.set_parent(handles[-1])
            handles.append(handle)
        size = handle.media_size
        data = b"".join(handle.read_buffer_at_offset(min(end, size) - at, at) for at, end in ranges if at < size)
        print(json.dumps([size, hashlib.sha256(data).hexdigest()]), flush=True)
    except OSError as error:
        print(json.dumps([None, str(error)]), flush=True)
    handles = handle = None
"""


@functools.cache
def _libvmdk():
    judge = subprocess.Popen(["/usr/bin/python3", "-c", _LIBVMDK], stdin=-1, stdout=-1, text=True)
    atexit.register(judge.communicate)
    return judge


def small_extents(size):
    """Lets the `engine` split disks that are small enough to compare byte for byte."""
    layout = "ansible_collections.hermetic.disk.plugins.module_utils._formats.vmdk.layout"
    return mock.patch(f"{layout}.SPLIT_SIZE", size)


class Vmdk(Disk):
    def __init__(self, path):
        super().__init__(path, "vmdk")

    def child(self, name, size=None, **options):
        return Vmdk(self.overlay(name, size, format="vmdk", **options).path)

    @property
    def is_embedded(self):
        return self.peek(0, 4) == int.from_bytes(b"KDMV", "big")

    @property
    def text(self):
        with self.path.open("rb") as file:
            file.seek(512 * self.is_embedded)
            return file.read(M).partition(b"\0")[0]

    def edit(self, old, new):
        assert old in self.text
        return self.set_text(self.text.replace(old, new))

    def set_text(self, text):
        self.poke(512, text.ljust(10 * K, b"\0")) if self.is_embedded else self.path.write_bytes(text)
        return self

    def value(self, key):
        found = re.search(rb'^%s *= *"?([^"\r\n]*)' % key.encode(), self.text, re.MULTILINE)
        return found and found[1].decode()

    @property
    def lines(self):
        """The size, type and file of each extent."""
        found = re.findall(rb'^RW (\d+) (\w+) "([^"]+)"', self.text, re.MULTILINE)
        return [
            (int(count) * 512, kind.decode(), self.path if self.is_embedded else self.path.parent / name.decode())
            for count, kind, name in found
        ]

    @property
    def files(self):
        return {self.path, *(path for _, _, path in self.lines)}

    @property
    def chain(self):
        hint = self.value("parentFileNameHint")
        return [self, *(Vmdk(self.path.parent / hint).chain if hint else [])]

    def field(self, name):
        width = 4 if name in ("version", "flags", "entries") else 8
        return int.from_bytes(self.peek(FIELDS[name], width).to_bytes(width, "big"), "little")

    def words(self, sector, count):
        return struct.unpack(f"<{count}I", self.peek(sector * 512, 4 * count).to_bytes(4 * count, "big"))

    def directory(self, copy="gd"):
        return self.words(self.field(copy), -(-self.field("capacity") // (self.field("grain") * self.field("entries"))))

    def tables(self, copy="gd"):
        return [sector and self.words(sector, self.field("entries")) for sector in self.directory(copy)]

    def set_entry(self, index, sector, copies=("gd", "rgd")):
        for copy in copies:
            self.poke(self.directory(copy)[0] * 512 + 4 * index, struct.pack("<I", sector))
        return self

    def by_libvmdk(self, *ranges):
        """The size, and the hash of what lies between each start and end. Or None, and why it was refused."""
        print(json.dumps([[str(disk) for disk in self.chain], ranges]), file=_libvmdk().stdin, flush=True)
        return tuple(json.loads(_libvmdk().stdout.readline()))

    def legible(self):
        """The ranges that libvmdk can judge: all but zero grains, and what is left to a parent past its end."""
        sectors = None  # 1 for each that is legible.
        for disk in reversed(self.chain):
            below, sectors = sectors, bytearray()
            for size, kind, path in disk.lines:
                end = len(sectors) + size // 512
                step, entries = _entries(path) if kind == "SPARSE" else (size // 512, [2])
                for entry in entries:
                    if entry or below is None:
                        sectors += bytes([entry != 1]) * step
                    else:
                        sectors += below[len(sectors) : len(sectors) + step].ljust(step, b"\0")
                assert len(sectors) >= end, f"{path} is shorter than its descriptor says"
                del sectors[end:]
        return [(run.start() * 512, run.end() * 512) for run in re.finditer(b"\1+", sectors)]

    def assert_reads_as(self, *contents):
        """One of them, to each judge."""
        seen = self.content()
        assert_same(seen, next((content for content in contents if len(content) == len(seen)), contents[0]))
        ranges = self.legible()
        verdict = self.by_libvmdk(*ranges)
        allowed = [(len(one), hashlib.sha256(b"".join(one[a:b] for a, b in ranges)).hexdigest()) for one in contents]
        assert verdict in allowed, f"libvmdk: {verdict}"

    def assert_in_step(self):
        """Descriptor, headers and redundant tables agree, and no work is left half done."""
        for size, kind, path in self.lines:
            extent = Vmdk(path)
            if kind != "SPARSE":
                assert extent.length == size, path
            else:
                assert extent.field("capacity") * 512 == size, path
                assert not extent.field("flags") & 2 or extent.tables() == extent.tables("rgd"), (
                    f"{path}: copies differ"
                )
        heads, sectors, cylinders = (
            int(self.value(f"ddb.geometry.{key}")) for key in ("heads", "sectors", "cylinders")
        )
        assert cylinders in (sum(line[0] for line in self.lines) // 512 // heads // sectors, 16383)
        assert self.check().clean


def _entries(path):
    """The sectors in a grain, and the entries of all primary tables."""
    data = path.read_bytes()
    capacity, grain, _, _, count, _, directory = HEADER.unpack_from(data)[3:10]
    tables = struct.unpack_from(f"<{-(-capacity // (grain * count))}I", data, directory * 512)
    return grain, [
        e for at in tables for e in (struct.unpack_from(f"<{count}I", data, at * 512) if at else [0] * count)
    ]


def sparse_extent(size, grain, *, entries=512, redundant=True, zero_grains=False, text=b"", missing=()):
    """An empty one, without the grain tables numbered in `missing`."""
    count, position = -(-size // (grain * entries)), 21 if text else 1
    body, places = bytearray(text.ljust(10 * K, b"\0") if text else b""), []
    for _ in range(1 + redundant):
        places.append(position)
        position += -(-count // 128)
        directory = []
        for index in range(count):
            directory.append(0 if index in missing else position)
            position += 0 if index in missing else -(-entries // 128)
        body += struct.pack(f"<{count}I", *directory).ljust((position - places[-1]) * 512, b"\0")
    overhead = -(-position * 512 // grain) * grain
    flags = 1 | 2 * redundant | 4 * zero_grains
    where = (bool(text), 20 * bool(text), entries, places[0] * redundant, places[-1], overhead // 512)
    header = HEADER.pack(b"KDMV", 1 + zero_grains, flags, size // 512, grain // 512, *where, False, b"\n \r\n", 0)
    return (header.ljust(512, b"\0") + body).ljust(overhead, b"\0")


def build(path, subformat, size, *, parent=None, split=None, grain=64 * K, **options):
    """An empty disk with a descriptor in VMware's style, and extents of at most `split` bytes."""
    path, is_sparse = Path(path), "Sparse" in subformat
    if subformat.startswith("twoGb"):
        split = split or size
        starts = enumerate(range(0, size, split), 1)
        extents = {f"{path.stem}-{'fs'[is_sparse]}{n:03}.vmdk": min(split, size - start) for n, start in starts}
    else:
        extents = {path.name if is_sparse else f"{path.stem}-flat.vmdk": size}
    form = 'SPARSE "{}"' if is_sparse else 'VMFS "{}"' if subformat == "vmfs" else 'FLAT "{}" 0'
    cid = hashlib.sha256(path.name.encode()).hexdigest()[:8]
    text = (
        f'# Disk DescriptorFile\nversion=1\nencoding="UTF-8"\nCID={cid}\n'
        f'parentCID={parent.value("CID") if parent else "ffffffff"}\ncreateType="{subformat}"\n'
        + (f'parentFileNameHint="{parent.path.name}"\n' if parent else "")
        + "\n# Extent description\n"
        + "".join(f"RW {length // 512} {form.format(name)}\n" for name, length in extents.items())
        + DDB.format(cylinders=size // 512 // 68)
    ).encode()
    path.write_bytes(text)
    for name, length in extents.items():
        with (path.parent / name).open("wb") as file:
            if is_sparse:
                file.write(sparse_extent(length, grain, text=text * (name == path.name), **options))
            else:
                file.truncate(length)
    return Vmdk(path)


def draw_disk(draw, path, size, parent=None):
    subformat = draw(st.sampled_from([name for name in WRITABLE if not parent or "Sparse" in name]))
    zero_grains = "Sparse" in subformat and draw(st.integers(0, 2)) == 2
    if subformat != "vmfs" and not draw(st.integers(0, 2)):
        options = {"subformat": subformat, "zeroed_grain": zero_grains}
        return parent.child(path.name, size, **options) if parent else Vmdk(path).create(size, **options)
    return build(
        path,
        subformat,
        size,
        parent=parent,
        split=draw(st.sampled_from([256 * K, 640 * K, 2 * M])),
        grain=draw(st.sampled_from([64 * K, 8 * K, 8 * K, 128 * K])),
        entries=draw(st.sampled_from([512, 128, 2])),
        redundant=bool(draw(st.integers(0, 3))),
        zero_grains=zero_grains,
    )


def draw_base(draw, folder, size):
    return draw_disk(draw, folder / "0.vmdk", size)


def draw_vmdk_chain(draw, folder, depth, largest=3 * M):
    """Layers, oldest first."""
    layers, size = [], draw(sizes(largest))
    for number in range(depth):
        if not draw(st.integers(0, 2)):
            size = draw(sizes(largest))
        disk = draw_disk(draw, folder / f"{number}.vmdk", size, layers[-1].disk if layers else None)
        content = bytearray(fitted(layers[-1].content if layers else b"", size))
        for _ in range(draw(st.integers(1, 4))):
            offset, length = draw_range(draw, size)
            is_data = draw(st.integers(0, 2))
            content[offset : offset + length] = data = pattern(offset + number, length) if is_data else bytes(length)
            if layers and len(disk.lines) > 1:
                # Past the first extent, qemu fills the rest of a new grain from the wrong place in the parent.
                grain = Vmdk(disk.lines[0][2]).field("grain") * 512
                start = offset // grain * grain
                disk.put(start, content[start : -(-(offset + length) // grain) * grain])
            else:
                disk.put(offset, data) if is_data else disk.zero(offset, length)
        layers.append(Layer(disk, content))
    return layers
