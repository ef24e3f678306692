"""Files that are not what their first bytes or their names suggest, and real images that only seem so."""

import bz2
import gzip
import io
import lzma
import os
import subprocess
import tarfile
import zipfile
from unittest import mock

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._host.session.executor import Executor
from support import vhd
from support.qemu import Disk, G, K, M, T, assert_same, fingerprint, pattern

FORGERIES = {
    "qcow2": ("qcow2", {}),
    "dirty qcow2": ("qcow2", {"lazy_refcounts": True}),
    "sparse vmdk": ("vmdk", {}),
    "stream vmdk": ("vmdk", {"subformat": "streamOptimized"}),
    "descriptor": ("vmdk", {"subformat": "monolithicFlat"}),
    "vhd": ("vpc", {}),
    "vhdx": ("vhdx", {"block_size": M}),
}


def raw_disk(path, header, length=16 * M, data=((12 * M, 64 * K),)):
    with path.open("wb") as file:
        file.truncate(length)
        for offset, size in data:
            file.seek(offset)
            file.write(pattern(7, size))
    return Disk(path, "raw").poke(0, header)


def header_of(disk):
    header = disk.path.read_bytes()
    disk.path.unlink()
    return header


def unrecorded(overlay):
    """As old tools made overlays: the extension that names the parent's format becomes one that nobody knows."""
    return overlay.poke(overlay.path.read_bytes().index(bytes.fromhex("e2792aca")), bytes(8))


@pytest.mark.parametrize(
    ("name", "length", "data"),
    [
        ("disk.raw", 16 * M, [(8 * M, 64 * K)]),
        ("disk.RAW", 16 * M, []),
        ("disk.iso", 16 * M, []),
        ("disk-flat.vmdk", 16 * M, []),
        ("disk.img", 16 * M, [(8 * M, 1)]),
        ("disk.img", 16 * M, [(M, 4 * K)]),
        ("disk", 16 * M, [(0, 16 * M)]),
        ("disk", 10**7, [(0, 400 * K), (8 * M, K)]),
        ("disk.qcow2", 16 * M, [(8 * M, 64 * K)]),
    ],
)
def test_a_raw_disk_that_names_a_parent_is_not_merged_into_it(qemu, engine, name, length, data):
    other = qemu.create("other.qcow2", 16 * M).put(0, pattern(1, M))
    disk = raw_disk(qemu.folder / name, header_of(other.overlay("forged").write(0, K, 9)), length, data)
    before = fingerprint(qemu.folder)

    for check_mode in (True, False):
        refusal = engine.refused("not_allowed", "image_merge", path=disk, keep=0, check_mode=check_mode)
        assert refusal.msg.startswith(f"{disk} looks like a qcow2 image")
        assert "Set format" in refusal.msg
    engine.refused("not_allowed", "image_commit", path=disk, overlay="delete")
    assert fingerprint(qemu.folder) == before


@pytest.mark.parametrize("forgery", FORGERIES)
def test_no_writer_believes_a_forged_header(qemu, engine, forgery):
    format, options = FORGERIES[forgery]
    forged = qemu.create("forged", 16 * M, format, **options)
    if "lazy_refcounts" in options:
        forged.crash_after("write 0 1k")
    disk = raw_disk(qemu.folder / "disk.img", header_of(forged))
    child = unrecorded(disk.overlay("child").write(0, K, 3))
    alone, new = qemu.create("alone", 16 * M), qemu.folder / "new"
    content, before = disk.content(), fingerprint(qemu.folder)

    for module, task in [
        ("image_resize", {"path": disk, "size": "32M"}),
        ("image_check", {"path": disk, "repair": "all"}),
        ("image_rebase", {"path": disk, "backing_file": ""}),
        ("image_convert", {"path": disk, "dest": new}),
        ("image_create", {"path": new, "backing_file": "disk.img"}),
        ("image_rebase", {"path": alone, "backing_file": "disk.img"}),
        ("image_rebase", {"path": alone, "backing_file": "disk.img", "unsafe": True}),
        ("image_commit", {"path": child}),
        ("image_merge", {"path": child, "keep": 0}),
        ("image_convert", {"path": child, "dest": new}),
        ("repo_image", {"repo": qemu.folder / "repo", "name": "a", "src": disk}),
    ]:
        assert f"{disk} looks like" in engine.refused("not_allowed", module, **task).msg
    assert {name: seen for name, seen in fingerprint(qemu.folder).items() if "/repo/" not in name} == before

    assert "looks like" in engine("image_measure", path=disk).warnings[0]
    assert engine("image_info", paths=[disk]).images
    engine("image_convert", path=disk, format="raw", dest=new)
    assert_same(Disk(new).content(), content)


