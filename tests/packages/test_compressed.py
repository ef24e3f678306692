"""Sources that are one compressed file."""

import hashlib
import lzma
import os
import random
import struct
import subprocess

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._formats.packages import readers
from support.packages import COMPRESSORS, compressed, converted, sample, squeezed, stream
from support.qemu import Disk, G, K, M, assert_same

every_compression = pytest.mark.parametrize("how", COMPRESSORS)


@every_compression
def test_a_raw_disk_needs_no_copy_and_its_name_does_not_count(unpacks, raw, tmp_path, how):
    assert unpacks(compressed(raw, how, tmp_path / "download.img"), raw) == "directly"


@pytest.mark.parametrize(
    ("format", "options"), [("qcow2", ()), ("vpc", ("subformat=fixed", "force_size=on")), ("vmdk", ()), ("vhdx", ())]
)
def test_other_formats(unpacks, raw, loose, tmp_path, format, options):
    image = converted(raw, loose / "image", format, *options)

    assert unpacks(compressed(image, "xz", tmp_path / "download"), raw) == "copied"


@pytest.mark.parametrize("format", ["raw", "vmdk", "vhd", "vhdx"])
def test_other_targets_of_a_disk_that_ends_inside_a_sector(engine, loose, tmp_path, format):
    odd, dest = (
        sample(loose / "odd", size=5 * M),
        Disk(tmp_path / "dest", format.replace("vhd", "vpc") if format == "vhd" else format),
    )
    odd.poke(5 * M, b"tail")

    engine("image_convert", path=compressed(odd, "zstd", tmp_path / "odd.zst"), dest=dest, target_format=format)

    assert_same(dest.content(), odd.content())


@pytest.mark.parametrize("maker", ["qemu", "ours", "VMware"])
def test_a_stream_needs_no_copy(unpacks, engine, corpus, loose, tmp_path, maker):
    disk, image = sample(loose / "disk", size=70 * M + 512), Disk(loose / "stream.vmdk", "vmdk")
    if maker == "qemu":
        stream(disk, image)
    elif maker == "ours":
        engine(
            "image_convert",
            path=disk,
            dest=image,
            target_format="vmdk",
            target_options={"subformat": "streamOptimized"},
        )
    else:
        image = Disk(corpus("vmdk-rs/streamOptimized.vmdk"), "vmdk")

    assert unpacks(compressed(image, "gzip", tmp_path / "stream.gz"), image) == "directly"


def test_a_stream_whose_tables_leave_a_grain_out_is_read_by_its_tables(unpacks, raw, loose, tmp_path):
    image = stream(raw, loose / "stream.vmdk")
    data = image.path.read_bytes()
    for field in (48, 56):
        (directory,) = struct.unpack_from("<Q", data, field)
        image.poke(512 * struct.unpack_from("<I", data, 512 * directory)[0] + 4, bytes(4))
    assert image.content() != raw.content()

    assert unpacks(compressed(image, "gzip", tmp_path / "stream.gz"), image) == "copied"


@every_compression
def test_several_streams_with_padding(unpacks, raw, tmp_path, how):
    data, package = raw.content(), tmp_path / "download"
    package.write_bytes(squeezed(data[: M + 7], how) + squeezed(data[M + 7 :], how) + bytes(1024))

    assert unpacks(package, raw) == "directly"


