"""Past a limit, or with tables that multiply its work, an image is refused quickly, in little memory, and unchanged."""

import itertools
import os
import struct
import sys
from unittest import mock

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._formats import device, limits
from ansible_collections.hermetic.disk.plugins.module_utils._host.storage import chain
from support import excess, vhd, vmdk
from support.excess import descriptor, descriptor_chain, qcow2, qcow2_chain, with_bitmaps, with_snapshots
from support.long import long_for
from support.qemu import G, K, M, T

SECONDS, MEMORY = 2, 256 * M
SANDBOX = os.environ.get("SANDBOX", "seccomp")

# A process of its own, because a child's peak memory starts at that of its parent.
METER = """
import json, resource, subprocess, sys, time
resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
start = time.monotonic()
result = json.loads(subprocess.run(sys.argv[1:], stdout=subprocess.PIPE).stdout)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
result.update(clock=time.monotonic() - start, seconds=used.ru_utime + used.ru_stime, memory=used.ru_maxrss << 10)
print(json.dumps(result))
"""

INFO, MEASURE, CHECK = ("image_info", {}), ("image_measure", {}), ("image_check", {"repair": "all"})
RESIZE, COMMIT = ("image_resize", {"size": "+1M"}), ("image_commit", {})
CONVERT = ("image_convert", {"dest": "{folder}/copy", "target_format": "raw"})
ONE_EXTENT = b"RW 8 ZERO\n"
EXTENSION = struct.pack(">II", 0x1234, 0)

LIMITS = {
    "1024 layers": (COMMIT, lambda at: qcow2_chain(at, 1025, cluster=512, size=K)),
    "1024 layers (VHD)": (COMMIT, lambda at: excess.vhd_chain(at, 1025)),
    "1024 layers (VHDX)": (COMMIT, lambda at: excess.vhdx_chain(at, 1025)),
    "1024 layers (VMDK)": (COMMIT, lambda at: excess.flat_vmdk_chain(at, 1025, 4)),
    "64 MiB of headers": (COMMIT, lambda at: qcow2_chain(at, 33, cluster=2 * M, header_length=2 * M - 512)),
    "256 MiB of top-level tables": (COMMIT, lambda at: qcow2_chain(at, 9, l1_size=4 * M)),
    "8 MiB (8388608 bytes) to describe": (INFO, lambda at: with_bitmaps(qcow2(at / "disk"), 8192, name=b"\xff" * 1019)),
    "an L1 table of 33554440 bytes": (RESIZE, lambda at: qcow2(at / "disk", l1_size=4 * M + 1)),
    "a refcount table of 8454144 bytes": (RESIZE, lambda at: qcow2(at / "disk", refcount_clusters=129)),
    "8192 header extensions": (
        RESIZE,
        lambda at: qcow2(at / "disk", cluster=2 * M, extensions=EXTENSION * 250 * K),
    ),
    "a name in its header": (
        RESIZE,
        lambda at: qcow2(at / "disk", extensions=struct.pack(">II", 0xE2792ACA, 4104) + b"x" * 4104),
    ),
    "8192 internal snapshots": (RESIZE, lambda at: with_snapshots(qcow2(at / "disk"), 8193)),
    "a snapshot id and name": (RESIZE, lambda at: with_snapshots(qcow2(at / "disk"), 1, name=b"x" * 513)),
    "1024 MiB of L1 tables": (RESIZE, lambda at: with_snapshots(qcow2(at / "disk"), 4000, l1_size=4 * M)),
    "8192 bitmaps": (RESIZE, lambda at: with_bitmaps(qcow2(at / "disk"), 8193)),
    "a bitmap name": (RESIZE, lambda at: with_bitmaps(qcow2(at / "disk"), 1, name=b"x" * 1023)),
    "16 MiB of bitmap tables": (RESIZE, lambda at: with_bitmaps(qcow2(at / "disk"), 257, table_size=8192)),
    "only holes (L2 tables)": (MEASURE, excess.hollow_l2_tables),
    "only holes (L2 tables of snapshots)": (CHECK, excess.hollow_l2_tables_of_snapshots),
    "only holes (refcount blocks)": (CHECK, excess.hollow_refcount_blocks),
    "a descriptor of over": (RESIZE, lambda at: descriptor(at, ONE_EXTENT + b"#" * M)),
    "131072 lines": (COMMIT, lambda at: descriptor_chain(at, 20, ONE_EXTENT + b"a=b\n" * 30_000)),
    "65536 extent files": (INFO, lambda at: excess.flat_vmdk_chain(at, 5, 13108)),
    "32768 extents": (RESIZE, lambda at: descriptor(at, ONE_EXTENT * 32769)),
    "more than 4096 bytes": (RESIZE, lambda at: descriptor(at, ONE_EXTENT, parent="\u0301\u0316".encode() * 200 * K)),
    "grains of over 16 MiB": (RESIZE, lambda at: excess.sparse_extent(at, grain=64 * K)),
    "grains of over 2 MiB": (MEASURE, lambda at: excess.sparse_extent(at, grain=8 * K, flags=1 << 16)),
    "524288 grain tables": (RESIZE, lambda at: excess.sparse_extent(at, capacity=1 << 60)),
    "4194304 grain tables": (RESIZE, excess.many_grain_tables),
    "67108864 grains": (RESIZE, lambda at: excess.sparse_extent(at, grain=8).poke(T, b"x")),
    "The limit is 4194304": (RESIZE, lambda at: excess.vhd_with_blocks(at / "disk", 4 * M + 128)),
    "134217728-byte blocks": (RESIZE, lambda at: vhd.build(at / "disk", M, block=128 * M)),
    "a parent locator of 32770": (
        RESIZE,
        lambda at: vhd.build(at / "disk", M, parent=vhd.build(at / "base", M), locators={b"W2ru": b"x\0" * 16385}),
    ),
    "top-level tables (VHD)": (COMMIT, lambda at: excess.vhd_chain(at, 17, 4 * M)),
    "16384 regions, metadata items": (
        COMMIT,
        lambda at: excess.vhdx_chain(at, 9, items=[(b"%16d" % number, 1, b"") for number in range(2000)]),
    ),
    "2048 MiB of block allocation tables": (COMMIT, lambda at: excess.vhdx_chain(at, 5, 64 * T)),
    "a parent locator of more than": (
        RESIZE,
        lambda at: excess.vhdx_chain(at, 1).child("disk", paths={f"key{n}": "x" * 30_000 for n in range(5)}),
    ),
    "a file of more than 68 TiB": (RESIZE, excess.longest_vhdx_file),
    "65536 updates": (RESIZE, excess.many_logged_updates),
}

