"""image_convert as a task that is safe to run again: kept, grown, aligned, and under the source's own name."""

import os
from unittest import mock

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._host.storage.chain import Chain
from support.packages import compressed, converted, sample
from support.qemu import Disk, G, K, M, assert_same, fingerprint


@pytest.fixture
def raw(tmp_path):
    return sample(tmp_path / "cloud.img")


@pytest.mark.parametrize("format", ["qcow2", "raw"])
def test_a_vms_disk_is_made_once_and_then_only_grows(engine, raw, tmp_path, format):
    disk = Disk(tmp_path / "vm", format)
    task = {"path": raw, "dest": disk, "target_format": format, "if_exists": "keep"}
    assert engine("image_convert", min_size="8M", **task).changed
    assert_same(disk.content(), raw.content() + bytes(2 * M))
    content = disk.write(7 * M, K, 5).content()
    raw.path.unlink()

    with disk.served():
        assert not engine("image_convert", min_size="7M", **task).changed
        engine.refused("in_use", "image_convert", min_size="9M", **task)
    forecast = engine("image_convert", min_size="9M", check_mode=True, **task)
    assert (forecast.changed, disk.size) == (True, 8 * M)
    assert engine("image_convert", min_size="9M", **task).file_size == forecast.file_size

    assert_same(disk.content(), content + bytes(M))
    assert not engine("image_convert", min_size="9M", **task).changed


def test_a_kept_disk_gets_its_mode(run, qemu):
    disk = qemu.create("vm", "1M")

    assert run("image_convert", path=qemu.folder / "gone", dest=disk, if_exists="keep", mode="0600").changed
    assert disk.path.stat().st_mode & 0o777 == 0o600


def test_what_is_not_of_the_format_is_neither_kept_nor_grown(engine, qemu, raw):
    other, task = qemu.create("vm", "1M"), {"path": raw, "if_exists": "keep", "min_size": "1G"}
    (qemu.folder / "empty").touch()
    before = fingerprint(qemu.folder)

    assert "cannot be kept" in engine.refused("corrupt", "image_convert", dest=qemu.folder / "empty", **task).msg
    assert (
        "looks like qcow2"
        in engine.refused("not_allowed", "image_convert", dest=other, target_format="raw", **task).msg
    )
    engine.refused("invalid_argument", "image_convert", dest=other, force=True, **task)
    engine.refused("invalid_argument", "image_convert", dest=other, align=1000, **task)
    assert fingerprint(qemu.folder) == before


def test_a_kept_disk_that_is_not_as_asked_gets_a_warning(engine, qemu):
    vhd, qcow2 = qemu.create("vm.vhd", "1M", "vpc"), qemu.create("vm", "1M")
    task = {"path": qemu.folder / "gone", "if_exists": "keep"}
    as_vhd, before = {"dest": vhd, "target_format": "vhd", **task}, fingerprint(qemu.folder)

    assert "another subformat" in engine("image_convert", target_options={"subformat": "fixed"}, **as_vhd).warnings[0]
    assert not engine("image_convert", target_options={"subformat": "dynamic"}, **as_vhd).warnings
    assert "looks like qcow2" in engine("image_convert", dest=qcow2, target_format="raw", **task).warnings[0]
    engine.refused("invalid_argument", "image_convert", target_options={"nonsense": 1}, **as_vhd)
    assert fingerprint(qemu.folder) == before


def test_no_name_in_an_upload_is_followed_when_dest_is_kept(engine, qemu):
    disk = qemu.create("vm", "1M")
    upload = qemu.create("secret", "1M").overlay("upload")

    with mock.patch.object(Chain, "follow", side_effect=AssertionError) as follow:
        engine("image_convert", path=upload, format="qcow2", untrusted=True, dest=disk, if_exists="keep")

    assert not follow.called


def test_a_repack_keeps_the_layout_that_the_task_does_not_set(engine, qemu):
    layout = {"cluster_size": 128 * K, "extended_l2": True, "compression_type": "zstd", "refcount_bits": 8}
    disk, old = qemu.create("vm", "8M", **layout).write(0, 4 * M, 0), qemu.create("old", "8M", compat="0.10")
    fixed, details = qemu.create("vm.vhd", "8M", "vpc", subformat="fixed").write(0, M, 0), disk.details()

    assert engine("image_convert", path=disk, dest=disk, force=True).changed
    assert (disk.info()["cluster-size"], disk.details()) == (128 * K, details)
    assert engine("image_convert", path=old.write(0, M, 0), dest=old, force=True).changed
    assert old.details()["compat"] == "0.10"
    engine("image_convert", path=disk, dest=disk, force=True, target_options={"compat": "0.10"})
    assert (disk.info()["cluster-size"], disk.details()["compat"]) == (128 * K, "0.10")
    result = engine("image_convert", path=fixed, dest=fixed, target_format="vhd", force=True)
    assert "from fixed to dynamic" in result.warnings[0]


def test_a_copy_that_is_compared_grows_too_and_the_refusal_names_if_exists(engine, raw, tmp_path):
    disk = Disk(tmp_path / "vm")
    engine("image_convert", path=raw, dest=disk)

    assert engine("image_convert", path=raw, dest=disk, min_size="1G").changed
    assert not engine("image_convert", path=raw, dest=disk, min_size="512M").changed
    assert disk.size == G

    message = engine.refused(
        "would_lose_data", "image_convert", path=raw, dest=disk.write(G - K, K, 1), min_size="1G"
    ).msg
    assert "if_exists: keep" in message
    assert "force: true would replace it and destroy its " in message


