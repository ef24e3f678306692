"""qcow2 overlays on images that qemu misreads, or cannot open."""

import pytest
from support import vhd
from support.operations import assert_settled
from support.qemu import Disk, K, M, assert_same, fingerprint, pattern
from support.vhdx import Vhdx

BELOW, ABOVE = (0, pattern(1, 128 * K)), (512 * K, pattern(2, 64 * K))


def differencing_vhd(folder, below=(BELOW,)):
    return vhd.build(folder / "child.vhd", M, [ABOVE], parent=vhd.build(folder / "base.vhd", M, below))


def differencing_vhdx(folder):
    return Vhdx(folder / "base.vhdx").build(M).store(*BELOW).child("child.vhdx").store(*ABOVE)


def vhdx_with_large_sectors(folder):
    return Vhdx(folder / "4kn.vhdx").build(M, sector=4096).store(*BELOW)


def forced_on(parent, name="top.qcow2"):
    top = Disk(parent.path.parent / name)
    top.img("create", "-f", "qcow2", "-u", "-b", parent.path.name, "-F", parent.format, top, M)
    return top


@pytest.mark.parametrize("make", [differencing_vhd, differencing_vhdx, vhdx_with_large_sectors])
def test_none_is_made(qemu, engine, make):
    parent = make(qemu.folder)
    middle, other = forced_on(parent), qemu.create("other.qcow2", M)
    assert not middle.holds(0, 1, BELOW[1][0]), "qemu reads this chain after all"
    before = fingerprint(qemu.folder)
    for backing in (parent, middle):
        link = {"backing_file": backing.path.name}
        for module, options in (
            ("image_create", {"path": qemu.folder / "new.qcow2"}),
            ("image_create", {"path": qemu.folder / "new.qcow2", "check_mode": True}),
            ("image_rebase", {"path": other}),
            ("image_rebase", {"path": other, "unsafe": True}),
            ("image_rebase", {"path": other, "unsafe": True, "backing_format": backing.format}),
        ):
            assert str(parent) in engine.refused("unsupported", module, **link, **options).msg
    assert fingerprint(qemu.folder) == before


def test_one_that_qemu_reads_as_another_disk_is_left_alone(qemu, engine):
    parent = differencing_vhd(qemu.folder)
    top = parent.overlay("top.qcow2").write(K, K, 3)
    before = fingerprint(qemu.folder)
    for module, options in (
        ("image_convert", {"dest": qemu.folder / "copy"}),
        ("image_commit", {"base": "base.vhd"}),
        ("image_merge", {}),
        ("image_rebase", {"backing_file": ""}),
    ):
        assert "another disk" in engine.refused("unsupported", module, path=top, **options).msg
    assert fingerprint(qemu.folder) == before
    assert len(engine("image_info", path=top).images[0]["chain"]) == 2

    own = top.content()[: 64 * K]
    engine("image_convert", path=parent, dest=qemu.folder / "whole.qcow2")
    engine("image_rebase", path=top, backing_file="whole.qcow2", unsafe=True)
    assert_same(top.content(), own + parent.content()[64 * K :])


def test_a_commit_that_changes_neither_reading_gets_a_warning(qemu, engine):
    parent = differencing_vhd(qemu.folder)
    top = parent.overlay("top.qcow2").write(0, 64 * K, 3)
    by_qemu, whole = top.content(), b"\3" * (64 * K) + parent.content()[64 * K :]
    assert "another disk" in engine("image_commit", path=top).warnings[0]
    assert_same(top.content(), by_qemu)
    assert_same(parent.content(), whole)


def test_one_that_reads_the_same_either_way_is_merged(qemu, engine):
    top = differencing_vhd(qemu.folder, below=()).overlay("top.qcow2").write(K, K, 3)
    expected = top.content()
    assert_settled(engine, qemu.folder, "image_rebase", path=top, backing_file="child.vhd")
    engine("image_merge", path=top)
    assert top.info()["backing-filename"] == "base.vhd"
    assert_same(top.content(), expected)


def test_one_that_qemu_cannot_open_can_be_rescued(qemu, engine):
    parent = differencing_vhdx(qemu.folder)
    top = forced_on(parent)
    engine("image_rebase", path=top, backing_file="")
    assert_same(top.content(), parent.content())
