"""Incremental backups go on after a merge."""

import pytest
from support.qemu import K, M


def bitmaps_of(disk):
    return {bitmap["name"]: bitmap["flags"] for bitmap in disk.details().get("bitmaps", [])}


def test_a_bitmap_that_started_above_the_base_is_carried_exactly(qemu, run):
    base = qemu.create("base", 2 * M).write(0, 64 * K, 1)
    first = base.overlay("first").write(64 * K, 64 * K, 2).add_bitmap("backup", 4 * K).write(256 * K, 4 * K, 3)
    second = first.overlay("second", 4 * M).add_bitmap("backup").write(3 * M, K, 4).write(256 * K, K, 4)

    assert not run("image_merge", path=second.overlay("top")).warnings

    assert bitmaps_of(base) == {"backup": ["auto"]}
    assert base.dirty_ranges("backup") == [(256 * K, 320 * K), (3 * M, 3 * M + 64 * K)]
    assert base.check().clean


def test_a_bitmap_of_the_base_keeps_its_bits_and_gains_the_tops(qemu, engine):
    base = qemu.create("base", 2 * M).add_bitmap("backup").write(0, K, 1)
    top = base.overlay("top").add_bitmap("backup").write(M, K, 2)

    engine("image_merge", path=top, keep=0)

    assert base.dirty_ranges("backup") == [(0, 64 * K), (M, M + 64 * K)]


@pytest.mark.parametrize("flaw", ["in use", "disabled", "a gap", "a raw base", "a version 2 base"])
def test_a_bitmap_that_cannot_be_carried_is_named(qemu, engine, flaw):
    options = {"a raw base": {"format": "raw"}, "a version 2 base": {"compat": "0.10"}}.get(flaw, {})
    base = qemu.create("base", M, **options)
    first = base.overlay("first").add_bitmap("backup", enabled=flaw != "disabled")
    if flaw == "in use":
        first.crash_after("write 0 1k")
    top = (first.overlay("gap") if flaw == "a gap" else first).overlay("top").add_bitmap("backup").write(0, K, 1)

    [warning] = engine("image_merge", path=top, keep=0).warnings

    assert "'backup' are not carried" in warning
    assert bitmaps_of(base) == {}
    assert base.holds(0, K, 1)


@pytest.mark.parametrize("prune", [False, True])
def test_pruning(qemu, engine, prune):
    base = qemu.create("base", M).add_bitmap("kept").add_bitmap("missing").add_bitmap("disabled").write(0, K, 1)
    top = base.overlay("top").add_bitmap("kept").add_bitmap("disabled", enabled=False)

    engine("image_merge", path=top, keep=0, prune_bitmaps=prune)

    assert set(bitmaps_of(base)) == ({"kept"} if prune else {"kept", "missing", "disabled"})
    assert base.check().clean


def test_pruning_the_last_bitmap(qemu, engine):
    base = qemu.create("base", M).add_bitmap("missing").write(0, K, 1)

    engine("image_merge", path=base.overlay("top"), keep=0, prune_bitmaps=True)

    assert bitmaps_of(base) == {}
    assert base.check().clean


def test_a_bitmap_that_the_base_has_disabled_is_not_called_carried(qemu, engine):
    top = qemu.create("base", M).add_bitmap("backup", enabled=False).overlay("top").add_bitmap("backup").write(0, K, 1)

    assert "'backup' are not carried" in engine("image_merge", path=top, keep=0).warnings[0]


def tracked(base, *names):
    """Overlays on `base` that each have the bitmap `backup` and a write of their own, oldest first."""
    disks = [base]
    for number, name in enumerate(names, 1):
        disks.append(disks[-1].overlay(name).add_bitmap("backup").write(number * 128 * K, K, number))
    return disks[1:]


@pytest.mark.parametrize("options", [{"format": "raw"}, {"compat": "0.10"}], ids=str)
def test_a_bitmap_that_loses_a_part_goes_from_every_layer(qemu, engine, options):
    _merged, child, top = tracked(qemu.create("base", M, **options), "merged", "child", "top")
    child.add_bitmap("later")
    content = top.add_bitmap("later").write(0, K, 9).content()

    forecast = engine("image_merge", path=top, keep=2, check_mode=True)
    result = engine("image_merge", path=top, keep=2)

    assert (result, result.bitmaps_dropped) == (forecast, ["backup"])
    assert "'backup' are not carried" in result.warnings[0]
    assert (list(bitmaps_of(top)), list(bitmaps_of(child))) == (["later"], ["later"])
    assert top.dirty_ranges("later") == [(0, 64 * K)]
    assert top.check().clean
    assert child.check().clean
    assert top.content() == content


def test_a_commit_past_a_layer_with_a_part_drops_the_bitmap(qemu, engine):
    base = qemu.create("base", M)
    _middle, top = tracked(base, "middle", "top")
    content = top.add_bitmap("own").content()

    assert engine("image_commit", path=top, base=base).bitmaps_dropped == ["backup"]

    assert list(bitmaps_of(top)) == ["own"]
    assert top.check().clean
    assert top.content() == content


def test_a_bitmap_that_is_pruned_from_the_base_goes_from_the_top(qemu, engine):
    base = qemu.create("base", M).add_bitmap("backup").write(0, K, 1)
    top = base.overlay("gap").overlay("top").add_bitmap("backup")

    engine("image_merge", path=top, prune_bitmaps=True)

    assert (bitmaps_of(top), bitmaps_of(base)) == ({}, {})


def test_a_bitmap_that_the_base_records_loses_nothing(qemu, engine):
    base = qemu.create("base", M).add_bitmap("backup")
    middle, top = tracked(base, "middle", "top")
    middle.crash_after("write 0 1k")

    assert engine("image_merge", path=top).bitmaps_dropped == []

    assert base.dirty_ranges("backup") == [(0, 64 * K), (128 * K, 192 * K)]
    assert top.dirty_ranges("backup") == [(256 * K, 320 * K)]


def test_a_rebase_takes_in_the_parts_of_the_layers_that_it_skips(qemu, engine):
    """The range that was zeroed again needs no copying, and has changed since the bitmap began all the same."""
    middle = qemu.create("base", M).overlay("middle").write(0, 64 * K, 1).add_bitmap("backup").zero(0, 64 * K)
    top = middle.overlay("top").add_bitmap("backup").write(128 * K, K, 2)

    assert not engine("image_rebase", path=top, backing_file="base").warnings

    assert top.dirty_ranges("backup") == [(0, 64 * K), (128 * K, 192 * K)]


def test_a_rebase_past_a_part_that_is_in_use_drops_the_bitmap(qemu, engine):
    middle, top = tracked(qemu.create("base", M), "middle", "top")
    middle.crash_after("write 0 1k")

    assert "'backup' are not carried" in engine("image_rebase", path=top, backing_file="").warnings[0]

    assert bitmaps_of(top) == {}
    assert top.check().clean
