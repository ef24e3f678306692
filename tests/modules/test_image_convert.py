import json
import os
import random
import re
import stat
import subprocess
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.qemu import Disk, K, M, Qemu, assert_same, fingerprint, pattern


def test_check_real_check_real(qemu, run):
    top, dest = qemu.chain(3)[-1], Disk(qemu.folder / "flat")
    before = fingerprint(qemu.folder)

    forecast = run("image_convert", path=top, dest=dest, check_mode=True)
    assert fingerprint(qemu.folder) == before
    made = run("image_convert", path=top, dest=dest, mode="0444", diff=True)
    after = fingerprint(qemu.folder)

    assert (forecast.changed, forecast.bytes_copied, forecast.file_size) == (True, made.bytes_copied, dest.length)
    assert (made.changed, made.dest, made.diff["after"]["file_size"]) == (True, str(dest), dest.length)
    assert_same(dest.content(), top.content())
    assert ("backing-filename" in dest.info(), dest.check().clean) == (False, True)
    assert stat.S_IMODE(dest.path.stat().st_mode) == 0o444
    assert after == {**before, str(dest): after[str(dest)]}
    assert not run("image_convert", path=top, dest=dest, check_mode=True).changed
    assert not run("image_convert", path=top, dest=dest, mode="0444", force=True).changed
    assert fingerprint(qemu.folder) == after


@st.composite
def targets(draw):
    if draw(st.integers(0, 4)) == 0:
        return "raw", {"preallocation": draw(st.sampled_from(["off", "falloc", "full"]))}, False
    options = {"cluster_size": draw(st.sampled_from([512, 4 * K, 64 * K, 2 * M]))}
    if draw(st.integers(0, 4)) == 0:
        options["compat"] = "0.10"
    else:
        options["refcount_bits"] = draw(st.sampled_from([1, 2, 16, 64]))
        options["extended_l2"] = options["cluster_size"] >= 16 * K and draw(st.booleans())
        options["compression_type"] = draw(st.sampled_from(["zlib", "zstd"]))
    compress = draw(st.booleans())
    options["preallocation"] = (
        "off" if compress else draw(st.sampled_from(["off", "off", "metadata", "falloc", "full"]))
    )
    return "qcow2", options, compress


@given(target=targets(), seed=st.integers(0, 1 << 32))
def test_any_chain_becomes_any_raw_or_qcow2(tmp_path_factory, engine, target, seed):
    (format, options, compress), dice, qemu = target, random.Random(seed), Qemu(tmp_path_factory.mktemp("convert"))
    model = bytearray(dice.randrange(1, 6000) * 512)
    base = qemu.create("base", len(model), dice.choice(["raw", "qcow2"]))
    top = base.overlay("top", cluster_size=dice.choice([512, 16 * K, 64 * K]))
    for disk in (base, top):
        for _write in range(dice.randrange(4)):
            start = dice.randrange(len(model))
            length = dice.randrange(1, len(model) - start + 1)
            data = dice.choice([dice.randbytes, bytes, lambda length: pattern(seed, length)])(length)
            model[start : start + length] = data
            disk.put(start, data)
    dest = Disk(qemu.folder / "dest", format)
    wanted = {"path": top, "target_format": format, "target_options": options}

    forecast = engine("image_convert", dest=dest, compress=compress, check_mode=True, **wanted)
    result = engine("image_convert", dest=dest, compress=compress, **wanted)

    assert_same(dest.content(), bytes(model))
    assert dest.check().clean
    assert (forecast.bytes_copied, forecast.file_size) == (result.bytes_copied, dest.length)
    limit = "fully_allocated" if options["preallocation"] == "metadata" else "required"
    assert dest.length <= engine("image_measure", **wanted)[limit]
    assert not engine("image_convert", dest=dest, compress=compress, **wanted).changed


@pytest.mark.parametrize("source_flags", ["", "-c"])
@pytest.mark.parametrize("format", ["raw", "qcow2"])
def test_written_zeros_are_left_out(qemu, engine, format, source_flags):
    source = qemu.create("source", "8M").put(0, bytes(4 * M) + b"\1" * 64 * K + bytes(2 * M), source_flags)
    dest = Disk(qemu.folder / "dest", format)

    assert engine("image_convert", path=source, dest=dest, target_format=format).bytes_copied == 64 * K

    extents = json.loads(dest.img("map", "--output=json", "-f", format, dest.path))
    assert [(extent["start"], extent["length"]) for extent in extents if extent["data"]] == [(4 * M, 64 * K)]


