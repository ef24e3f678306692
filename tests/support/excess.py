"""Small or sparse images that declare far more than they hold. Nothing here uses the product's code."""

import os
import struct
import zlib
from array import array

from . import vhd, vhdx, vmdk
from .qemu import Disk, G, K, M, T


def words(values):
    table = array("Q", values)
    table.byteswap()
    return table.tobytes()


def qcow2(
    path, *, cluster=64 * K, l1_size=1, size=M, backing="", extensions=b"", refcount_clusters=1, header_length=104
):
    """The header, the refcount table and the L1 table, both empty."""
    l1_offset, name, name_offset = (
        (1 + refcount_clusters) * cluster,
        backing.encode(),
        header_length + len(extensions) + 8,
    )
    fields = (name_offset if name else 0, len(name), cluster.bit_length() - 1, size, 0, l1_size, l1_offset, cluster)
    path.write_bytes(struct.pack(">4sIQIIQIIQQI12x24xII", b"QFI\xfb", 3, *fields, refcount_clusters, 4, header_length))
    os.truncate(path, l1_offset + -(-8 * l1_size // cluster) * cluster)
    return Disk(path).poke(header_length, extensions + bytes(8) + name)


def append(disk, data):
    """At the next multiple of 64 KiB, which is returned. A number stands for a hole of that length."""
    offset = -(-disk.length // (64 * K)) * 64 * K
    os.truncate(disk, offset + data) if isinstance(data, int) else disk.poke(offset, data)
    return offset


def with_snapshots(disk, count, *, l1_size=0, is_shared=False, name=b"", size=M):
    first = append(disk, 8 * l1_size * (1 if is_shared else count))
    offsets = (first + (0 if is_shared else 8 * l1_size * index) for index in range(count))
    entries = (struct.pack(">QIHH20xIQQ", at, l1_size, 0, len(name), 16, 0, size) + name for at in offsets)
    table = append(disk, b"".join(entry + bytes(-len(entry) % 8) for entry in entries))
    return disk.poke(60, struct.pack(">IQ", count, table))


def with_bitmaps(disk, count, *, table_size=1, name=b""):
    """For an image without extensions or a backing file. They are in use, so their size is free."""
    table = append(disk, 8 * table_size)
    names = (b"%d%s" % (index, name) for index in range(count))
    entries = (struct.pack(">QIIBBHI", table, table_size, 1, 1, 16, len(own), 0) + own for own in names)
    directory = b"".join(entry + bytes(-len(entry) % 8) for entry in entries)
    extension = struct.pack(">IIIIQQ", 0x23852875, 24, count, 0, len(directory), append(disk, directory))
    return disk.poke(95, b"\1").poke(104, extension)


def qcow2_chain(folder, depth, **options):
    for number in range(depth):
        top = qcow2(folder / str(number), backing=str(number - 1) if number else "", **options)
    return top


def one_l2_table_for_all(folder):
    disk = qcow2(folder / "disk", l1_size=M, size=512 * T)
    return disk.poke(128 * K, words([append(disk, words([0, 1] * 4096))]) * M)


def hollow_l2_tables(folder):
    disk = qcow2(folder / "disk", l1_size=256 * K, size=128 * T)
    first = append(disk, 16 * G)
    return disk.poke(128 * K, words(range(first, first + 16 * G, 64 * K)))


def hollow_l2_tables_of_snapshots(folder):
    """Each snapshot by itself is within the limit."""
    disk = with_snapshots(qcow2(folder / "disk"), 4, l1_size=32 * K)
    first = append(disk, 8 * G)
    return disk.poke(disk.peek(disk.peek(64)), words(range(first, first + 8 * G, 64 * K)))


def hollow_refcount_blocks(folder):
    disk = qcow2(folder / "disk", refcount_clusters=32)
    first = append(disk, 16 * G)
    return disk.poke(64 * K, words(range(first, first + 16 * G, 64 * K)))


def compressed_cluster(folder, packed, *, is_zstd=False):
    """An overlay of one 2 MiB cluster, on a raw base."""
    Disk(folder / "base", "raw").create(2 * M)
    options = {"compression_type": "zstd"} if is_zstd else {}
    disk = Disk(folder / "base", "raw").overlay("disk", cluster_size=2 * M, **options).write(0, 2 * M, 1)
    table = disk.peek(disk.peek(40)) & (1 << 56) - 512
    host = disk.peek(table) & (1 << 56) - 512
    return disk.poke(host, packed).poke(table, words([1 << 62 | (len(packed) - 1) // 512 << 49 | host]))


def bomb(byte, mebibytes):
    """The start of a zlib stream of one repeated byte."""
    deflater = zlib.compressobj()
    first, further = (deflater.compress(byte * M) + deflater.flush(zlib.Z_FULL_FLUSH) for _ in range(2))
    return first + further * (mebibytes - 1)


def grain_bomb(folder):
    disk = vmdk.build(folder / "disk", "monolithicSparse", 2 * M, grain=2 * M)
    disk.set_entry(0, append(disk, bomb(b"x", 512)) // 512)
    return disk.poke(vmdk.FIELDS["flags"], struct.pack("<I", 1 << 16))


def descriptor(folder, lines, name="disk", parent=None):
    link = b'parentCID=1\nparentFileNameHint="%s"\n' % parent if parent else b""
    (folder / name).write_bytes(b'# Disk DescriptorFile\nCID=1\ncreateType="monolithicFlat"\n' + link + lines)
    return Disk(folder / name, "vmdk")


def descriptor_chain(folder, depth, lines):
    return [descriptor(folder, lines, str(n), b"%d" % (n - 1) if n else None) for n in range(depth)][-1]


def flat_vmdk_chain(folder, depth, extents):
    """With many extents, only a thousand of each layer's files exist. That is enough to show if they are opened."""
    for layer in range(depth):
        names = [f"{layer}.{number}" for number in range(extents)]
        for name in names[:1000]:
            (folder / name).write_bytes(b"")
        lines = b"".join(b'RW 8 FLAT "%s" 0\n' % name.encode() for name in names)
        top = descriptor(folder, lines, str(layer), b"%d" % (layer - 1) if layer else None)
    return top


def sparse_extent(folder, **fields):
    disk = vmdk.build(folder / "disk", "monolithicSparse", M)
    for name, value in fields.items():
        disk.poke(vmdk.FIELDS[name], struct.pack("<I" if name in ("flags", "entries") else "<Q", value))
    return disk


def many_grain_tables(folder):
    for number in range(9):
        extent = sparse_extent(folder, capacity=64 * M, entries=1)
        extent.path.rename(folder / str(number))
    return descriptor(folder, b"".join(b'RW %d SPARSE "%d"\n' % (64 * M, number) for number in range(9)))


def vhd_with_blocks(path, entries, **options):
    disk = vhd.build(path, M, **options).edit_header(28, struct.pack(">I", entries))
    return disk.poke(disk.length + 4 * entries, disk.tail)


def vhd_chain(folder, depth, entries=128):
    disk = None
    for number in range(depth):
        disk = vhd_with_blocks(folder / str(number), entries, parent=disk)
    return disk


def one_vhd_block_for_all(folder):
    base = vhd.build(folder / "base", 512 * G, block=2 * M)
    disk = vhd.build(folder / "disk", 512 * G, [(0, b"x" * 512)], block=2 * M, parent=base)
    block = disk.blocks()[0]
    return disk.poke(block, b"\x55" * 512).poke(disk.table_offset, struct.pack(">I", block // 512) * 256 * K)


def vhdx_chain(folder, depth, size=M, **options):
    disk = vhdx.Vhdx(folder / "0").build(size, **options)
    for number in range(1, depth):
        disk = disk.child(str(number), **options)
    return disk


def one_vhdx_bitmap_for_all(folder):
    disk = vhdx_chain(folder, 2, 256 * G).store(0, b"x" * 512)
    slot = disk.number(disk.slot_offset(0))
    chunk = struct.pack("<Q", disk.entry(0)) * disk.ratio + struct.pack("<Q", slot)
    return disk.poke(slot & -M, b"\x55" * M).poke(disk.entry_offset(0), chunk * 64)


def longest_vhdx_file(folder):
    """Its pending log makes it that long, and its one block lies at the very end."""
    disk, guid = vhdx_chain(folder, 1, fixed=True).set_entry(0, 68 * T - M | vhdx.FULL), b"open" * 4
    entry = bytearray(vhdx.log_entry(guid, 1, 0, disk.length, []))
    entry[56:64] = struct.pack("<Q", 68 * T)
    return disk.open_log(guid, {0: vhdx.seal(bytes(entry))})


def many_logged_updates(folder):
    disk, guid = vhdx_chain(folder, 1), b"open" * 4
    entry = vhdx.log_entry(guid, 1, 0, disk.length, [(8 * M, 4 * K)] * 65537)
    return (
        disk.poke(4 * M, entry).set_length(8 * M).set_header(68, struct.pack("<IQ", 4 * M, 4 * M)).set_header(48, guid)
    )
