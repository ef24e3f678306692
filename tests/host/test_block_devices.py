"""Images on loop devices, whose unused space is full of old bytes."""

import os
import subprocess

import pytest
from support.qemu import Disk, K, M, assert_same, pattern


@pytest.fixture
def volume(tmp_path, loop_device):
    """`volume(length)` is a device. `volume.set_length(disk, length)` extends or reduces it, as LVM would."""
    files = {}

    def make(length, format="qcow2", *options):
        file = tmp_path / "volumes" / str(len(files))
        file.parent.mkdir(exist_ok=True)
        file.write_bytes(b"\xee" * length)
        disk = Disk(loop_device(file, *options), format)
        files[disk.path] = file
        return disk

    def set_length(disk, length):
        with files[disk.path].open("r+b") as file:
            old = file.seek(0, 2)
            file.write(b"\xee" * max(0, length - old))
            file.truncate(length)
        subprocess.run(["losetup", "--set-capacity", disk], check=True)

    make.set_length = set_length
    return make


def overlay_on(device, parent, size=None, **options):
    return device.create(size, backing_file=parent, backing_fmt=parent.format, **options)


def test_a_merge_asks_for_exactly_the_space_that_it_needs(volume, run, tmp_path):
    base = volume(M).create(8 * M).write(0, 64 * K, 1)
    middle = overlay_on(volume(4 * M), base, 9 * M, cluster_size=4 * K).put(60 * K, pattern(1, 2 * M))
    top = overlay_on(volume(M), middle).write(0, K, 2)
    content, before = top.content(), base.path.read_bytes()
    options = {"path": top, "base": base, "allowed_paths": [middle], "state_dir": tmp_path / "state"}

    required = run.refused("no_space", "image_merge", **options).required_size
    assert base.path.read_bytes() == before
    volume.set_length(base, required - 512)
    assert not run.refused("no_space", "image_merge", **options).changed
    volume.set_length(base, required + M)
    result = run("image_merge", **options)

    assert (result.required_size, result.removed, result.obsolete) == (required, [], [str(middle)])
    assert run("image_check", path=base).image_end_offset == base.check().image_end_offset == required
    volume.set_length(base, required)
    assert base.check().clean
    assert_same(top.content(), content)
    assert not run("image_merge", **options).changed
    assert not run("image_merge", top=middle, **options).changed


@pytest.mark.parametrize("sector", ["512", "4096"])
def test_a_raw_device_as_the_base(qemu, volume, engine, sector):
    base = volume(2 * M, "raw", "--sector-size", sector)
    top = overlay_on(Disk(qemu.folder / "top"), base, 3 * M, cluster_size=512).zero(512, 9 * K).write(2 * M, K, 1)
    content = top.content()

    assert engine.refused("no_space", "image_commit", path=top, base=base).required_size == 3 * M
    volume.set_length(base, 3 * M)
    expected = top.content()  # The overlay does not hide what the longer volume has brought.
    engine("image_commit", path=top, base=base)

    assert_same(base.path.read_bytes(), expected)
    assert_same(expected[: 2 * M], content[: 2 * M])


@pytest.mark.parametrize("preallocation", ["off", "metadata", "falloc", "full"])
def test_new_space_is_not_taken_for_zeros(volume, engine, preallocation):
    disk = volume(4 * M).create(M + 512).write(M, 512, 1)

    engine("image_resize", path=disk, size="3M", preallocation=preallocation)

    assert_same(disk.content(), (bytes(M) + b"\1" * 512).ljust(3 * M, b"\0"))
    result = engine("image_resize", path=disk, size="512K", shrink=True, discard_data=True)
    assert result.new_file_size == 4 * M
    assert disk.check().clean


def test_a_raw_device_has_the_size_that_it_has(volume, engine):
    disk = volume(2 * M, "raw")

    assert not engine("image_resize", path=disk, size="2M").changed
    assert engine.refused("no_space", "image_resize", path=disk, size="3M").required_size == 3 * M
    engine.refused("unsupported", "image_resize", path=disk, size="1M", shrink=True, discard_data=True)


@pytest.mark.parametrize(
    ("module", "options"),
    [("image_merge", {"keep": 0, "prune_bitmaps": True}), ("image_commit", {"overlay": "delete"})],
)
def test_a_top_that_cannot_be_deleted_never_undoes_later_writes(volume, engine, tmp_path, module, options):
    base = volume(2 * M).create(M)
    top = overlay_on(volume(M), base).add_bitmap("backup").write(0, K, 1)
    options = {"path": top, "base": base, "state_dir": tmp_path, **options}

    assert engine(module, **options).obsolete == [str(top)]
    assert base.holds(0, K, 1)
    base.write(0, K, 2).add_bitmap("newer")

    assert not engine(module, **options).changed
    assert base.holds(0, K, 2)


def test_a_device_needs_its_base_named(volume, engine):
    base = volume(M).create(M)

    engine.refused("invalid_argument", "image_merge", path=overlay_on(volume(M), base), keep=0, allowed_paths=[base])


def test_rebase_and_info(qemu, volume, engine):
    parent = qemu.create("parent", M).put(0, pattern(1, 100 * K))
    disk = overlay_on(volume(2 * M), parent)

    engine("image_rebase", path=disk, backing_file="", allowed_paths=[parent])

    assert_same(disk.content(), pattern(1, 100 * K).ljust(M, b"\0"))
    [image] = engine("image_info", path=disk).images
    assert (image["file_size"], image["virtual_size"], image["chain"]) == (2 * M, M, [])


@pytest.mark.parametrize("check_mode", [False, True])
def test_a_mounted_device_is_refused_before_the_journal(qemu, volume, engine, check_mode):
    base = volume(M, "raw")
    top = overlay_on(Disk(qemu.folder / "top"), base).write(0, K, 1)

    with open(os.open(base, os.O_RDONLY | os.O_EXCL)):
        options = {"base": base, "keep": 0, "state_dir": qemu.folder, "check_mode": check_mode}
        assert not engine.refused("in_use", "image_merge", path=top, **options).changed