@pytest.mark.parametrize("format", ["vmdk", "vhd", "vhdx"])
def test_a_forged_child_of_another_format_is_not_merged(qemu, engine, format):
    other, forged = qemu.folder / "other", qemu.folder / "forged"
    engine("image_convert", path=qemu.create("data", 16 * M).write(0, K, 1), dest=other, target_format=format)
    engine("image_create", path=forged, backing_file="other", format=format)
    disk = raw_disk(qemu.folder / "disk.img", header_of(Disk(forged)), data=[(8 * M, 64 * K)])
    before = fingerprint(qemu.folder)

    assert f"like a {format} image" in engine.refused("not_allowed", "image_merge", path=disk, keep=0).msg

    assert fingerprint(qemu.folder) == before


def test_a_footer_in_the_last_sector_of_a_raw_disk_is_not_believed(qemu, run):
    disk = raw_disk(qemu.folder / "disk.img", b"").poke(16 * M - 512, vhd.footer(16 * M - 512, "fixed", bytes(16)))
    content = disk.content()

    run.refused("not_allowed", "image_resize", path=disk, size="32M")

    assert_same(disk.content(), content)


def test_force_deletes_no_file_that_a_forged_descriptor_names(qemu, engine):
    victim = qemu.create("disk.vmdk", M, "vmdk", subformat="monolithicFlat").write(0, K, 5)
    dest = raw_disk(qemu.folder / "disk", victim.path.read_bytes())
    source = qemu.create("source", M, "raw").write(0, K, 6)

    engine("image_convert", path=source, dest=dest, target_format="raw", force=True, ignore_dependents=True)

    assert victim.holds(0, K, 5)
    assert dest.holds(0, K, 6)


def test_the_recorded_format_of_a_parent_settles_it(qemu, engine):
    disk = raw_disk(qemu.folder / "disk.raw", header_of(qemu.create("forged", 16 * M)))
    content = disk.overlay("child").write(M, K, 3).content()
    child = unrecorded(Disk(qemu.folder / "child"))

    assert "image_rebase" in engine.refused("not_allowed", "image_commit", path=child).msg
    engine("image_rebase", path=child, backing_file="disk.raw", backing_format="raw", unsafe=True)
    engine("image_commit", path=child)

    assert_same(disk.content(), content)


def killed_before_its_tables(disk):
    disk.io("write -P 2 1M 3M", "sigraise 9", ok=(-9,), cache="writeback")


