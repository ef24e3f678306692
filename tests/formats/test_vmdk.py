"""VMDK: large sizes, extent files, links between disks, refusals, and other tools' files."""

import hashlib
import os
import zlib

import pytest
from support.operations import assert_settled, predicted_and_run
from support.qemu import Disk, G, K, M, T, fingerprint, pattern
from support.vmdk import FIELDS, WRITABLE, Vmdk, build, small_extents


def content_by(engine, path):
    """What the product reads: it commits the disk into an empty parent, which qemu then reads."""
    disk = Vmdk(path)
    size = engine("image_info", path=path).images[0]["virtual_size"]
    base = build(disk.path.parent / "b.vmdk", "monolithicFlat", size)
    link = f'parentCID={base.value("CID")}\nparentFileNameHint="b.vmdk"'.encode()
    text = disk.text.replace(b"parentCID=ffffffff", link)
    disk.poke(512, text + b"\0") if disk.is_embedded else disk.set_text(text)
    engine("image_commit", path=path, overlay="keep")
    return base


@pytest.mark.parametrize("subformat", WRITABLE)
def test_qemu_writes_at_the_end_after_growth_past_the_old_tables(run, engine, tmp_path, subformat):
    run = run if subformat == "twoGbMaxExtentSparse" else engine
    path = tmp_path / "disk.vmdk"
    disk = build(path, "vmfs", 3 * M) if subformat == "vmfs" else Vmdk(path).create(3 * M, subformat=subformat)
    disk.write(3 * M - K, K, 1).path.chmod(0o640)

    run("image_resize", path=disk, size="9G")

    disk.write(9 * G - 64 * K, 64 * K, 2).write(5 * G, K, 3).assert_in_step()
    for offset, byte in ((3 * M - K, 1), (3 * M, 0), (5 * G, 3), (9 * G - K, 2)):
        assert disk.holds(offset, K, byte)
        assert disk.by_libvmdk((offset, offset + K)) == (9 * G, hashlib.sha256(bytes([byte]) * K).hexdigest())
    assert len(disk.lines) == (6 if subformat.startswith("twoGb") else 1)
    assert all(path.stat().st_mode & 0o777 == 0o640 for _, _, path in disk.lines[1:])
    assert run("image_check", path=disk).clean

    run("image_resize", path=disk, size="4M", shrink=True, discard_data=True)

    disk.assert_reads_as(bytes(3 * M - K) + b"\1" * K + bytes(M))
    disk.assert_in_step()
    assert set(tmp_path.iterdir()) == disk.files
    assert sum(file.stat().st_size for file in disk.files) < 5 * M


def test_a_chain_in_the_real_sandbox(run, tmp_path):
    base = Vmdk(tmp_path / "base.vmdk").create(M).put(0, pattern(1, M))
    middle = base.child("middle.vmdk", subformat="twoGbMaxExtentSparse", zeroed_grain=True).zero(0, 128 * K)
    top = middle.child("top.vmdk").write(K, K, 3)
    content, cid = top.content(), base.value("CID")

    entry = run("image_info", path=top).images[0]
    assert (entry["subformat"], entry["cluster_size"], entry["backing_format"]) == ("monolithicSparse", 64 * K, "vmdk")
    assert [layer["details"]["cid"] for layer in entry["chain"]] == [middle.value("CID").zfill(8), cid.zfill(8)]
    assert run("image_measure", path=top, target_format="vmdk").allocated_bytes == M - 64 * K
    assert run("image_merge", path=top).removed == [str(middle)]
    assert run("image_commit", path=top).bytes_committed == 64 * K

    assert sorted(os.listdir(tmp_path)) == ["base.vmdk", "top.vmdk"]
    assert (base.value("CID"), top.length) == (cid, 64 * K)
    base.assert_reads_as(content)
    top.assert_reads_as(content)


