"""Damaged and hostile files in the formats that are only read."""

import os
import struct
import time

import pytest
from support import esxi, parallels
from support.qemu import Disk, G, K, M, T, pattern

DATA = [(0, pattern(1, 4 * K)), (M, pattern(2, 4 * K))]
QED_L1, QED_L2 = 4 * K, 16 * K
VMFS_TABLE = esxi.VMFS_DIRECTORY + 512


def u32(*values):
    return struct.pack(f"<{len(values)}I", *values)


def u64(*values):
    return struct.pack(f"<{len(values)}Q", *values)


def make(folder, kind):
    """The disk, and the file that has its tables."""
    if kind in esxi.GRAINS:
        disk = esxi.delta(folder / "disk.vmdk", kind, 32 * M, DATA)
        return disk, Disk(disk.lines[0][2])
    if kind == "old parallels":
        disk = parallels.build_old(folder / "disk", 32 * M, {0: b"a", 1: b"b"})
        return disk, disk
    options = {"qed": {"cluster_size": 4 * K, "table_size": 2}, "parallels": {"cluster_size": 4 * K}}.get(kind, {})
    disk = Disk(folder / "disk", kind).create(32 * M, **options).io("write -P 1 0 4k", "write -P 2 1M 4k")
    return disk, disk


def refusal(engine, code, disk, file):
    started = time.process_time()
    message = engine.refused(code, "image_convert", path=disk, dest=disk.path.with_name("copy")).msg
    assert time.process_time() - started < 2
    assert message.startswith(f"{file} ")
    assert not disk.path.with_name("copy").exists()
    return message


