"""Putting a new image in the place of an old one, either of which may have several files."""

import contextlib
import errno
import itertools
import os
import shutil
import stat
import struct
from unittest import mock

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._host.publish import draft
from ansible_collections.hermetic.disk.plugins.module_utils._host.storage import atomic
from support.qemu import Disk, K, assert_same, fingerprint, pattern
from support.vmdk import Vmdk, small_extents

SPLIT, FLAT, SPARSE = "twoGbMaxExtentSparse", "monolithicFlat", "monolithicSparse"
OLD, NEW = pattern(1, 384 * K), pattern(2, 256 * K)


@pytest.fixture
def convert(tmp_path, engine):
    """`convert(content, subformat)` makes disk.vmdk, from a source in another folder."""
    (tmp_path / "sources").mkdir()

    def attempt(content, subformat, **options):
        source = tmp_path / "sources" / str(len(content))
        if not source.exists():
            source.write_bytes(content)
        task = {"path": source, "dest": tmp_path / "disk.vmdk", "target_format": "vmdk", "force": True}
        with small_extents(128 * K):
            return engine.attempt("image_convert", **{**task, "target_options": {"subformat": subformat}, **options})

    return attempt


@pytest.fixture
def disk(tmp_path):
    return Vmdk(tmp_path / "disk.vmdk")


def files_in(folder):
    return {path for path in folder.iterdir() if not path.is_dir()}


def modes_of(paths):
    return {stat.S_IMODE(path.stat().st_mode) for path in paths}


@pytest.mark.parametrize(("old", "new"), list(itertools.product([SPLIT, FLAT, SPARSE], repeat=2)))
def test_force_leaves_only_the_new_files(tmp_path, convert, disk, old, new):
    convert(OLD, old)
    before = fingerprint(tmp_path)

    assert convert(NEW, new, force=False).error_code == "would_lose_data"
    assert convert(NEW, new, check_mode=True).changed
    assert before.items() < fingerprint(tmp_path).items()
    assert convert(NEW, new).changed

    disk.assert_reads_as(NEW)
    assert files_in(tmp_path) == disk.files


def test_another_format_leaves_no_extent_either(tmp_path, convert, disk):
    convert(OLD, SPLIT)

    convert(NEW, None, target_format="raw", target_options={})

    assert (files_in(tmp_path), disk.path.read_bytes() == NEW) == ({disk.path}, True)


@contextlib.contextmanager
def at_step(number, action):
    """Do `action` in place of that call among those which change or sync the folder, once the image is written."""
    steps, publish = itertools.count(), draft.Draft.publish

    def counted(real):
        return lambda *arguments, **more: action() if next(steps) == number else real(*arguments, **more)

    def publish_counted(self, replaced):
        with contextlib.ExitStack() as patches:
            for module, name in ((os, "unlink"), (os, "replace"), (draft, "sync_folder"), (atomic, "rename")):
                patches.enter_context(mock.patch.object(module, name, counted(getattr(module, name))))
            publish(self, replaced)

    with mock.patch.object(draft.Draft, "publish", publish_counted):
        yield


def killed_at(number, task):
    """False if the task has fewer steps."""
    if not (child := os.fork()):
        try:
            with at_step(number, lambda: os._exit(9)):
                os._exit(int("failed" in task()))
        finally:
            os._exit(2)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status in (0, 9)
    return status == 9


def failed_at(number, task):
    with at_step(number, mock.Mock(side_effect=OSError(errno.EIO, "Input/output error"))):
        return "failed" in task()


@pytest.mark.parametrize("interrupted", [killed_at, failed_at])
@pytest.mark.parametrize(("old", "new"), [(None, SPLIT), (SPLIT, SPLIT), (SPLIT, FLAT), (FLAT, SPARSE)])
def test_an_interruption_at_any_step_is_finished_by_the_next_run(tmp_path, convert, disk, interrupted, old, new):
    for step in itertools.count():
        for path in files_in(tmp_path):
            path.unlink()
        if old:
            convert(OLD, old)
            for path in disk.files:
                path.chmod(0o640)
        if not interrupted(step, lambda: convert(NEW, new, force=bool(old))):
            break

        assert disk.content() in (OLD, NEW) if disk.path.exists() else old in (None, new)
        before = files_in(tmp_path)
        forecast = convert(NEW, new, force=bool(old), check_mode=True)
        assert files_in(tmp_path) == before
        result = convert(NEW, new, force=bool(old))

        assert (result.get("msg"), forecast.changed) == (None, result.changed)
        assert_same(disk.content(), NEW)
        assert files_in(tmp_path) == disk.files
        assert not old or modes_of(disk.files) == {0o640}
    assert step >= 6


def test_what_an_interruption_left_goes_with_any_next_image(tmp_path, convert, disk):
    assert killed_at(3, lambda: convert(OLD, SPLIT))
    assert tmp_path / "disk-s001.vmdk" in files_in(tmp_path)

    convert(NEW, SPARSE)

    assert files_in(tmp_path) == {disk.path}