def test_libvmdk_is_spared_only_what_it_cannot_read(tmp_path):
    base = Vmdk(tmp_path / "base.vmdk").create(M, zeroed_grain=True).write(0, M, 1).zero(64 * K, 128 * K)
    top = base.child("top.vmdk", 2 * M).write(128 * K, 64 * K, 2).write(2 * M - 64 * K, K, 3)
    assert top.legible() == [(0, 64 * K), (128 * K, M), (2 * M - 64 * K, 2 * M)]
    top.assert_reads_as(top.content())
    assert top.by_libvmdk((64 * K, 128 * K))[1] != hashlib.sha256(bytes(64 * K)).hexdigest()
    assert "from parent" in top.by_libvmdk((M, M + K))[1]


def test_the_largest_sparse_extent(engine, tmp_path):
    disk = Vmdk(tmp_path / "disk.vmdk").create(M)
    assert "2 TiB" in engine.refused("limit_exceeded", "image_resize", path=disk, size=2 * T + M).msg
    engine("image_resize", path=disk, size=2 * T)
    assert disk.write(2 * T - K, K, 7).holds(2 * T - K, K, 7)
    assert disk.usage < 2 * M


@pytest.mark.parametrize("mode", ["off", "falloc", "full"])
@pytest.mark.parametrize("subformat", ["monolithicSparse", "monolithicFlat", "twoGbMaxExtentSparse"])
def test_preallocation_is_for_the_added_range(engine, tmp_path, subformat, mode):
    disk = build(tmp_path / "disk.vmdk", subformat, 4 * M)
    with small_extents(4 * M):
        engine("image_resize", path=disk, size=10 * M, preallocation=mode)
    assert sum(Disk(file).usage for file in disk.files) // M == (0 if mode == "off" else 6)
    length = disk.length
    assert disk.write(9 * M, K, 1).length == length or mode == "off" or not disk.is_embedded


def test_missing_tables_are_allocated_so_that_qemu_can_write_there(engine, tmp_path):
    base = build(tmp_path / "base.vmdk", "monolithicSparse", 4 * M, entries=16, missing={1, 2})
    top = base.overlay("top.qcow2").put(M - K, pattern(1, 9 * K))
    engine("image_commit", path=top)
    base.write(2 * M, K, 2).assert_in_step()
    base.assert_reads_as((bytes(M - K) + pattern(1, 9 * K)).ljust(2 * M, b"\0") + (b"\2" * K).ljust(2 * M, b"\0"))


@pytest.mark.parametrize("zero_grains", [True, False])
def test_zeros_hide_the_parent_of_the_base(engine, tmp_path, zero_grains):
    root = Vmdk(tmp_path / "root.vmdk").create(M).write(0, 512 * K, 1)
    base = root.child("base.vmdk", zeroed_grain=zero_grains)
    engine("image_commit", path=base.overlay("top.qcow2").zero(0, M))
    base.assert_reads_as(bytes(M))
    assert base.length == 64 * K + (0 if zero_grains else 512 * K)


def test_a_grain_in_a_later_extent_is_filled_from_the_same_place_in_the_parent(engine, tmp_path):
    root = build(tmp_path / "root.vmdk", "monolithicFlat", M).put(0, pattern(1, M))
    base = build(tmp_path / "base.vmdk", "twoGbMaxExtentSparse", M, parent=root, split=256 * K)
    top = base.overlay("top.qcow2", cluster_size=512).write(600 * K, K, 2)
    content = top.content()
    engine("image_commit", path=top)
    base.assert_reads_as(content)


def test_a_file_in_the_way_of_a_new_extent_is_left_alone(engine, tmp_path):
    disk = Vmdk(tmp_path / "disk.vmdk").create(2 * G, subformat="twoGbMaxExtentFlat")
    (tmp_path / "disk-f002.vmdk").write_bytes(b"somebody's")
    predicted = engine("image_resize", path=disk, size=3 * G, check_mode=True)
    assert len(os.listdir(tmp_path)) == 3
    assert engine("image_resize", path=disk, size=3 * G) == predicted
    assert [path.name for _, _, path in disk.lines] == ["disk-f001.vmdk", "disk-f003.vmdk"]
    assert (tmp_path / "disk-f002.vmdk").read_bytes() == b"somebody's"


