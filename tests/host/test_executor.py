"""Copying gives the same bytes whatever the kernel and the filesystem are willing to do."""

import errno
import os

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._host.session.executor import Executor
from ansible_collections.hermetic.disk.plugins.module_utils._host.storage.files import File
from ansible_collections.hermetic.disk.plugins.module_utils._host.storage.paths import Policy
from ansible_collections.hermetic.disk.plugins.module_utils._host.task.progress import Progress
from ansible_collections.hermetic.disk.plugins.module_utils._protocol import libc
from ansible_collections.hermetic.disk.plugins.module_utils._protocol.patches import Copy, Write, Zero
from support.qemu import K, M, assert_same, pattern

SOURCE = pattern(1, 300 * K) + bytes(M) + pattern(2, 100 * K)


@pytest.fixture
def apply(tmp_path):
    """Applies patches to device 0, which holds 2 MiB of ones, and returns its bytes. Device 1 is SOURCE, sparse."""
    target, source = tmp_path / "target", tmp_path / "source"
    target.write_bytes(b"\1" * 2 * M)
    with source.open("wb") as file:
        file.write(SOURCE[: 300 * K])
        file.seek(M, os.SEEK_CUR)
        file.write(SOURCE[-100 * K :])
    files = [File(str(path), Policy(str(path), [])) for path in (target, source)]
    files[0].open_for_writing()

    def apply(*patches):
        executor = Executor(files, {files[0]: 1 << 40}, Progress())
        for patch in patches:
            executor.apply(patch)
        return target.read_bytes()

    yield apply
    for file in files:
        file.close()


def refusing(number):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    return refuse


@pytest.mark.parametrize(
    "copy",
    [
        libc.copy_file_range,
        lambda source, target, length, *offsets, real=libc.copy_file_range: real(
            source, target, min(length, 999), *offsets
        ),
        lambda *_: 0,
        *(refusing(number) for number in (errno.EXDEV, errno.EOPNOTSUPP, errno.ENOSYS, errno.EINVAL)),
    ],
    ids=["whole", "short", "nothing", "EXDEV", "EOPNOTSUPP", "ENOSYS", "EINVAL"],
)
def test_copy_with_a_hole_and_past_the_end_of_the_source(apply, monkeypatch, copy):
    monkeypatch.setattr(libc, "copy_file_range", copy)

    assert_same(apply(Copy(0, 512, 3 * M, 1, 7)), b"\1" * 512 + SOURCE[7:].ljust(3 * M, b"\0"))


def test_a_copied_hole_stays_a_hole(apply, tmp_path):
    apply(Copy(0, 2 * M, len(SOURCE), 1, 0))

    assert (tmp_path / "target").stat().st_blocks * 512 < 2 * M + 500 * K


def test_short_writes_are_completed(apply, monkeypatch):
    monkeypatch.setattr(os, "pwrite", lambda fd, data, offset, real=os.pwrite: real(fd, data[:100], offset))

    assert_same(apply(Write(0, 5, SOURCE[:K]))[: K + 6], b"\1" * 5 + SOURCE[:K] + b"\1")


@pytest.mark.parametrize("has_fallocate", [True, False])
def test_zero_never_lengthens(apply, monkeypatch, has_fallocate):
    if not has_fallocate:
        monkeypatch.setattr(Executor, "_fallocate", lambda *_: False)

    assert_same(apply(Zero(0, 100, 9 * M)), (b"\1" * 100).ljust(2 * M, b"\0"))