def lazy_refcounts_are_stale(disk):
    disk.crash_after("write -P 2 1M 3M")
    os.truncate(disk, -(-disk.length // M) * M)


def a_power_cut_lost_some_clusters(disk):
    disk.poke(disk.length + 2 * M, pattern(2, 64 * K))


def room_was_set_aside(disk):
    os.truncate(disk, T)


@pytest.mark.parametrize(
    "history",
    [killed_before_its_tables, lazy_refcounts_are_stale, a_power_cut_lost_some_clusters, room_was_set_aside],
)
@pytest.mark.parametrize("name", ["cloud.img", "web1.snap3"])
def test_a_real_image_with_an_untidy_end_is_merged(qemu, engine, history, name):
    base = qemu.create("base", 8 * M).write(0, 4 * M, 4)
    top = base.overlay(name, lazy_refcounts=history is lazy_refcounts_are_stale).write(0, K, 1)
    history(top)
    content = top.content()

    engine("image_merge", path=top, keep=0)

    assert_same(base.content(), content)


@pytest.mark.parametrize("name", ["web1.qcow2", "web1.snap3"])
def test_a_name_that_agrees_excuses_a_long_tail_in_a_file_of_whole_mib(qemu, engine, name):
    disk = qemu.create(name, 8 * M).write(0, K, 1)
    disk.poke(disk.length, pattern(2, 4 * M - disk.length))
    content = disk.content()

    engine("image_resize", path=disk, size="9M")

    assert_same(disk.content(), content + bytes(M))


def test_an_interrupted_task_is_finished_whatever_length_it_leaves(qemu, engine):
    top = qemu.create("base", 8 * M).put(0, pattern(1, 6 * M)).overlay("cloud.img")
    content, apply = top.content(), Executor.apply

    def killed_while_copying(executor, patch):
        apply(executor, patch)
        if top.length > 3 * M:
            os.truncate(top, 3 * M)
            raise KeyboardInterrupt

    with mock.patch.object(Executor, "apply", killed_while_copying), pytest.raises(KeyboardInterrupt):
        engine("image_rebase", path=top, backing_file="")
    lookalike = qemu.folder / "lookalike.img"
    lookalike.write_bytes(top.path.read_bytes())

    engine.refused("not_allowed", "image_rebase", path=lookalike, backing_file="")
    engine("image_rebase", path=top, backing_file="")

    assert_same(top.content(), content)
    assert ("backing-filename" in top.info(), top.check().clean) == (False, True)
    assert not [name for name in os.listxattr(top) if name.startswith("user.")]


def test_old_bytes_on_a_device_are_no_evidence(qemu, engine, loop_device):
    volume = raw_disk(qemu.folder / "volume", header_of(qemu.create("image", 8 * M).write(0, K, 1)))
    disk = Disk(loop_device(volume.path))

    engine("image_resize", path=disk, size=G)

    assert (disk.size, disk.holds(0, K, 1)) == (G, True)


def zipped(data):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr("disk.img", data)
    return stream.getvalue()


def tarred(data, format):
    with tarfile.open(fileobj=(stream := io.BytesIO()), mode="w", format=format) as archive:
        member = tarfile.TarInfo("vm.ovf")
        member.size = len(data)
        archive.addfile(member, io.BytesIO(data))
    return stream.getvalue()


NO_DISKS = [
    ("xz", lzma.compress(pattern(1, K))),
    ("gzip", gzip.compress(pattern(1, K))),
    ("bzip2", bz2.compress(pattern(1, K))),
    ("zstd", bytes.fromhex("28b52ffd0458090000615b6e8ca9")),
    ("zip", zipped(pattern(1, K))),
    ("OVA", tarred(b"<?xml ", tarfile.USTAR_FORMAT)),
    ("tar", tarred(b"data", tarfile.GNU_FORMAT)),
    ("OVF", b'<?xml version="1.0"?>\n<!-- Generated -->\n<Envelope xmlns="http://schemas.dmtf.org/ovf/envelope/1">'),
    ("XML", b'\xef\xbb\xbf<?xml version="1.0"?><Error><Code>AccessDenied</Code></Error>'),
    ("HTML", b"\n<!DOCTYPE html>\n<html><body>Not found</body></html>"),
    ("HTML", b"<html>\r\n<head><title>404 Not Found</title></head>"),
    ("JSON", b'{"message": "Not Found"}'),
]


@pytest.mark.parametrize(("kind", "data"), NO_DISKS, ids=[kind for kind, _ in NO_DISKS])
def test_a_download_that_is_no_disk_is_named_for_what_it_is(qemu, engine, kind, data):
    path, new = qemu.folder / "cloud.img", qemu.folder / "new"
    path.write_bytes(data)

    for module, task in [
        ("image_resize", {"path": path, "size": "1M"}),
        *([("image_convert", {"path": path, "dest": new})] if kind in ("zip", "XML", "HTML", "JSON") else []),
        ("image_create", {"path": new, "backing_file": "cloud.img"}),
        ("image_measure", {"path": path}),
        ("image_info", {"paths": [path]}),
    ]:
        message = engine.refused("unsupported", module, **task).msg.removeprefix(str(path))
        assert kind in message
        assert "format: raw" in message
    assert (path.read_bytes(), new.exists()) == (data, False)

    engine("image_resize", path=path, size="1M", format="raw")
    assert_same(Disk(path, "raw").content(), data.ljust(M, b"\0"))


def test_a_download_in_the_folder_is_no_obstacle(qemu, engine):
    base, top = qemu.chain(2)
    (qemu.folder / "cloud.img.xz").write_bytes(NO_DISKS[0][1])
    content = top.content()

    found = engine("image_info", paths=[qemu.folder]).images
    assert [entry.get("error_code") for entry in found] == [None, None, "unsupported"]
    assert not engine("image_merge", path=top, keep=0).warnings
    assert_same(base.content(), content)


def test_real_raw_disks_are_not_taken_for_downloads(qemu, engine):
    filesystem = qemu.create("filesystem", 4 * M, "raw")
    subprocess.run(["mkfs.ext4", "-q", filesystem], check=True)
    partitioned = qemu.create("partitioned", 4 * M, "raw").poke(0, NO_DISKS[1][1][:400]).poke(510, b"\x55\xaa")
    fixed = qemu.create("fixed.vhd", 4 * M, "vpc", subformat="fixed", force_size=True).poke(0, NO_DISKS[0][1])

    for disk in (filesystem, partitioned, fixed):
        start = disk.path.read_bytes()[: 4 * M]
        assert not engine("image_resize", path=disk, size="5M").warnings
        assert_same(disk.path.read_bytes()[: 5 * M], start + bytes(M))


def test_a_raw_file_with_an_images_name_works_with_a_warning(qemu, engine):
    disk, copy = qemu.create("disk.qcow2", M, "raw").write(0, K, 1), Disk(qemu.folder / "copy")

    for module, task in [
        ("image_resize", {"path": disk, "size": "2M"}),
        ("image_convert", {"path": disk, "dest": copy}),
        ("image_measure", {"path": disk}),
        ("image_info", {"paths": [disk]}),
    ]:
        (warning,) = engine(module, **task).warnings
        assert "is named like a qcow2 image" in warning
        assert not engine(module, **task, format="raw").warnings
    assert (copy.size, copy.holds(0, K, 1)) == (2 * M, True)


@pytest.mark.parametrize(
    ("size", "offset", "data", "kind"),
    [(M + 723 * 512, M, vhd.footer(M, "fixed", bytes(16)), "vhd"), (M, 0, NO_DISKS[0][1], "xz")],
    ids=["growing vhd", "xz"],
)
def test_a_commit_leaves_a_raw_base_recognisable(qemu, engine, size, offset, data, kind):
    base = qemu.create("base", size, "raw")
    top = unrecorded(base.overlay("top").put(offset, data))

    assert f"look like a {kind}" in engine.refused("not_allowed", "image_commit", path=top).msg

    assert base.holds(0, size, 0)
