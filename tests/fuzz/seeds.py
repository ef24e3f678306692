"""Small, sound images of every variant. Each is a folder with a `top`, and has the same bytes on every run."""

import itertools
import re
import struct
import tempfile
import uuid
from pathlib import Path
from unittest import mock

from support import esxi, parallels, qcow2, vhd, vhdx, vmdk
from support.qemu import Disk, K, M, qemu_img

from .memory_file import MemoryFile

TOP = "top"


def _filled(disk, byte=0xA1):
    """Guest data is one repeated byte, which is how mutations tell it from metadata."""
    return disk.io(f"write -P {byte} {byte % 4 * 4}k 9k", f"write -P {byte} 130k 4k", "write -z 64k 32k")


def _compressed(folder, name, format, *options):
    flat = _filled(Disk(folder / "flat", "raw").create(256 * K))
    qemu_img("convert", "-c", "-f", "raw", "-O", format, "-o", ",".join(options), flat, folder / name)
    flat.path.unlink()
    return Disk(folder / name, format)


def _undated(disk):
    """For snapshots whose id and name take up to eight bytes together."""
    for number in range(disk.peek(60, 4)):
        disk.poke(disk.peek(64) + 72 * number + 16, bytes(8))
    return disk


def _qcow2_chain(folder):
    base = _filled(Disk(folder / "base").create(256 * K, cluster_size=512))
    _filled(base.overlay(TOP, 320 * K, cluster_size=K), 0xA2)


def _qcow2_snapshots_and_bitmaps(folder):
    base = _filled(Disk(folder / "base").create(256 * K, cluster_size=K)).snapshot("a").add_bitmap("b", 512)
    top = _undated(base).overlay(TOP, cluster_size=K).add_bitmap("b", 512).add_bitmap("c", 4 * K, enabled=False)
    _undated(_filled(top, 0xA2).snapshot("one").write(0, K, 0xA3))


def _qcow2_version_2(folder):
    raw = _filled(Disk(folder / "raw", "raw").create(192 * K))
    middle = _filled(raw.overlay("base", cluster_size=512, compat="0.10"), 0xA2)
    _filled(middle.overlay(TOP, cluster_size=2 * K, compat="0.10"), 0xA3)


def _qcow2_compressed(folder):
    base = _compressed(folder, "base", "qcow2", "cluster_size=4k")
    _compressed(folder, TOP, "qcow2", "cluster_size=2k", "compression_type=zstd")
    base.img("rebase", "-u", "-b", "base", "-F", "qcow2", TOP)


def _qcow2_subclusters(folder):
    base = _filled(Disk(folder / "base").create(256 * K, cluster_size=16 * K, extended_l2=True, refcount_bits=1))
    _filled(base.overlay(TOP, cluster_size=16 * K, extended_l2=True, refcount_bits=64), 0xA2)


def _qcow2_data_file(folder):
    base = _filled(Disk(folder / "base").create(256 * K, cluster_size=4 * K, data_file="data"))
    _filled(base.overlay(TOP, cluster_size=K, data_file="more"), 0xA2)


def _qcow2_dirty(folder):
    top = _filled(Disk(folder / TOP).create(256 * K, cluster_size=512, lazy_refcounts=True))
    qcow2.leak(top).poke(79, b"\1")


def _vmdk_filled(disk, byte=0xA1):
    text = disk.text  # qemu draws a new CID.
    return _filled(disk, byte).set_text(text)


def _vmdk_chain(subformat, base_subformat, **options):
    def make(folder):
        base = _vmdk_filled(vmdk.build(folder / "base", base_subformat, 256 * K, grain=4 * K, split=128 * K))
        top = vmdk.build(folder / TOP, subformat, 256 * K, parent=base, grain=4 * K, split=128 * K, **options)
        _vmdk_filled(top, 0xA2)

    return make


def _vmdk_flat(folder):
    _vmdk_filled(vmdk.build(folder / TOP, "twoGbMaxExtentFlat", 256 * K, split=96 * K))


def _vmdk_stream(folder):
    top = vmdk.Vmdk(_compressed(folder, TOP, "vmdk", "subformat=streamOptimized").path)
    top.poke(512, re.sub(rb"\nCID=\w+", b"\nCID=12345678", top.text) + bytes(8))


def _vhd_writes(byte):
    return [(byte % 4 * 4 * K, bytes([byte]) * 9 * K), (130 * K, bytes([byte]) * K)]


def _vhd_chain(kind, **options):
    def make(folder):
        base = vhd.build(folder / "base", 256 * K, _vhd_writes(0xA1), kind=kind, block=4 * K)
        vhd.build(folder / TOP, 320 * K, _vhd_writes(0xA2), block=8 * K, parent=base, **options)

    return make


def _vhd_alone(kind):
    identity = {"creator": b"vpc ", "geometry": (7, 4, 17)}
    return lambda folder: vhd.build(folder / TOP, 256 * K, _vhd_writes(0xA1), kind=kind, block=4 * K, **identity)