DAMAGE = {
    "the same L2 tables over and over": (MEASURE, excess.one_l2_table_for_all),
    "overlaps that of another": (
        COMMIT,
        lambda at: with_snapshots(qcow2_chain(at, 2), 8000, l1_size=4 * M, is_shared=True),
    ),
    "a size past 8 EiB": (INFO, lambda at: with_snapshots(qcow2(at / "disk"), 1, size=1 << 63)),
    "zstd cluster (of empty frames)": (
        COMMIT,
        lambda at: excess.compressed_cluster(at, struct.pack("<II", 0x184D2A50, 0) * 256 * K, is_zstd=True),
    ),
    "neither a setting (spaces)": (RESIZE, lambda at: descriptor(at, b"a=" + b"x " * 400 * K + b'"')),
    "neither a setting (an extent)": (
        RESIZE,
        lambda at: descriptor(at, b"RW 1 %s%s!" % (b"x" * 400 * K, b" " * 400 * K)),
    ),
    "cannot be decompressed (a grain of 512 MiB)": (CONVERT, excess.grain_bomb),
    "lists the same one more than once": (MEASURE, excess.one_vhd_block_for_all),
    "sector bitmaps overlaps another": (MEASURE, excess.one_vhdx_bitmap_for_all),
}


def states(folder):
    return {path: (status.st_size, status.st_ctime_ns) for path in folder.iterdir() for status in [path.stat()]}


def metered(run, module, **options):
    return run.attempt(module, wrapper=[sys.executable, "-S", "-c", METER], sandbox=SANDBOX, **options)


def is_quick_and_small(run, result):
    """A slow or crowded machine gets more time, in proportion to what a task with nothing to do takes there."""
    print(f"{result.clock:.2f} s by the clock, {result.seconds:.2f} s of CPU, {result.memory // M} MiB")
    is_quick = result.seconds < SECONDS or result.seconds < 8 * metered(run, "image_measure", size=M).seconds
    return is_quick and result.memory < MEMORY


@pytest.mark.parametrize(
    "cause",
    long_for(
        {**LIMITS, **DAMAGE},
        "65536 updates",
        "65536 extent files",
        "1024 layers (VHDX)",
        "1024 layers (VMDK)",
        "1024 layers (VHD)",
    ),
)
def test_a_refusal_is_quick_and_small(run, tmp_path, cause):
    (module, options), make = {**LIMITS, **DAMAGE}[cause]
    disk = make(tmp_path)
    options = {"path": disk, **{key: text.format(folder=tmp_path) for key, text in options.items()}}
    before = states(tmp_path)

    result = metered(run, module, **options)

    assert result.error_code == ("limit_exceeded" if cause in LIMITS else "corrupt"), result.msg
    assert cause.partition(" (")[0] in result.msg
    assert str(tmp_path) in result.msg
    assert states(tmp_path) == before
    retries = (metered(run, module, **options) for _ in range(2))  # A shared machine has slow moments.
    assert any(is_quick_and_small(run, attempt) for attempt in itertools.chain([result], retries))


