"""Damaged and unknown VHDX images: the true cause is named, and only what is provably safe is repaired."""

import random
import struct

import pytest
from support import vhdx
from support.crashes import LONG
from support.operations import predicted_and_run
from support.qemu import K, M, assert_same, fingerprint, pattern
from support.vhdx import FULL, HEADERS, PARTIAL, REGION_TABLES, Vhdx, log_entry

LOG = b"0123456789abcdef"


@pytest.fixture
def disk(tmp_path):
    return Vhdx(tmp_path / "disk.vhdx").build(4 * M).store(0, pattern(1, K)).store(M, pattern(2, K))


def item(guid, value):
    return lambda disk: disk.poke(disk.item(guid)[0], value)


def regions(at, value, offsets=REGION_TABLES):
    return lambda disk: disk.reseal(offsets, 64 * K, at, value)


def logged(*updates, tail=0, length=6 * M):
    return lambda disk: disk.open_log(LOG, {0: log_entry(LOG, 1, tail, length, updates)})


DAMAGE = {
    "both headers": lambda disk: disk.poke(HEADERS[0] + 99, b"!").poke(HEADERS[1], b"!"),
    "same sequence number": lambda disk: disk.set_header(8, bytes(8)).reseal(HEADERS[:1], 4 * K, 32, b"!!!!"),
    "its log of": lambda disk: disk.set_header(72, b"\1"),
    "overlaps the log": lambda disk: disk.set_entry(2, M | FULL),
    "both region tables": lambda disk: disk.poke(REGION_TABLES[0] + 999, b"!").poke(REGION_TABLES[1], b"!"),
    "both valid, but differ": regions(16 + 18, b"\x70", REGION_TABLES[1:]),
    "claims 4096 entries": regions(8, struct.pack("<I", 4096)),
    "metadata region is missing": regions(8, b"\1"),
    "is misplaced": regions(16 + 16, b"\1"),
    "the BAT overlaps the log": regions(16 + 18, b"\x10"),
    "metadata table": lambda disk: disk.poke(2 * M, b"!"),
    "outside its region": lambda disk: disk.poke(2 * M + 32 + 16, bytes(4)),
    "items overlap": lambda disk: disk.poke(2 * M + 32 + 20, b"\x09"),
    "block size 3145728": item(vhdx.PARAMETERS, struct.pack("<I", 3 * M)),
    "parent locator is missing": item(vhdx.PARAMETERS, struct.pack("<II", M, 2)),
    "sector size 1024": item(vhdx.LOGICAL, struct.pack("<I", K)),
    "its size 1000": item(vhdx.SIZE, struct.pack("<Q", 1000)),
    "too short for a disk": item(vhdx.SIZE, struct.pack("<Q", 1 << 40)),
    "block 2 overlaps another block": lambda disk: disk.set_entry(2, disk.entry(0)),
    "block 2 overlaps the BAT": lambda disk: disk.set_entry(2, 3 * M | FULL),
    "block 2 overlaps the header section": lambda disk: disk.set_entry(2, FULL),
    "block 1 reaches past the end": lambda disk: disk.set_length(6 * M - K),
    "the BAT reaches past the end": lambda disk: disk.set_length(3 * M),
    "cut off after": lambda disk: disk.set_length(K),
    "invalid state 4": lambda disk: disk.set_entry(2, 4),
    "invalid state 7": lambda disk: disk.set_entry(1, 5 * M | PARTIAL),
    "its log says": logged(length=7 * M),
    "pending log writes at 65536": logged((64 * K, 4 * K)),
    "pending log writes at 4194304": logged((4 * M, 1 << 60)),
    "is malformed": logged((3 * M + 1, 4 * K)),
    "lacks an entry": logged((3 * M, 4 * K), tail=8 * K),
}
CHILD_DAMAGE = {
    "has no sector bitmap": lambda child: child.poke(child.slot_offset(0), bytes(8)),
    "sector bitmap 0 has the invalid state": lambda child: child.poke(child.slot_offset(0), b"\2"),
    "sector bitmap 0 lies": lambda child: child.set_length(5 * M),
    "sector bitmap 0 overlaps the metadata": lambda child: child.poke(child.slot_offset(0) + 2, b"\x20"),
    "locator is malformed": lambda child: child.poke(child.item(vhdx.LOCATOR)[0] + 18, b"\xff"),
    "lacks parent_linkage": lambda child: child.poke(child.item(vhdx.LOCATOR)[0] + 18, b"\0"),
}


