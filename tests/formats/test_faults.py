"""Real kills, and real filesystems that fill up or fail."""

import errno
import os
import signal
import subprocess
import tempfile
from unittest import mock

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._host.session.executor import Executor
from support.qemu import K, M, Qemu, assert_same, fingerprint, pattern


def busy_chain(qemu, size=8 * M):
    base = qemu.create("base.qcow2", size).put(0, pattern(1, M)).snapshot("old")
    return base, base.overlay("top.qcow2", 2 * size).put(512 * K, pattern(2, size))


def assert_unharmed(base, top, content):
    assert_same(top.content(), content)
    assert_same(base.at_snapshot("old")[:M], pattern(1, M))
    assert not base.check().corruptions
    assert not top.check().corruptions


def assert_completes(runner, base, top, content):
    runner("image_commit", path=top)
    assert_same(base.content(), content)
    assert base.check().clean
    assert top.check().clean
    assert not top.own_map()


@pytest.mark.parametrize("call", ["copy_file_range", "pwrite64", "fdatasync", "ftruncate"])
def test_sigkill(qemu, run, engine, call):
    """strace delivers the signal as the module enters its nth such call, for every n until a run gets through."""
    base, top = busy_chain(qemu, M)
    content, originals = top.content(), [disk.path.read_bytes() for disk in (base, top)]
    for nth in range(1, 100, 1 if os.environ.get("LONG") else 3):
        for disk, original in zip((base, top), originals):
            disk.path.write_bytes(original)
        with tempfile.TemporaryDirectory() as folder:
            killer = ["strace", "-o", os.devnull, "-e", call, "-e", f"inject={call}:signal=KILL:when={nth}"]
            command = [*killer, *run.command("image_commit", folder, path=top)]
            status = subprocess.run(command, capture_output=True, check=False).returncode
        assert status in (0, -signal.SIGKILL)
        assert_unharmed(base, top, content)
        assert_completes(engine, base, top, content)
        if not status:
            break
    assert nth > 1


def test_too_little_space_is_refused_before_the_first_write(filesystem, run):
    qemu = Qemu(filesystem("ext4", 20 * M))
    base, top = busy_chain(qemu)
    before = fingerprint(qemu.folder)

    result = run.refused("no_space", "image_commit", path=top)

    assert not result.changed
    assert result.required_size > base.length + 8 * M
    assert run.refused("no_space", "image_resize", path=top, size="1G", preallocation="falloc", check_mode=True)
    assert fingerprint(qemu.folder) == before


def test_what_is_sparse_or_reserved_needs_no_space(filesystem, engine):
    qemu = Qemu(filesystem("ext4", 20 * M))
    base = qemu.create("base.raw", 10 * M, "raw", preallocation="falloc")
    assert engine("image_commit", path=base.overlay("top").write(0, 3 * M, 1), overlay="delete").changed
    assert engine("image_resize", path=base, size="1G").changed
    top = base.overlay("top", preallocation="metadata", extended_l2=True, cluster_size=128 * K).write(0, K, 2)
    assert engine("image_commit", path=top).changed


@pytest.mark.parametrize("left", [0, 64 * K, 4 * M])
def test_the_filesystem_fills_up_during_a_commit(filesystem, engine, left):
    qemu = Qemu(filesystem("ext4", 40 * M))
    base, top = busy_chain(qemu)
    content, filler, apply = top.content(), qemu.folder / "filler", Executor.apply

    def fill_first(executor, patch):
        if not filler.exists():
            subprocess.run(["dd", "if=/dev/zero", f"of={filler}", "bs=4k"], capture_output=True, check=False)
            os.truncate(filler, filler.stat().st_size - left)
        apply(executor, patch)

    with mock.patch.object(Executor, "apply", fill_first):
        assert engine.refused("no_space", "image_commit", path=top).changed

    filler.unlink()
    assert_unharmed(base, top, content)
    assert_completes(engine, base, top, content)


def test_the_device_fails_during_a_commit(filesystem, engine):
    """The filesystem is shut down without flushing its log, as on a lost disk, and answers EIO from then on."""
    qemu = Qemu(filesystem("xfs", 320 * M))
    base, top = busy_chain(qemu)
    content, apply = top.content(), Executor.apply
    backing = f"{qemu.folder}.img"
    for survivors in (1, 6, 12):
        os.sync()
        patches = iter(range(survivors))

        def fail_later(executor, patch, patches=patches):
            if next(patches, None) is None:
                subprocess.run(["xfs_io", "-x", "-c", "shutdown", qemu.folder], check=True)
            apply(executor, patch)

        with mock.patch.object(Executor, "apply", fail_later):
            result = engine.refused("io_error", "image_commit", path=top)
        assert result.changed
        assert "Input/output error" in result.msg
        subprocess.run(["umount", qemu.folder], check=True)
        subprocess.run(["mount", "-o", "loop", backing, qemu.folder], check=True)
        assert_unharmed(base, top, content)
    assert_completes(engine, base, top, content)


def test_a_bad_sector_that_is_only_read_ahead_is_no_error(engine, qemu):
    """qemu keeps the BAT of a VHDX where others keep the metadata. Only a parent is read ahead."""
    disk, top, preadv, hits = qemu.create("disk", M, "vhdx", log_size=M), qemu.folder / "top", os.preadv, []
    engine("image_create", path=top, format="vhdx", backing_file="disk", backing_format="vhdx")

    def failing(fd, buffers, offset):
        if os.path.samestat(os.fstat(fd), disk.path.stat()) and offset <= 2 * M < offset + len(buffers[0]):
            hits.append(offset)
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        return preadv(fd, buffers, offset)

    with mock.patch.object(os, "preadv", failing):
        assert engine("image_info", path=top).images[0]["chain"][0]["virtual_size"] == M
        assert hits
        engine.refused("io_error", "image_measure", path=top)