@pytest.mark.parametrize("use", ["written", "named"])
def test_a_leftover_that_has_found_a_use_is_kept(tmp_path, convert, disk, use):
    convert(OLD, FLAT)
    text, flat = disk.text, tmp_path / "disk-flat.vmdk"
    assert killed_at(3, lambda: convert(NEW, FLAT))
    assert not disk.path.exists()
    if use == "named":
        (tmp_path / "rescued.vmdk").write_bytes(text)
    else:
        Disk(flat, "raw").poke(0, OLD[:K])

    assert convert(NEW, FLAT).error_code == {"written": "would_lose_data", "named": "has_dependents"}[use]

    assert_same(flat.read_bytes(), OLD)


@pytest.mark.parametrize("check_mode", [True, False])
def test_force_does_not_take_a_name_from_another_disk(tmp_path, convert, disk, check_mode):
    convert(OLD, FLAT)
    shutil.copy(disk, tmp_path / "backup.vmdk")
    assert convert(NEW, FLAT, check_mode=check_mode).error_code == "has_dependents"
    disk.path.unlink()
    before = fingerprint(tmp_path)

    result = convert(NEW, FLAT, check_mode=check_mode)

    assert (result.error_code, "disk-flat.vmdk" in result.msg) == ("would_lose_data", True)
    assert fingerprint(tmp_path) == before


@pytest.mark.parametrize("alias", [os.rename, os.link, os.symlink])
def test_an_extent_is_no_file_of_the_source(tmp_path, convert, alias):
    source, flat = tmp_path / "source", tmp_path / "disk-flat.vmdk"
    source.write_bytes(OLD)
    alias(source, flat)

    assert convert(OLD, FLAT, path=source if source.exists() else flat).error_code == "invalid_argument"

    assert_same(flat.read_bytes(), OLD)


def test_a_descriptor_for_the_source_is_no_copy_of_it(tmp_path, convert, disk):
    convert(OLD, FLAT)
    flat = tmp_path / "disk-flat.vmdk"

    assert "keeps its data in" in convert(OLD, None, path=flat, force=False).msg
    assert convert(OLD, None, path=flat).changed

    assert_same(flat.read_bytes(), OLD)
    flat.unlink()
    disk.assert_reads_as(OLD)


@pytest.mark.parametrize("format", ["vmdk", "qcow2"])
def test_force_keeps_a_data_file_that_may_be_a_disk_of_its_own(tmp_path, convert, disk, format):
    victim = tmp_path / "other.raw"
    if format == "vmdk":
        convert(OLD, FLAT)
        disk.edit(b"disk-flat.vmdk", b"other.raw")
        (tmp_path / "disk-flat.vmdk").rename(victim)
    else:
        Disk(disk).create("384K", data_file="other.raw", data_file_raw=True).put(0, OLD)

    result = convert(NEW, None, target_format=format, target_options={})

    assert result.changed
    assert [warning for warning in result.warnings if "other.raw is kept" in warning]
    assert_same(victim.read_bytes(), OLD)


def test_force_replaces_a_disk_with_a_damaged_extent(tmp_path, convert, disk):
    convert(NEW, SPLIT)
    os.truncate(tmp_path / "disk-s002.vmdk", 96 * K)

    assert convert(NEW, SPLIT, force=False).error_code == "would_lose_data"
    assert convert(NEW, SPLIT).changed

    disk.assert_reads_as(NEW)


def test_through_a_link(tmp_path, convert, disk):
    convert(OLD, FLAT)
    (tmp_path / "pool").mkdir()
    near, far = tmp_path / "near.vmdk", tmp_path / "pool" / "far.vmdk"
    near.symlink_to(disk)
    far.symlink_to(disk)

    assert convert(NEW, FLAT, dest=near).changed
    Vmdk(near).assert_reads_as(NEW)
    assert convert(OLD, SPLIT, dest=far).error_code == "unsupported"
    disk.assert_reads_as(NEW)


def test_new_files_are_as_private_as_the_old_extent(tmp_path, convert, disk):
    convert(OLD, FLAT)
    (tmp_path / "disk-flat.vmdk").chmod(0o600)

    convert(NEW, SPLIT)

    assert modes_of(disk.files) == {0o600}


def test_the_folders_default_access_list_does_not_reach_a_replaced_image(tmp_path, convert, disk):
    convert(OLD, SPARSE)
    disk.path.chmod(0o640)
    entries = [(1, 6, -1), (2, 6, 12345), (4, 0, -1), (16, 6, -1), (32, 0, -1)]
    access_list = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    os.setxattr(tmp_path, "system.posix_acl_default", access_list)

    convert(NEW, SPARSE)
    convert(NEW, SPARSE, dest=tmp_path / "fresh")

    assert (os.listxattr(disk), modes_of([disk.path])) == ([], {0o640})
    assert os.listxattr(tmp_path / "fresh") == ["system.posix_acl_access"]
