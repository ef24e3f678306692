"""Random chains, built by qemu beside a plain model of their bytes."""

import tempfile
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from hypothesis import strategies as st

from .qemu import Disk, K, M, assert_same, pattern


@contextmanager
def scratch():
    """In memory where possible: thousands of syncs are the slow part."""
    with tempfile.TemporaryDirectory(dir="/dev/shm" if Path("/dev/shm").is_dir() else None) as folder:
        yield Path(folder)


def fitted(content, size):
    return bytes(content[:size]).ljust(size, b"\0")


@dataclass
class Layer:
    disk: Disk
    content: bytearray
    snapshots: dict = field(default_factory=dict)
    bitmaps: dict = field(default_factory=dict)
    """Whether each one that can be trusted is enabled."""
    is_dirty: bool = False

    def verify(self, content=None):
        assert_same(self.disk.content(), self.content if content is None else content, self.disk.path.name)
        for name, expected in self.snapshots.items():
            assert_same(self.disk.at_snapshot(name), expected, f"snapshot {name}")


@st.composite
def qcow2_options(draw):
    if not draw(st.integers(0, 5)):
        return {"compat": "0.10", "cluster_size": draw(st.sampled_from([512, 4 * K, 64 * K]))}
    options = {
        "cluster_size": draw(st.sampled_from([64 * K, 512, 512, K, 4 * K, 16 * K, 16 * K, 128 * K, 2 * M])),
        "refcount_bits": draw(st.sampled_from([16, 16, 1, 2, 4, 8, 32, 64, 64])),
        "compression_type": draw(st.sampled_from(["zlib", "zstd"])),
        "lazy_refcounts": draw(st.booleans()),
    }
    if options["cluster_size"] >= 16 * K:
        options["extended_l2"] = draw(st.booleans())
    return options


def sizes(largest=5 * M):
    return st.one_of(
        st.sampled_from([size for size in (M, 256 * K, 2 * M, 4 * M) if size <= largest]),
        st.integers(1, largest // 512).map(lambda sectors: sectors * 512),
    )


def draw_range(draw, size):
    unit = draw(st.sampled_from([512, 512, 4 * K, 64 * K, 1]))
    offset = draw(st.integers(0, (size - 1) // unit)) * unit
    if not draw(st.integers(0, 4)):
        offset = (size - 1 - offset) // unit * unit
    return offset, min(size - offset, unit * draw(st.sampled_from([1, 3, 17, 130, 700])))


def draw_chain(draw, folder, depth, *, largest=5 * M, draw_base=None):
    """Layers, oldest first. `draw_base(draw, folder, size)` may make the lowest disk, in any format."""
    layers, size = [], draw(sizes(largest))
    for number in range(depth):
        if not draw(st.integers(0, 2)):
            size = draw(sizes(largest))
        options = {}
        if not number and draw_base:
            disk = draw_base(draw, folder, size)
            size = disk.size
        elif not number and not draw(st.integers(0, 4)):
            disk = Disk(folder / "0.raw", "raw").create(size)
        else:
            options = draw(qcow2_options())
            if "compat" not in options and not draw(st.integers(0, 6)):
                options |= {"data_file": f"{number}.data", "data_file_raw": not number and draw(st.booleans())}
            if not number and not draw(st.integers(0, 6)):
                options["preallocation"] = "metadata"
            name = f"{number}.qcow2"
            disk = (
                layers[-1].disk.overlay(name, size, **options)
                if number
                else Disk(folder / name).create(size, **options)
            )
        layers.append(Layer(disk, bytearray(fitted(layers[-1].content if layers else b"", size))))
        _use(draw, layers[-1], options)
    return layers


def _use(draw, layer, options):
    disk, size = layer.disk, len(layer.content)
    actions = ["write", "write", "write", "zero", "unmap"]
    # Snapshots and compressed clusters need refcounts above one. Together they can overflow four bits.
    if options and "data_file" not in options and (bits := options.get("refcount_bits", 16)) >= 4:
        actions += (
            ["snapshot", "compress", "compress"] if bits > 4 else [draw(st.sampled_from(["snapshot", "compress"]))]
        )
    if options and "compat" not in options:
        actions += ["bitmap"]
    for number, action in enumerate(draw(st.lists(st.sampled_from(actions), min_size=1, max_size=7))):
        offset, length = draw_range(draw, size)
        data = pattern(draw(st.integers(0, 1 << 16)), length)
        if action == "snapshot":
            layer.snapshots[f"s{number}"] = bytes(layer.content)
            disk.snapshot(f"s{number}")
        elif action == "bitmap":
            layer.bitmaps[f"b{number}"] = enabled = bool(draw(st.integers(0, 3)))
            disk.add_bitmap(f"b{number}", draw(st.sampled_from([512, 4 * K, 64 * K])), enabled=enabled)
        elif action == "compress":
            _compress(layer, options["cluster_size"], offset, data)
        elif action == "write":
            layer.content[offset : offset + length] = data
            disk.put(offset, data)
        else:
            layer.content[offset : offset + length] = bytes(length)
            disk.io(f"write -z {'-u' if action == 'unmap' else ''} {offset} {length}")
    if options.get("lazy_refcounts") and not draw(st.integers(0, 2)):
        offset, length = draw_range(draw, size)
        layer.content[offset : offset + length] = b"\x77" * length
        disk.crash_after(f"write -P 0x77 {offset} {length}")
        layer.is_dirty, layer.bitmaps = True, {}


def _compress(layer, cluster, offset, data):
    """qemu only compresses into clusters that have no storage yet. Others get the same bytes plainly."""
    start = offset // cluster * cluster
    end = min(start + min(-(-len(data) // cluster), 6) * cluster, len(layer.content))
    layer.content[start:end] = data = pattern(data[0], end - start)
    try:
        layer.disk.put(start, data, "-c")
    except AssertionError:
        layer.disk.put(start, data)


def assert_covers(ranges, before, after):
    """Outside the dirty ranges, nothing has changed."""
    before = bytearray(fitted(before, len(after)))
    for start, end in ranges:
        before[start:end] = after[start:end]
    assert_same(bytes(before), bytes(after), "a backup by the bitmap")
