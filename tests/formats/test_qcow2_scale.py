"""Large and scattered images: what they cost in memory, reads and page cache."""

import os
import random
import subprocess
import tempfile
import time
from pathlib import Path
from unittest import mock

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._host.session.executor import Executor
from ansible_collections.hermetic.disk.plugins.module_utils._host.storage.files import File
from support import qcow2
from support.qemu import G, K, M, T, assert_same

SIZE = 4 * T if os.environ.get("LONG") else 256 * G


def peak_memory(run, module, **options):
    """The most that the module and its sandboxes held at one time, by proportional set size."""
    peak = 0
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen(run.command(module, folder, **options), stdout=subprocess.PIPE) as process,
    ):
        while process.poll() is None:
            try:
                children = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
                rollups = [Path(f"/proc/{pid}/smaps_rollup").read_text() for pid in (process.pid, *children)]
                peak = max(peak, sum(int(rollup.split("Pss:")[1].split()[0]) * K for rollup in rollups))
            except (OSError, IndexError):
                pass
            time.sleep(0.01)
        assert process.returncode == 0, process.stdout.read()
    print(f"{module}: {peak // M} MiB")
    return peak


def test_a_fully_mapped_disk(qemu, run):
    base = qemu.create("base.qcow2", SIZE, preallocation="metadata")
    top = base.overlay("above/top.qcow2").write(SIZE // 4, M, 1)

    peaks = [
        peak_memory(run, "image_check", path=base),
        peak_memory(run, "image_measure", path=base),
        peak_memory(run, "image_commit", path=top, base=base),
        peak_memory(run, "image_resize", path=base, size=SIZE // 2, shrink=True),
    ]

    assert all(20 * M < peak < 256 * M for peak in peaks)
    assert base.holds(SIZE // 4, M, 1)
    assert base.check().clean
    assert base.length < SIZE // 2 + G


def bytes_read(runner, module, **options):
    with mock.patch.object(os, "preadv", wraps=os.preadv) as reads:
        runner(module, **options)
    return sum(len(call.args[1][0]) for call in reads.call_args_list)


@pytest.mark.parametrize("cluster_size", [16 * K, 64 * K])
def test_growing_does_not_read_what_the_image_holds(qemu, engine, cluster_size):
    size = cluster_size * M  # 8 MiB of L2 tables.
    disk = qemu.create("disk", size, preallocation="metadata", cluster_size=cluster_size).add_bitmap("backup")
    disk.write(size - K, K, 1)

    assert bytes_read(engine, "image_resize", path=disk, size=80 * size) < 3 * M

    assert disk.write(80 * size - K, K, 2).holds(size - K, K, 1)
    assert disk.holds(size, M, 0)
    assert disk.check().clean
    assert disk.dirty_ranges("backup") == [(size - 64 * K, size), (80 * size - 64 * K, 80 * size)]


def test_a_large_image_that_was_cut_off_or_has_a_stale_tail_gets_the_full_look(qemu, engine):
    disk = qemu.create("disk", 64 * G, preallocation="metadata").write(64 * G - 64 * K, 64 * K, 1)
    disk.img("resize", "--shrink", disk, 64 * G - K)
    engine("image_resize", path=disk, size="65G")
    assert disk.holds(64 * G - K, M, 0)

    os.truncate(disk, disk.length - 64 * K)
    assert "cut off" in engine.refused("corrupt", "image_resize", path=disk, size="8T").msg


@pytest.mark.parametrize("preallocation", ["off", "metadata"])
def test_scattered_clusters_are_counted_and_measured_like_qemu(qemu, engine, preallocation):
    disk = qemu.create("disk", 32 * M, preallocation=preallocation, cluster_size=16 * K)
    dice = random.Random(1)
    kinds = ["write {} 16k", "write {} 16k", "write {} 4k", "write -z {} 16k"]
    disk.io(*(dice.choice(kinds).format(cluster * 16 * K) for cluster in dice.sample(range(2048), 300)))
    table = qcow2.l2(disk)
    entries = disk.path.read_bytes()[table : table + 16 * K]
    words = [entries[at : at + 8] for at in range(0, len(entries), 8)]
    disk.poke(table, b"".join(dice.sample(words, len(words))))

    for cluster_size in (4 * K, M):
        ours = engine("image_measure", path=disk, target_options={"cluster_size": cluster_size})
        assert ours.required == disk.measure(cluster_size=cluster_size)[0]
    assert engine("image_check", path=disk).clean
    last = next(at for at in range(table + 16 * K - 8, table, -8) if disk.peek(at) >> 63)
    found = engine.refused("corrupt", "image_check", path=disk.poke(last, b"\0"))
    assert (found.corruptions, found.leaks) == disk.check()[:2] == (1, 0)


@pytest.mark.parametrize("options", [{}, {"extended_l2": "on"}], ids=str)
@pytest.mark.parametrize("has_snapshot", [False, True])
def test_scattered_plain_and_compressed_clusters_go_into_the_gaps_of_a_base(qemu, engine, options, has_snapshot):
    dice, cluster = random.Random(1), 16 * K
    base = qemu.create("base", 32 * M, cluster_size=cluster, **options).write(0, 4 * M, 1)
    base.io(*(f"discard {place * cluster} {cluster}" for place in dice.sample(range(256), 100)))
    top, kinds = base.overlay("top", cluster_size=cluster), ["{} 16k", "{} 48k", "-c {} 16k", "-c {} 32k"]
    places = dice.sample(range(0, 2048, 4), 250)
    top.io(*(f"write -P {n + 2} " + dice.choice(kinds).format(place * cluster) for n, place in enumerate(places)))
    if has_snapshot:
        top.snapshot("shares its clusters")
    expected, stored = top.content(), sum(run["length"] for run in top.own_map() if run["data"])

    assert engine("image_check", path=top).clean
    assert engine("image_commit", path=top, ignore_snapshots=True).bytes_committed == stored

    assert_same(base.content(), expected)
    assert base.check().clean
    assert top.check().clean
    assert not top.own_map()


def test_the_tables_of_a_long_chain_are_read_about_once(qemu, engine):
    top = qemu.create("0", 16 * G)
    for number in range(1, 13):
        top = top.overlay(str(number)).io(*(f"write -z {table * 512 * M + number * M} 64k" for table in range(32)))

    with mock.patch.object(File, "read_into", autospec=True, side_effect=File.read_into) as read:
        engine("image_measure", path=top)

    assert sum(len(call.args[1]) for call in read.call_args_list) < 1.5 * 12 * 32 * 64 * K


def test_a_commit_leaves_the_page_cache_to_the_running_vms(qemu, engine):
    def cached(disk):
        return int(subprocess.check_output(["fincore", "--bytes", "--noheadings", "--output", "RES", disk]))

    template = qemu.create("template", 256 * M).write(0, 8 * M, 1)
    base = template.overlay("base")
    top, most, write = base.overlay("top").write(0, 256 * M, 2), [], Executor._wrote

    def watch(executor, fd, length):
        os.fdatasync(fd)  # As on a disk that keeps up.
        most.append(cached(base) + cached(top))
        write(executor, fd, length)

    with top.path.open("rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    with template.served("--read-only"), mock.patch.object(Executor, "_wrote", watch):
        engine("image_commit", path=top)

    assert max(most) < 160 * M
    assert cached(base) + cached(top) < M
    assert cached(template) >= 8 * M