def test_a_journal_can_only_claim_files_that_are_named_like_the_extents(engine, tmp_path):
    disk = build(tmp_path / "disk.vmdk", "twoGbMaxExtentFlat", M)
    text = disk.text
    old = text.replace(b'" 0\n', b'" 0\nRW 8 FLAT "disk-f002.vmdk" 0\nRW 8 FLAT "other-f001.vmdk" 0\n')
    record = zlib.compress(b"\0".join([b"0", old, text])).hex()
    disk.set_text(text.ljust(K, b"\0") + f"#hermetic.disk journal {record}\n".encode())
    for name in ("disk-f002.vmdk", "other-f001.vmdk"):
        (tmp_path / name).write_bytes(b"data")
    assert engine("image_resize", path=disk, size=M).changed
    assert sorted(os.listdir(tmp_path)) == ["disk-f001.vmdk", "disk.vmdk", "other-f001.vmdk"]
    assert disk.path.read_bytes() == text


def test_a_flat_extent_within_a_larger_file(engine, tmp_path):
    disk = build(tmp_path / "disk.vmdk", "monolithicFlat", M).edit(b'" 0\n', b'" 8\n')
    data = pattern(1, 3 * M)
    (tmp_path / "disk-flat.vmdk").write_bytes(data)
    engine("image_resize", path=disk, size=512 * K, shrink=True, discard_data=True)
    assert (tmp_path / "disk-flat.vmdk").read_bytes() == data
    engine("image_resize", path=disk, size=M)
    assert disk.content() == data[4 * K : 516 * K] + bytes(512 * K)
    assert (tmp_path / "disk-flat.vmdk").read_bytes()[M + 4 * K :] == data[M + 4 * K :]


def test_extents_fall_under_the_path_policy(engine, tmp_path):
    (tmp_path / "vm").mkdir()
    disk = build(tmp_path / "vm" / "disk.vmdk", "monolithicFlat", M).edit(b'"disk-flat', b'"../disk-flat')
    (tmp_path / "vm" / "disk-flat.vmdk").rename(tmp_path / "disk-flat.vmdk")
    engine.refused("not_allowed", "image_measure", path=disk)
    assert engine("image_measure", path=disk, allowed_paths=[tmp_path]).virtual_size == M
    engine.refused("not_allowed", "image_resize", path=disk, size=2 * M, allowed_paths=[tmp_path])


def test_extents_are_locked(engine, tmp_path):
    disk = build(tmp_path / "disk.vmdk", "monolithicFlat", M)
    with Disk(tmp_path / "disk-flat.vmdk", "raw").served():
        assert "disk-flat.vmdk" in engine.refused("in_use", "image_resize", path=disk, size=2 * M).msg


def test_a_parent_that_was_written_since_is_refused(engine, tmp_path):
    base = Vmdk(tmp_path / "base.vmdk").create(M)
    top = base.child("top.vmdk").write(0, K, 1)
    base.write(0, K, 2)
    before = fingerprint(tmp_path)
    assert "parentCID" in engine.refused("corrupt", "image_commit", path=top).msg
    assert fingerprint(tmp_path) == before


@pytest.mark.parametrize("create_type", [b"monolithicSparse", b"seSparse"])
def test_a_parent_is_not_resized_under_its_child(engine, tmp_path, create_type):
    base = Vmdk(tmp_path / "base.vmdk").create(M)
    child = base.child("child.vmdk", subformat="twoGbMaxExtentSparse").edit(b"twoGbMaxExtentSparse", create_type)
    assert "child.vmdk" in engine.refused("has_dependents", "image_resize", path=base, size=2 * M).msg
    child.path.unlink()
    base.overlay("child.qcow2")
    assert engine("image_resize", path=base, size=2 * M).changed