@pytest.mark.parametrize("method", ["zlib", "zstd"])
def test_compression_is_as_tight_as_qemus_and_the_image_takes_writes(qemu, run, method):
    data = random.Random(1).randbytes(4 * M).translate(bytes(byte % 16 for byte in range(256)))
    source, dest, theirs = qemu.create("source", "4M").put(0, data), Disk(qemu.folder / "dest"), qemu.folder / "theirs"
    source.img("convert", "-c", "-O", "qcow2", "-o", f"compression_type={method}", source.path, theirs)

    run("image_convert", path=source, dest=dest, compress=True, target_options={"compression_type": method})

    assert dest.length <= theirs.stat().st_size + 128 * K < 3 * M
    assert_same(dest.write(100 * K, K, 9).content(), data[: 100 * K] + b"\x09" * K + data[101 * K :])
    assert dest.check().clean


def test_an_internal_snapshot(qemu, engine):
    source, dest = qemu.create("source", "1M").write(0, K, 1).snapshot("old").write(0, K, 2), Disk(qemu.folder / "dest")

    engine("image_convert", path=source, dest=dest, snapshot="old")

    assert_same(dest.content(), source.at_snapshot("old"))


@pytest.mark.parametrize("check_mode", [True, False])
@pytest.mark.parametrize("alias", [None, os.symlink, os.link])
@pytest.mark.parametrize("victim", ["top", "base", "data"])
def test_dest_is_no_file_of_the_chain_under_any_name(qemu, engine, victim, alias, check_mode):
    top = qemu.create("base", "1M", data_file="data").overlay("top")
    dest = qemu.folder / ("alias" if alias else victim)
    if alias:
        alias(qemu.folder / victim, dest)
    before = fingerprint(qemu.folder)
    force = dest != top.path  # That would be a repack.

    engine.refused("invalid_argument", "image_convert", path=top, dest=dest, force=force, check_mode=check_mode)

    assert fingerprint(qemu.folder) == before


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda qemu: qemu.create("dest", "1M"), {}),
        (lambda qemu: qemu.create("dest", "2M").write(0, K, 1), {}),
        (lambda qemu: qemu.create("dest", "1M", "raw").write(0, K, 1), {}),
        (lambda qemu: Disk(qemu.folder / "source").overlay("dest"), {}),
        (lambda qemu: qemu.create("dest", "1M").write(0, K, 1), {"cluster_size": "4k"}),
        (lambda qemu: os.truncate(qemu.create("dest", "1M").write(0, K, 1), 320 * K), {}),
    ],
    ids=["content", "size", "format", "parent", "option", "cut off"],
)
def test_another_dest_needs_force_and_keeps_its_mode(qemu, engine, make, options):
    source, dest = qemu.create("source", "1M").write(0, K, 1), Disk(qemu.folder / "dest")
    make(qemu)
    dest.path.chmod(0o604)
    before = fingerprint(qemu.folder)

    engine.refused("would_lose_data", "image_convert", path=source, dest=dest, target_options=options)
    assert fingerprint(qemu.folder) == before
    assert engine("image_convert", path=source, dest=dest, target_options=options, force=True).changed

    assert_same(dest.content(), source.content())
    assert (stat.S_IMODE(dest.path.stat().st_mode), sorted(os.listdir(qemu.folder))) == (0o604, ["dest", "source"])


def test_force_spares_a_dest_that_is_protected_in_use_or_a_parent(qemu, engine):
    source, dest = qemu.create("source", "1M").write(0, K, 1), qemu.create("dest", "1M")
    task = {"path": source, "dest": dest, "force": True}
    child = dest.overlay("child")
    before = fingerprint(qemu.folder)

    assert str(child) in engine.refused("has_dependents", "image_convert", **task).msg
    with dest.served("--read-only"):
        engine.refused("in_use", "image_convert", ignore_dependents=True, **task)
    dest.path.chmod(0o444)
    engine.refused("not_allowed", "image_convert", ignore_dependents=True, **task)

    assert fingerprint(qemu.folder) == before


def test_force_replaces_the_file_that_a_link_leads_to(qemu, engine):
    source, real = qemu.create("source", "1M").write(0, K, 1), qemu.create("pool/real", "1M")
    (qemu.folder / "link").symlink_to(real.path)

    engine("image_convert", path=source, dest=qemu.folder / "link", force=True)

    assert (qemu.folder / "link").is_symlink()
    assert_same(real.content(), source.content())


def test_a_block_device_is_a_source(qemu, engine, loop_device):
    flat, dest = qemu.create("flat", "1M", "raw").write(K, K, 1), Disk(qemu.folder / "dest")
    device = loop_device(flat.path)

    assert engine("image_convert", path=device, dest=dest).bytes_copied == 64 * K
    assert_same(dest.content(), flat.content())


