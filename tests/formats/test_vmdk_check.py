"""Damaged VMDKs: what image_check says and repairs, and that nothing else writes to them."""

import os
import random
import struct

import pytest
from support.chains import scratch
from support.crashes import LONG, survive
from support.operations import assert_settled, predicted_and_run
from support.qemu import Disk, K, M, fingerprint, pattern
from support.vmdk import FIELDS, Vmdk, build

CONTENT = pattern(1, 256 * K).ljust(M, b"\0")
FAR = 1 << 30


@pytest.fixture
def disk(tmp_path):
    """With grains at sectors 128, 256, 384 and 512."""
    return Vmdk(tmp_path / "disk.vmdk").create(M).put(0, CONTENT[: 256 * K])


def poke_word(disk, offset, value):
    disk.poke(offset, struct.pack("<I", value))


BEYOND_REPAIR = {
    "shared grain": (lambda disk: disk.set_entry(1, 128), "overlap others"),
    "grain into the next": (lambda disk: disk.set_entry(3, 100 + 256), "overlap others"),
    "grain into the last": (lambda disk: disk.set_entry(3, 385), "overlap others"),
    "grain on a table": (lambda disk: disk.set_entry(0, 22), "overlaps the metadata"),
    "zero grain without its flag": (lambda disk: disk.set_entry(9, 1), "does not allow"),
    "cut off": (lambda disk: os.truncate(disk, 300 * K), "past the end"),
    "cut off, with an empty copy": (
        lambda disk: os.truncate(disk.poke(disk.directory("rgd")[0] * 512, bytes(16)), 200 * K),
        "past the end",
    ),
    "two sound copies": (lambda disk: disk.set_entry(3, 0, ["gd"]), "contradict"),
}
ONE_BAD_COPY = {
    "primary entry": lambda disk: disk.set_entry(1, FAR, ["gd"]),
    "redundant entry": lambda disk: disk.set_entry(1, FAR, ["rgd"]),
    "primary directory": lambda disk: poke_word(disk, disk.field("gd") * 512, FAR),
    "redundant table on the descriptor": lambda disk: poke_word(disk, disk.field("rgd") * 512, 1),
    "place of the directory": lambda disk: poke_word(disk, FIELDS["gd"], FAR),
}
HARMLESS = {
    "unused end": (lambda disk: disk.poke(disk.length, pattern(2, 100 * K)), 2),
    "lagging entry": (lambda disk: disk.set_entry(2, 0, ["rgd"]), 0),
    "missing redundant table": (lambda disk: poke_word(disk, disk.field("rgd") * 512, 0), 0),
    "entry past the end of the disk": (lambda disk: disk.set_entry(16, 128), 0),
}


@pytest.mark.parametrize(("damage", "cause"), BEYOND_REPAIR.values(), ids=BEYOND_REPAIR)
def test_what_is_beyond_repair_is_never_written(engine, tmp_path, disk, damage, cause):
    damage(disk)
    before = fingerprint(tmp_path)
    assert cause in " ".join(engine.refused("corrupt", "image_check", path=disk, repair="all").problems)
    assert cause in engine.refused("corrupt", "image_resize", path=disk, size=2 * M).msg
    assert fingerprint(tmp_path) == before


@pytest.mark.parametrize("damage", ONE_BAD_COPY.values(), ids=ONE_BAD_COPY)
def test_a_damaged_copy_is_rebuilt_from_the_good_one(engine, tmp_path, disk, damage):
    damage(disk)
    assert not engine.refused("corrupt", "image_check", path=disk, repair="leaks").changed
    repaired = predicted_and_run(engine, tmp_path, "image_check", path=disk, repair="all")
    assert repaired.corruptions_fixed
    assert repaired.image_end_offset == engine("image_check", path=disk).image_end_offset
    disk.assert_reads_as(CONTENT)
    disk.assert_in_step()
    assert_settled(engine, tmp_path, "image_check", path=disk, repair="all")


@pytest.mark.parametrize(("damage", "leaks"), HARMLESS.values(), ids=HARMLESS)
def test_what_a_crash_leaves_is_no_corruption(engine, tmp_path, disk, damage, leaks):
    damage(disk)
    found = engine("image_check", path=disk)
    assert (found.clean, found.leaks, found.image_end_offset) == (False, leaks, 320 * K)
    assert predicted_and_run(engine, tmp_path, "image_check", path=disk, repair="leaks").changed
    assert engine("image_check", path=disk).clean
    disk.assert_in_step()
    engine("image_resize", path=disk, size=2 * M)
    disk.assert_reads_as(CONTENT + bytes(M))


@pytest.mark.power_failure
def test_a_repair_survives_a_crash(engine, record_states):
    with scratch() as folder:
        disk = Vmdk(folder / "disk.vmdk").create(M).put(0, CONTENT[: 256 * K]).set_entry(1, FAR, ["rgd"])
        judges = {"intact": lambda: disk.assert_reads_as(CONTENT), "finished": disk.assert_in_step}
        record_states(survive(folder, lambda: engine("image_check", path=disk, repair="all"), **judges))


def test_a_descriptor_is_only_ever_raised_to_its_header(engine, disk):
    assert "descriptor" in engine.refused("corrupt", "image_check", path=disk.edit(b"RW 2048", b"RW 1024")).msg
    engine("image_check", path=disk, repair="all")
    disk.assert_in_step()
    assert not engine.refused("corrupt", "image_check", path=disk.edit(b"RW 2048", b"RW 4096"), repair="all").changed


