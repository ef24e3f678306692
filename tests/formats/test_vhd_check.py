"""image_check on each kind of damage to a VHD, and what the other modules make of damage."""

import os
import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.chains import scratch
from support.crashes import LONG
from support.operations import assert_settled, predicted_and_run
from support.qemu import K, M, assert_same, fingerprint, pattern
from support.vhd import build, model

WRITES = [(0, pattern(1, 100 * K)), (900 * K, pattern(2, 4 * K))]


@pytest.fixture
def disk(tmp_path):
    return build(tmp_path / "disk.vhd", M, WRITES)


def point(disk, index, offset):
    disk.poke(disk.table_offset + 4 * index, struct.pack(">I", offset // 512))


REPAIRABLE = {
    "first sector has a wrong checksum": lambda disk: disk.poke(100, b"\1"),
    "first sector is missing": lambda disk: disk.poke(0, bytes(512)),
    "last sector has a wrong checksum": lambda disk: disk.poke(disk.length - 9, b"\1"),
    "last sector is missing": lambda disk: os.truncate(disk, disk.length - 512),
    "differ in timestamp": lambda disk: disk.edit_footers(24, b"\1", ["tail"]),
    "differ in current_size": lambda disk: disk.edit_footers(48, struct.pack(">Q", 64 * K), ["head"]),
}
BEYOND_REPAIR = {
    "overlaps the block": lambda disk: point(disk, 5, disk.blocks()[0] + 512),
    "overlaps the dynamic header": lambda disk: point(disk, 5, 1024),
    "block at byte 1536 overlaps the BAT|BAT at byte 1536 overlaps": lambda disk: point(disk, 0, 1536),
    "at byte 1073741824 reaches past the end": lambda disk: point(disk, 5, 1 << 30),
    "block at byte 134144 reaches past the end": lambda disk: os.truncate(disk, disk.length - 9 * K),
    "footers of different disks": lambda disk: disk.edit_footers(68, bytes(16), ["tail"]),
    "dynamic header has a wrong checksum": lambda disk: disk.poke(1400, b"\1"),
    "dynamic header at byte 512 is missing": lambda disk: disk.poke(512, bytes(8)),
    "footer has a wrong checksum, and the copy": lambda disk: disk.poke(99, b"\1").poke(disk.length - 9, b"\1"),
    "BAT covers only": lambda disk: disk.edit_header(28, struct.pack(">I", 3)),
    "BAT at byte 1536 reaches past": lambda disk: disk.edit_header(28, b"\xff" * 4),
    "block size 1000": lambda disk: disk.edit_header(32, struct.pack(">I", 1000)),
}


@pytest.mark.parametrize("problem", REPAIRABLE)
def test_a_footer_is_repaired_from_its_copy(engine, disk, tmp_path, problem):
    REPAIRABLE[problem](disk)
    before = fingerprint(tmp_path)
    found = engine.refused("corrupt", "image_check", path=disk, repair="leaks")
    assert found.corruptions == 1 and problem in found.problems[0]
    assert fingerprint(tmp_path) == before

    assert predicted_and_run(engine, tmp_path, "image_check", path=disk, repair="all").corruptions_fixed == 1

    disk.assert_tidy()
    assert_same(disk.content(), model(M, WRITES))
    assert_settled(engine, tmp_path, "image_check", path=disk, repair="all")


@pytest.mark.parametrize("problem", REPAIRABLE)
def test_growth_mends_a_footer_on_its_way(engine, disk, problem):
    REPAIRABLE[problem](disk)
    engine("image_resize", path=disk, size=9 * M)
    disk.assert_tidy()
    assert_same(disk.content(), model(9 * M, WRITES))


@pytest.mark.parametrize("problem", BEYOND_REPAIR)
def test_damage_that_stays_is_never_written_to(engine, disk, tmp_path, problem):
    top = disk.overlay("top.qcow2").write(0, K, 1)
    BEYOND_REPAIR[problem](disk)
    before = fingerprint(tmp_path)
    for module, options in (
        ("image_check", {"path": disk, "repair": "all"}),
        ("image_resize", {"path": disk, "size": 9 * M}),
        ("image_commit", {"path": top}),
    ):
        result = engine.refused("corrupt", module, **options)
        assert str(disk) in result.msg and any(words in result.msg for words in problem.split("|"))
        if module == "image_check":
            assert result.corruptions == len(result.problems) > 0 and not (result.clean or result.corruptions_fixed)
    assert fingerprint(tmp_path) == before


def test_a_damaged_overlay_is_not_given_up(engine, disk, tmp_path):
    top = build(tmp_path / "top.vhd", M, WRITES, parent=disk)
    point(top, 5, 2048)
    assert "parent locator" in engine.refused("corrupt", "image_commit", path=top, overlay="delete").msg


@pytest.mark.parametrize("kind", ["fixed", "dynamic"])
def test_unused_space_at_the_end_is_a_leak(engine, tmp_path, kind):
    disk = build(tmp_path / "disk.vhd", M, WRITES, kind=kind)
    length = disk.length
    disk.poke(length + 40 * K, disk.tail)
    found = engine("image_check", path=disk)
    assert (found.clean, found.leaks, found.image_end_offset) == (False, 1, length)

    assert predicted_and_run(engine, tmp_path, "image_check", path=disk, repair="leaks").clean

    assert disk.length == length
    assert_same(disk.content(), model(M, WRITES))


@pytest.mark.parametrize("kind", ["fixed", "dynamic"])
def test_leftovers_never_show(engine, tmp_path, kind):
    disk = build(tmp_path / "disk.vhd", M, WRITES, kind=kind)
    disk.poke(disk.length, b"\xee" * (3 * M) + disk.tail)
    engine("image_commit", path=disk.overlay("top.qcow2", 2 * M, cluster_size=K).write(1500 * K, K, 1))
    assert_same(disk.content(), model(2 * M, [*WRITES, (1500 * K, b"\1" * K)]))


def test_a_damaged_fixed_disk_is_not_taken_for_raw(engine, tmp_path):
    disk = build(tmp_path / "disk.vhd", M, WRITES, kind="fixed")
    disk.path.write_bytes(disk.path.read_bytes()[4 * K :])
    assert "promises 1048576 bytes" in engine.refused("corrupt", "image_resize", path=disk, size=2 * M).msg
    disk.poke(disk.length - 9, b"\1")
    assert "wrong checksum" in engine.refused("corrupt", "image_resize", path=disk, size=2 * M).msg


def test_a_damaged_fixed_disk_is_not_taken_for_a_vhd_of_its_guest(engine, tmp_path):
    inner = build(tmp_path / "inner", 8 * K).path.read_bytes()
    disk = build(tmp_path / "disk.vhd", M, [(0, inner), WRITES[1]], kind="fixed")
    disk.poke(disk.length - 9, b"\1")
    before = fingerprint(tmp_path)
    assert "wrong checksum" in engine.refused("corrupt", "image_check", path=disk, repair="all").msg
    assert fingerprint(tmp_path) == before


@settings(max_examples=1500 if LONG else 10)
@given(st.data())
def test_any_field_with_any_value_gets_an_answer(engine, data):
    values = st.sampled_from([0, 1, 3, 4, 512, 1536, 2048, 4096, 1 << 20, 1 << 31, 0xFFFFFFFF])
    with scratch() as folder:
        base = build(folder / "base.vhd", 64 * K, kind=data.draw(st.sampled_from(["fixed", "dynamic"])))
        top = build(folder / "top.vhd", 64 * K, [(0, pattern(1, 8 * K))], parent=base, block=4 * K)
        value, place = struct.pack(">I", data.draw(values)), data.draw(st.sampled_from(["footer", "header", "BAT"]))
        if place == "footer":
            ends = data.draw(st.sampled_from([["head"], ["tail"], ["head", "tail"]]))
            data.draw(st.sampled_from([base, top])).edit_footers(4 * data.draw(st.integers(2, 21)), value, ends)
        elif place == "header":
            top.edit_header(data.draw(st.sampled_from([*range(8, 68, 4), *range(576, 600, 4)])), value)
        else:
            top.poke(top.table_offset + 4 * data.draw(st.integers(0, 3)), value)
        for module, options in (
            ("image_info", {}),
            ("image_check", {"repair": "all"}),
            ("image_resize", {"size": M}),
            ("image_commit", {}),
        ):
            result = engine.attempt(module, path=top, **options)
            assert result.get("error_code") != "sandbox_failed", result.msg
