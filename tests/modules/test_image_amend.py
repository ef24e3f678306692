"""image_amend, judged by qemu-img."""

import shutil

import pytest
from support import qcow2
from support.crashes import LONG
from support.operations import assert_settled, predicted_and_run
from support.qemu import Disk, K, M, assert_same, fingerprint, option_text, pattern

OLD = {"compat": "0.10"}


def amend(engine, disk, **options):
    """The result must be what qemu-img amend makes of a copy."""
    copy = Disk(shutil.copy(disk, disk.path.with_name("copy.qcow2")))
    copy.img("amend", "-o", option_text(options), copy)
    content = disk.content()
    snapshots = {each["name"]: disk.at_snapshot(each["name"]) for each in disk.info().get("snapshots", [])}

    result = predicted_and_run(engine, disk.path.parent, "image_amend", path=disk, options=options)

    assert result.changed, result
    details = disk.details()
    assert details == copy.details()
    assert result.options == {
        "compat": details["compat"],
        "lazy_refcounts": details.get("lazy-refcounts", False),
        "refcount_bits": details["refcount-bits"],
    }
    assert disk.check().clean
    assert_same(disk.content(), content)
    for name, expected in snapshots.items():
        assert_same(disk.at_snapshot(name), expected, name)
    assert_settled(engine, disk.path.parent, "image_amend", path=disk, options=options)


def refused(engine, code, disk, **options):
    before = fingerprint(disk.path.parent)
    result = engine.refused(code, "image_amend", path=disk, options=options)
    assert fingerprint(disk.path.parent) == before
    return result.msg


def test_refcount_widths(qemu, engine):
    disk = qemu.create("disk.qcow2", 4 * M, cluster_size=512).put(0, pattern(1, 2100 * K)).add_bitmap("backup")

    for bits in (64, 1, 32, 2, 8, 4, 16) if LONG else (64, 1, 16):
        amend(engine, disk, refcount_bits=bits)
        assert disk.write(3 * M + bits * K, K, bits).check().clean


def test_a_width_that_is_too_small(qemu, engine):
    disk = qemu.create("disk.qcow2", M).write(0, K, 1).snapshot("one")

    assert "2 references" in refused(engine, "limit_exceeded", disk, refcount_bits=1)


def test_lazy_refcounts_are_made_true_as_they_are_turned_off(qemu, engine):
    disk = qemu.create("disk.qcow2", M)
    amend(engine, disk, lazy_refcounts=True)
    assert disk.crash_after("write -P 1 0 128k").info()["dirty-flag"]

    amend(engine, disk, lazy_refcounts=False)

    assert not disk.info()["dirty-flag"]


@pytest.mark.parametrize("has_backing_file", [False, True])
def test_a_downgrade_does_without_zero_flags_in_snapshots_too(qemu, engine, has_backing_file):
    base = qemu.create("base.raw", M, "raw").write(0, M, 9)
    options = {"lazy_refcounts": True, "refcount_bits": 8, "cluster_size": K, "compression_type": "zstd"}
    disk = base.overlay("disk.qcow2", **options) if has_backing_file else qemu.create("disk.qcow2", M, **options)
    disk.write(0, 20 * K, 1).zero(2 * K, 2 * K).zero(300 * K, 8 * K).zero(600 * K, 8 * K).snapshot("one")
    disk.zero(8 * K, 4 * K).write(300 * K, K, 2).snapshot("two").zero(900 * K, 4 * K)

    amend(engine, disk, compat="0.10", refcount_bits=16)

    two = disk.at_snapshot("two")
    assert_same(disk.write(0, M, 3).at_snapshot("two"), two)


def test_a_downgrade_and_back_with_a_header_longer_than_a_sector(qemu, engine):
    base = qemu.create(f"{'a' * 250}/{'b' * 250}", M).write(0, M, 1)
    disk = qemu.create("disk.qcow2", M, backing_file=base, backing_fmt="qcow2").zero(0, 64 * K)

    amend(engine, disk, **OLD)
    amend(engine, disk, compat="1.1", lazy_refcounts=True, refcount_bits=64)

    assert disk.info()["backing-filename"] == str(base)


@pytest.mark.parametrize("extra", [0, 8])
def test_an_upgrade_gives_old_snapshots_their_size(qemu, engine, extra):
    disk = qemu.create("disk.qcow2", M, **OLD).write(0, K, 1).snapshot("one").snapshot("two")
    qcow2.set_extra_data(disk, lambda data: data[:extra])
    assert "image_amend" in engine.refused("unsupported", "image_resize", path=disk, size=2 * M).msg

    amend(engine, disk, compat="1.1")
    engine("image_resize", path=disk, size=2 * M)

    assert len(disk.at_snapshot("two")) == M


def test_version_3_gets_the_snapshot_sizes_that_it_lacks(qemu, engine):
    disk = qcow2.set_extra_data(qemu.create("disk.qcow2", M).snapshot("one"), lambda _data: b"")
    assert disk.check().corruptions

    assert engine("image_amend", path=disk, options={"compat": 1.1}).changed

    assert disk.check().clean


def with_zstd_in_a_snapshot(qemu):
    disk = qemu.create("disk.qcow2", M, compression_type="zstd").put(0, pattern(1, 64 * K), "-c")
    return disk.snapshot("old").write(0, 64 * K, 1)


def with_a_smaller_snapshot(qemu):
    disk = qemu.create("disk.qcow2", M).snapshot("old")
    disk.img("resize", disk, 2 * M)
    return disk


def with_much_vm_state(qemu):
    disk = qemu.create("disk.qcow2", M).snapshot("old")
    return qcow2.set_extra_data(disk, lambda data: qcow2.word(1 << 32) + data[8:])


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda qemu: qemu.create("disk.qcow2", M, extended_l2=True), "extended L2"),
        (lambda qemu: qemu.create("disk.qcow2", M, data_file="data"), "data file"),
        (lambda qemu: qemu.create("disk.qcow2", M).add_bitmap("backup"), "image_bitmap"),
        (lambda qemu: qemu.create("disk.qcow2", M).poke(105, b"\1"), "header fields"),
        (with_zstd_in_a_snapshot, "zstd"),
        (with_a_smaller_snapshot, "another size"),
        (with_much_vm_state, "VM state"),
    ],
)
def test_what_rules_out_a_downgrade(qemu, engine, make, cause):
    assert cause in refused(engine, "unsupported", make(qemu), compat=0.10)


def test_mistakes(qemu, engine):
    old, wide = qemu.create("old.qcow2", M, **OLD), qemu.create("wide.qcow2", M, refcount_bits=64)

    assert "refcount_bits: 16" in refused(engine, "invalid_argument", wide, **OLD)
    assert "image_resize" in refused(engine, "invalid_argument", wide, size="1G")
    for options in ({}, {"lazy_refcounts": True}, {"refcount_bits": 8}, {"compat": "2"}, {"compat": ""}, {"x": 1}):
        refused(engine, "invalid_argument", old, **options)
    for bits in (0, 3, 128, True):
        refused(engine, "invalid_argument", wide, refcount_bits=bits)