@pytest.mark.parametrize("cause", DAMAGE)
def test_damage_is_named_and_left_alone(engine, disk, tmp_path, cause):
    DAMAGE[cause](disk)
    before = fingerprint(tmp_path)
    assert cause in engine.refused("corrupt", "image_check", path=disk, repair="all").msg
    assert cause in engine.refused("corrupt", "image_resize", path=disk, size=1 << 41).msg
    assert fingerprint(tmp_path) == before


@pytest.mark.parametrize("cause", CHILD_DAMAGE)
def test_a_damaged_child_is_not_committed(engine, disk, tmp_path, cause):
    child = CHILD_DAMAGE[cause](disk.child("child.avhdx").store(0, b"x" * K))
    before = fingerprint(tmp_path)
    assert cause in engine.refused("corrupt", "image_check", path=child, repair="all").msg
    assert cause in engine.refused("corrupt", "image_commit", path=child, overlay="delete").msg
    assert fingerprint(tmp_path) == before


@pytest.mark.parametrize("offset", HEADERS + REGION_TABLES)
@pytest.mark.parametrize("task", ["image_check", "image_resize"])
def test_a_damaged_copy_is_restored_from_its_twin(engine, disk, tmp_path, offset, task):
    content, guid = disk.content(), disk.guid
    disk.poke(offset + 3 * K, b"!")
    assert engine.refused("corrupt", "image_check", path=disk, repair="leaks").corruptions == 1
    if task == "image_check":
        assert predicted_and_run(engine, tmp_path, task, path=disk, repair="all").corruptions_fixed == 1
        assert disk.guid == guid
    else:
        engine(task, path=disk, size=5 * M)
    disk.assert_sound()
    assert_same(disk.content()[: 4 * M], content)


def test_blocks_past_the_end_are_leaks(engine, disk, tmp_path):
    item(vhdx.SIZE, struct.pack("<Q", M))(disk)
    found = engine("image_check", path=disk)
    assert (found.clean, found.corruptions, found.leaks, found.image_end_offset) == (False, 0, 1, 5 * M)
    assert predicted_and_run(engine, tmp_path, "image_check", path=disk, repair="leaks").leaks_fixed == 1
    disk.assert_sound()
    assert (disk.length, disk.content()) == (5 * M, pattern(1, K).ljust(M, b"\0"))


def test_growth_does_not_revive_blocks_past_the_end(engine, disk):
    engine("image_resize", path=item(vhdx.SIZE, struct.pack("<Q", M))(disk), size=4 * M)
    assert_same(disk.content(), pattern(1, K).ljust(4 * M, b"\0"))


UNKNOWN = {
    "VHDX version 2": lambda disk: disk.set_header(66, b"\2"),
    "pending log of version 1": lambda disk: disk.set_header(64, b"\1").open_log(LOG, {}),
    "has no log": lambda disk: disk.set_header(68, bytes(4)),
    "requires the region {72727272": lambda disk: disk.build(M, regions=[(b"r" * 16, 1)]),
    "requires the metadata item {69696969": lambda disk: disk.build(M, items=[(b"i" * 16, 4, b"?")]),
    "locator of the unknown type": lambda disk: item(vhdx.LOCATOR, b"?")(disk.child("child.avhdx")),
}


@pytest.mark.parametrize("cause", UNKNOWN)
def test_what_is_not_known_is_refused_by_name(engine, disk, cause):
    assert cause in engine.refused("unsupported", "image_resize", path=UNKNOWN[cause](disk), size=8 * M).msg


def test_an_endless_log_is_refused(engine, disk):
    start = struct.pack("<4sII20x16s", b"loge", 0, M, LOG)
    disk.open_log(LOG, dict.fromkeys(range(0, M, 4 * K), start))
    assert "pending log of more than" in engine.refused("limit_exceeded", "image_measure", path=disk).msg


def test_random_damage_never_crashes_the_planner(engine, disk):
    child = disk.child("child.avhdx").store(0, b"x" * K).store(M, pattern(3, M))
    spans = [(2 * M, 256), (2 * M + 64 * K, 400), (3 * M, 48), (child.slot_offset(0), 8)]
    dice, codes = random.Random(0), set()
    for _ in range(3000 if LONG else 30):
        start, length = dice.choice(spans)
        original = child.read(start, length)
        child.poke(start + dice.randrange(length), dice.choice([b"\0", b"\xff", b"\x80", dice.randbytes(1)]))
        module, options = dice.choice([("image_commit", {}), ("image_check", {}), ("image_resize", {"size": "+1G"})])
        codes.add(engine.attempt(module, path=child, check_mode=True, **options).get("error_code"))
        child.poke(start, original)
    assert {None, "corrupt"} <= codes
    assert "sandbox_failed" not in codes
