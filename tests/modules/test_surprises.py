"""Tasks that are valid, but probably do not say what their author meant."""

import json
import re

import pytest
from ansible_collections.hermetic.disk.plugins.filter.disk_table import disk_table
from support.qemu import Disk, K, M, assert_same, pattern


def forecast_and_run(engine, module, **options):
    forecast, result = engine(module, check_mode=True, **options), engine(module, **options)
    assert forecast.warnings == result.warnings
    return result


@pytest.mark.parametrize("size", [4 * M, 16 * M])
def test_a_snapshot_is_copied_and_measured_at_its_own_size(qemu, engine, size):
    disk = qemu.create("base", 8 * M).write(6 * M, K, 1).overlay("disk").put(7 * M, pattern(1, 100 * K)).snapshot("old")
    engine("image_resize", path=disk, size=size, shrink=True, discard_data=True)
    copy = Disk(qemu.folder / "copy")

    measured = engine("image_measure", path=disk, snapshot="old")
    engine("image_convert", path=disk, snapshot="old", dest=copy)

    assert_same(copy.content(), disk.at_snapshot("old"))
    assert copy.size == measured.virtual_size == 8 * M
    assert copy.length <= measured.required
    assert not engine("image_convert", path=disk, snapshot="old", dest=copy).changed


def test_a_snapshot_name_that_is_anothers_id(qemu, engine):
    disk, copy = qemu.create("disk", M).write(0, K, 1).snapshot("first"), Disk(qemu.folder / "copy")
    disk.write(0, K, 2).snapshot("1")

    (warning,) = forecast_and_run(engine, "image_convert", path=disk, snapshot="1", dest=copy).warnings

    assert copy.holds(0, K, 1)
    assert "give its id, 2" in warning
    assert engine("image_measure", path=disk, snapshot="1").warnings == [warning]
    assert not engine("image_measure", path=disk, snapshot="2").warnings


def test_large_sectors_are_not_lost_silently(qemu, engine):
    source, big = qemu.create("source", 4 * M).put(0, pattern(1, 64 * K)), qemu.folder / "big.vhdx"
    options = {"target_format": "vhdx", "target_options": {"logical_sector_size": 4096}}
    engine("image_convert", path=source, dest=big, **options)
    overlay, small = qemu.folder / "overlay", {**options, "target_options": {"logical_sector_size": 512}}
    Disk(overlay).img("create", "-f", "qcow2", "-u", "-b", big, "-F", "vhdx", overlay, 4 * M)
    refusal = engine.refused("unsupported", "image_create", path=qemu.folder / "new", backing_file="big.vhdx")
    assert "4096-byte sectors" in refusal.msg

    for module, task in [
        ("image_convert", {"path": big, "dest": qemu.folder / "a"}),
        ("image_convert", {"path": big, "dest": qemu.folder / "b", **small}),
        ("image_convert", {"path": overlay, "dest": qemu.folder / "c"}),
    ]:
        (warning,) = forecast_and_run(engine, module, **task).warnings
        assert "logical_block_size='4096'" in warning
    for check_mode in (True, False):
        (warning,) = engine("repo_image", repo=qemu.folder / "repo", name="a", src=big, check_mode=check_mode).warnings
        assert "logical_block_size='4096'" in warning
    assert not engine("image_convert", path=big, dest=qemu.folder / "d", target_format="vhdx").warnings
    assert_same(Disk(qemu.folder / "a").content(), source.content())


def test_a_bare_size_below_one_mib(qemu, engine):
    disk = Disk(qemu.folder / "disk")

    for module, task in [
        ("image_create", {"path": disk, "size": 20}),
        ("image_resize", {"path": disk, "min_size": "20"}),
        ("image_measure", {"size": 20}),
        ("disk_resize", {"path": disk, "size": 20}),
        ("repo_image", {"repo": qemu.folder / "repo", "name": "a", "size": 20}),
    ]:
        (warning,) = forecast_and_run(engine, module, **task).warnings
        assert "means 20 bytes. Write 20G" in warning
    assert disk.size == 512
    for size in ("20K", "20480B", M):
        assert not engine("image_resize", path=disk, size=size).warnings


def test_a_name_does_not_choose_the_format(qemu, engine):
    source, dest = qemu.create("source", M).write(0, K, 1), Disk(qemu.folder / "az.vhd")

    assert "set target_format" in forecast_and_run(engine, "image_convert", path=source, dest=dest).warnings[0]
    assert "set format" in engine("image_create", path=qemu.folder / "new.raw", size=M).warnings[0]
    assert not engine("image_convert", path=source, dest=qemu.folder / "b.vhd", target_format="vpc").warnings
    assert not engine("image_convert", path=source, dest=qemu.folder / "b.img").warnings
    assert dest.holds(0, K, 1)


@pytest.mark.parametrize("stated", ["vhd", "vhdx", "vmdk"])
def test_format_in_place_of_target_format(qemu, engine, stated):
    task = {"dest": qemu.folder / "copy", "format": stated}

    message = engine.refused("corrupt", "image_convert", path=qemu.create("a", M), **task).msg

    assert "is a qcow2 image" in message
    assert "target_format" in message
    assert "damaged" not in message
    assert "target_format" in engine.attempt("image_convert", path=qemu.create("b", M, "raw"), **task).msg


def test_an_overlay_that_is_shorter_than_its_parent(qemu, engine):
    qemu.create("base", 4 * M)
    short = Disk(qemu.folder / "short")

    (warning,) = forecast_and_run(engine, "image_create", path=short, backing_file="base", size="2M").warnings

    assert "shorter than its backing file of 4 MiB" in warning
    assert short.size == 2 * M
    assert not engine("image_create", path=qemu.folder / "whole", backing_file="base", size="4M").warnings


def test_the_refusal_gives_the_entry_for_allowed_paths(qemu, engine):
    disk = qemu.create("templates/debian", M).write(0, K, 1).overlay("../pool/web", absolute=True)

    message = engine.refused("not_allowed", "image_resize", path=disk, size="2M").msg
    allowed = json.loads(re.search(r"allowed_paths: (\[.*\])", message)[1])
    engine("image_resize", path=disk, size="2M", allowed_paths=allowed)

    assert allowed == [".", str(qemu.folder / "templates")]
    assert (disk.size, disk.holds(0, K, 1)) == (2 * M, True)


def test_a_tilde_in_backing_file_is_the_home_folder(qemu, engine, monkeypatch):
    monkeypatch.setenv("HOME", str(qemu.folder / "home"))
    first, second = (qemu.create(f"home/{name}", M).write(0, K, 1) for name in ("first", "second"))
    disk = Disk(qemu.folder / "disk")

    for module, parent in (("image_create", first), ("image_rebase", second)):
        assert engine(module, path=disk, backing_file=f"~/{parent.path.name}").changed
        assert not engine(module, path=disk, backing_file=f"~/{parent.path.name}").changed
        assert (disk.info()["backing-filename"], disk.holds(0, K, 1)) == (str(parent), True)


def test_the_table_of_a_forecast_says_would(qemu, engine):
    top = qemu.chain(3)[-1]
    merge = engine("disk_merge", path=top, check_mode=True)
    resize = engine("disk_resize", path=top, size="8M", check_mode=True)

    assert disk_table([merge], check_mode=True)[1].endswith("  would merge")
    assert disk_table([resize], "resize", check_mode=True)[1].endswith("  would resize")