def test_a_cluster_is_inflated_no_further_than_its_size(run, tmp_path):
    disk = excess.compressed_cluster(tmp_path, excess.bomb(b"\7", 512)[2:])
    content = disk.content()

    assert is_quick_and_small(run, metered(run, "image_commit", path=disk))

    assert (tmp_path / "base").read_bytes() == content == b"\7" * 2 * M


def test_a_chain_of_the_greatest_depth_is_read(engine, qemu):
    top = qcow2_chain(qemu.folder, 1024)
    qemu.create("0", M).write(0, K, 1)
    qemu.create("500", M).write(64 * K, K, 2).img("rebase", "-u", "-b", "499", "-F", "qcow2", "500")

    assert engine("image_measure", path=top).allocated_bytes == 128 * K


def heartbeats(engine, module, disk):
    with mock.patch.object(device.Host, "heartbeat", autospec=True, side_effect=device.Host.heartbeat) as sent:
        engine(module, path=disk)
    return sent.call_count


@pytest.mark.parametrize("format", ["qcow2", "raw"])
def test_the_watchdog_hears_from_a_walk_through_many_layers(engine, qemu, format):
    """The base's tables or holes arrive at once, and each of its extents then passes through every layer."""
    top = qcow2_chain(qemu.folder, 40, size=M)
    base = qemu.create("0", M, format, **({"cluster_size": 512} if format == "qcow2" else {}))
    base.io(*(f"write {offset}k 4k" for offset in range(0, K, 8)))

    with mock.patch.object(device, "_QUIET_STEPS", 4096):
        assert heartbeats(engine, "image_measure", base) == 0
        assert heartbeats(engine, "image_measure", top) >= 2


def test_the_watchdog_hears_of_the_runs_in_a_file_whose_counts_do_not_fit_in_memory(engine, qemu):
    disk = qemu.create("disk", M, cluster_size=512).write(0, 320 * K, 1)

    with mock.patch.object(device, "_QUIET_STEPS", 2048):
        assert heartbeats(engine, "image_check", disk) == 0
        assert heartbeats(engine, "image_check", disk.poke(64 * G, b"x")) >= 5


def test_the_largest_tables_that_qemu_makes_are_within_the_limits(engine, qemu):
    disk = qemu.create("disk", 2048 * T).write(2047 * T, K, 1)
    assert engine("image_measure", path=disk).allocated_bytes == 64 * K
    assert engine("image_check", path=disk).clean


def test_text_from_an_image_is_abridged_in_a_message(engine, tmp_path):
    disk = qcow2_chain(tmp_path, 2, extensions=struct.pack(">II", 0xE2792ACA, 4096) + b"x" * 4096)

    message = engine.refused("unsupported", "image_info", path=disk).msg

    assert "x...x" in message
    assert message.endswith("set format: raw.")


@pytest.mark.parametrize("module", ["image_info", "image_commit"])
def test_no_extent_is_opened_in_a_chain_that_is_past_a_limit(engine, tmp_path, module):
    top = excess.flat_vmdk_chain(tmp_path, 3, 2)
    with (
        mock.patch.object(limits, "EXTENT_FILES", limits.EXTENT_FILES._replace(most=5)),
        mock.patch.object(chain, "File", side_effect=chain.File) as opened,
    ):
        assert "more than 5 extent files" in engine.refused("limit_exceeded", module, path=top).msg
    assert [call.args[0] for call in opened.mock_calls] == [str(tmp_path / name) for name in "210"]


def test_a_folder_lists_in_full_the_layers_above_one_that_is_past_a_limit(engine, qemu):
    base = vmdk.Vmdk(qemu.create("base", M, "vmdk").path)
    top = base.child("top")
    base.poke(vmdk.FIELDS["grain"], struct.pack("<Q", 64 * K))

    entry = next(entry for entry in engine("image_info", path=qemu.folder).images if entry["path"] == str(top))

    assert (entry["error_code"], entry["cluster_size"]) == ("limit_exceeded", 64 * K)
    assert not entry["details"]["unreadable"]


@pytest.mark.parametrize("make", [qcow2_chain, excess.vhd_chain, excess.vhdx_chain])
def test_a_further_layer_takes_one_call_to_open(engine, tmp_path, make):
    make(tmp_path, 5)

    def calls(top):
        with mock.patch.object(device.Host, "call_ahead", autospec=True, side_effect=device.Host.call_ahead) as made:
            engine("image_info", path=tmp_path / top)
        return made.call_count

    assert calls("4") - calls("1") == 3


def test_a_chain_has_only_so_many_files(engine, tmp_path):
    disk = vmdk.build(tmp_path / "disk", "twoGbMaxExtentFlat", 4 * M, split=M)
    with mock.patch.object(chain, "MAX_FILES", 4):
        assert "more than 4 files" in engine.refused("limit_exceeded", "image_measure", path=disk).msg


def test_an_empty_disk_has_no_negative_size(engine, tmp_path):
    disk = qcow2(tmp_path / "disk", size=0)
    engine.refused("invalid_argument", "image_resize", path=disk, size="-1M", shrink=True)