@pytest.mark.parametrize("kind", ["vdi", "qed", "parallels", "old parallels", "seSparse", "vmfsSparse"])
def test_a_file_that_was_cut_off(engine, tmp_path, kind):
    disk, file = make(tmp_path, kind)
    for length in (file.length - 1, file.length // 2, 600, 70):
        os.truncate(file, length)
        assert "cut off" in refusal(engine, "corrupt", disk, file)


@pytest.mark.parametrize(
    ("kind", "edits", "cause"),
    [
        ("vdi", {512: u32(900)}, "past the end"),
        ("vdi", {516: u32(0)}, "overlap others"),
        ("vdi", {344: u32(512)}, "lie in its metadata"),
        ("vdi", {340: u32(0)}, "overlaps its header"),
        ("vdi", {384: u32(31)}, "cannot hold its size"),
        ("vdi", {368: u64(1 << 50), 384: u32(1 << 30)}, "block map reaches past the end"),
        ("qed", {QED_L2: u64(G)}, "past the end"),
        ("qed", {QED_L2: u64(QED_L1)}, "lie in its metadata"),
        ("qed", {QED_L2: u64(QED_L2 + 4 * K)}, "lie in its metadata"),
        ("qed", {QED_L2 + 8: u64(12 * K)}, "overlap others"),
        ("qed", {QED_L2: u64(12 * K + 512)}, "invalid entry"),
        ("qed", {QED_L1: u64(G)}, "table 0 lies past the end"),
        ("qed", {QED_L1: u64(QED_L1)}, "overlaps its L1 table"),
        ("qed", {QED_L1 + 8: u64(QED_L2)}, "two of its tables overlap"),
        ("qed", {4: u32(64 * M, 16), 40: u64(64 * M, 1 << 62)}, "past the end"),
        ("qed", {4: u32(0)}, "cluster size of 0"),
        ("qed", {48: u64(T)}, "cannot hold its size"),
        ("qed", {16: b"\1", 56: u32(4090, 100)}, "backing file name"),
        ("qed", {16: b"\1", 56: u32(64, 0)}, "no name"),
        ("parallels", {64: u32(1 << 20)}, "past the end"),
        ("parallels", {64: u32(1)}, "lie in its metadata"),
        ("parallels", {28: u32(0)}, "0 sectors each"),
        ("parallels", {32: u32(0xFFFFFFFF), 36: u64(1 << 34)}, "BAT reaches past the end"),
        ("old parallels", {64: u32(1)}, "lie in its metadata"),
        ("old parallels", {64: u32(9, 9)}, "overlap others"),
        ("seSparse", {esxi.SE_TABLES: u64(3 << 60 | 1)}, "past the end"),
        ("seSparse", {esxi.SE_TABLES + 8: u64(3 << 60)}, "overlap others"),
        ("seSparse", {esxi.SE_TABLES: u64(5)}, "invalid entry 0x5"),
        ("seSparse", {esxi.SE_TABLES: u64(0x3FFF << 48, 4 << 60)}, "invalid entry"),
        ("seSparse", {esxi.SE_DIRECTORY: u32(2)}, "invalid entry"),
        ("seSparse", {esxi.SE_DIRECTORY + 8: u64(1 << 60)}, "two of its tables overlap"),
        ("seSparse", {192: u64(esxi.SE_TABLES // 512)}, "lie in its metadata"),
        ("seSparse", {16: u64(1 << 36), 136: u64(1 << 20)}, "grain directory reaches past the end"),
        ("seSparse", {16: u64(8)}, "and the descriptor"),
        ("seSparse", {512: u32(0)}, "volatile header"),
        ("vmfsSparse", {VMFS_TABLE: u32(1 << 30)}, "past the end"),
        ("vmfsSparse", {VMFS_TABLE: u32(1)}, "lie in its metadata"),
        ("vmfsSparse", {VMFS_TABLE: u32(VMFS_TABLE // 512 + 9)}, "lie in its metadata"),
        ("vmfsSparse", {VMFS_TABLE + 40: u32(VMFS_TABLE // 512 + 33)}, "overlap others"),
        ("vmfsSparse", {24: u32(0xFFFFFFFF)}, "grain directory reaches past the end"),
        ("vmfsSparse", {24: u32(1)}, "cannot hold its size"),
        ("vmfsSparse", {16: u32(0)}, "grain size of 0"),
    ],
)
def test_damage_is_named(engine, tmp_path, kind, edits, cause):
    disk, file = make(tmp_path, kind)
    for offset, data in edits.items():
        file.poke(offset, data)

    assert cause in refusal(engine, "corrupt", disk, file)
    assert cause in engine.refused("corrupt", "image_check", path=disk).msg


@pytest.mark.parametrize(
    ("kind", "offset", "data", "cause"),
    [
        ("vdi", 68, u32(0x10000), "version 1.0"),
        ("vdi", 376, u32(2 * M), "blocks of 2097152 bytes"),
        ("vdi", 380, u32(512), "512 extra"),
        ("qed", 16, b"\x08", "features 0x8"),
        ("parallels", 16, u32(3), "version 3"),
        ("seSparse", 24, u64(16), "grains of 16 sectors"),
        ("seSparse", 536, b"\1", "journal"),
        ("vmfsSparse", 4, u32(2), "version 2"),
    ],
)
def test_unknown_variants_are_named(engine, tmp_path, kind, offset, data, cause):
    disk, file = make(tmp_path, kind)
    assert cause in refusal(engine, "unsupported", disk, file.poke(offset, data))


def test_a_huge_block_map_that_is_a_hole_is_refused_at_once(engine, tmp_path):
    disk, _ = make(tmp_path, "vdi")
    os.truncate(disk.poke(344, u32(2 * G)).poke(368, u64(1 << 48)).poke(384, u32(1 << 28)), 512)
    os.truncate(disk, 3 * G)
    assert "overlap others" in engine.refused("corrupt", "image_measure", path=disk).msg


def test_huge_tables_that_are_holes_cost_nothing(engine, tmp_path):
    disk = Disk(tmp_path / "disk.qed", "qed").create(M)
    disk.poke(4, u32(64 * M, 16)).poke(40, u64(G, 1 << 62)).poke(G, u64(*range(2 * G, 514 * G, G)))
    os.truncate(disk, 514 * G)
    started = time.process_time()
    assert engine("image_measure", path=disk, target_format="raw").allocated_bytes == 0
    assert time.process_time() - started < 2


def test_too_many_tables(engine, tmp_path):
    disk, file = make(tmp_path, "seSparse")
    assert "4194304 tables" in refusal(engine, "limit_exceeded", disk, file.poke(16, u64(1 << 40)))

    disk, file = make(tmp_path, "vmfsSparse")
    file.poke(12, u32(0xFFFFFFFF, 1, 4, 1 << 20)).poke(esxi.VMFS_DIRECTORY, u32(1) * (1 << 20))
    disk.edit(b"RW 65536", b"RW %d" % 0xFFFFFFFF)
    assert "1000000 second-level tables" in refusal(engine, "limit_exceeded", disk, file)


def test_data_that_is_spread_too_widely(engine, tmp_path):
    count = (1 << 17) + 1
    disk = parallels.build_old(tmp_path / "disk", count * 512, {}, sectors=1)
    os.truncate(disk.poke(64, u32(*range(8192, 8192 * (count + 1), 8192))), T)
    assert "spread over" in engine.refused("limit_exceeded", "image_check", path=disk, format="parallels").msg
