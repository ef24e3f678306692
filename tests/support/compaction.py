"""Giving an image something to compact, and judging how tightly it is packed. Nothing here uses the product's code."""

import tempfile

from hypothesis import strategies as st

from .chains import draw_range, fitted
from .qemu import Disk, pattern


def add_waste(draw, layer, parents):
    """Written zeros, the parent's own bytes, and the gaps that deleted snapshots and discards leave."""
    disk, size = layer.disk, len(layer.content)
    below = fitted(parents[-1].content if parents else b"", size)
    for action in draw(st.lists(st.sampled_from(["zeros", "parent", "data", "unmap", "forget"]), max_size=5)):
        offset, length = draw_range(draw, size)
        if action == "forget" and layer.snapshots:
            name = draw(st.sampled_from(sorted(layer.snapshots)))
            disk.img("snapshot", "-d", name, disk.path)
            del layer.snapshots[name]
        elif action == "unmap":
            layer.content[offset : offset + length] = bytes(length)
            disk.io(f"write -z -u {offset} {length}")
        else:
            data = {"zeros": bytes(length), "parent": below[offset : offset + length]}.get(action)
            layer.content[offset : offset + length] = data = data or pattern(offset, length)
            disk.put(offset, data)


def free_clusters(disk):
    """Those within the file that have no refcount."""
    cluster, bits = 1 << disk.peek(20, 4), 1 << disk.peek(96, 4) if disk.peek(4, 4) == 3 else 16
    content, entries = disk.path.read_bytes(), cluster * 8 // bits
    clusters, free = -(-len(content) // cluster), 0
    for first in range(0, clusters, entries):
        offset = disk.peek(disk.peek(48) + first // entries * 8)
        block = content[offset : offset + cluster] if offset else bytes(cluster)
        for bit in range(0, min(entries, clusters - first) * bits, bits):
            free += not int.from_bytes(block[bit // 8 : -(-(bit + bits) // 8)], "big") >> bit % 8 & (1 << bits) - 1
    return free


def assert_tight(disk):
    """A table of several clusters needs a gap that holds it whole, so narrower ones may be left before it."""
    cluster, info = 1 << disk.peek(20, 4), disk.info()
    l1 = -(-disk.peek(36, 4) * 8 // cluster)
    widest = max(l1, disk.peek(56, 4), 2 if cluster <= 1024 else 1)
    tables = 2 + len(info.get("snapshots", [])) + len(disk.details().get("bitmaps", []))
    assert free_clusters(disk) <= (0 if widest == 1 else 2 * widest * tables)


def fresh_copy_length(disk, *arguments):
    with tempfile.NamedTemporaryFile(dir=disk.path.parent) as copy:
        disk.img("convert", "-f", disk.format, "-O", "qcow2", *arguments, disk.path, copy.name)
        return Disk(copy.name).length
