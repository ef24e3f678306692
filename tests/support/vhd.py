"""VHDs that qemu cannot make, and the judges of all VHDs. Nothing here uses the product's code."""

import hashlib
import os
import struct
import tempfile
from pathlib import Path

from hypothesis import strategies as st

from . import libvhdi
from .chains import Layer, draw_range, fitted, sizes
from .qemu import Disk, K, M, assert_same, pattern

KINDS = {"fixed": 2, "dynamic": 3, "differencing": 4}
POISON = b"\xee"
"""Wherever a guest must never look."""


def checksummed(data, at):
    data = bytearray(data)
    data[at : at + 4] = bytes(4)
    struct.pack_into(">I", data, at, 0xFFFFFFFF - sum(data))
    return bytes(data)


def footer(size, kind, uuid, creator=b"win ", geometry=(1, 4, 17)):
    start = 2**64 - 1 if kind == "fixed" else 512
    fields = (b"conectix", 2, 1 << 16, start, 7, creator, 1 << 16, b"Wi2k", size, size, *geometry, KINDS[kind], 0, uuid)
    return checksummed(struct.pack(">8sIIQI4sI4sQQHBBII16s428x", *fields), 64)


class Vhd(Disk):
    def __init__(self, path):
        super().__init__(path, "vpc")

    def bytes_at(self, offset, length):
        with self.path.open("rb") as file:
            file.seek(offset)
            return file.read(length)

    @property
    def tail(self):
        return self.bytes_at(self.length - 512, 512)

    @property
    def kind(self):
        return next(name for name, number in KINDS.items() if number == self.tail[63])

    @property
    def header_offset(self):
        return self.peek(self.length - 512 + 16)

    @property
    def table_offset(self):
        return self.peek(self.header_offset + 16)

    @property
    def block_size(self):
        return self.peek(self.header_offset + 32, 4)

    def blocks(self):
        """The offset of each allocated block, by its index."""
        count = self.peek(self.header_offset + 28, 4)
        entries = struct.unpack(f">{count}I", self.bytes_at(self.table_offset, 4 * count))
        return {index: entry * 512 for index, entry in enumerate(entries) if entry != 0xFFFFFFFF}

    def locators(self):
        entries = struct.iter_unpack(">4sIIIQ", self.bytes_at(self.header_offset + 576, 192))
        return {code: self.bytes_at(offset, length) for code, _, length, _, offset in entries if length}

    @property
    def parent(self):
        name = self.locators().get(b"W2ru") or self.locators()[b"W2ku"]
        return Vhd(self.path.parent / name.decode("utf-16-le").replace("\\", "/"))

    def edit_footers(self, at, data, ends=("head", "tail")):
        """With right checksums."""
        for offset in {self.length - 512 if end == "tail" or self.kind == "fixed" else 0 for end in ends}:
            self.poke(offset + at, data).poke(offset, checksummed(self.bytes_at(offset, 512), 64))
        return self

    def edit_header(self, at, data):
        offset = self.header_offset
        return self.poke(offset + at, data).poke(offset, checksummed(self.bytes_at(offset, 1024), 36))

    def by_qemu(self):
        return super().content()

    def by_libvhdi(self):
        """libvhdi fails past the end of a shorter parent, so it is given a copy that is padded with zeros.

        It also takes the padding of a small block's bitmap for the following blocks, so no read crosses a block.
        """
        if self.kind != "differencing":
            return libvhdi.content(self, step=4 * K)
        chain = [self]
        while chain[-1].kind == "differencing":
            chain.append(chain[-1].parent)
        size = libvhdi.size(self)
        if all(libvhdi.size(disk) >= size for disk in chain):
            return libvhdi.content(*chain, step=4 * K)
        with tempfile.NamedTemporaryFile() as padded:
            padded.write(fitted(chain[1].by_libvhdi(), size) + footer(size, "fixed", chain[1].tail[68:84]))
            padded.flush()
            return libvhdi.content(self, padded.name, step=4 * K)

    def views(self):
        """What each judge sees that can read it."""
        return [self.by_libvhdi(), *([] if self.kind == "differencing" else [self.by_qemu()])]

    def content(self):
        views = self.views()
        assert_same(views[0], views[-1], f"{self.path.name} to libvhdi and to qemu")
        return views[0]

    def assert_valid(self):
        """What the judges do not look at: checksums, and that nothing overlaps."""
        assert self.tail == checksummed(self.tail, 64) and self.tail.startswith(b"conectix"), "the footer is invalid"
        if self.kind == "fixed":
            assert self.peek(self.length - 512 + 48) <= self.length - 512
            return
        head = self.bytes_at(0, 512)
        assert head == checksummed(head, 64), "the first sector is invalid"
        for offset in (self.peek(16), self.header_offset):
            header = self.bytes_at(offset, 1024)
            assert header == checksummed(header, 36), "the header is invalid"
        stride = self.block_size + -(-self.block_size // (2 * M)) * 512
        used = [(0, 512), (offset, 1024), (self.table_offset, 4 * self.peek(offset + 28, 4)), (self.length - 512, 512)]
        used += [(start, length) for _, _, length, _, start in struct.iter_unpack(">4sIIIQ", header[576:768]) if length]
        used = sorted(used + [(start, stride) for start in self.blocks().values()])
        assert all(start + length <= after for (start, length), (after, _) in zip(used, used[1:])), "an overlap"
        assert used[-1][0] == self.length - 512, "something lies past the footer"

    def assert_tidy(self):
        """As a finished task leaves it."""
        self.assert_valid()
        if self.kind == "fixed":
            assert self.length == self.peek(self.length - 512 + 48) + 512
        else:
            assert self.bytes_at(0, 512) == self.tail


def build(path, size, writes=(), *, kind="dynamic", block=64 * K, parent=None, locators=None, name=None, **identity):
    """`writes` are offsets with data, in whole sectors. `locators` maps platform codes to their bytes."""
    path, kind = Path(path), "differencing" if parent else kind
    path.parent.mkdir(parents=True, exist_ok=True)
    end = footer(size, kind, hashlib.sha256(path.name.encode()).digest()[:16], **identity)
    if kind == "fixed":
        with path.open("wb") as file:
            for offset, data in (*writes, (size, end)):
                file.seek(offset)
                file.write(data)
        return Vhd(path)

    bitmap, blocks = -(-block // (2 * M)) * 512, {}
    for offset, data in writes:
        for at in range(0, len(data), 512):
            index, sector = divmod((offset + at) // 512, block // 512)
            if index not in blocks:
                blocks[index] = bytearray(bitmap) + (POISON if parent else b"\0") * block
            blocks[index][sector // 8] |= 0x80 >> sector % 8
            blocks[index][bitmap + sector * 512 : bitmap + sector * 512 + 512] = data[at : at + 512]
    for index in blocks.keys() & {size // block}:
        blocks[index][bitmap + size % block :] = POISON * (block - size % block)

    entries = -(-size // block)
    table = bytearray(b"\xff" * (-(-entries // 128) * 512))
    if parent and locators is None:
        locators = {b"W2ru": (".\\" + os.path.relpath(parent, path.parent).replace("/", "\\")).encode("utf-16-le")}
    rest, listed = bytearray(), b""
    for code, data in (locators or {}).items():
        space = -(-len(data) // 512) * 512
        listed += struct.pack(">4sIIIQ", code, space, len(data), 0, 1536 + len(table) + len(rest))
        rest += data.ljust(space, b"\0")
    for index, stored in blocks.items():
        struct.pack_into(">I", table, 4 * index, (1536 + len(table) + len(rest)) // 512)
        rest += stored
    uuid, name = (parent.tail[68:84], parent.path.name if name is None else name) if parent else (b"", "")
    fields = (b"cxsparse", 2**64 - 1, 1536, 1 << 16, entries, block, uuid, name.encode("utf-16-be"), listed)
    path.write_bytes(end + checksummed(struct.pack(">8sQQIII4x16s8x512s448s", *fields), 36) + table + rest + end)
    return Vhd(path)


def model(size, writes, below=b""):
    content = bytearray(fitted(below, size))
    for offset, data in writes:
        content[offset : offset + len(data)] = data
    return content


def draw_writes(draw, size, unit):
    writes = []
    for _ in range(draw(st.integers(0, 4))):
        offset, length = draw_range(draw, size)
        start, end = offset // unit * unit, min(size, -(-(offset + min(length, M)) // unit) * unit)
        seed = draw(st.integers(0, 5))
        writes.append((start, pattern(seed + start, end - start) if seed else bytes(end - start)))
    return writes


BLOCKS = st.sampled_from([64 * K, 4 * K, 4 * K, 512 * K, 2 * M, 4 * M])


def draw_base(draw, folder, size):
    """An empty disk of about that size, for `draw_chain`."""
    kind = draw(st.sampled_from(["dynamic", "fixed", "built"]))
    if kind == "built":
        return build(folder / "0.vhd", size, block=draw(BLOCKS))
    return Vhd(folder / "0.vhd").create(size, subformat=kind, force_size=draw(st.booleans()))


def draw_vhd_chain(draw, folder, depth, largest=3 * M):
    """Layers, oldest first. Differencing disks are written in whole bitmap bytes, which libvhdi reads correctly."""
    layers, size = [], draw(sizes(largest))
    for number in range(depth):
        if not draw(st.integers(0, 2)):
            size = draw(sizes(largest))
        writes = draw_writes(draw, size, 4 * K)
        options = {"parent": layers[-1].disk} if layers else {"kind": draw(st.sampled_from(["dynamic", "fixed"]))}
        disk = build(folder / f"{number}.vhd", size, writes, block=draw(BLOCKS), **options)
        layers.append(Layer(disk, model(size, writes, layers[-1].content if layers else b"")))
    return layers
