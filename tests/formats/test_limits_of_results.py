"""No task makes an image that the next one would refuse as past a limit."""

import os
from unittest import mock

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._formats import limits
from ansible_collections.hermetic.disk.plugins.module_utils._formats.vmdk import layout
from ansible_collections.hermetic.disk.plugins.module_utils._host.storage import chain
from repository.site import Site
from support import excess, vhd, vmdk
from support.qemu import Disk, G, K, M, T, fingerprint, pattern


def assert_refused(engine, folder, cause, module, code="limit_exceeded", **options):
    before = fingerprint(folder)
    for check_mode in (True, False):
        assert cause in engine.refused(code, module, check_mode=check_mode, **options).msg
    assert fingerprint(folder) == before


def qcow2_pair(folder):
    return Disk(folder / "base").create(M).overlay("top")


def vhd_pair(folder):
    return vhd.build(folder / "top", M, block=2 * M, parent=vhd.build(folder / "base", M, block=2 * M))


def vmdk_pair(folder):
    return vmdk.Vmdk(folder / "base").create(M).overlay("top", format="vmdk")


@pytest.mark.parametrize(
    ("make", "limit", "most", "fits", "too_large"),
    [
        (qcow2_pair, "TABLES", 256 * K, T, 4 * T),
        (vhd_pair, "TABLES", 2 * K, 1022 * M, G),
        (vmdk_pair, "TABLES", 128, 992 * M, G),
        (lambda at: excess.vhdx_chain(at, 2), "VHDX_BATS", 100 * K, 4 * G, 64 * G),
    ],
    ids=["qcow2", "vhd", "vmdk", "vhdx"],
)
def test_growth_ends_where_the_tables_of_the_chain_do(engine, tmp_path, make, limit, most, fits, too_large):
    top = make(tmp_path)
    with lowered(limit, most):
        assert_refused(engine, tmp_path, "would have", "image_resize", path=top, size=too_large)
        assert engine("image_resize", path=top, size=fits).changed
        assert not engine("image_resize", path=top, size=fits).changed


def lowered(limit, most):
    return mock.patch.object(limits, limit, getattr(limits, limit)._replace(most=most))


def with_bitmap(disk):
    disk.img("bitmap", "--add", "-g", "512", disk.path.name, "backup")
    return disk


def test_growth_ends_where_the_tables_of_the_bitmaps_do(engine, qemu):
    disk = with_bitmap(qemu.create("disk", M))
    with lowered("BITMAP_TABLES", 16):
        assert_refused(engine, qemu.folder, "would have", "image_resize", path=disk, size=513 * M)
        assert engine("image_resize", path=disk, size=512 * M).changed
        assert engine("image_info", path=disk).images[0]["bitmaps"]


def test_a_merge_needs_room_for_the_bitmaps_in_both_layers(engine, qemu):
    """If it is interrupted, the next run reads both."""
    top = with_bitmap(qemu.create("base", M).overlay("top"))
    with lowered("BITMAPS", 1):
        assert_refused(engine, qemu.folder, "would have", "image_merge", path=top, keep=0)
    with lowered("BITMAPS", 2):
        assert engine("image_merge", path=top, keep=0).changed


def test_a_header_gets_no_extension_too_many(engine, qemu):
    disk, options = qemu.create("disk", M, compat="0.10"), {"backing_file": "base", "backing_format": "raw"}
    qemu.create("base", M, "raw")
    with lowered("EXTENSIONS", 0):
        assert_refused(engine, qemu.folder, "would have", "image_rebase", path=disk, **options)
    with lowered("EXTENSIONS", 1):
        assert engine("image_rebase", path=disk, **options).changed
        assert engine("image_info", path=disk).images[0]["chain"]


def test_a_split_disk_gets_no_extent_too_many(engine, qemu):
    disk = qemu.create("disk.vmdk", 2 * G, "vmdk", subformat="twoGbMaxExtentSparse")
    with lowered("EXTENT_FILES", 2):
        assert_refused(
            engine, qemu.folder, "would have more than 2 extent files", "image_resize", path=disk, size=5 * G
        )
        assert engine("image_resize", path=disk, size=3 * G).changed
        assert not engine("image_resize", path=disk, size=3 * G).changed


@mock.patch.object(chain, "MAX_LAYERS", 3)
def test_nothing_is_put_on_a_chain_of_the_greatest_depth(engine, qemu):
    deepest, other = excess.qcow2_chain(qemu.folder, 3), qemu.create("other", M)
    for module, path in (("image_create", qemu.folder / "new"), ("image_rebase", other)):
        assert_refused(engine, qemu.folder, "more than 3 layers", module, path=path, backing_file=deepest.path.name)
        assert engine(module, path=path, backing_file="1").changed
        assert len(engine("image_info", path=path).images[0]["chain"]) == 2


@mock.patch.object(chain, "MAX_LAYERS", 3)
def test_an_image_in_a_repository_takes_no_snapshot_too_many(engine, tmp_path):
    repo = Site(tmp_path / "repo", engine)
    repo.create("disk")
    for name in ("first", "second"):
        repo.snapshot("disk", name)
    assert "more than 3 layers" in repo.refused("limit_exceeded", "repo_snapshot", image="disk", name="third").msg

    repo.image("first", state="absent")
    repo.fix()
    assert repo.snapshot("disk", "third").changed


@mock.patch.object(layout, "MAX_GRAINS_IN_FILE", 8)
def test_a_repair_makes_no_sparse_extent_too_long(engine, tmp_path):
    content = pattern(1, 256 * K).ljust(M, b"\0")
    disk = vmdk.Vmdk(tmp_path / "disk.vmdk").create(M).put(0, content[: 256 * K]).set_entry(1, G, ["rgd"])
    os.truncate(disk, 8 * 64 * K)
    assert_refused(engine, tmp_path, "no room for a new one", "image_check", "corrupt", path=disk, repair="all")

    os.truncate(disk, 7 * 64 * K)
    assert engine("image_check", path=disk, repair="all").corruptions_fixed
    assert not engine("image_check", path=disk).corruptions
    disk.assert_reads_as(content)