def test_a_commit_does_not_change_a_sibling(engine, tmp_path):
    base = Vmdk(tmp_path / "base.vmdk").create(M)
    top, _ = base.child("top.vmdk").write(0, K, 1), base.child("sibling.vmdk")
    assert "sibling.vmdk" in engine.refused("has_dependents", "image_commit", path=top).msg


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        *((b"monolithicFlat", name.encode(), name) for name in ("seSparse", "vmfsSparse", "fullDevice", "vmfsRDM")),
        (b"FLAT", b"VMFSRDM", "VMFSRDM"),
        (b"RW", b"NOACCESS", "NOACCESS"),
        (b"RW", b"RDONLY", "RDONLY"),
        (b'" 0\n', b'" 0\nRW 8 ZERO\n', "ZERO"),
        (b'RW 2048 FLAT "disk-flat.vmdk" 0', b'RW 8 FLAT "disk-flat.vmdk" 0\nRW 8 FLAT "disk-flat.vmdk" 8', "one file"),
        (b"#DDB", b'changeTrackPath="disk-ctk.vmdk"', "changed block tracking"),
        (b"#DDB", b'encryption.keySafe="vmware:key/list"', "encrypted"),
        (b"#DDB", b'ddb.uuid.parent="6f0d1c3e-0000-0000-0000-000000000000"', "VirtualBox"),
    ],
)
def test_variants_are_described_and_refused_by_name(engine, tmp_path, old, new, cause):
    disk = build(tmp_path / "disk.vmdk", "monolithicFlat", M).edit(old, new)
    assert engine("image_info", path=disk).images[0]["format"] == "vmdk"
    assert cause in engine.refused("unsupported", "image_resize", path=disk, size=4 * M).msg


def test_extents_are_not_disks(engine, tmp_path):
    build(tmp_path / "disk.vmdk", "twoGbMaxExtentSparse", M)
    refusal = engine.refused("invalid_argument", "image_resize", path=tmp_path / "disk-s001.vmdk", size=2 * M)
    assert "descriptor" in refusal.msg
    (tmp_path / "delta.vmdk").write_bytes(b"COWD".ljust(2 * K, b"\0"))
    assert "vmfsSparse" in engine.refused("unsupported", "image_info", path=tmp_path / "delta.vmdk").msg


def test_a_block_device_is_only_read(engine, tmp_path, loop_device):
    device = loop_device(Vmdk(tmp_path / "disk.vmdk").create(M).write(0, K, 1).path)
    assert engine("image_measure", path=device).allocated_bytes == 64 * K
    assert "block device" in engine.refused("unsupported", "image_resize", path=device, size=2 * M).msg


def test_a_stream_is_read_but_not_changed(run, engine, qemu, tmp_path):
    source = qemu.create("source.raw", 200 * K, "raw").put(60 * K, pattern(1, 140 * K))
    source.img("convert", "-O", "vmdk", "-o", "subformat=streamOptimized", source, "stream.vmdk")
    stream = Vmdk(tmp_path / "stream.vmdk")
    assert run("image_check", path=stream).clean
    assert "Convert" in engine.refused("unsupported", "image_resize", path=stream, size=M).msg
    assert_settled(engine, tmp_path, "image_resize", path=stream, size=200 * K, shrink=True)
    assert content_by(engine, stream).content() == source.content()
    assert "streamOptimized" in engine.refused("unsupported", "image_commit", path=stream).msg


