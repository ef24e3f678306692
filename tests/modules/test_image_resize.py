import os

import pytest
from support.qemu import G, K, M, T, assert_same, fingerprint

FORMATS = pytest.mark.parametrize("format", ["qcow2", "raw"])


@FORMATS
def test_ways_to_give_a_size(qemu, engine, format):
    disk = qemu.create("disk", M, format)
    steps = [
        ({"size": "2 MiB"}, "grow", 2 * M),
        ({"size": 2 * M - 100}, "noop", 2 * M),
        ({"min_size": "1M"}, "noop", 2 * M),
        ({"min_size": "3M"}, "grow", 3 * M),
        ({"size": "+1"}, "grow", 3 * M + 512),
        ({"size": -512, "shrink": True, "preallocation": False}, "shrink", 3 * M),
    ]
    for options, action, size in steps:
        result = engine("image_resize", path=disk, **options)
        assert (result.action, result.new_virtual_size, disk.size, result.format) == (action, size, size, format)


@FORMATS
def test_the_shrink_guards(qemu, run, format):
    disk = qemu.create("disk", 4 * M, format).write(M, 512, 1).write(3 * M, M, 0)
    before = fingerprint(qemu.folder)

    assert "Set shrink: true" in run.refused("shrink_refused", "image_resize", path=disk, size="2M").msg
    run.refused("would_lose_data", "image_resize", path=disk, size="1M", shrink=True)
    run.refused("invalid_argument", "image_resize", path=disk, size="-4M", shrink=True, discard_data=True)
    assert fingerprint(qemu.folder) == before
    assert run("image_resize", path=disk, size=M + 512, shrink=True).changed
    assert disk.holds(M, 512, 1)


def test_data_of_the_parent_counts_as_data(qemu, engine):
    top = qemu.create("base", 2 * M).write(M, 512, 1).overlay("top")

    engine.refused("would_lose_data", "image_resize", path=top, size="1M", shrink=True)


def test_the_l1_table_moves(qemu, run):
    disk = qemu.create("disk", M).write(0, M, 1)

    run("image_resize", path=disk, size="64T")

    assert disk.write(64 * T - K, K, 7).holds(64 * T - K, K, 7)
    assert disk.check().clean
    assert disk.holds(0, M, 1)


def test_the_formats_own_limit(qemu, engine):
    disk = qemu.create("disk", M, cluster_size=512)

    assert "128 GiB" in engine.refused("limit_exceeded", "image_resize", path=disk, size=128 * G + 512).msg
    engine("image_resize", path=disk, size="128G")
    assert disk.check().clean


@pytest.mark.parametrize("compat", ["1.1", "0.10"])
def test_growing_an_overlay_hides_a_longer_parent(qemu, engine, compat):
    top = qemu.create("base", 4 * M).write(0, 4 * M, 1).overlay("top", M + 512, compat=compat)

    engine("image_resize", path=top, size="8M")

    assert_same(top.content(), (b"\1" * (M + 512)).ljust(8 * M, b"\0"))


@pytest.mark.parametrize("qemu_does", ["the shrink", "the growth"])
def test_no_stale_bytes_after_shrinking_into_a_cluster(qemu, engine, qemu_does):
    disk = qemu.create("disk", M).write(0, M, 1)

    for size, step in ((512, "the shrink"), (M, "the growth")):
        if step == qemu_does:
            disk.img("resize", "--shrink", disk, size)
        else:
            engine("image_resize", path=disk, size=size, shrink=True, discard_data=True)

    assert_same(disk.content(), (b"\1" * 512).ljust(M, b"\0"))


@pytest.mark.parametrize("cluster_size", [512, 64 * K])
def test_a_shrink_truncates_the_file(qemu, engine, cluster_size):
    disk = qemu.create("disk", 8 * M, cluster_size=cluster_size).write(0, 8 * M, 1)

    result = engine("image_resize", path=disk, size="1M", shrink=True, discard_data=True)

    assert result.new_file_size == disk.length == disk.check().image_end_offset < 1.4 * M


def test_a_moved_l1_table_does_not_keep_the_file_long(qemu, engine):
    disk = qemu.create("disk", 8 * M).write(0, 8 * M, 1)
    engine("image_resize", path=disk, size="5T")

    engine("image_resize", path=disk, size="1M", shrink=True, discard_data=True)

    assert disk.length < 1.5 * M
    assert disk.check().clean
    assert disk.holds(0, M, 1)


def test_a_shrink_frees_space_in_the_middle_of_the_file(qemu, engine):
    disk = qemu.create("disk", 8 * M).write(4 * M, 4 * M, 1).write(0, 64 * K, 2)

    engine("image_resize", path=disk, size="1M", shrink=True, discard_data=True)

    assert disk.usage < M
    assert disk.holds(0, 64 * K, 2)


@pytest.mark.parametrize(
    ("format", "mode"), [("qcow2", "metadata"), *((f, m) for f in ("qcow2", "raw") for m in ("off", "falloc", "full"))]
)
def test_preallocation_is_for_the_added_range(qemu, engine, format, mode):
    disk = qemu.create("disk", 32 * M, format)

    engine("image_resize", path=disk, size="40M", preallocation=mode)

    assert disk.usage // M == (8 if mode in ("falloc", "full") else 0)
    if format == "qcow2":
        mapped = [extent for extent in disk.own_map() if "offset" in extent]
        assert sum(extent["length"] for extent in mapped) == (0 if mode == "off" else 8 * M)
        assert all(extent["start"] >= 32 * M for extent in mapped)
    if mode == "full":
        assert (
            sum(extent["length"] for extent in disk.own_map() if extent["data"] and extent["start"] >= 32 * M) == 8 * M
        )
    assert disk.holds(0, 40 * M, 0)


@pytest.mark.parametrize(
    ("length", "size"),
    [(2 * M, M + 512), (2 * M, M + 723 * 512), (M + K, 2 * M + 723 * 512)],
    ids=["cut at it", "cut as if it were growing", "lengthened as if it were growing"],
)
def test_a_raw_disk_is_not_turned_into_a_vhd_that_its_guest_holds(qemu, run, length, size):
    held = qemu.create("held", M, "vpc", subformat="fixed", force_size="on").path.read_bytes()
    disk = qemu.create("disk", 2 * M, "raw").poke(0, held)
    os.truncate(disk.path, length)
    before = fingerprint(qemu.folder)

    assert "look like a vhd" in run.refused("not_allowed", "image_resize", path=disk, size=size, shrink=True).msg
    assert fingerprint(qemu.folder) == before

    assert run("image_resize", path=disk, size=size, shrink=True, format="raw").changed
    assert_same(disk.path.read_bytes(), held.ljust(size, b"\0"))
    assert run("image_info", path=disk).images[0]["format"] == "vhd"


def test_raw_has_no_metadata_to_preallocate(qemu, engine):
    engine.refused(
        "unsupported", "image_resize", path=qemu.create("disk", M, "raw"), size="2M", preallocation="metadata"
    )