def test_a_source_that_fails_half_way_leaves_the_old_dest(qemu, engine):
    source = qemu.create("source", "1M").write(0, 64 * K, 1).put(128 * K, pattern(1, 64 * K), "-c")
    source.poke(source.length - 2 * K, b"\xff" * K)
    dest = qemu.create("dest", "2M")
    before = fingerprint(qemu.folder)

    for check_mode in (True, False):
        result = engine.refused("corrupt", "image_convert", path=source, dest=dest, force=True, check_mode=check_mode)
        assert (result.changed, fingerprint(qemu.folder)) == (False, before)


def test_room_is_judged_by_the_data_and_not_by_what_is_allocated(qemu, engine, filesystem):
    source, small = qemu.create("source", "32M").write(0, 32 * M, 0).write(0, M, 1), filesystem("tmpfs", 4 * M)

    engine("image_convert", path=source, dest=small / "fits")
    result = engine.refused("no_space", "image_convert", path=source.write(0, 8 * M, 1), dest=small / "not")

    assert 8 * M < result.required_size < 9 * M
    assert os.listdir(small) == ["fits"]


def test_room_counts_preallocation_once_and_an_abandoned_draft_as_free(qemu, engine, filesystem):
    source, small = qemu.create("source", "3M").write(0, 3 * M, 1), filesystem("tmpfs", 4 * M)
    (small / ".dest.hermetic-new").write_bytes(pattern(1, 3 * M))
    task = {"path": source, "dest": small / "dest", "target_format": "raw"}

    for check_mode in (True, False):
        assert engine(
            "image_convert", target_options={"preallocation": "falloc"}, check_mode=check_mode, **task
        ).changed

    assert os.listdir(small) == ["dest"]


@pytest.mark.parametrize(("base_mode", "expected"), [(0o600, 0o600), (0o440, 0o660), (0o444, 0o666)])
def test_a_copy_is_as_private_as_its_source(qemu, engine, base_mode, expected):
    base, top = qemu.chain(2)
    base.path.chmod(base_mode)
    top.path.chmod(0o644)
    umask = os.umask(0)
    try:
        engine("image_convert", path=top, dest=qemu.folder / "dest")
    finally:
        os.umask(umask)

    assert stat.S_IMODE((qemu.folder / "dest").stat().st_mode) == expected


def test_the_draft_is_never_open_to_more_than_the_task_allows(qemu, run, tmp_path_factory):
    source, log = qemu.create("source", "1M").write(0, K, 1), tmp_path_factory.mktemp("trace") / "log"
    trace = ["strace", "-y", "-o", log, "-e", "trace=openat,/chmod"]

    run("image_convert", path=source, dest=qemu.folder / "dest", mode="0640", wrapper=trace)

    calls = [line for line in log.read_text().splitlines() if ".dest.hermetic-new" in line]
    assert re.findall(r", (0\d+)\)", "".join(calls)) == ["0600", "0640"]


def test_a_killed_task_keeps_others_out_publishes_nothing_and_is_finished_by_the_next(qemu, run, tmp_path_factory):
    source, dest = qemu.create("source", "8M").put(0, pattern(1, 8 * M)), Disk(qemu.folder / "dest")
    draft = qemu.folder / ".dest.hermetic-new"
    command = run.command("image_convert", tmp_path_factory.mktemp("run"), path=source, dest=dest, rate_limit="100K")

    with subprocess.Popen(command) as module:
        while not (draft.exists() and draft.stat().st_size):
            assert module.poll() is None
            time.sleep(0.01)
        try:
            run.refused("in_use", "image_convert", path=source, dest=dest)
            run.refused("in_use", "image_convert", path=source, dest=dest, check_mode=True)
        finally:
            module.kill()

    assert not dest.path.exists()
    assert run("image_convert", path=source, dest=dest).changed
    assert_same(dest.content(), source.content())
    assert sorted(os.listdir(qemu.folder)) == ["dest", "source"]


def test_the_image_is_synced_before_it_is_named_and_the_name_after(qemu, run, tmp_path_factory):
    source, log = qemu.create("source", "1M").write(0, K, 1), tmp_path_factory.mktemp("trace") / "log"
    trace = ["strace", "-y", "-o", log, "-e", "trace=pwrite64,copy_file_range,fsync,/rename"]

    run("image_convert", path=source, dest=qemu.folder / "dest", wrapper=trace)

    *_, synced, renamed, named = (line for line in log.read_text().splitlines() if str(qemu.folder) in line)
    assert (synced.startswith("fsync"), ".dest.hermetic-new" in synced) == (True, True)
    assert renamed.startswith("rename")
    assert (named.startswith("fsync"), f"<{qemu.folder}>" in named) == (True, True)