def test_a_vhd_for_azure(engine, tmp_path):
    source, vhd = sample(tmp_path / "disk", size=5 * M + 512), Disk(tmp_path / "azure.vhd", "vpc")
    task = {"path": source, "dest": vhd, "target_format": "vhd", "align": "1M"}
    engine.refused("invalid_argument", "image_convert", target_options={"force_size": False}, **task)

    engine("image_convert", target_options={"subformat": "fixed"}, **task)

    assert (vhd.length, vhd.peek(6 * M + 48)) == (6 * M + 512, 6 * M)
    assert_same(vhd.content(), source.content().ljust(6 * M, b"\0"))
    assert not engine("image_convert", target_options={"subformat": "fixed"}, **task).changed


@pytest.mark.parametrize("compress", [False, True])
def test_a_repack_under_its_own_name_is_done_once(engine, raw, tmp_path, compress):
    disk = converted(raw, tmp_path / "vm", "qcow2").write(3 * M, 2 * M, 0)
    disk.path.chmod(0o640)
    content, length, task = disk.content(), disk.length, {"path": disk, "dest": disk, "compress": compress}
    assert "force: true" in engine.refused("invalid_argument", "image_convert", **task).msg

    result = engine("image_convert", force=True, **task)

    assert_same(disk.content(), content)
    assert (result.changed, result.warnings, disk.path.stat().st_mode & 0o777) == (True, [], 0o640)
    assert disk.length < length - M
    assert not engine("image_convert", force=True, **task).changed
    assert sorted(os.listdir(tmp_path)) == ["cloud.img", "vm"]


@pytest.mark.parametrize(("old", "new"), [("raw", "qcow2"), ("qcow2", "raw")])
def test_a_change_of_format_warns_and_is_not_repeated(engine, raw, tmp_path, old, new):
    disk = converted(raw, tmp_path / f"vm.{old}", old)
    task = {"path": disk, "dest": disk, "format": old, "target_format": new, "force": True}

    assert any(f"<driver type='{new}'/>" in warning for warning in engine("image_convert", **task).warnings)

    assert not engine("image_convert", **task).changed
    assert_same(Disk(disk.path, new).content(), raw.content())


def test_an_image_that_is_stated_to_be_raw_is_not_wrapped_again(engine, qemu):
    disk = qemu.create("vm", "1M")

    refusal = engine.refused("not_allowed", "image_convert", path=disk, dest=disk, format="raw", force=True)

    assert "looks like qcow2 already" in refusal.msg


def test_a_repack_of_an_overlay_leaves_its_parent_alone(engine, raw):
    top, before = raw.overlay("top").write(0, K, 1), raw.path.read_bytes()
    content = top.content()
    engine.refused("invalid_argument", "image_convert", path=top, dest=raw, force=True)
    engine.refused("invalid_argument", "image_convert", path=top, dest=raw, target_format="raw", if_exists="keep")

    assert "stops resting on" in engine("image_convert", path=top, dest=top, force=True).warnings[0]

    assert "backing-filename" not in top.info()
    assert_same(top.content(), content)
    assert raw.path.read_bytes() == before


def test_a_repack_loses_nothing_else(engine, qemu, raw, tmp_path):
    kept = qemu.create("kept", "4M").write(0, M, 0).snapshot("monday")
    parent = qemu.create("parent", "4M").write(0, M, 0)
    parent.overlay("child")
    split = converted(raw, tmp_path / "vm.vmdk", "vmdk", "subformat=twoGbMaxExtentSparse")
    flat = {"target_format": "vmdk", "target_options": {"subformat": "twoGbMaxExtentSparse", "grain_size": "8K"}}
    package, before = compressed(raw, "xz", tmp_path / "a.xz"), fingerprint(tmp_path)

    def refused(code, image, **more):
        return engine.refused(code, "image_convert", path=image, dest=image, force=True, **more).msg

    assert "internal snapshots" in refused("would_lose_data", kept)
    assert "child" in refused("has_dependents", parent)
    assert "in one step" in refused("unsupported", split, **flat)
    assert "compressed with xz" in refused("unsupported", package)
    with raw.served("--read-only"):
        refused("in_use", raw)
    assert fingerprint(tmp_path) == before

    engine("image_convert", path=kept, dest=kept, force=True, ignore_snapshots=True)
    engine("image_convert", path=split, dest=split, force=True, target_format="vmdk")
    assert "snapshots" not in kept.info()
    assert_same(split.content(), raw.content())
    assert not (tmp_path / "vm-s001.vmdk").exists()


def test_a_file_that_was_overwritten_since_its_conversion_is_not_taken_for_converted(engine, raw, tmp_path):
    disk = converted(raw, tmp_path / "vm", "qcow2")
    task, qcow2 = {"path": disk, "dest": disk, "format": "qcow2", "target_format": "raw"}, disk.path.read_bytes()
    engine("image_convert", force=True, **task)
    disk.path.write_bytes(qcow2)

    assert "no longer looks so" in engine.refused("not_allowed", "image_convert", force=True, **task).msg


def test_a_repack_grows_a_stream_in_one_run(engine, raw, tmp_path):
    disk, target = (
        Disk(tmp_path / "vm", "vmdk"),
        {"target_format": "vmdk", "target_options": {"subformat": "streamOptimized"}},
    )
    engine("image_convert", path=raw, dest=disk, **target)
    task = {"path": disk, "dest": disk, "force": True, "min_size": "8M", **target}

    assert [engine("image_convert", **task).changed for _run in range(2)] == [True, False]
    assert_same(disk.content(), raw.content() + bytes(2 * M))
