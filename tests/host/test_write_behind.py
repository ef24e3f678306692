"""Much data is written by a thread, and past the page cache. The result is that of applying each patch in turn."""

import errno
import fcntl
import os
import random

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._host.session import direct, executor
from ansible_collections.hermetic.disk.plugins.module_utils._host.storage.files import File
from ansible_collections.hermetic.disk.plugins.module_utils._host.storage.paths import Policy
from ansible_collections.hermetic.disk.plugins.module_utils._host.task.progress import Progress
from ansible_collections.hermetic.disk.plugins.module_utils._protocol.errors import Code, DiskError
from ansible_collections.hermetic.disk.plugins.module_utils._protocol.patches import Copy, Sync, Truncate, Write, Zero
from support.qemu import K, M, assert_same

NOISE = random.Random(1).randbytes(12 * M)
SOURCE = NOISE[: 8 * M] + bytes(M) + NOISE[9 * M :]


@pytest.fixture
def writer(tmp_path, monkeypatch):
    """Device 0 is empty. Device 1 is SOURCE, with a hole."""
    monkeypatch.setattr(executor, "_WRITTEN_AT_ONCE", 0)
    monkeypatch.setattr(direct, "_filesystem_of", lambda _file: direct._EXT4)
    (tmp_path / "target").touch()
    with (tmp_path / "source").open("wb") as file:
        file.write(SOURCE[: 8 * M])
        file.seek(9 * M)
        file.write(SOURCE[9 * M :])
    files = [File(str(tmp_path / name), Policy(str(tmp_path / name), [])) for name in ("target", "source")]
    for file in files:
        file.open_for_writing()
    writer = executor.Executor(files, dict.fromkeys(files, 1 << 40), Progress())
    yield writer
    writer.stop()
    for file in files:
        file.close()


def is_direct(fd):
    return bool(fcntl.fcntl(fd, fcntl.F_GETFL) & os.O_DIRECT)


def put(model, offset, data):
    model.extend(bytes(max(0, offset - len(model))))
    model[offset : offset + len(data)] = data


@pytest.mark.parametrize("seed", range(6))
def test_random_patches_against_a_model(writer, tmp_path, seed):
    dice, model, end = random.Random(seed), bytearray(), 0
    for _ in range(60):
        offset = end if end < 24 * M and dice.random() < 0.5 else dice.randrange(24 * M) & -dice.choice((1, 512, 4 * K))
        length, start = dice.choice((1, 512, 4 * K, 64 * K, M, 3 * M + 512, 9 * M)), dice.randrange(3 * M)
        kind, end = dice.choice(("write", "write", "copy", "copy", "own", "zero", "cut", "sync")), offset + length
        if kind == "write":
            writer.apply(Write(0, offset, NOISE[start : start + length]))
            put(model, offset, NOISE[start : start + length])
        elif kind == "copy":
            writer.apply(Copy(0, offset, length, 1, start))
            put(model, offset, SOURCE[start : start + length])
        elif kind == "own" and start + length <= min(offset, len(model)):
            writer.apply(Copy(0, offset, length, 0, start))
            put(model, offset, model[start : start + length])
        elif kind == "zero":
            writer.apply(Zero(0, offset, length))
            model[offset:end] = bytes(len(model[offset:end]))
        elif kind == "cut":
            writer.apply(Truncate(0, offset))
            model = model[:offset].ljust(offset, b"\0")
        elif kind == "sync":
            writer.apply(Sync())
            assert_same((tmp_path / "target").read_bytes(), bytes(model))
    writer.sync()

    assert_same((tmp_path / "target").read_bytes(), bytes(model))


@pytest.mark.parametrize("answer", ["whole", "short", "refused"])
def test_neighbours_become_one_direct_write(writer, tmp_path, monkeypatch, answer):
    lengths = []

    def pwrite(fd, data, offset, real=os.pwrite):
        if is_direct(fd):
            lengths.append(len(data))
            if answer == "refused":
                raise OSError(errno.EINVAL, "")
        return real(fd, data[:M] if answer == "short" else data, offset)

    monkeypatch.setattr(os, "pwrite", pwrite)
    for at in range(0, 4 * M, 64 * K):
        writer.apply(Copy(0, 512 + at, 64 * K, 1, at))
    writer.sync()

    assert lengths == [4 * M - 4 * K]
    assert_same((tmp_path / "target").read_bytes(), bytes(512) + SOURCE[: 4 * M])


def test_a_copy_sees_what_was_written_to_its_source_before_and_not_after(writer, tmp_path):
    for patch in (Copy(0, 0, K, 1, 0), Write(1, 0, b"new"), Copy(0, K, K, 1, 0), Sync(), Copy(0, 2 * K, K, 1, 0)):
        writer.apply(patch)
    writer.apply(Write(1, 0, b"late"))
    writer.sync()

    assert_same((tmp_path / "target").read_bytes(), SOURCE[:K] + (b"new" + SOURCE[3:K]) * 2)


def test_nothing_is_written_after_a_failure_and_the_next_sync_fails(writer, tmp_path, monkeypatch):
    def pwrite(fd, data, offset, real=os.pwrite):
        if offset == M:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return real(fd, data, offset)

    monkeypatch.setattr(os, "pwrite", pwrite)
    for patch in (Write(0, 0, b"before"), Write(0, M, b"fails"), Write(0, 6, b"after")):
        writer.apply(patch)

    with pytest.raises(DiskError, match="target cannot be written") as failure:
        writer.apply(Sync())

    assert failure.value.code is Code.NO_SPACE
    assert (tmp_path / "target").read_bytes() == b"before"
