import os

import pytest
from support import qcow2
from support.qcow2 import COPIED, word
from support.qemu import K, M, assert_same, fingerprint, pattern

MENDABLE = {
    "a leak": qcow2.leak,
    "a refcount too high": lambda disk: qcow2.set_refcount(disk, qcow2.data(disk), 2),
    "a refcount of zero": lambda disk: qcow2.set_refcount(disk, qcow2.data(disk), 0),
    "a table without a refcount": lambda disk: qcow2.set_refcount(disk, qcow2.l2(disk), 0),
    "a missing block": lambda disk: disk.poke(qcow2.refcount_table(disk), word(0)),
    "a block past the end": lambda disk: disk.poke(qcow2.refcount_table(disk) + 8, word(64 * M)),
    "a missing flag": lambda disk: disk.poke(qcow2.l2(disk), word(qcow2.data(disk))),
    "a missing L1 flag": lambda disk: disk.poke(qcow2.l1(disk), word(qcow2.l2(disk))),
    "a cluster used twice": lambda disk: disk.poke(qcow2.l2(disk) + 8, word(qcow2.data(disk) | COPIED)),
}
FATAL = {
    "data on the L1 table": lambda disk: disk.poke(qcow2.l2(disk), word(qcow2.l1(disk) | COPIED)),
    "data on an L2 table": lambda disk: disk.poke(qcow2.l2(disk), word(qcow2.l2(disk) | COPIED)),
    "reserved bits": lambda disk: disk.poke(qcow2.l2(disk), word(qcow2.data(disk) | COPIED | 2)),
    "unaligned data": lambda disk: disk.poke(qcow2.l2(disk), word(qcow2.data(disk) + 512 | COPIED)),
    "a cut-off file": lambda disk: os.truncate(disk, disk.length - 128 * K),
}


@pytest.fixture
def disk(qemu):
    return qemu.create("disk.qcow2", 4 * M).put(0, pattern(1, 256 * K))


def test_a_clean_image_is_left_alone(qemu, run, disk):
    before = fingerprint(qemu.folder)

    result = run("image_check", path=disk, repair="all")

    assert (result.clean, result.changed, result.problems) == (True, False, [])
    assert result.image_end_offset == disk.check().image_end_offset
    assert fingerprint(qemu.folder) == before


@pytest.mark.parametrize("damage", MENDABLE)
def test_counts_agree_with_qemu_and_a_repair_keeps_the_content(engine, disk, damage):
    MENDABLE[damage](disk)
    content, theirs = disk.content(), disk.check()
    assert not theirs.clean

    ours = engine.attempt("image_check", path=disk)
    assert (ours.corruptions, ours.leaks, ours.image_end_offset) == theirs
    assert (ours.clean, ours.get("error_code")) == (False, "corrupt" if theirs.corruptions else None)

    repaired = engine("image_check", path=disk, repair="all")
    assert (repaired.clean, repaired.corruptions_fixed, repaired.leaks_fixed) == (True, *theirs[:2])
    assert disk.check() == (0, 0, repaired.image_end_offset)
    assert_same(disk.content(), content)


def test_repairing_leaks_leaves_a_corrupt_image_alone(qemu, engine, disk):
    assert engine("image_check", path=qcow2.leak(disk), repair="leaks").leaks_fixed == 1
    MENDABLE["a refcount of zero"](qcow2.leak(disk))
    before = fingerprint(qemu.folder)

    engine.refused("corrupt", "image_check", path=disk, repair="leaks")
    assert "repair: all" in engine.refused("corrupt", "image_resize", path=disk, size="8M").msg
    assert fingerprint(qemu.folder) == before


@pytest.mark.parametrize("damage", FATAL)
def test_damage_beyond_repair_stops_every_writer(qemu, engine, damage):
    base = qemu.create("base", 4 * M)
    disk = base.overlay("disk").put(0, pattern(1, 256 * K))
    top = disk.overlay("above/top").write(M, K, 2)
    FATAL[damage](disk)
    before = fingerprint(qemu.folder)

    found = engine.refused("corrupt", "image_check", path=disk, repair="all")
    if damage != "unaligned data":  # qemu also counts the second cluster that such an entry reaches into.
        assert (found.corruptions, found.leaks) == disk.check()[:2]
    assert str(disk) in engine.refused("corrupt", "image_resize", path=disk, size="8M").msg
    assert str(disk) in engine.refused("corrupt", "image_commit", path=disk).msg
    assert str(disk) in engine.refused("corrupt", "image_commit", path=top, base=disk, allowed_paths=[".."]).msg
    assert fingerprint(qemu.folder) == before


def test_the_corrupt_mark_stops_writers_until_a_repair(engine, disk):
    disk.poke(79, b"\2")

    assert "marked as corrupt" in engine.refused("corrupt", "image_resize", path=disk, size="8M").msg
    assert engine("image_measure", path=disk).required == disk.measure()[0]
    assert not engine("image_check", path=disk).clean
    assert engine("image_check", path=disk, repair="all").changed
    assert not disk.details()["corrupt"]


def test_raw_has_nothing_to_check(qemu, engine):
    engine.refused("unsupported", "image_check", path=qemu.create("disk", M, "raw"))


@pytest.mark.parametrize(("name", "wiped"), [("x.qcow2", 512), ("x.qcow2", 256 * K), ("web1.snap3", 64 * K)])
def test_a_wiped_header_is_told_from_a_raw_disk(qemu, engine, name, wiped):
    disk = qemu.create(name, M).write(0, K, 1).poke(0, bytes(wiped))

    assert "no header" in engine.refused("corrupt", "image_check", path=disk).msg
    engine.refused("unsupported", "image_check", path=disk, format="raw")


def test_a_lost_parent_is_a_warning_and_fails_the_check_of_a_chain(qemu, engine):
    base, middle, top = qemu.chain(3)
    assert not engine("image_check", path=top).warnings
    base.path.unlink()
    top.img("check", top, ok=(1,))

    alone = engine("image_check", path=top)
    whole = engine.refused("not_found", "image_check", path=top, chain=True)

    assert alone.clean
    assert "'0.qcow2'" in alone.warnings[0]
    assert [(layer["path"], layer["clean"]) for layer in whole.layers] == [(str(top), True), (str(middle), False)]


def test_every_layer_of_a_chain_is_checked_and_only_the_newest_repaired(qemu, engine):
    base = qemu.create("base", 4 * M, "raw")
    middle = base.overlay("middle").put(0, pattern(1, 256 * K))
    top = middle.overlay("top").put(0, pattern(2, 256 * K))
    assert engine("image_check", path=top, chain=True).clean
    qcow2.leak(top)
    MENDABLE["a refcount of zero"](middle)
    content, theirs = top.content(), [disk.check() for disk in (top, middle, base)]

    found = engine.refused("corrupt", "image_check", path=top, chain=True)
    repaired = engine.refused("corrupt", "image_check", path=top, chain=True, repair="all")

    assert [(each["corruptions"], each["leaks"], each["image_end_offset"]) for each in found.layers] == theirs
    assert found.msg.startswith(f"{middle} has")
    assert (repaired.leaks_fixed, top.check().clean, middle.check()) == (1, True, theirs[1])
    assert_same(top.content(), content)


def test_a_parent_that_was_written_since_is_a_broken_link(qemu, engine):
    base = qemu.create("base.vmdk", M, "vmdk")
    top = base.overlay("top.vmdk", format="vmdk")
    assert engine("image_check", path=top, chain=True).clean

    base.write(0, K, 1)

    assert "parentCID" in engine.refused("corrupt", "image_check", path=top, chain=True).msg