def test_flat_extents_that_overlap_or_are_cut_off(engine, tmp_path):
    disk = build(tmp_path / "disk.vmdk", "twoGbMaxExtentFlat", 3 * M, split=M).edit(b"f002", b"f001")
    os.truncate(tmp_path / "disk-f003.vmdk", K)
    overlap, short = engine.refused("corrupt", "image_check", path=disk).problems
    assert "disk-f001.vmdk, two extents overlap" in overlap
    assert "disk-f003.vmdk, it ends before" in short


def test_a_damaged_overlay_is_not_committed(engine, disk):
    top = disk.child("top.vmdk").write(0, 128 * K, 2).set_entry(1, 128)
    assert not engine.refused("corrupt", "image_commit", path=top).changed


def test_a_transfer_in_text_mode(engine, disk):
    disk.path.write_bytes(disk.path.read_bytes().replace(b"\r\n", b"\n"))
    assert "text mode" in engine.refused("corrupt", "image_info", path=disk).msg


def test_the_checksums_of_a_stream(engine, tmp_path, disk):
    disk.img("convert", "-O", "vmdk", "-o", "subformat=streamOptimized", disk, "stream.vmdk")
    Disk(tmp_path / "stream.vmdk").poke(64 * K + 900, b"flipped")
    found = engine.refused("corrupt", "image_check", path=tmp_path / "stream.vmdk")
    assert found.problems == ["the compressed grain for byte 0 is damaged"]


def test_a_stream_without_its_footer(engine, corpus):
    path = corpus("qemu-iotests/iotest-version3.vmdk")
    os.truncate(path, 200 * K)
    assert "footer" in engine.refused("corrupt", "image_info", path=path).msg


def test_random_damage_never_crashes_the_planner(engine):
    dice = random.Random(None if LONG else 1)
    with scratch() as folder:
        disk = build(folder / "disk.vmdk", "monolithicSparse", 256 * K, grain=8 * K, entries=16).write(0, 24 * K, 1)
        original = disk.path.read_bytes()
        tables = [disk.field("gd"), disk.field("rgd"), disk.directory()[0], disk.directory("rgd")[0]]
        places = [*range(4, 79), *range(512, 800, 3), *(sector * 512 + at for sector in tables for at in range(12))]
        for _ in range(1500 if LONG else 10):
            disk.path.write_bytes(original)
            pokes = [(dice.choice(places), dice.choice([0, 1, 255, dice.randrange(256)])) for _ in range(2)]
            for offset, byte in pokes:
                disk.poke(offset, bytes([byte]))
            for module, options in (
                ("image_measure", {}),
                ("image_resize", {"size": M}),
                ("image_check", {"repair": "all"}),
            ):
                result = engine.attempt(module, path=disk, **options)
                assert result.get("error_code") != "sandbox_failed", (pokes, result)
                assert not (result.get("failed") and result.changed), (pokes, result)


@pytest.mark.parametrize(
    ("subformat", "name", "capacity"),
    [
        ("monolithicSparse", "top.vmdk", 64 * K),
        ("twoGbMaxExtentSparse", "top-s002.vmdk", 64 * K),
        ("twoGbMaxExtentSparse", "top-s001.vmdk", 576 * K),
    ],
    ids=["hides data", "hides data in the last extent", "shifts the next extent"],
)
def test_a_header_that_contradicts_the_descriptor_is_not_acted_on(engine, tmp_path, disk, subformat, name, capacity):
    top = build(tmp_path / "top.vmdk", subformat, M, parent=disk, split=512 * K).put(0, pattern(2, M))
    poke_word(Disk(tmp_path / name), FIELDS["capacity"], capacity // 512)
    before = fingerprint(tmp_path)
    assert "its header has" in engine.refused("corrupt", "image_resize", path=top, size=2 * M).msg
    assert "its header has" in engine.refused("corrupt", "image_commit", path=top, overlay="delete").msg
    engine.refused("corrupt", "image_check", path=top, repair="all")
    assert fingerprint(tmp_path) == before


def test_a_last_grain_that_ends_with_the_disk_is_completed_by_growth(engine, tmp_path):
    disk = Vmdk(tmp_path / "disk.vmdk").create(100 * K).put(0, CONTENT[: 100 * K])
    os.truncate(disk, 164 * K)
    assert engine("image_check", path=disk).clean
    predicted_and_run(engine, tmp_path, "image_resize", path=disk, size=M)
    assert engine("image_check", path=disk).clean
    disk.assert_reads_as(CONTENT[: 100 * K].ljust(M, b"\0"))


def test_a_table_that_is_listed_many_times_is_not_walked_as_often(engine, tmp_path):
    disk = build(tmp_path / "disk.vmdk", "monolithicSparse", 64 * M, redundant=False)
    table, count, directory = disk.directory()[0], 1 << 16, disk.length
    disk.poke(table * 512, struct.pack("<2I", 0, 128) * 256).poke(directory, struct.pack("<I", table) * count)
    poke_word(disk, FIELDS["gd"], directory // 512)
    disk.poke(FIELDS["capacity"], struct.pack("<Q", count << 16)).edit(b"RW 131072", b"RW %d" % (count << 16))
    for module in ("image_measure", "image_check"):
        assert "more than once" in str(engine.refused("corrupt", module, path=disk))
