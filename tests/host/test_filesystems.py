"""New images on btrfs, and on a share that refuses chmod."""

import os
import subprocess

import pytest
from support.qemu import Disk, K, M, assert_same, pattern


def flags_of(path):
    return set(subprocess.check_output(["lsattr", "-d", path], text=True).split()[0]) - set("-e")


@pytest.fixture
def source(qemu):
    return qemu.create("source", 4 * M).put(0, pattern(1, 200 * K))


@pytest.fixture
def share(tmp_path):
    if os.geteuid():
        pytest.skip("mounting needs root")
    for name in ("server", "share"):
        (tmp_path / name).mkdir()
    subprocess.run(["bindfs", "--chmod-deny", tmp_path / "server", tmp_path / "share"], check=True)
    yield tmp_path / "share"
    subprocess.run(["umount", tmp_path / "share"], check=True)


def test_copy_on_write_is_turned_off_while_the_files_are_empty(filesystem, run, engine, source):
    folder = filesystem("btrfs", 128 * M)
    flat = {"path": source, "target_format": "vmdk", "target_options": {"subformat": "monolithicFlat"}}
    plain, by_option = Disk(folder / "plain"), Disk(folder / "option")

    assert run("image_convert", **flat, dest=folder / "a.vmdk", attributes="+C").changed
    assert not run("image_convert", **flat, dest=folder / "a.vmdk", attributes="+C").changed
    engine("image_convert", path=source, dest=plain)
    assert not engine("image_convert", path=plain, dest=by_option, target_options={"nocow": True}).warnings

    assert [flags_of(folder / name) for name in ("a.vmdk", "a-flat.vmdk", "option")] == [{"C"}] * 3
    for disk in (Disk(folder / "a.vmdk", "vmdk"), by_option):
        assert_same(disk.content(), source.content())

    for late in ({"attributes": "+C"}, {"options": {"nocow": "on"}}):
        result = run("image_create", path=plain, size="4M", **late)
        assert (result.changed, len(result.warnings), flags_of(plain)) == (False, 1, set())

    subprocess.run(["chattr", "+d", by_option], check=True)
    os.setxattr(by_option, "user.origin", b"backup")
    assert engine("image_convert", path=source.write(0, K, 2), dest=by_option, force=True).changed
    assert (flags_of(by_option), os.getxattr(by_option, "user.origin")) == ({"C", "d"}, b"backup")
    assert_same(by_option.content(), source.content())


def test_attributes_settle_on_ext4_where_nocow_means_nothing(filesystem, run, engine):
    folder = filesystem("ext4", 8 * M)
    task = {"path": folder / "disk", "size": "1M", "attributes": "+id"}

    assert [run("image_create", **task).changed for _ in range(2)] == [True, False]
    assert flags_of(folder / "disk") == {"i", "d"}
    for check_mode in (True, False):
        result = engine("image_create", path=folder / "b", size=M, options={"nocow": True}, check_mode=check_mode)
        assert "not on btrfs" in result.warnings[0]
    assert engine("image_measure", size=M, target_options={"nocow": True}).virtual_size == M


def test_a_share_that_refuses_chmod(share, engine, source):
    new, copy, split = Disk(share / "new"), Disk(share / "copy"), Disk(share / "split.vmdk", "vmdk")
    (share / "plain").touch()

    engine("image_create", path=new, size="1M")
    engine("image_convert", path=source, dest=copy)
    engine("image_convert", path=source.write(0, K, 2), dest=copy, force=True)
    engine("image_create", path=split, size="1M", format="vmdk", options={"subformat": "twoGbMaxExtentSparse"})
    engine("image_resize", path=split, size="3G")

    assert (new.size, split.size) == (M, 3 << 30)
    assert_same(copy.content(), source.content())
    assert {path.stat().st_mode for path in share.iterdir()} == {(share / "plain").stat().st_mode}
    assert not [path for path in share.iterdir() if "hermetic" in path.name]


def test_a_repository_on_such_a_share_holds_mutable_images(share, engine, source):
    image = engine("repo_image", repo=share / "repo", name="a", src=source).image
    engine("repo_image", repo=share / "repo", name="a", size="5M")

    assert_same(Disk(image["path"]).content(), source.content() + bytes(M))
    assert "need chmod" in engine.refused("not_allowed", "repo_snapshot", repo=share / "repo", image="a", name="s").msg
