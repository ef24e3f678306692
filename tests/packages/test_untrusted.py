"""The gate for uploads names every check that a file fails, and opens no other file."""

import struct

import pytest
from support.packages import compressed, converted, ovf, stream, tarred
from support.qemu import Disk, K, M


@pytest.fixture
def failed(refusal):
    return lambda image, format, **more: (
        refusal("not_allowed", image, format=format, untrusted=True, **more).failed_checks
    )


def partitioned(raw, *entries):
    table = b"".join(struct.pack("<B3sB3xII", *entry, 100) for entry in entries).ljust(64, b"\0")
    return raw.poke(0, bytes(446) + table + b"\x55\xaa")


PROTECTIVE = (0, b"\0\2\0", 0xEE, 1)


@pytest.mark.parametrize(
    ("format", "options"),
    [
        ("raw", ()),
        ("qcow2", ("compat=0.10",)),
        ("qcow2", ("extended_l2=on", "compression_type=zstd", "lazy_refcounts=on")),
        ("vmdk", ()),
        ("vmdk", ("subformat=streamOptimized",)),
        ("vpc", ("force_size=on",)),
        ("vpc", ("force_size=on", "subformat=fixed")),
        ("vhdx", ()),
        ("vdi", ()),
    ],
)
def test_sound_images_pass(unpacks, raw, loose, format, options):
    image = converted(partitioned(raw, PROTECTIVE), loose / "upload", format, *options)

    unpacks(image, raw, format=format, untrusted=True, max_size="6M")


def test_it_needs_a_format(refusal, raw):
    assert "untrusted needs format" in refusal("invalid_argument", raw, untrusted=True).msg


def test_every_failed_check_is_named(refusal, qemu, raw):
    image = raw.overlay("upload", data_file="data").poke(72, b"\x80")

    result = refusal("not_allowed", image, format="qcow2", untrusted=True)

    assert result.failed_checks == ["backing_file", "data_file", "unknown_features"]
    assert "backing_file: it rests on 'disk.raw'. data_file: it keeps data in 'data'." in result.msg


def test_a_packed_image_is_judged_by_what_is_inside(failed, unpacks, raw, loose, tmp_path):
    raw.overlay("top")
    package = compressed(raw, "xz", tmp_path / "upload.xz")

    assert failed(tarred(tmp_path / "a", loose, "top", "disk.raw"), "qcow2", member="top") == ["backing_file"]
    assert failed(package, "qcow2") == ["format"]
    assert failed(package, "raw") == ["format"]
    unpacks(package, raw, format="raw", member=1, untrusted=True)


@pytest.mark.parametrize(
    ("offset", "data", "checks"),
    [
        (7, b"\4", ["unknown_features"]),
        (80, b"\1", ["unknown_features"]),
        (88, b"\1", ["unknown_features"]),
        (112, b"WHAT", ["unknown_features"]),
        (35, b"\1", ["encryption"]),
        (14, b"\x10", ["backing_file"]),
        (79, b"\2", ["structure"]),
        (3 * 64 * K + 6, b"\x7f", ["structure"]),
        (510, b"\x55\xaa", ["one_format"]),
        (32 * K + 1, b"CD001", ["one_format"]),
    ],
)
def test_qcow2(failed, raw, loose, offset, data, checks):
    assert failed(converted(raw, loose / "upload", "qcow2").poke(offset, data), "qcow2") == checks


def test_format_and_size(failed, refusal, raw, loose, tmp_path):
    image = converted(raw, loose / "upload", "qcow2")

    assert failed(image, "raw") == ["format"]
    assert failed(raw.overlay("top"), "vmdk", max_size="1M") == ["format", "backing_file", "max_size"]
    assert failed(converted(raw, loose / "old", "qed"), "qed") == ["banned"]
    for source in (image, compressed(raw, "xz", tmp_path / "upload.xz")):
        assert refusal("not_allowed", source, max_size=6 * M - 1).failed_checks == ["max_size"]


def test_vmdk(failed, engine, raw, loose):
    flat, named = converted(raw, loose / "f.vmdk", "vmdk", "subformat=monolithicFlat"), stream(raw, loose / "n.vmdk")
    named.path.write_bytes(named.path.read_bytes().replace(b'"n.vmdk"', b'"/etc/x"'))
    ours = Disk(loose / "ours", "vmdk")
    engine("image_convert", path=raw, dest=ours, target_format="vmdk", target_options={"subformat": "streamOptimized"})
    engine("image_convert", path=ours, dest=loose / "passes", format="vmdk", untrusted=True)

    assert failed(flat, "vmdk") == ["data_file", "descriptor"]
    assert failed(named, "vmdk") == ["descriptor"]
    assert failed(converted(raw, loose / "p.vmdk", "vmdk").overlay("c.vmdk", format="vmdk"), "vmdk") == ["backing_file"]
    assert failed(ours.poke(ours.length - 1024 + 28, b"\2"), "vmdk") == ["footer"]


@pytest.mark.parametrize(
    "entries", [[], [(1, b"abc", 0x83, 2048)], [(0, b"\0\2\0", 0xEE, 2)], [PROTECTIVE, (0, b"abc", 0x83, 2048)]]
)
def test_partition_tables(failed, raw, entries):
    assert failed(partitioned(raw, *entries), "raw") == ["mbr"]


def test_an_upload_cannot_reach_its_neighbours(failed, unpacks, raw, loose):
    converted(raw, loose / "other.qcow2", "qcow2")
    (loose / "upload.ovf").write_text(ovf("other.qcow2"))
    child = converted(raw, loose / "other.vmdk", "vmdk").overlay("upload.vmdk", format="vmdk")
    hint = b'parentFileNameHint="other.vmdk"\n\n# E'
    child.path.write_bytes(child.path.read_bytes().replace(hint, b'\xef\xbb\xbfparentfilenamehint="other.vmdk"\n#'))

    assert failed(loose / "upload.ovf", "qcow2") == ["descriptor"]
    assert failed(child, "vmdk") == ["backing_file"]
    unpacks(loose, raw, format="qcow2", untrusted=True)


def test_max_size_is_that_of_the_snapshot(refusal, qemu):
    image = qemu.create("upload", "1G").snapshot("large")
    image.img("resize", "--shrink", image, "1M")

    assert refusal("not_allowed", image, snapshot="large", max_size="10M").failed_checks == ["max_size"]
