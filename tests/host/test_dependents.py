"""Images beside a chain that rest on it."""

import os
import shutil

import pytest
from support import excess
from support.qemu import Disk, K, M, assert_same, fingerprint, pattern
from support.vmdk import Vmdk


@pytest.fixture
def base(qemu):
    return qemu.create("base.qcow2", M).put(0, pattern(1, 256 * K))


@pytest.fixture
def top(base):
    return base.overlay("top.qcow2").write(0, 64 * K, 2)


def test_a_sibling_and_its_child_are_named(qemu, engine, base, top):
    sibling = base.overlay("sibling")
    nephew = sibling.overlay("nephew")
    before = fingerprint(qemu.folder)

    message = engine.refused("has_dependents", "image_commit", path=top).msg

    assert str(sibling) in message
    assert str(nephew) in message
    assert fingerprint(qemu.folder) == before
    assert engine("image_commit", path=top, ignore_dependents=True).changed


def test_a_sibling_that_hides_the_change_is_no_obstacle(engine, base, top):
    sibling = base.overlay("sibling").write(0, 64 * K, 3)
    before = sibling.content()

    assert engine("image_commit", path=top).changed
    assert_same(sibling.content(), before)


def test_a_siblings_snapshot_counts(engine, base, top):
    base.overlay("sibling").snapshot("bare").write(0, 64 * K, 3)

    engine.refused("has_dependents", "image_commit", path=top)


def test_an_encrypted_sibling_counts(engine, base, top):
    sibling = base.overlay("sibling").poke(32, b"\0\0\0\1")

    assert str(sibling) in engine.refused("has_dependents", "image_commit", path=top).msg


def test_a_child_of_the_overlay_only_minds_its_deletion(engine, top):
    child = top.overlay("child")
    before = child.content()

    assert "lose its parent" in engine.refused("has_dependents", "image_commit", path=top, overlay="delete").msg
    assert engine("image_commit", path=top).changed
    assert_same(child.content(), before)


def test_a_branch_off_a_merged_layer_counts(qemu, engine):
    disks = qemu.chain(4)
    disks[2].overlay("branch")

    assert "lose its parent" in engine.refused("has_dependents", "image_merge", path=disks[3]).msg


def test_the_folder_of_a_named_base_is_searched(engine, base):
    base.overlay("sibling")

    engine.refused("has_dependents", "image_commit", path=base.overlay("vm/top").write(0, K, 2), base=base)


def test_an_image_that_shares_the_data_file_counts(qemu, engine):
    base = qemu.create("base.qcow2", M, data_file="data")
    (qemu.folder / "twin.qcow2").write_bytes(base.path.read_bytes())

    assert "twin" in engine.refused("has_dependents", "image_commit", path=base.overlay("top").write(0, K, 2)).msg


@pytest.mark.parametrize("format", ["qcow2", "vmdk"])
def test_one_that_shares_a_file_counts_although_its_own_parent_is_lost(qemu, engine, format):
    if format == "qcow2":
        disk = qemu.create("disk", M, data_file="data")
        twin = Disk(shutil.copy(disk, qemu.folder / "twin"))
        twin.img("rebase", "-u", "-b", "lost", "-F", "qcow2", "twin")
    else:
        disk = qemu.create("disk.vmdk", M, "vmdk", subformat="monolithicFlat")
        text = disk.path.read_bytes().replace(b"parentCID=ffffffff", b'parentCID=1\nparentFileNameHint="lost"')
        (qemu.folder / "twin").write_bytes(text)
    top = disk.overlay("top").write(0, K, 2)

    assert "twin shares a data file" in engine.refused("has_dependents", "image_commit", path=top).msg


@pytest.mark.parametrize(
    ("shared", "harm"), [("extent", "shares a data file"), ("grandparent", "may read differently")]
)
def test_the_search_goes_past_a_parent_with_the_wrong_id(qemu, engine, shared, harm):
    """Its owner may well correct the parentCID, and then needs all that lies below."""
    disk = qemu.create("disk.vmdk", M, "vmdk", subformat="monolithicFlat")
    (far := qemu.folder / "far").mkdir()
    if shared == "extent":
        excess.descriptor(far, b'RW 2048 FLAT "../disk-flat.vmdk" 0\n', "parent")
    else:
        excess.descriptor(far, b"RW 2048 ZERO\n", "parent", parent=b"../disk.vmdk")
    Vmdk(excess.descriptor(qemu.folder, b"RW 2048 ZERO\n", "twin", parent=b"far/parent").path).edit(
        b"parentCID=1", b"parentCID=2"
    )

    assert f"twin {harm}" in engine.refused("has_dependents", "image_resize", path=disk, size="2M").msg


def test_an_unreadable_neighbour_is_a_warning(qemu, engine, top):
    broken = qemu.create("broken.qcow2", M).poke(20, b"\xff")
    (qemu.folder / "notes.txt").write_text("not an image")

    [warning] = engine("image_commit", path=top).warnings

    assert str(broken) in warning
    assert "notes" not in warning


def test_cutting_off_what_an_overlay_shows_is_refused(engine, base, top):
    options = {"path": base, "size": "128K", "shrink": True, "discard_data": True}

    engine.refused("has_dependents", "image_resize", **options)
    assert engine("image_resize", path=base, size="512K", shrink=True).changed
    assert engine("image_resize", ignore_dependents=True, **options).changed


def test_a_shared_base_does_not_become_a_vms_own_disk(engine, base, top):
    base.overlay("sibling").write(0, 64 * K, 3)

    engine.refused("has_dependents", "image_merge", path=top, keep=0)


def test_a_hard_link_to_a_merged_layer_counts(qemu, engine):
    base, first, _second, top = qemu.chain(4)
    os.link(first, qemu.folder / "kept")

    assert "kept" in engine.refused("has_dependents", "image_merge", path=top, base=base).msg


def test_the_extents_of_a_neighbour_are_no_cause_for_warning(qemu, engine, top):
    qemu.create("split.vmdk", M, "vmdk", subformat="twoGbMaxExtentSparse")

    assert engine("image_commit", path=top).warnings == []
