"""image_convert to a block device."""

import itertools
import random
import subprocess
from unittest import mock

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._host.session.executor import Executor
from ansible_collections.hermetic.disk.plugins.module_utils._protocol.errors import Code, DiskError
from ansible_collections.hermetic.disk.plugins.module_utils._protocol.sources import UNFINISHED
from support.packages import compressed, sample
from support.qemu import Disk, K, M, assert_same, qemu_img

OLD = b"\xee"


@pytest.fixture
def raw(tmp_path):
    return sample(tmp_path / "cloud.img")


@pytest.fixture
def volume(tmp_path, loop_device):
    def make(content, format="qcow2"):
        (tmp_path / "volume").write_bytes(content)
        return Disk(loop_device(tmp_path / "volume"), format)

    return make


def seen(source, device):
    return source.content().ljust(len(device.path.read_bytes()) if device.format == "raw" else 0, b"\0")


@pytest.mark.parametrize(
    ("format", "more"),
    [
        ("raw", {}),
        ("qcow2", {}),
        ("qcow2", {"compress": True}),
        ("qcow2", {"target_options": {"cluster_size": 512, "refcount_bits": 64}}),
        ("qcow2", {"target_options": {"cluster_size": "2M", "preallocation": "metadata"}}),
    ],
)
def test_old_data_needs_force_and_never_shows(engine, volume, tmp_path, format, more):
    source, device = sample(tmp_path / "large", size=28 * M), volume(bytes(2 * M) + OLD * 38 * M, format)
    source.poke(4 * M + 512, random.Random(1).randbytes(18 * M)).poke(21 * M, bytes(8 * K))
    task = {"path": source, "dest": device, "target_format": format, **more}
    assert "force: true" in engine.refused("would_lose_data", "image_convert", **task).msg
    forecast = engine("image_convert", force=True, check_mode=True, **task)
    assert device.path.read_bytes() == bytes(2 * M) + OLD * 38 * M

    result = engine("image_convert", force=True, **task)

    assert (forecast.changed, forecast.bytes_copied) == (True, result.bytes_copied)
    assert_same(device.content(), seen(source, device))
    assert device.check().clean
    assert not engine("image_convert", force=True, **task).changed


@pytest.mark.parametrize("format", ["raw", "qcow2"])
def test_a_blank_device_is_provisioned_once(run, raw, volume, tmp_path, format):
    device = volume(bytes(8 * M), format)
    task = {"path": compressed(raw, "xz", tmp_path / "a.xz"), "dest": device, "target_format": format}
    task.update(if_exists="keep", min_size="7M")

    assert run("image_convert", **task).changed

    assert_same(device.content(), seen(raw, device).ljust(7 * M, b"\0"))
    assert not run("image_convert", **{**task, "dest": device.write(0, K, 1)}).changed
    assert device.holds(0, K, 1)


@pytest.mark.parametrize("format", ["raw", "qcow2"])
def test_a_half_written_device_passes_for_nothing_and_the_task_finishes_it(engine, raw, volume, format):
    device, perform = volume(OLD * 8 * M, format), Executor._perform
    task = {"path": raw, "dest": device, "target_format": format}
    for last in itertools.count(1):
        device.path.write_bytes(OLD * 8 * M)
        steps = itertools.count()

        def fail(executor, patch, steps=steps, last=last):
            if next(steps) >= last:
                raise DiskError(Code.IO_ERROR, "interrupted")
            perform(executor, patch)

        with mock.patch.object(Executor, "_perform", fail):
            if not engine.attempt("image_convert", force=True, **task).get("failed"):
                break
        assert "file format: raw" in qemu_img("info", device)
        assert "interrupted image_convert" in engine.refused("unsupported", "image_info", path=device).msg

        assert engine("image_convert", if_exists="keep" if last % 2 else "compare", **task).changed
        assert_same(device.content(), seen(raw, device))
    assert last > 8


def test_the_mark_is_durable_first_and_goes_last(engine, raw, volume):
    device, events, perform, sync = volume(OLD * 8 * M, "raw"), [], Executor._perform, Executor.sync

    def note(executor, patch):
        if executor._files[patch.device].is_block:
            events.append("mark" if patch.offset == 0 else "data")
        perform(executor, patch)

    with mock.patch.multiple(Executor, _perform=note, sync=lambda executor: (sync(executor), events.append("sync"))):
        engine("image_convert", path=raw, dest=device, target_format="raw", force=True)

    assert events[:2] + events[-4:] == ["mark", "sync", "data", "sync", "mark", "sync"]
    assert events.count("mark") == 2


def test_refusals_come_before_the_first_write(engine, raw, volume, tmp_path):
    device, damaged = volume(OLD * 4 * M), compressed(sample(tmp_path / "small", size=3 * M), "xz", tmp_path / "a.xz")
    Disk(damaged).poke(damaged.stat().st_size // 2, b"bad!")

    def refused(code, **more):
        return engine.refused(code, "image_convert", **{"path": raw, "dest": device, "force": True, **more})

    assert refused("no_space", target_format="raw").required_size == 6 * M
    refused("no_space", target_options={"preallocation": "metadata"})
    refused("corrupt", path=damaged, target_format="raw")
    refused("unsupported", target_format="vhdx")
    refused("invalid_argument", path=device, format="raw")
    assert "holds its own source" in refused("invalid_argument", path=tmp_path / "volume").msg
    assert "no qcow2 image to keep" in refused("would_lose_data", force=False, if_exists="keep").msg
    with Disk(device.path, "raw").served("--read-only"):
        refused("in_use")
    assert device.path.read_bytes() == OLD * 4 * M


def test_a_mounted_device_is_refused(engine, raw, filesystem):
    folder = filesystem("ext4", 16 * M)
    device = subprocess.check_output(["findmnt", "-no", "SOURCE", folder], text=True).strip()

    assert "mounted" in engine.refused("in_use", "image_convert", path=raw, dest=device, force=True).msg


def test_a_half_written_device_that_was_partitioned_since_is_not_vacant(engine, raw, volume):
    device = volume(UNFINISHED.ljust(510, b"\0") + b"\x55\xaa" + OLD * (8 * M - 512), "raw")

    engine.refused("would_lose_data", "image_convert", path=raw, dest=device, target_format="raw")