def _vhdx_alone(folder, name=TOP, **options):
    return vhdx.Vhdx(folder / name).build(2 * M, **options).store(4 * K, b"\xa1" * 8 * K)


def _vhdx_chain(**options):
    def make(folder):
        top = _vhdx_alone(folder, "base", **options).child(TOP, 3 * M).store(8 * K, b"\xa2" * 8 * K)
        top.poke((top.entry(0) & -M) + 20 * K, bytes(M - 20 * K)).set_entry(1, vhdx.ZERO)

    return make


def _vhdx_pending_log(folder):
    top, guid = _vhdx_alone(folder, items=[(b"item" * 4, 1, b"value")], regions=[(b"area" * 4, 0)]), b"open" * 4
    table = struct.pack("<QQ", vhdx.ZERO, top.entry(0)).ljust(4 * K, b"\0")
    first = vhdx.log_entry(guid, 1, 0, top.length, [(top.entry_offset(0), table)])
    top.open_log(guid, {0: first, len(first): vhdx.log_entry(guid, 2, 0, top.length, [(top.entry(0) & -M, 8 * K)])})


def _vdi(**options):
    def make(folder):
        top = Disk(folder / TOP, "vdi").create(3 * M + 512, **options).write(2 * M, 4 * K, 0xA2).write(K, 9 * K, 0xA1)
        top.poke(392, b"uuid" * 8).poke(516, b"\xfe\xff\xff\xff")

    return make


def _qed_chain(base_format, **options):
    def make(folder):
        base = Disk(folder / "base", base_format).create(256 * K, **(options if base_format == "qed" else {}))
        _filled(_filled(base).overlay(TOP, 5 * M, format="qed", **options), 0xA2).write(4 * M + K, K, 0xA3)

    return make


def _parallels(folder):
    Disk(folder / TOP, "parallels").create(257 * K, cluster_size=4 * K).write(130 * K, K, 0xA2).write(0, 9 * K, 0xA1)


def _old_parallels(sectors):
    clusters = dict.fromkeys((5, 0, 1, 2), b"\xa1" * sectors * 512)
    return lambda folder: parallels.build_old(folder / TOP, 256 * K, clusters, sectors)


def _delta_chain(subformat, *special, **options):
    def make(folder):
        size = 2 * esxi.ENTRIES * esxi.GRAINS[subformat]
        flat = vmdk.build(folder / "flat", "vmfs", size)
        writes = [(size - 4 * K, b"\xa3" * 4 * K), (8 * K, b"\xa1" * 12 * K), *special]
        base = esxi.delta(folder / "base", subformat, size, writes[1:], flat)
        esxi.delta(folder / TOP, subformat, size, [(128 * K, b"\xa2" * 4 * K), *writes], base, **options)

    return make


def _delta_alone(subformat):
    return lambda folder: esxi.delta(folder / TOP, subformat, 256 * K, [(4 * K, b"\xa1" * 16 * K)])


_MAKERS = {
    "qcow2": [
        _qcow2_chain,
        _qcow2_snapshots_and_bitmaps,
        _qcow2_version_2,
        _qcow2_compressed,
        _qcow2_subclusters,
        _qcow2_data_file,
        _qcow2_dirty,
    ],
    "vmdk": [
        _vmdk_chain("monolithicSparse", "monolithicSparse", entries=16, zero_grains=True),
        _vmdk_chain("twoGbMaxExtentSparse", "twoGbMaxExtentSparse", entries=8, redundant=False),
        _vmdk_chain("monolithicSparse", "monolithicFlat"),
        _vmdk_flat,
        _vmdk_stream,
    ],
    "vhd": [
        _vhd_chain("dynamic"),
        _vhd_chain("fixed", locators={b"MacX": b"file://./b%61se", b"W2ku": "C:\\base".encode("utf-16-le")}),
        _vhd_alone("dynamic"),
        _vhd_alone("fixed"),
    ],
    "vhdx": [_vhdx_chain(), _vhdx_chain(sector=4096, fixed=True), _vhdx_alone, _vhdx_pending_log],
    "vdi": [_vdi(), _vdi(static=True)],
    "qed": [_qed_chain("raw", cluster_size=4 * K, table_size=2), _qed_chain("qed", cluster_size=8 * K)],
    "parallels": [_parallels, _old_parallels(63), _old_parallels(8)],
    "seSparse": [_delta_chain("seSparse", (0, esxi.ZERO), (32 * K, esxi.UNMAPPED)), _delta_alone("seSparse")],
    "vmfsSparse": [_delta_chain("vmfsSparse", grain=4 * K), _delta_alone("vmfsSparse")],
}


def generate(format):
    """A list of folders, each with its files by their names."""
    folders, guids = [], (uuid.uuid5(uuid.NAMESPACE_OID, str(number)) for number in itertools.count())
    for make in _MAKERS[format]:
        with tempfile.TemporaryDirectory() as folder, mock.patch("uuid.uuid4", guids.__next__):
            make(Path(folder))
            folders.append({p.name: MemoryFile(p.name, p.read_bytes()) for p in sorted(Path(folder).iterdir())})
    return folders