def test_an_uncompressed_extent_keeps_its_footer(engine, tmp_path):
    content = pattern(1, K).ljust(M, b"\0")
    disk = build(tmp_path / "disk.vmdk", "monolithicSparse", M).put(0, content[:K])
    marker, footer = (1).to_bytes(12, "little") + b"\3", disk.path.read_bytes()[:512]
    disk.poke(disk.length, marker.ljust(512, b"\0") + footer + bytes(512)).poke(FIELDS["gd"], b"\xff" * 8)
    assert disk.content() == content

    engine("image_check", path=disk, repair="leaks")
    assert disk.content() == content

    engine.refused("unsupported", "image_commit", path=disk.overlay("top.qcow2").write(512 * K, K, 2))
    engine.refused("unsupported", "image_resize", path=disk, size=2 * M)
    assert disk.content() == content


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"subformat": "seSparse"}, "invalid_argument"),
        ({"grain_size": "3K"}, "invalid_argument"),
        ({"subformat": "vmfs", "backing_file": "base.vmdk"}, "invalid_argument"),
        ({"subformat": "monolithicSparse"}, "limit_exceeded"),
    ],
)
def test_impossible_targets(engine, options, code):
    engine.refused(code, "image_measure", size="3T", target_format="vmdk", target_options=options)


@pytest.mark.parametrize("grain", [8 * K, M])
def test_a_target_with_another_grain_size(engine, qemu, tmp_path, grain):
    source = qemu.create("source.qcow2", 64 * M, cluster_size=4 * K).write(M - 4 * K, 20 * K, 1)
    ours = engine("image_measure", path=source, target_format="vmdk", target_options={"grain_size": grain})
    target = build(tmp_path / "target.vmdk", "monolithicSparse", 64 * M, grain=grain)
    source.img("convert", "-n", "--target-is-zero", "-O", "vmdk", source, target)
    assert ours.required == target.length


VMDK_RS = "a3bcf05f07a1c06a3380eeca8571f0efb2b85afafa1e21662b8cad436d1f7727"
SAMPLES = [
    (["dfvfs/image.vmdk"], 102400, "854c3db1c4a07a241e2ed9fbd8892adf2adc662c7862a75deed26f3483f414c9"),
    (["vmdk-rs/monolithicSparse.vmdk"], 10 * M, VMDK_RS),
    (["vmdk-rs/twoGbMaxExtentSparse.vmdk", "vmdk-rs/twoGbMaxExtentSparse-s001.vmdk"], 10 * M, VMDK_RS),
    (["vmdk-rs/streamOptimized.vmdk"], 10 * M, VMDK_RS),
]


@pytest.mark.parametrize(("names", "size", "digest"), SAMPLES)
def test_samples_are_read(engine, corpus, names, size, digest):
    path = corpus(*names)
    assert engine("image_check", path=path).clean
    content = content_by(engine, path).content()
    assert (len(content), hashlib.sha256(content).hexdigest()) == (size, digest)


@pytest.mark.parametrize(("names", "size"), [sample[:2] for sample in SAMPLES[:3]])
def test_samples_survive_a_resize(engine, corpus, tmp_path, names, size):
    disk = Vmdk(corpus(*names))
    content = disk.content()
    predicted_and_run(engine, tmp_path, "image_resize", path=disk, size=5 * G)
    assert disk.write(5 * G - K, K, 1).holds(5 * G - K, K, 1)
    engine("image_resize", path=disk, size=size + M, shrink=True, discard_data=True)
    disk.assert_reads_as(content + bytes(M))
    disk.assert_in_step()


def test_the_sample_with_its_directory_in_the_footer(engine, corpus):
    path = corpus("qemu-iotests/iotest-version3.vmdk")
    assert engine("image_check", path=path).clean
    assert engine("image_measure", path=path).required == Vmdk(path).measure()[0]
    original = Vmdk(path.with_name("original.vmdk"))
    original.path.write_bytes(path.read_bytes())
    copy = content_by(engine, path)
    assert copy.size == 16 * G
    copy.img("compare", copy, original)


def test_samples_that_cannot_be_read(engine, corpus):
    lonely = corpus("libvmdk/descriptor_file.1")
    assert engine("image_info", path=lonely).images[0]["virtual_size"] == 8 * G
    assert "test1.vmdk" in engine.refused("not_found", "image_measure", path=lonely).msg