@every_compression
@pytest.mark.parametrize("inside", ["raw", "qcow2"])
def test_damage_anywhere_is_refused(refusal, loose, tmp_path, how, inside):
    disk = Disk(loose / "noise", "raw").create(M).poke(0, b"\0" + random.Random(1).randbytes(200 * K))
    data = converted(disk, loose / "image", inside).path.read_bytes()
    sound, package = squeezed(data[: len(data) // 2], how), tmp_path / "download"
    second, sound = len(sound), sound + squeezed(data[len(data) // 2 :], how)
    flipped = (sound[:at] + bytes([sound[at] ^ 16]) + sound[at + 1 :] for at in (second - 6, second, len(sound) - 3))
    for spoiled in (sound[: second // 2], sound[:-1], sound + b"more", *flipped):
        package.write_bytes(spoiled)

        assert f"{package} is damaged" in refusal("corrupt", package).msg


def test_an_xz_bomb_is_refused_by_its_index_and_others_at_max_size(refusal, tmp_path):
    bomb = tmp_path / "bomb"
    bomb.write_bytes(lzma.compress(bytes(64 * M), preset=0) * 200)
    assert f"{bomb} unpacks to more than" in refusal("limit_exceeded", bomb).msg

    for how in ("gzip", "zstd"):
        bomb.write_bytes(squeezed(b"QFI\xfb" + bytes(16 * M), how) * 100)
        assert refusal("not_allowed", bomb, max_size="8M").failed_checks == ["max_size"]


def test_a_bzip2_bomb_meets_a_lower_limit_since_it_unpacks_slowly(refusal, tmp_path, monkeypatch):
    monkeypatch.setattr(readers, "_FREE_IN_BZIP2", 20 * M)
    bomb = tmp_path / "bomb"
    bomb.write_bytes(squeezed(bytes(16 * M), "bzip2") * 10)

    assert f"{bomb} unpacks to more than 2" in refusal("limit_exceeded", bomb).msg


def test_a_window_that_is_too_large(refusal, raw, tmp_path):
    package = tmp_path / "download"
    package.write_bytes(subprocess.run(["zstd", "--long=30"], input=b"x" * M, capture_output=True, check=True).stdout)

    assert "more than 128 MiB" in refusal("limit_exceeded", package).msg


def test_a_temporary_copy_never_fills_the_filesystem(engine, filesystem, qemu, tmp_path):
    image, small = qemu.create("image", "8M").write(0, 8 * M, 1), filesystem("tmpfs", 4 * M)

    refusal = engine.refused(
        "no_space", "image_convert", path=compressed(image, "zstd", tmp_path / "z"), dest=small / "d"
    )

    assert "temporary copy" in refusal.msg
    assert not os.listdir(small)


def test_format_describes_the_disk_inside_but_raw_is_taken_as_it_lies(unpacks, refusal, raw, loose, tmp_path):
    package = compressed(converted(raw, loose / "image", "qcow2"), "gzip", tmp_path / "download")

    unpacks(package, raw, format="qcow2")
    unpacks(package, Disk(package, "raw"), format="raw")
    unpacks(package, Disk(loose / "image", "raw"), format="raw", member=1)
    assert "is a qcow2 image, but is stated to be vhdx" in refusal("corrupt", package, format="vhdx").msg
    assert "no member 'other'" in refusal("not_found", package, member="other").msg
    assert "Leave member out" in refusal("invalid_argument", raw, member=1).msg


def test_what_holds_no_disk_or_needs_other_files(refusal, raw, tmp_path):
    page = tmp_path / "page"
    page.write_bytes(squeezed(b"<html><body>404</body></html>", "gzip"))
    twice = compressed(compressed(raw, "xz", tmp_path / "once"), "gzip", tmp_path / "twice")
    overlay = compressed(raw.overlay("top", absolute=True), "xz", tmp_path / "overlay")

    assert "is an HTML page" in refusal("unsupported", page).msg
    assert "is compressed with xz" in refusal("unsupported", twice).msg
    assert f"refers to '{raw}', which is not in {overlay}" in refusal("not_allowed", overlay).msg


def test_a_vhd_of_whole_mib_is_not_taken_for_raw(refusal, unpacks, loose, tmp_path):
    image = converted(sample(loose / "disk", size=4 * M - 512), loose / "v", "vpc", "subformat=fixed", "force_size=on")
    package = compressed(image, "xz", tmp_path / "download")

    assert "only by its last sector" in refusal("not_allowed", package).msg
    unpacks(package, image, format="vhd")


def test_checksum_is_of_the_file_as_it_lies(unpacks, refusal, raw, tmp_path):
    package = compressed(raw, "xz", tmp_path / "download")
    right, inner = (hashlib.sha256(each.read_bytes()).hexdigest() for each in (package, raw.path))

    unpacks(package, raw, checksum=f"SHA256:{right.upper()}")
    unpacks(raw, raw, checksum=f"md5:{hashlib.md5(raw.path.read_bytes()).hexdigest()}")
    assert f"has the sha256 checksum {right}" in refusal("corrupt", package, checksum=f"sha256:{inner}").msg
    for wrong in (right, f"sha256:{right[:-1]}", f"crc32:{right}", "sha256:https://example.com/SUMS"):
        refusal("invalid_argument", package, checksum=wrong)


@pytest.mark.parametrize("sandbox", [pytest.param("kvm", marks=pytest.mark.kvm), "seccomp"])
def test_every_decoder_works_in_a_real_sandbox(run, raw, tmp_path, sandbox):
    for how in COMPRESSORS:
        dest = Disk(tmp_path / how)
        run(
            "image_convert", path=compressed(raw, how, tmp_path / "download"), dest=dest, min_size="1G", sandbox=sandbox
        )

        assert dest.size == G
        dest.img("compare", dest, raw)


def test_a_repository_imports_through_the_same_code(engine, raw, loose, tmp_path):
    package = compressed(converted(raw, loose / "image", "qcow2"), "xz", tmp_path / "download")
    task = {"repo": tmp_path / "repo", "name": "debian", "src": package}
    assert engine.refused("not_allowed", "repo_image", max_size="1M", **task).failed_checks == ["max_size"]
    engine.refused("corrupt", "repo_image", checksum="md5:" + "0" * 32, **task)
    assert engine("repo_image", check_mode=True, **task).changed
    assert not (tmp_path / "repo").exists()

    image = engine("repo_image", untrusted=True, src_format="qcow2", **task).image

    assert_same(Disk(image["path"]).content(), raw.content())
    assert not engine("repo_image", **task).changed


def test_the_largest_window_fits_in_the_sandbox_in_every_pass(run, qemu, raw, tmp_path):
    package, dest = tmp_path / "download", qemu.create("dest", "6M")
    package.write_bytes(subprocess.run(["zstd", "--long"], input=raw.content(), capture_output=True, check=True).stdout)

    run("image_convert", path=package, dest=dest, force=True)

    assert_same(dest.content(), raw.content())
