"""VHDX images that qemu cannot make, and judges for them. Written from MS-VHDX, without the product's code."""

import functools
import shutil
import struct
import subprocess
import uuid
from pathlib import Path

from . import libvhdi
from .chains import fitted, scratch
from .qemu import Disk, K, M, assert_same

NOT_PRESENT, UNDEFINED, ZERO, UNMAPPED, FULL, PARTIAL = 0, 1, 2, 3, 6, 7
HEADERS, REGION_TABLES = (64 * K, 128 * K), (192 * K, 256 * K)

BAT, METADATA, PARAMETERS, SIZE, DISK_ID, LOGICAL, PHYSICAL, LOCATOR, LOCATOR_TYPE = (
    uuid.UUID(text).bytes_le
    for text in (
        "2DC27766-F623-4200-9D64-115E9BFD4A08",
        "8B7CA206-4790-4B9A-B8FE-575F050F886E",
        "CAA16737-FA36-4D43-B3B6-33F0AA44E76B",
        "2FA54224-CD1B-4876-B211-5DBED83BF4B8",
        "BECA12AB-B2E6-4523-93EF-C309E000C746",
        "8141BF1D-A96F-4709-BA47-F233A8FAAB5F",
        "CDA348C7-445D-4471-9CC9-E9885251C556",
        "A8D35F2D-B30B-454D-ABF7-D3D84834AB0C",
        "B04AEFB7-D19E-4A81-B789-25B8E9445913",
    )
)

_TABLE = [functools.reduce(lambda c, _: c >> 1 ^ 0x82F63B78 * (c & 1), range(8), byte) for byte in range(256)]


@functools.lru_cache(maxsize=64)
def crc32c(data):
    crc = 0xFFFFFFFF
    for byte in data:
        crc = _TABLE[(crc ^ byte) & 255] ^ crc >> 8
    return crc ^ 0xFFFFFFFF


def seal(data):
    return data[:4] + struct.pack("<I", crc32c(data[:4] + bytes(4) + data[8:])) + data[8:]


def braced(guid):
    return f"{{{uuid.UUID(bytes_le=guid)}}}"


def unbraced(text):
    return uuid.UUID(text).bytes_le


def log_entry(guid, number, tail, length, updates):
    """`updates` are pairs of an offset and either a page or a number of zeros. `length` is the file's."""
    descriptors = data = b""
    for offset, what in updates:
        if isinstance(what, int):
            descriptors += struct.pack("<4sIQQQ", b"zero", 0, what, offset, number)
        else:
            descriptors += struct.pack("<4s4s8sQQ", b"desc", what[-4:], what[:8], offset, number)
            data += struct.pack("<4sI4084sI", b"data", number >> 32, what[8:-4], number & 0xFFFFFFFF)
    descriptors += bytes(-(64 + len(descriptors)) % (4 * K))
    total = 64 + len(descriptors) + len(data)
    header = struct.pack("<4sIIIQII16sQQ", b"loge", 0, total, tail, number, len(updates), 0, guid, length, length)
    return seal(header + descriptors + data)


def _locator(pairs):
    table, texts = struct.pack("<16sHH", LOCATOR_TYPE, 0, len(pairs)), b""
    for pair in pairs.items():
        key, value = (text.encode("utf-16-le") for text in pair)
        at = 20 + 12 * len(pairs) + len(texts)
        table += struct.pack("<IIHH", at, at + len(key), len(key), len(value))
        texts += key + value
    return table + texts


