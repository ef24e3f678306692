"""Much compressed data is left to codec sandboxes."""

import random
from unittest import mock

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._formats import device
from ansible_collections.hermetic.disk.plugins.module_utils._host.jobs import commit
from ansible_collections.hermetic.disk.plugins.module_utils._host.storage.chain import ImageSpec
from ansible_collections.hermetic.disk.plugins.module_utils._host.task.scope import Scope
from ansible_collections.hermetic.disk.plugins.module_utils._host.task.task import Settings, Task
from ansible_collections.hermetic.disk.plugins.module_utils._operations import coder
from ansible_collections.hermetic.disk.plugins.module_utils._protocol.errors import Code, DiskError
from support.qemu import Disk, K, M, assert_same, fingerprint, option_text
from support.runners import ThreadSandbox

OFFSETS = (1 << 56) - 512


def text(seed, length):
    """It compresses, and no two clusters of it are alike."""
    return b"".join(random.Random(f"{seed} {at}").randbytes(64) * 64 for at in range(0, length, 4 * K))


def spoil_last_cluster(top):
    table = top.peek(top.peek(40)) & OFFSETS
    host = top.peek(table + 8 * (top.size // (64 * K) - 1)) & (1 << 54) - 1
    top.poke(host, b"\xff" * 16)
    return host


@pytest.mark.parametrize(
    ("base_format", "codec", "cluster"),
    [
        ("qcow2", "zlib", 64 * K),
        ("qcow2", "zstd", 2 * M),
        ("raw", "zstd", 4 * K),
        ("vmdk", "zlib", 64 * K),
        ("vpc", "zlib", 64 * K),
        ("vhdx", "zlib", 128 * K),
    ],
)
def test_compressed_clusters_between_plain_ones_and_gaps(qemu, engine, base_format, codec, cluster):
    base = qemu.create("base", "16M", base_format, **({"force_size": "on"} if base_format == "vpc" else {}))
    top = base.write(5 * M, 2 * M, 7).overlay("top", compression_type=codec, cluster_size=cluster)
    top.put(0, text(1, 6 * M), "-c").write(6 * M, K, 9).put(10 * M, text(2, 6 * M), "-c")
    expected = top.content()

    with mock.patch.object(coder, "serve", wraps=coder.serve) as coders:
        assert engine("image_commit", path=top).bytes_committed == 12 * M + cluster

    assert coders.called
    assert_same(base.content(), expected)


@pytest.mark.parametrize("sandbox", [pytest.param("kvm", marks=pytest.mark.kvm), "seccomp"])
def test_real_coders_find_damage_before_the_first_write_and_move_sound_data(qemu, run, sandbox):
    base, data = qemu.create("base", "24M"), text(1, 24 * M)
    top = base.overlay("top").put(0, data, "-c")
    sound = top.path.read_bytes()
    host, before = spoil_last_cluster(top), fingerprint(qemu.folder)

    refusal = run.refused("corrupt", "image_commit", path=top, sandbox=sandbox)

    assert f"{top} is damaged: the zlib cluster at {host:#x} cannot be decompressed" in refusal.msg
    assert fingerprint(qemu.folder) == before

    top.path.write_bytes(sound)
    run("image_commit", path=top, sandbox=sandbox)

    assert_same(base.content(), data)
    assert base.check().clean
    assert top.check().clean


def test_a_sandbox_whose_request_the_host_has_ended_gets_no_other(qemu):
    """What it still had to say would be taken for the answer to the next one."""
    top = qemu.create("base", "1M").overlay("top").put(0, text(1, M), "-c")
    spoil_last_cluster(top)
    sandbox = ThreadSandbox()
    options = commit.CommitOptions(ImageSpec(str(top), None), base=None, overlay="empty")

    with mock.patch.object(Task, "new_sandbox", return_value=sandbox), pytest.raises(DiskError) as failure:
        Task(Settings(), Scope(), check_mode=False).run(lambda task: commit.run(task, options))

    was_closed = sandbox.is_closed
    sandbox.close()
    assert failure.value.code is Code.CORRUPT
    assert was_closed


@pytest.mark.parametrize("answer", [{"sound": 1 << 20}, {"sound": "all"}, {}])
def test_a_coder_that_lies_writes_nothing_but_what_was_planned(qemu, engine, answer):
    def lie(wire):
        while True:
            wire.receive()
            wire.send("result", bytes(3 * M), **answer)

    base = qemu.create("base", "4M", "raw").write(0, 4 * M, 1)
    top = base.overlay("top").put(0, text(1, M), "-c")
    expected = top.content()

    with mock.patch.object(coder, "serve", lie), pytest.raises(ValueError, match="of the wrong"):
        engine("image_commit", path=top)

    assert_same(top.content(), expected)
    assert base.holds(M, 3 * M, 1)


COMPRESSED = {
    "zlib": ("qcow2", {}),
    "zstd": ("qcow2", {"compression_type": "zstd"}),
    "stream": ("vmdk", {"subformat": "streamOptimized"}),
}


@pytest.fixture
def mixed(qemu):
    """Text, noise that does not compress, written zeros and holes, with edges inside clusters."""
    noise = random.Random(1).randbytes(3 * M + 512)
    disk = qemu.create("source", 30 * M + 512, "raw").poke(512, text(1, 9 * M)).poke(10 * M, noise)
    return disk.poke(14 * M, bytes(2 * M)).poke(19 * M + 512, text(2, 11 * M))


@pytest.mark.parametrize("kind", COMPRESSED)
@pytest.mark.parametrize("sandbox", [pytest.param("kvm", marks=pytest.mark.kvm), "seccomp"])
def test_real_coders_make_an_image_that_qemu_reads_and_read_one_that_qemu_made(qemu, run, mixed, kind, sandbox):
    (format, options), expected = COMPRESSED[kind], mixed.path.read_bytes()
    ours, theirs, back = Disk(qemu.folder / "ours", format), qemu.folder / "theirs", qemu.folder / "back"
    mixed.img("convert", "-c", "-O", format, *(["-o", option_text(options)] if options else []), mixed, theirs)
    task = {"target_format": format, "target_options": options, "compress": True, "sandbox": sandbox}

    run("image_convert", path=mixed, dest=ours, **task)
    run("image_convert", path=theirs, dest=back, target_format="raw", sandbox=sandbox)

    assert_same(ours.content(), expected)
    assert ours.check().clean
    assert ours.length < 1.1 * theirs.stat().st_size
    assert_same(back.read_bytes(), expected)
    assert back.stat().st_blocks * 512 < 24 * M


@pytest.mark.parametrize("kind", COMPRESSED)
def test_a_long_comparison_finds_one_byte(qemu, engine, mixed, kind):
    format, options = COMPRESSED[kind]
    task = {"path": mixed, "dest": qemu.folder / "copy", "target_format": format, "target_options": options}
    engine("image_convert", compress=True, **task)
    assert not engine("image_convert", **task).changed

    mixed.poke(29 * M + 77, bytes([mixed.peek(29 * M + 77, 1) ^ 1]))

    assert f"differs near byte {29 * M}" in engine.refused("would_lose_data", "image_convert", **task).msg


def test_a_damaged_grain_is_named_and_leaves_no_copy(qemu, engine, mixed):
    stream = Disk(qemu.folder / "stream", "vmdk")
    mixed.img("convert", "-O", "vmdk", "-o", "subformat=streamOptimized", mixed, stream)
    stream.poke(stream.length - 200 * K, b"\xff" * 2 * K)
    before = fingerprint(qemu.folder)

    refusal = engine.refused("corrupt", "image_convert", path=stream, dest=qemu.folder / "copy")

    assert f"{stream} is damaged: the grain at " in refusal.msg
    assert fingerprint(qemu.folder) == before


@pytest.mark.parametrize(("option", "started"), [({"max_cores": 1}, 1), ({}, 2)])
def test_max_cores_caps_the_coders(qemu, engine, mixed, option, started):
    with mock.patch.object(coder, "serve", wraps=coder.serve) as coders:
        engine("image_convert", path=mixed, dest=qemu.folder / "copy", compress=True, **option)

    assert coders.call_count == started


def test_no_cores_are_refused(qemu, engine, mixed):
    task = {"path": mixed, "dest": qemu.folder / "copy", "max_cores": 0}

    assert "max_cores: 0" in engine.refused("invalid_argument", "image_convert", **task).msg


def test_small_pieces_of_many_large_streams(qemu, engine):
    data = text(1, 48 * M)
    base = qemu.create("base", "48M", cluster_size=2 * M).put(0, data, "-c")
    top = base.overlay("top").io(*(f"write -z {at + 64 * K} {2 * M - 64 * K}" for at in range(0, 48 * M, 2 * M)))
    copy = Disk(qemu.folder / "copy")

    with mock.patch.object(device, "_UNPACKED_HERE", 0):
        engine("image_convert", path=top, dest=copy, compress=True)
        assert not engine("image_convert", path=top, dest=copy).changed

    assert_same(copy.content(), top.content())
