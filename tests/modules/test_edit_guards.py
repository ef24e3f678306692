"""What image_snapshot, image_bitmap and image_amend have in common."""

import os
import shutil

import pytest
from host.test_recovery import interrupt
from support import luks, qcow2
from support.qemu import Disk, K, M, Qemu, assert_same, fingerprint, pattern

EDITS = {
    "image_snapshot": {"name": "new"},
    "image_bitmap": {"name": "new"},
    "image_amend": {"options": {"refcount_bits": 32}},
}
each_edit = pytest.mark.parametrize(("module", "options"), EDITS.items(), ids=EDITS)


@each_edit
def test_diff_mode_in_a_real_sandbox(qemu, run, module, options):
    top = qemu.chain(2)[-1]
    content = top.content()

    result = run(module, path=top, diff=True, **options)

    assert result.changed
    assert result.diff["before"] != result.diff["after"]
    assert top.check().clean
    assert_same(top.content(), content)


@each_edit
def test_refusals_leave_everything_alone(qemu, engine, module, options):
    def refused(code, disk, **more):
        before = fingerprint(qemu.folder)
        result = engine.refused(code, module, path=disk, **options, **more)
        assert fingerprint(qemu.folder) == before
        return result.msg

    base = qemu.create("base.qcow2", M).write(0, K, 1)
    with base.overlay("top.qcow2").served():
        refused("in_use", base)
    os.link(base, qemu.folder / "link.qcow2")
    assert "hard link" in refused("has_dependents", base)
    protected = qemu.create("protected.qcow2", M)
    protected.path.chmod(0o444)
    refused("not_allowed", protected)
    assert "Set format" in refused("not_allowed", qemu.create("forged.raw", M))
    damaged = qemu.create("damaged.qcow2", M).write(0, K, 1)
    assert "image_check" in refused("corrupt", qcow2.set_refcount(damaged, qcow2.data(damaged), 0))
    for format in ("raw", "vmdk", "vdi"):
        assert "only qcow2" in refused("unsupported", qemu.create(f"other.{format}", M, format))
    assert "only qcow2" in refused("unsupported", base, format="raw")


@each_edit
def test_an_unfinished_merge_is_in_the_way(qemu, engine, module, options):
    base, _middle, top = qemu.chain(3)
    interrupt(engine, "finalize", path=top)

    assert "merge" in engine.refused("in_use", module, path=base, **options).msg


@each_edit
def test_a_device_is_asked_for_exactly_the_space_that_is_needed(qemu, engine, loop_device, module, options):
    image = qemu.create("image.qcow2", M).put(0, pattern(1, 200 * K))

    def device_of(length):
        file = qemu.folder / f"volume{length}"
        file.write_bytes(image.path.read_bytes().ljust(length, b"\xee"))
        return Disk(loop_device(file))

    required = engine.refused("no_space", module, path=device_of(image.length), **options).required_size
    engine.refused("no_space", module, path=device_of(required - 512), **options)
    disk = device_of(required)

    assert engine(module, path=disk, **options).changed
    assert disk.check() == (0, 0, required)
    assert_same(disk.content(), image.content())


def test_a_downgrade_clears_old_bytes_on_a_device(qemu, engine, loop_device):
    base = qemu.create("base.qcow2", M).write(0, M, 1)
    top = base.overlay("top.qcow2", absolute=True).zero(0, 256 * K)
    (qemu.folder / "volume").write_bytes(top.path.read_bytes().ljust(2 * M, b"\xee"))
    disk = Disk(loop_device(qemu.folder / "volume"))

    engine("image_amend", path=disk, options={"compat": "0.10"}, allowed_paths=[base])

    assert_same(disk.content(), top.content())


def test_a_full_filesystem_is_known_beforehand(engine, filesystem):
    folder = filesystem("tmpfs", 2 * M)
    disk = Qemu(folder).create("disk.qcow2", M).write(0, 200 * K, 1).snapshot("old")
    (folder / "filler").write_bytes(bytes(shutil.disk_usage(folder).free - 8 * K))
    before = fingerprint(folder)

    for module, options in EDITS.items():
        engine.refused("no_space", module, path=disk, **options)

    assert fingerprint(folder) == before


def test_unknown_extensions_keep_their_clusters_and_unknown_autoclear_bits_go(qemu, engine):
    disk = qcow2.leak(qemu.create("disk.qcow2", M).write(0, K, 1))
    leaked = disk.length - 64 * K
    disk.poke(disk.peek(100, 4), b"ours").poke(88, qcow2.word(1 << 40))  # In place of the feature names.

    for module, options in EDITS.items():
        engine(module, path=disk, **options)

    assert disk.path.read_bytes()[leaked : leaked + 64 * K] == b"L" * 64 * K
    assert b"ours" in disk.path.read_bytes()[:512]
    assert disk.peek(88) == 1
    assert disk.check()[:2] == (0, 1)


def test_luks_needs_no_key(qemu, engine):
    disk = luks.encrypt(qemu.create("disk.qcow2", M)).io("write -P 1 0 128k", "write -z 64k 64k")
    content = disk.content()

    for module, options in EDITS.items():
        engine(module, path=disk, **options)
    disk.io("write -P 2 0 256k")
    engine("image_snapshot", path=disk, name="new", state="reverted", discard_data=True)
    engine("image_bitmap", path=disk, name="new", state="absent")
    engine("image_amend", path=disk, options={"compat": "0.10", "refcount_bits": 16})
    engine("image_snapshot", path=disk, name="new", state="absent")

    assert disk.check().clean
    assert_same(disk.content(), content)


def test_real_zeros_cannot_be_written_without_the_key(qemu, engine):
    base = qemu.create("base.qcow2", M).write(0, M, 1)
    disk = luks.encrypt(base.overlay("top.qcow2").zero(0, 64 * K))

    assert "needs the key" in engine.refused("unsupported", "image_amend", path=disk, options={"compat": "0.10"}).msg
