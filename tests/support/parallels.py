"""Parallels images with the old magic, which qemu reads but cannot make. Nothing here uses the product's code."""

import struct

from .qemu import Disk


def build_old(path, size, clusters, sectors=63):
    """`clusters` has the data by the number of its cluster, in the order of the file."""
    count = -(-size // (sectors * 512))
    bat, data, start = [0] * count, b"", -(-(64 + 4 * count) // 512)
    for number, content in clusters.items():
        bat[number] = start + len(data) // 512
        data += content.ljust(sectors * 512, b"\0")
    header = struct.pack("<16s5IQ20x", b"WithoutFreeSpace", 2, 16, 1, sectors, count, size // 512)
    path.write_bytes((header + struct.pack(f"<{count}I", *bat)).ljust(start * 512, b"\0") + data)
    return Disk(path, "parallels")