class Vhdx(Disk):
    """qemu's methods work for those images that qemu can open. `content` and `store` work for all."""

    def __init__(self, path):
        super().__init__(path, "vhdx")

    def build(self, size, *, block=M, sector=512, fixed=False, parent=None, paths=None, items=(), regions=()):
        """Laid out as Hyper-V does. `items` are more (GUID, flags, data), and `regions` more (GUID, flags)."""
        flags = 2 if parent else int(fixed)
        listed = [
            (PARAMETERS, 4, struct.pack("<II", block, flags)),
            (SIZE, 6, struct.pack("<Q", size)),
            (LOGICAL, 6, struct.pack("<I", sector)),
            (PHYSICAL, 6, struct.pack("<I", 4096)),
            (DISK_ID, 6, uuid.uuid4().bytes),
        ]
        if parent:
            name = parent.path.name
            paths = paths or {"absolute_win32_path": f"C:\\VMs\\{name}", "relative_path": f".\\{name}"}
            pairs = {"parent_linkage": braced(parent.guid), **paths, "parent_linkage2": braced(bytes(16))}
            listed.append((LOCATOR, 4, _locator(pairs)))
        listed += items
        table, values = struct.pack("<8sHH20x", b"metadata", 0, len(listed)), b""
        for guid, item_flags, value in listed:
            table += struct.pack("<16sIII4x", guid, 64 * K + len(values), len(value), item_flags)
            values += value
        ratio = (sector << 23) // block
        bat_length = -(-(-(-size // (block * ratio)) * (ratio + 1) * 8) // M) * M
        places = [(BAT, 3 * M, bat_length, 1), (METADATA, 2 * M, M, 1)]
        places += [(guid, 3 * M + bat_length + i * M, M, required) for i, (guid, required) in enumerate(regions)]
        region_table = struct.pack("<4sIII", b"regi", 0, len(places), 0)
        region_table += b"".join(struct.pack("<16sQII", *place) for place in places)

        self.path.write_bytes(b"vhdxfile")
        self.set_length(3 * M + bat_length + len(regions) * M)
        guids = uuid.uuid4().bytes + uuid.uuid4().bytes
        for number, offset in enumerate(HEADERS, 1):
            header = struct.pack("<4sIQ32s16xHHIQ", b"head", 0, number, guids, 0, 1, M, M)
            self.poke(offset, seal(header.ljust(4 * K, b"\0")))
        for offset in REGION_TABLES:
            self.poke(offset, seal(region_table.ljust(64 * K, b"\0")))
        self.poke(2 * M, table).poke(2 * M + 64 * K, values)
        for index in range(-(-size // block) if fixed else 0):
            self.set_entry(index, self._append(block) | FULL)
        return self

    def child(self, name, size=None, **options):
        return Vhdx(self.path.parent / name).build(size or self.size, sector=self.sector, parent=self, **options)

    def store(self, offset, data):
        """Write whole sectors as a guest would. The unwritten sectors of a partial block hold junk."""
        block, sector = self.block, self.sector
        for index in range(offset // block, -(-(offset + len(data)) // block)):
            start, end = max(offset, index * block), min(offset + len(data), (index + 1) * block)
            entry = self.entry(index)
            if entry & 7 < FULL:
                is_partial = self.locator and entry & 7 == NOT_PRESENT and end - start < block
                self.set_entry(index, entry := self._append(block) | (PARTIAL if is_partial else FULL))
                if is_partial:
                    self.poke(entry & -M, b"\xee" * block)
            self.poke((entry & -M) + start % block, data[start - offset : end - offset])
            if entry & 7 == PARTIAL:
                self._set_bits(index, start % block // sector, (end - start) // sector)
        return self

    def read(self, offset, length):
        with self.path.open("rb") as file:
            file.seek(offset)
            return file.read(length)

    def number(self, offset, length=8):
        return int.from_bytes(self.read(offset, length), "little")

    def set_length(self, length):
        with self.path.open("r+b") as file:
            file.truncate(length)
        return self

    def reseal(self, offsets, length, at, data):
        for offset in offsets:
            self.poke(offset + at, data).poke(offset, seal(self.read(offset, length)))
        return self

    def set_header(self, at, data):
        return self.reseal(HEADERS, 4 * K, at, data)

    def open_log(self, guid, entries):
        """`entries` by their place in the log, which is a ring."""
        for place, entry in entries.items():
            self.poke(M + place, entry[: M - place]).poke(M, entry[M - place :])
        return self.set_header(48, guid)

    def region(self, guid):
        table = self.read(REGION_TABLES[0], 4 * K)
        return struct.unpack_from("<QI", table, table.index(guid) + 16)

    def item(self, guid):
        """Its offset in the file and its length, or None."""
        start = self.region(METADATA)[0]
        table = self.read(start, 4 * K)
        if guid not in table:
            return None
        offset, length = struct.unpack_from("<II", table, table.index(guid) + 16)
        return start + offset, length

    def entry_offset(self, index):
        return self.region(BAT)[0] + 8 * (index + index // self.ratio)

    def slot_offset(self, chunk):
        return self.entry_offset((chunk + 1) * self.ratio) - 8

    def entry(self, index):
        return self.number(self.entry_offset(index))

    def set_entry(self, index, entry):
        return self.poke(self.entry_offset(index), struct.pack("<Q", entry))

    def states(self):
        return [self.entry(index) & 7 for index in range(-(-self.size // self.block))]

    header = property(lambda self: self.read(max(HEADERS, key=lambda at: self.number(at + 8)), 80))
    guid = property(lambda self: self.header[32:48])
    has_open_log = property(lambda self: any(self.header[48:64]))
    size = property(lambda self: self.number(self.item(SIZE)[0]))
    block = property(lambda self: self.number(self.item(PARAMETERS)[0], 4))
    sector = property(lambda self: self.number(self.item(LOGICAL)[0], 4))
    ratio = property(lambda self: (self.sector << 23) // self.block)

    @property
    def locator(self):
        if not self.item(LOCATOR):
            return {}
        item = self.read(*self.item(LOCATOR))
        rows = struct.iter_unpack("<IIHH", item[20 : 20 + 12 * item[18]])
        return {item[k : k + m].decode("utf-16-le"): item[v : v + n].decode("utf-16-le") for k, v, m, n in rows}

    def replayed(self, folder):
        """This image, or if its log is open, a copy on which qemu has replayed that.

        qemu does so before it finds that it cannot open a disk with a parent or with 4096-byte sectors.
        It also renews the DataWriteGuid, which a replay must not do, so that is put back.
        """
        if not self.has_open_log:
            return self
        copy = Vhdx(shutil.copy(self.path, folder / f"replayed-{self.path.name}"))
        subprocess.run(["qemu-img", "check", "-f", "vhdx", "-r", "all", copy.path], capture_output=True, check=False)
        assert not copy.has_open_log, f"qemu did not replay the log of {self.path.name}"
        return copy.set_header(32, self.guid)

    def content(self, *, ask_qemu=True):
        """What libvhdi sees. Where qemu can open the image too, the two must agree."""
        with scratch() as folder:
            layers = self._chain(self.path.parent, folder)
            content = libvhdi.content(*layers)
            if ask_qemu and len(layers) == 1 and layers[0].sector == 512:
                assert_same(Disk.content(layers[0]), content, "qemu against libvhdi")
            return content

    def _chain(self, home, folder):
        """libvhdi knows neither parent_linkage2 nor a shorter parent, and shows the parent through zero blocks.

        In those cases it gets a flat stand-in for the parent.
        """
        disk = self.replayed(folder)
        if not (locator := disk.locator):
            return [disk]
        disk = disk._with_plain_bitmap(folder)
        path = Path(home, locator["relative_path"].replace("\\", "/"))
        parents = Vhdx(path)._chain(path.parent, folder)
        actual = braced(parents[0].guid)
        assert actual in (locator["parent_linkage"], locator.get("parent_linkage2")), f"{path.name} is not linked"
        zeros = [index for index, state in enumerate(disk.states()) if NOT_PRESENT < state < FULL]
        if actual != locator["parent_linkage"] or parents[0].size < disk.size or zeros:
            flat = Vhdx(folder / f"below-{self.path.name}").build(disk.size, sector=disk.sector, block=disk.block)
            flat.store(0, fitted(libvhdi.content(*parents), disk.size))
            for index in zeros:
                flat.set_entry(index, NOT_PRESENT)
            parents = [flat.set_header(32, unbraced(locator["parent_linkage"]))]
        return [disk, *parents]

    def _with_plain_bitmap(self, folder):
        """libvhdi also consults the bitmap for blocks that are not partial, and at offset 0 if there is none."""
        others = [index for index, state in enumerate(self.states()) if state < FULL]
        if self.number(self.slot_offset(0)) and not any(self.number(*self._bits_at(index)) for index in others):
            return self
        copy = Vhdx(shutil.copy(self.path, folder / f"plain-{self.path.name}"))
        copy._set_bits(0, 0, 0)
        for offset, length in map(copy._bits_at, others):
            copy.poke(offset, bytes(length))
        return copy

    def assert_sound(self):
        """The rules of the specification that neither judge enforces."""
        assert not self.has_open_log
        headers = [self.read(offset, 4 * K) for offset in HEADERS]
        tables = [self.read(offset, 64 * K) for offset in REGION_TABLES]
        assert all(seal(structure) == structure for structure in headers + tables)
        assert tables[0] == tables[1]
        assert headers[0][32:48] == headers[1][32:48]
        block, ratio, has_parent = self.block, self.ratio, bool(self.locator)
        blocks = -(-self.size // block)
        used = [(0, M), struct.unpack_from("<IQ", self.header, 68)[::-1], self.region(BAT), self.region(METADATA)]
        table = self.read(*self.region(BAT)).rstrip(b"\0")
        for position, (entry,) in enumerate(struct.iter_unpack("<Q", table + bytes(-len(table) % 8))):
            chunk, index = divmod(position, ratio + 1)
            if entry and index == ratio:
                assert has_parent and entry & 7 == FULL and chunk * ratio < blocks
                used.append((entry & -M, M))
            elif entry:
                assert chunk * ratio + index < blocks, "an entry past the end of the disk"
                assert entry & 7 != PARTIAL or self.number(self.slot_offset(chunk)) & 7 == FULL
                used += [(entry & -M, block)] if entry & 7 >= FULL else []
        used.sort()
        assert all(start + length <= after for (start, length), (after, _) in zip(used, used[1:])), "an overlap"
        assert sum(used[-1]) <= self.length

    def _append(self, length):
        offset = -(-self.length // M) * M
        self.set_length(offset + length)
        return offset

    def _bits_at(self, index):
        share = self.block // self.sector // 8
        return (self.number(self.slot_offset(index // self.ratio)) & -M) + index % self.ratio * share, share

    def _set_bits(self, index, first, count):
        if not self.number(slot := self.slot_offset(index // self.ratio)):
            self.poke(slot, struct.pack("<Q", self._append(M) | FULL))
        at, share = self._bits_at(index)
        self.poke(at, (self.number(at, share) | ((1 << count) - 1) << first).to_bytes(share, "little"))
