"""Journals, deletions and new images, whenever the power fails. The formats have crash tests of their own."""

import os
import stat
from unittest import mock

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._formats.device import Host
from ansible_collections.hermetic.disk.plugins.module_utils._protocol.patches import Sync
from support.chains import scratch
from support.crashes import Recording, blamed_on, survive
from support.long import long_for
from support.qemu import K, Qemu, assert_same, pattern
from support.vmdk import Vmdk, small_extents

SPLIT, FLAT, SPARSE = "twoGbMaxExtentSparse", "monolithicFlat", "monolithicSparse"
OLD, NEW = pattern(1, 128 * K), pattern(2, 96 * K)


@pytest.fixture
def folder():
    with scratch() as folder:
        yield folder


def files_under(folder):
    return {path for path in folder.rglob("*") if not path.is_dir()}


@pytest.mark.power_failure
@pytest.mark.parametrize(("keep", "state_dir"), [(1, None), (0, None), (1, "state/of/merges")])
def test_a_merge_keeps_its_journal_for_as_long_as_it_is_needed(engine, folder, record_states, keep, state_dir):
    base = Qemu(folder / "vm").create("base.raw", 64 * K, "raw").put(0, pattern(1, 64 * K))
    middle = base.overlay("middle.qcow2", cluster_size=4 * K).put(0, pattern(2, 4 * K))
    top = middle.overlay("top.qcow2", cluster_size=4 * K).put(32 * K, pattern(3, 4 * K))
    content, before = top.content(), base.path.read_bytes()
    left = {base.path, top.path} if keep else {base.path}
    options = {"path": top, "base": base, "keep": keep, "state_dir": state_dir and folder / state_dir}

    def intact():
        if top.path.exists() and (keep or middle.path.exists()):
            assert_same(top.content(), content)
        else:
            assert_same(base.content(), content)
        if base.path.read_bytes() != before and files_under(folder) != left:
            assert list(folder.rglob("*.merge-journal")), "the base has changed, and no journal says so"

    def finished():
        assert files_under(folder) == left
        assert_same((top if keep else base).content(), content)

    record_states(survive(folder, lambda: engine("image_merge", **options), intact=intact, finished=finished))


@pytest.mark.power_failure
def test_a_link_that_only_a_killed_merge_has_written_is_durable_before_the_old_parent_goes(
    engine, folder, record_states
):
    """The second run comes by a snapshot in another folder, so it may not write the layer that has that link."""
    base = Qemu(folder / "pool").create("base.raw", 64 * K, "raw").put(0, pattern(1, 64 * K))
    middle = base.overlay("middle.qcow2").put(0, pattern(2, 4 * K))
    top = middle.overlay("top.qcow2")
    newest, content = top.overlay("../vm/newest.qcow2"), top.content()
    paths = iter([top])

    def merge():
        options = {"top": middle, "base": base, "allowed_paths": [folder], "ignore_dependents": True}
        engine.attempt("image_merge", path=next(paths, newest), **options)

    deleted = 0
    for crash in Recording(folder, merge).crashes_after_a_kill():
        deleted += not middle.path.exists()
        with blamed_on(crash):
            assert_same(newest.content(), content)
    record_states(deleted)


@pytest.mark.power_failure
@pytest.mark.parametrize(
    ("old", "new"), long_for([(None, SPARSE), (None, FLAT), (FLAT, FLAT), (SPLIT, FLAT)], (None, FLAT), (SPLIT, FLAT))
)
def test_a_new_image_is_whole_or_absent(engine, folder, record_states, old, new):
    source, disk = folder / "source", Vmdk(folder / "images/disk.vmdk")
    disk.path.parent.mkdir()

    def convert(subformat):
        options = {"target_format": "vmdk", "target_options": {"subformat": subformat}, "force": bool(old)}
        with small_extents(64 * K):
            engine("image_convert", path=source, dest=disk, **options)

    source.touch(0o640)
    if old:
        source.write_bytes(OLD)
        convert(old)
    source.write_bytes(NEW)
    mode = stat.S_IMODE(os.stat(source).st_mode)

    def intact():
        if disk.path.exists():
            assert disk.content() in (OLD, NEW), "the image is a mixture"
        else:
            assert old in (None, new), "the image is gone"

    def finished():
        assert_same(disk.content(), NEW)
        assert files_under(disk.path.parent) == disk.files
        assert {stat.S_IMODE(path.stat().st_mode) for path in disk.files} == {mode}

    record_states(survive(disk.path.parent, lambda: convert(new), intact=intact, finished=finished))


@pytest.mark.power_failure
def test_a_new_mode_for_an_image_that_exists_is_durable(engine, folder):
    disk = Qemu(folder).create("disk.raw", len(OLD), "raw")

    def set_mode(path, _is_draft):
        os.chmod(path, 0o400)
        return True

    options = {"path": disk, "size": len(OLD), "format": "raw", "file_options": set_mode}
    recording = Recording(folder, lambda: engine("image_create", **options))

    assert {stat.S_IMODE(disk.path.stat().st_mode) for crash in recording.crashes() if crash.has_returned} == {0o400}


@pytest.mark.power_failure
def test_a_plan_that_does_not_end_with_a_barrier_is_durable_all_the_same(engine, folder, record_states):
    disk = Qemu(folder).create("disk.raw", len(OLD), "raw").put(0, OLD)
    apply = Host.apply

    def without_barriers(host, plan):
        apply(host, (patch for patch in plan if not isinstance(patch, Sync)))

    judges = {
        "intact": lambda: assert_same(disk.content()[: len(OLD)], OLD),
        "finished": lambda: assert_same(disk.content(), OLD + bytes(len(OLD))),
    }
    with mock.patch.object(Host, "apply", without_barriers):
        record_states(survive(folder, lambda: engine("image_resize", path=disk, size=2 * len(OLD)), **judges))


@pytest.mark.parametrize("call", ["fsync", "fdatasync"])
def test_the_simulator_goes_by_the_real_calls(engine, folder, call):
    """The plans keep their barriers. Without fdatasync the base lacks data, and without fsync the deletion is lost."""
    base = Qemu(folder).create("base.raw", len(OLD), "raw")
    top = base.overlay("top.qcow2").put(0, OLD)

    def commit():
        with mock.patch.object(os, call):
            engine("image_commit", path=top, overlay="delete")

    found = {
        (base.path.read_bytes() == OLD, top.path.exists())
        for crash in Recording(folder, commit).crashes()
        if crash.has_returned
    }

    assert found == {(True, False), (True, True) if call == "fsync" else (False, False)}
