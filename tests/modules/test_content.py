"""Digests, maps and comparisons. qemu-img is the judge, and for a digest also the lines in the manual."""

import contextlib
import io
import json
import os
import random
import re
import sys
import time
from unittest import mock

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._host.jobs import info
from ansible_collections.hermetic.disk.plugins.module_utils._host.storage.files import File
from hypothesis import given, settings
from hypothesis import strategies as st
from support.chains import draw_chain, scratch
from support.luks import encrypt
from support.packages import compressed, converted, sample
from support.qemu import Disk, G, K, M, T, pattern, qemu_img
from support.runners import ROOT

LONG = bool(os.environ.get("LONG"))
(DEFINITION,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/verifying.md").read_text(), re.DOTALL)
SANDBOXES = [pytest.param("kvm", marks=pytest.mark.kvm), "seccomp"]
VARIANTS = [
    ("qcow2", "cluster_size=512"),
    ("vmdk", "subformat=streamOptimized"),
    ("vmdk", "subformat=twoGbMaxExtentFlat"),
    ("vpc", "force_size=on"),
    ("vhdx",),
    ("vdi",),
    ("qed",),
    ("parallels",),
]


def by_the_manual(disk):
    with scratch() as folder:
        raw = disk if disk.format == "raw" else converted(disk, folder / "flat", "raw")
        with mock.patch.object(sys, "argv", ["digest.py", str(raw)]), contextlib.redirect_stdout(io.StringIO()) as out:
            exec(DEFINITION, {})
    return out.getvalue().strip()


def digest(runner, disk, **options):
    return runner("image_info", path=disk, digest=True, **options).images[0]["digest"]


def joined(extents, fields):
    """Neighbours that agree in these fields, and in how far they are shifted in their file."""
    runs = []
    for extent in extents:
        shift = extent["offset"] - extent["start"] if extent["data"] and "offset" in extent else None
        kind = [shift, *(extent[field] for field in fields)]
        if runs and runs[-1][2:] == kind:
            runs[-1][1] += extent["length"]
        else:
            runs.append([extent["start"], extent["length"], *kind])
    return runs


def qemus_map(disk):
    return json.loads(disk.img("map", "--output=json", "-f", disk.format, disk))


def qemus_difference(one, other):
    said = one.img("compare", "-f", one.format, "-F", other.format, one, other, ok=(0, 1))
    found = re.search(r"Content mismatch at offset (\d+)", said)
    assert found or "identical" in said
    return int(found[1]) // 512 * 512 if found else None


@settings(max_examples=300 if LONG else 5)
@given(data=st.data())
def test_random_chains(engine, data):
    with scratch() as folder:
        layers = draw_chain(data.draw, folder, data.draw(st.integers(2, 4)))
        top, lower = layers[-1].disk, data.draw(st.sampled_from(layers[:-1])).disk

        (image,) = engine("image_info", path=top, digest=True, map=True).images
        result = engine("image_compare", path=top, other=lower, other_format=lower.format)

        assert image["digest"] == by_the_manual(top)
        assert result.first_difference == qemus_difference(top, lower)
        assert result.identical == (result.first_difference is None)
        content = top.content()
        for extent in image["extents"]:
            assert not (extent["zero"] and content[extent["start"] :][: extent["length"]].strip(b"\0"))
        ours, theirs = ([{**each, "data": False} for each in found] for found in (image["extents"], qemus_map(top)))
        assert joined(ours, ["depth", "present"]) == joined(theirs, ["depth", "present"])


class TestDigest:
    def test_the_definition_never_changes(self, engine, tmp_path):
        disk = Disk(tmp_path / "disk", "raw").create(200 * K).poke(70 * K, b"hermetic").poke(200 * K - 1, b"!")
        pinned = "disk1:c7d749204c32dbe9f0473bcf31cf834dfe81a6325765e395ee84e34e83258d39"

        assert digest(engine, disk) == by_the_manual(disk) == pinned

    def test_every_format_has_that_of_its_content(self, engine, tmp_path):
        raw = sample(tmp_path / "raw")
        copies = [converted(raw, tmp_path / f"copy{number}", *each) for number, each in enumerate(VARIANTS)]

        assert {digest(engine, disk) for disk in (raw, *copies)} == {by_the_manual(raw)}

    @pytest.mark.parametrize("sandbox", SANDBOXES)
    def test_in_a_real_sandbox_with_codec_sandboxes(self, run, qemu, sandbox):
        raw = sample(qemu.folder / "raw", size=24 * M + 512).poke(3 * M, pattern(3, 20 * M))
        qemu_img("convert", "-c", "-O", "qcow2", "-o", "compression_type=zstd", raw, qemu.folder / "packed")
        top = Disk(qemu.folder / "packed").overlay("top", cluster_size=512).write(22 * M + 512, K, 7)

        assert digest(run, top, sandbox=sandbox) == by_the_manual(top)

    def test_size_and_place_count_and_a_ragged_end_is_padded(self, engine, tmp_path):
        contents = [b"a" * 700, b"a" * 700 + bytes(324), b"a" * 700 + bytes(325), bytes(1024), bytes(1536)]
        contents += [b"a".ljust(128 * K, b"\0"), (bytes(64 * K) + b"a").ljust(128 * K, b"\0")]
        for number, content in enumerate(contents):
            (tmp_path / str(number)).write_bytes(content)

        images = engine("image_info", path=tmp_path, digest=True).images

        found = [image["digest"] for image in images]
        assert found == [by_the_manual(Disk(image["path"], "raw")) for image in images]
        assert (found[0], len(set(found))) == (found[1], len(contents) - 1)

    def test_a_petabyte_costs_what_its_data_does(self, engine, qemu):
        disk = qemu.create("huge", 1024 * T, cluster_size=2 * M)
        empty, began = digest(engine, disk), time.process_time()
        top = disk.overlay("top", cluster_size=2 * M).write(1000 * T + 512, 1, 1)

        (image,) = engine("image_info", path=top, digest=True, map=True).images
        result = engine("image_compare", path=top, other=disk)

        assert time.process_time() - began < 2
        assert (image["digest"] != empty, len(image["extents"]), result.first_difference) == (True, 3, 1000 * T + 512)

    def test_what_has_no_one_content_is_refused(self, engine, qemu):
        base, top = qemu.chain(2)
        cut = qemu.create("cut", M).write(0, M, 1)
        os.truncate(cut, cut.length - 128 * K)

        with top.served():
            engine.refused("in_use", "image_info", path=top, digest=True)
            engine.refused("in_use", "image_compare", path=base, other=top)
            busy = engine("image_info", path=qemu.folder, digest=True).images
        engine.refused("corrupt", "image_info", path=cut, digest=True)
        engine.refused("unsupported", "image_info", path=encrypt(qemu.create("secret", M)), digest=True)
        engine.refused("unsupported", "image_compare", path=base, other=compressed(base, "gzip", qemu.folder / "z"))

        assert [image.get("error_code") for image in busy] == [None, "in_use", "corrupt"]
        assert (busy[0]["digest"], busy[1]["format"], "digest" in busy[1]) == (by_the_manual(base), "qcow2", False)

    def test_it_takes_in_the_chain_even_if_that_is_not_described(self, engine, qemu):
        top = qemu.chain(2)[-1]

        assert digest(engine, top, backing_chain=False) == by_the_manual(top)


class TestMap:
    def test_it_agrees_with_qemu(self, engine, qemu):
        base = qemu.create("base", 2 * M).write(0, M, 1).put(M, pattern(1, 128 * K), "-c")
        short = base.overlay("short", 1536 * K, extended_l2=True).write(66 * K, 4 * K, 2).zero(256 * K, 64 * K)
        top = short.overlay("top", 3 * M).write(512 * K, 128 * K, 3).write(2 * M, 64 * K, 4).zero(512 * K, 64 * K)

        extents = engine("image_info", path=top, map=True).images[0]["extents"]

        fields = ["depth", "present", "zero", "data"]
        assert joined(extents, fields) == joined(qemus_map(top), fields)
        assert [(each["start"], each["length"]) for each in extents if each["compressed"]] == [(M, 128 * K)]

    @pytest.mark.parametrize("variant", [("raw",), ("vmdk",), ("vpc", "force_size=on"), ("vhdx",), ("vdi",)])
    def test_offsets_lead_to_the_data(self, engine, tmp_path, variant):
        disk = converted(sample(tmp_path / "source"), tmp_path / "disk", *variant)
        stored, rebuilt = disk.path.read_bytes(), b""

        for extent in engine("image_info", path=disk, map=True).images[0]["extents"]:
            assert extent["start"] == len(rebuilt)
            rebuilt += bytes(extent["length"]) if extent["zero"] else stored[extent["offset"] :][: extent["length"]]

        assert rebuilt == disk.content()

    def test_a_task_has_a_limit(self, engine, qemu):
        for name in "ab":
            qemu.create(name, M).write(64 * K, K, 1)

        with mock.patch.object(info, "MOST_EXTENTS", 5):
            first, second = engine("image_info", path=qemu.folder, map=True).images

        assert (len(first["extents"]), second["error_code"], "extents" in second) == (3, "limit_exceeded", False)
        assert "a task of its own" in second["error"]

    @pytest.mark.skipif(not LONG, reason="it takes some seconds")
    def test_the_longest_map_fits_and_a_longer_one_is_refused(self, run, qemu):
        disk = qemu.create("disk", G, "raw")
        with disk.path.open("r+b") as file:
            for number in range(50_000):
                os.pwrite(file.fileno(), b"x", number * 8 * K)

        assert len(run("image_info", path=disk, map=True).images[0]["extents"]) == 100_000
        disk.poke(G - 1, b"x")
        assert "more than the 100000 extents" in run.refused("limit_exceeded", "image_info", path=disk, map=True).msg


class TestCompare:
    @pytest.mark.parametrize("variant", VARIANTS if LONG else VARIANTS[1:3])
    def test_one_byte_is_found_in_any_format(self, engine, tmp_path, variant):
        raw = sample(tmp_path / "raw")
        copy = converted(raw, tmp_path / "copy", *variant)
        assert engine("image_compare", path=raw, other=copy).identical

        for offset in (6 * M - 1, 4 * M + 513, random.Random(str(variant)).randrange(300 * K), 0):
            raw.poke(offset, bytes([raw.peek(offset, 1) ^ 1]))
            result = engine("image_compare", path=copy, other=raw, other_format="raw")

            assert (result.identical, result.changed) == (False, False)
            assert result.first_difference == qemus_difference(copy, raw) == offset // 512 * 512

    def test_a_longer_disk_is_identical_if_the_rest_is_zeros(self, run, engine, qemu):
        short = qemu.create("short", M).write(0, K, 1)
        long = qemu.create("long", 2 * M, "raw").write(0, K, 1).write(M, 64 * K, 0)

        result = run("image_compare", path=short, other=long)

        assert (result.identical, result.first_difference, qemus_difference(short, long)) == (True, None, None)
        assert (result.virtual_size, result.other_virtual_size, len(result.warnings)) == (M, 2 * M, 1)
        long.write(M + 5 * K, 1, 1)
        for one, other in ((short, long), (long, short)):
            assert engine("image_compare", path=one, other=other).first_difference == M + 5 * K

    def test_a_shared_backing_file_is_not_read(self, engine, qemu):
        base = qemu.create("base", 16 * M).write(0, 16 * M, 1)
        one, other = (base.overlay(name).write(M, K, 2) for name in ("one", "other"))

        with mock.patch.object(File, "read_into", autospec=True, side_effect=File.read_into) as read:
            assert engine("image_compare", path=one, other=other).identical

        assert sum(len(call.args[1]) for call in read.call_args_list) < 4 * M

    def test_a_stated_format_beats_detection(self, engine, qemu):
        disk = qemu.create("disk", M).write(0, K, 1)

        assert engine("image_compare", path=disk, other=disk).identical
        assert engine("image_compare", path=disk, other=disk, other_format="raw").first_difference == 0
        engine.refused("not_found", "image_compare", path=disk, other=qemu.folder / "none")
        engine.refused("unsupported", "image_compare", path=disk, other=disk, other_format="iso")


def test_subfolders_are_walked_but_links_to_folders_are_not(engine, qemu):
    base = qemu.create("z", M)
    for name in ("b/deep/two", "b/one", "a/zero"):
        base.overlay(name)
    (qemu.folder / "b/loop").symlink_to(qemu.folder)
    (qemu.folder / "closed").mkdir()
    real = os.scandir

    def scandir(folder):
        if folder.endswith("closed"):
            raise PermissionError(13, "Permission denied")
        return real(folder)

    with mock.patch.object(os, "scandir", scandir):
        images = engine("image_info", path=qemu.folder, recurse=True).images

    found = [(os.path.relpath(image["path"], qemu.folder), image.get("error_code")) for image in images]
    assert found == [("z", None), ("a/zero", None), ("b/one", None), ("b/deep/two", None), ("closed", "not_allowed")]
