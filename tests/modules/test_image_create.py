import os
import stat

import pytest
from support.qemu import Disk, G, K, M, T, assert_same, fingerprint, pattern


def test_check_real_check_real(tmp_path, run):
    disk = Disk(tmp_path / "new.qcow2")
    task = {"path": disk, "size": "10G", "mode": "0640", "owner": "nobody" if not os.geteuid() else None}

    forecast = run("image_create", check_mode=True, diff=True, **task)
    assert (forecast.changed, list(tmp_path.iterdir())) == (True, [])
    made = run("image_create", **task)
    before = fingerprint(tmp_path)

    assert made.changed
    assert forecast.diff["after"]["virtual_size"] == disk.size == 10 * G
    (entry,) = run("image_info", path=disk).images
    assert entry == {key: made[key] for key in entry}
    assert {key for key in entry if forecast[key] != entry[key]} <= {"disk_usage"}
    assert (disk.check().clean, stat.S_IMODE(disk.path.stat().st_mode)) == (True, 0o640)
    assert disk.path.owner() == (task["owner"] or tmp_path.owner())
    assert not run("image_create", check_mode=True, **task).changed
    assert not run("image_create", **task).changed
    assert fingerprint(tmp_path) == before
    assert run("image_create", **{**task, "mode": "0600"}).changed
    assert stat.S_IMODE(disk.path.stat().st_mode) == 0o600


@pytest.mark.parametrize(
    ("size", "options"),
    [
        (1, {}),
        (64 * T, {}),
        (G, {"cluster_size": 512, "refcount_bits": 64}),
        (3 * M + 512, {"cluster_size": 2 * M, "refcount_bits": 1, "extended_l2": True}),
        (5 * M, {"compat": "0.10"}),
        (5 * M, {"lazy_refcounts": True, "compression_type": "zstd"}),
    ],
)
def test_qcow2_is_as_qemu_would_make_it_and_takes_writes(qemu, engine, size, options):
    ours, theirs = Disk(qemu.folder / "ours"), qemu.create("theirs", size, **options)

    result = engine("image_create", path=ours, size=size, options=options)

    assert (ours.size, ours.details(), ours.check().clean) == (theirs.size, theirs.details(), True)
    assert ours.info()["cluster-size"] == theirs.info()["cluster-size"]
    assert result.file_size <= engine("image_measure", size=size, target_options=options).required
    assert ours.write(ours.size - 512, 512, 7).holds(ours.size - 512, 512, 7)
    assert ours.check().clean
    assert not engine("image_create", path=theirs, size=size, options=options).changed


@pytest.mark.parametrize(
    ("format", "preallocation"),
    [*(("qcow2", mode) for mode in ("metadata", "falloc", "full")), *(("raw", m) for m in (False, "falloc", "full"))],
)
def test_preallocation(tmp_path, engine, format, preallocation):
    disk, size = Disk(tmp_path / "new", format), 8 * M + 512
    task = {"path": disk, "size": size, "format": format, "options": {"preallocation": preallocation}}

    forecast = engine("image_create", check_mode=True, **task)
    engine("image_create", **task)

    assert forecast.file_size == disk.length >= size
    assert (disk.usage >= size) == (preallocation in ("falloc", "full"))
    assert_same(disk.content(), bytes(size))
    assert disk.write(0, size, 1).check().clean
    assert disk.length == forecast.file_size


@pytest.mark.parametrize("parent_format", ["raw", "qcow2", "vpc", "vmdk", "vhdx"])
def test_overlay_shows_its_parent(qemu, engine, parent_format):
    parent = qemu.create("base", "4M", parent_format).put(64 * K, pattern(1, 100 * K))
    child = Disk(qemu.folder / "child")
    task = {"path": child, "backing_file": "base", "backing_format": parent_format}

    forecast = engine("image_create", check_mode=True, **task)
    result = engine("image_create", **task)

    assert_same(child.content(), parent.content())
    assert (child.info()["backing-filename"], child.info()["backing-filename-format"]) == ("base", parent_format)
    assert forecast.chain == result.chain
    assert [entry["path"] for entry in result.chain] == [str(parent)]
    assert not engine("image_create", **task).changed


def test_an_image_with_data_that_a_vm_has_open_is_unchanged(qemu, engine):
    top = qemu.chain(2)[-1]

    with top.served():
        result = engine("image_create", path=top, size="4M", backing_file="0.qcow2")

    assert (result.changed, result.in_use) == (False, True)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"size": "5M"}, "is 4 MiB"),
        ({"format": "vhdx"}, "cannot be read as vhdx"),
        ({"format": "raw"}, "not 4 MiB"),
        ({"options": {"cluster_size": "4k"}}, "another cluster_size"),
        ({"backing_file": "other"}, "has no backing file"),
    ],
)
def test_an_image_that_differs_is_refused(qemu, engine, change, cause):
    disk = qemu.create("disk", "4M").write(0, K, 1)
    qemu.create("other", "4M")
    before = fingerprint(qemu.folder)

    assert cause in engine.refused("would_lose_data", "image_create", **{"path": disk, "size": "4M", **change}).msg

    assert fingerprint(qemu.folder) == before


@pytest.mark.parametrize("check_mode", [True, False])
@pytest.mark.parametrize(
    ("code", "task"),
    [
        ("invalid_argument", {}),
        ("invalid_argument", {"size": 0}),
        ("invalid_argument", {"size": "1M", "options": {"colour": "red"}}),
        ("invalid_argument", {"size": "1M", "options": {"backing_file": "base"}}),
        ("not_found", {"backing_file": "missing"}),
        ("not_found", {"size": "1M", "path": "nowhere/new"}),
        ("unsupported", {"backing_file": "base", "format": "raw"}),
        ("unsupported", {"backing_file": "base", "options": {"preallocation": "full"}}),
        ("limit_exceeded", {"size": "1T", "options": {"cluster_size": 512}}),
        ("limit_exceeded", {"backing_file": "./" * 250 + "base", "options": {"cluster_size": 512}}),
        ("no_space", {"size": "1E", "format": "raw", "options": {"preallocation": "falloc"}}),
    ],
)
def test_a_refusal_leaves_nothing_behind(qemu, engine, check_mode, code, task):
    qemu.create("base", "1M")
    task = {**task, "path": qemu.folder / task.get("path", "new")}

    assert not engine.refused(code, "image_create", check_mode=check_mode, **task).changed

    assert os.listdir(qemu.folder) == ["base"]


def test_an_unknown_owner_leaves_nothing_behind(tmp_path, run):
    result = run.refused("invalid_argument", "image_create", path=tmp_path / "new", size="1M", owner="no such user")

    assert "no such user" in result.msg
    assert not os.listdir(tmp_path)


def test_a_parent_that_a_vm_writes_to_is_refused(qemu, engine):
    with qemu.create("base", "1M").served():
        engine.refused("in_use", "image_create", path=qemu.folder / "child", backing_file="base")


def test_a_path_that_ends_like_a_folder_is_refused(tmp_path, engine):
    assert "slash" in engine.refused("invalid_argument", "image_create", path=f"{tmp_path}/new/", size="1M").msg


def test_the_longest_file_name(tmp_path, engine):
    disk = Disk(tmp_path / ("n" * 255))

    engine("image_create", path=disk, size="1M")

    assert disk.size == M
