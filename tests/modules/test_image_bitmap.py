"""image_bitmap, judged by qemu-img and qemu-nbd."""

import pytest
from support import luks, qcow2
from support.operations import assert_settled, predicted_and_run
from support.qemu import K, M, T, fingerprint


def listed(disk):
    return [
        {
            "name": bitmap["name"],
            "granularity": bitmap["granularity"],
            "enabled": "auto" in bitmap["flags"],
            "in_use": "in-use" in bitmap["flags"],
        }
        for bitmap in disk.details().get("bitmaps", [])
    ]


def edit(engine, disk, **options):
    result = predicted_and_run(engine, disk.path.parent, "image_bitmap", path=disk, **options)
    assert result.changed, result
    assert disk.check().clean
    assert result.bitmaps == listed(disk)
    assert_settled(engine, disk.path.parent, "image_bitmap", path=disk, **options)
    return result


def refused(engine, code, disk, **options):
    before = fingerprint(disk.path.parent)
    result = engine.refused(code, "image_bitmap", path=disk, **options)
    assert fingerprint(disk.path.parent) == before
    return result.msg


@pytest.mark.parametrize("options", [{}, {"cluster_size": 512}, {"cluster_size": 16 * K, "data_file": "data"}])
def test_a_new_bitmap_is_like_that_of_qemu(qemu, engine, options):
    disk = qemu.create("disk.qcow2", M, **options).write(0, K, 1)
    disk.img("bitmap", "--add", disk, "theirs")

    theirs, ours = edit(engine, disk, name="ours").bitmaps
    disk.write(128 * K, 64 * K, 2)

    assert ours == {**theirs, "name": "ours"}
    assert disk.dirty_ranges("ours") == disk.dirty_ranges("theirs") == [(128 * K, 192 * K)]


def test_a_bitmap_records_only_while_it_is_enabled(qemu, engine):
    disk = qemu.create("disk.qcow2", M)
    edit(engine, disk, name="backup", granularity="1K")

    assert not edit(engine, disk.write(0, K, 1), name="backup", enabled=False).warnings
    assert_settled(engine, qemu.folder, "image_bitmap", path=disk.write(4 * K, K, 2), name="backup")
    assert "while it was disabled" in edit(engine, disk, name="backup", enabled=True).warnings[0]

    assert disk.write(8 * K, K, 3).dirty_ranges("backup") == [(0, K), (8 * K, 9 * K)]


def test_removing_one_spares_the_other(qemu, engine):
    disk = qemu.create("disk.qcow2", M).add_bitmap("one").add_bitmap("other").write(0, K, 1)

    edit(engine, disk, name="one", state="absent")
    assert disk.dirty_ranges("other") == [(0, 64 * K)]
    assert edit(engine, disk, name="other", state="absent").bitmaps == []


def test_the_granularity_is_never_changed(qemu, engine):
    disk = qemu.create("disk.qcow2", M).add_bitmap("backup", 4 * K)

    assert "granularity 4096" in refused(engine, "invalid_argument", disk, name="backup", granularity="64K")
    assert_settled(engine, qemu.folder, "image_bitmap", path=disk, name="backup", granularity=4 * K)


def test_a_bitmap_flagged_in_use_can_only_be_removed(qemu, engine):
    disk = qemu.create("disk.qcow2", M).add_bitmap("backup").crash_after("write 0 1k")

    for options in ({}, {"enabled": False}):
        assert "in-use" in refused(engine, "corrupt", disk, name="backup", **options)
    assert edit(engine, disk, name="other").bitmaps[0]["in_use"]
    edit(engine, disk, name="backup", state="absent")


def test_a_bitmap_that_continues_a_part_has_all_that_the_overlay_holds(qemu, engine):
    base = qemu.create("base.qcow2", M).add_bitmap("backup").write(0, 512 * K, 1)
    top = base.overlay("top.qcow2").write(64 * K, K, 2).zero(256 * K, 64 * K)

    assert "continues" in edit(engine, top, name="backup").warnings[0]
    edit(engine, top, name="fresh")

    assert top.dirty_ranges("backup") == [(64 * K, 128 * K), (256 * K, 320 * K)]
    assert top.dirty_ranges("fresh") == []


def test_a_record_that_has_missed_writes_is_not_continued(qemu, engine):
    base = qemu.create("base.qcow2", M).add_bitmap("gap").add_bitmap("idle")
    top = base.overlay("middle.qcow2").add_bitmap("idle", enabled=False).overlay("top.qcow2")

    for name in ("gap", "idle"):
        assert "middle.qcow2. Choose another name" in refused(engine, "invalid_argument", top, name=name)


def test_parts_are_removed_from_the_top_down(qemu, engine):
    base = qemu.create("base.qcow2", M).add_bitmap("backup").add_bitmap("own")
    top = base.overlay("top.qcow2").add_bitmap("backup")

    edit(engine, base, name="own", state="absent")
    assert "pass for the whole" in refused(engine, "has_dependents", base, name="backup", state="absent")
    assert str(base) in edit(engine, top, name="backup", state="absent").warnings[0]
    edit(engine, base, name="backup", state="absent")


def test_no_bitmap_is_added_that_qemu_would_not_open(qemu, engine):
    disk = qemu.create("disk.qcow2", 2 * T + M)

    assert "larger granularity" in refused(engine, "limit_exceeded", disk, name="b", granularity=512)
    assert "image_amend" in refused(engine, "unsupported", qemu.create("old.qcow2", M, compat="0.10"), name="b")
    refused(engine, "unsupported", qemu.create("empty.qcow2", 0), name="b")
    for granularity in (0, 256, "48K", "4G", "big"):
        refused(engine, "invalid_argument", disk, name="b", granularity=granularity)
    for name in ("", "a\0b", "n" * 1024):
        refused(engine, "invalid_argument", disk, name=name)
    refused(engine, "invalid_argument", disk, name="b", state="absent", enabled=True)
    edit(engine, disk, name="n" * 1023, granularity="2G")


@pytest.mark.parametrize("has_gap", [False, True])
def test_a_part_that_is_disabled_or_past_a_gap_keeps_the_lower_one_in_place(qemu, engine, has_gap):
    """Without the lower part, either could pass for the whole record."""
    base = qemu.create("base.qcow2", M).add_bitmap("backup").write(0, K, 1)
    (base.overlay("middle.qcow2") if has_gap else base).overlay("top.qcow2").add_bitmap("backup", enabled=has_gap)

    refusal = engine.refused("has_dependents", "image_bitmap", path=base, name="backup", state="absent")

    assert "top.qcow2" in refusal.msg
    assert base.dirty_ranges("backup") == [(0, 64 * K)]


def test_an_encrypted_overlay_without_a_part_is_no_obstacle(qemu, engine):
    base = qemu.create("base.qcow2", M).write(0, K, 1).add_bitmap("backup")
    luks.encrypt(base.overlay("top.qcow2"))

    engine("image_bitmap", path=base, name="backup", state="absent")

    assert "bitmaps" not in base.details()


def test_dropped_leaks_do_not_make_the_header_look_forged(qemu, engine):
    disk = qemu.create("disk.img", 4 * M).write(0, 64 * K, 1)
    while disk.length < 3 * M:
        qcow2.leak(disk)

    assert [engine("image_bitmap", path=disk, name="backup").changed for _run in range(2)] == [True, False]

    assert disk.check().clean
    assert disk.holds(0, 64 * K, 1)
