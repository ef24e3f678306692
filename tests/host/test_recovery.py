"""An interrupted merge, by the phase that it was in."""

import contextlib
import itertools
import json
import os
import shutil
import subprocess
from unittest import mock

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._host.session.executor import Executor
from ansible_collections.hermetic.disk.plugins.module_utils._host.storage import atomic
from ansible_collections.hermetic.disk.plugins.module_utils._host.storage.files import File
from ansible_collections.hermetic.disk.plugins.module_utils._host.task.progress import Progress
from support.chains import scratch
from support.qemu import Disk, K, M, Qemu, assert_same, fingerprint

JOURNAL = ".0.qcow2.merge-journal"


class Killed(BaseException):
    pass


@contextlib.contextmanager
def killed_at_step(number):
    """A step is a patch, or any change to a folder."""
    steps = itertools.count()

    def counted(real):
        def step(*arguments, **options):
            if next(steps) == number:
                raise Killed
            return real(*arguments, **options)

        return step

    with contextlib.ExitStack() as stack:
        for owner, name in ((Executor, "apply"), (File, "delete"), (os, "replace"), (atomic, "remove")):
            stack.enter_context(mock.patch.object(owner, name, counted(getattr(owner, name))))
        yield


def interrupt(engine, phase, **options):
    def enter(_progress, entered):
        if entered == phase:
            raise Killed

    with mock.patch.object(Progress, "enter", enter), pytest.raises(Killed):
        engine("image_merge", **options)


def names(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.mark.parametrize(
    "choice",
    [
        pytest.param({}, marks=pytest.mark.long),
        {"keep": 0},
        pytest.param({"top": "2.qcow2", "base": "0.qcow2"}, marks=pytest.mark.long),
    ],
    ids=str,
)
def test_a_rerun_after_any_step_equals_an_undisturbed_run(engine, choice):
    def outcome(folder):
        disks = [Disk(folder / name) for name in names(folder)]
        return [(d.path.name, d.content(), d.check()[:2], d.info().get("backing-filename")) for d in disks], disks[
            0
        ].dirty_ranges("backup")

    with scratch() as root:
        base = Qemu(root / "original").create("0.qcow2", 256 * K).write(0, 128 * K, 1)
        first = base.overlay("1.qcow2", data_file="1.data").write(0, K, 2).add_bitmap("backup").write(200 * K, K, 3)
        second = first.overlay("2.qcow2", 512 * K).add_bitmap("backup").write(400 * K, K, 4)
        content = second.overlay("3.qcow2").add_bitmap("backup").write(70 * K, K, 5).content()

        def copy(name):
            return shutil.copytree(root / "original", root / name)

        engine("image_merge", path=copy("undisturbed") / "3.qcow2", **choice)
        expected = outcome(root / "undisturbed")
        for number in itertools.count():
            top = Disk(copy(str(number)) / "3.qcow2")
            with killed_at_step(number), contextlib.suppress(Killed):
                engine("image_merge", path=top, **choice)
                break
            assert_same((top if top.path.exists() else Disk(top.path.with_name("0.qcow2"))).content(), content)
            engine("image_merge", path=top, **choice)
            assert outcome(top.path.parent) == expected, f"after step {number}"
        assert number > 25


@pytest.mark.parametrize("phase", ["merge", "finalize", "destroy"])
def test_the_base_is_illegal_until_the_same_task_has_run_again(qemu, engine, phase):
    base, _middle, top = qemu.chain(3)
    interrupt(engine, phase, path=top)
    sibling = base.overlay("other/beyond/the/search/sibling").write(0, K, 9)
    before = fingerprint(qemu.folder)

    assert [image["illegal"] for image in engine("image_info", paths=[qemu.folder]).images] == [True, False, False]
    for module, options in (
        ("image_resize", {"path": base, "size": "1G"}),
        ("image_check", {"path": base, "repair": "all"}),
        ("image_rebase", {"path": base, "backing_file": ""}),
        ("image_commit", {"path": sibling, "base": base}),
        ("image_merge", {"path": sibling, "base": base, "keep": 0}),
    ):
        assert f"unfinished merge of {top}. Finish it" in engine.refused("in_use", module, **options).msg
    forecast = engine("image_merge", path=top, check_mode=True)
    assert fingerprint(qemu.folder) == before

    assert engine("image_merge", path=top) == forecast
    assert forecast.removed == [str(qemu.folder / "1.qcow2")]
    assert names(qemu.folder) == ["0.qcow2", "2.qcow2", "other"]
    assert not engine("image_info", path=base).images[0]["illegal"]


@pytest.mark.parametrize("phase", ["merge", "finalize", "destroy"])
@pytest.mark.parametrize("keep", [0, 1])
def test_the_vm_may_run_and_take_a_snapshot_in_between(qemu, engine, phase, keep):
    base, _middle, top = qemu.chain(3)
    interrupt(engine, phase, path=top, keep=keep)
    newest = top.write(0, 300 * K, 7).overlay("3.qcow2").write(M, K, 8)
    content = newest.content()

    engine("image_merge", path=newest, keep=keep)

    assert_same((newest if keep else base).content(), content)
    assert names(qemu.folder) == ["0.qcow2", "3.qcow2"][: keep + 1]


def test_a_merge_of_fewer_layers_cannot_take_over(qemu, engine):
    top = qemu.chain(4)[-1]
    interrupt(engine, "finalize", path=top)

    engine.refused("in_use", "image_merge", path=top, keep=2)
    engine.refused("in_use", "image_merge", path=top, base="1.qcow2")
    engine.refused("in_use", "image_merge", path=top, keep=3)


def test_another_host_may_have_the_storage_elsewhere(qemu, engine, tmp_path_factory):
    top = qemu.chain(3)[-1]
    content = top.content()
    interrupt(engine, "destroy", path=top)
    elsewhere = tmp_path_factory.mktemp("host") / "mount"
    shutil.copytree(qemu.folder, elsewhere)

    engine("image_merge", path=elsewhere / "2.qcow2")

    assert names(elsewhere) == ["0.qcow2", "2.qcow2"]
    assert names(qemu.folder) == [JOURNAL, "0.qcow2", "1.qcow2", "2.qcow2"]
    assert_same(Disk(elsewhere / "2.qcow2").content(), content)


def test_state_dir(qemu, engine, tmp_path_factory):
    base, _middle, top = qemu.chain(3)
    state = tmp_path_factory.mktemp("state") / "new"
    interrupt(engine, "destroy", path=top, state_dir=state)

    assert (len(names(state)), len(names(qemu.folder))) == (1, 3)
    engine.refused("in_use", "image_resize", path=base, size="1G", state_dir=state)
    engine("image_merge", path=top, state_dir=state)
    assert (names(state), names(qemu.folder)) == ([], ["0.qcow2", "2.qcow2"])


@pytest.mark.parametrize("change", ["written", "replaced"])
def test_a_file_that_is_no_longer_the_merged_layer_is_spared(qemu, engine, change):
    _base, middle, top = qemu.chain(3)
    interrupt(engine, "destroy", path=top)
    status = os.stat(middle)
    if change == "written":
        middle.write(128 * K, K, 9)
    else:
        middle.path.write_bytes(b"x" * status.st_size)
        os.utime(middle, ns=(status.st_atime_ns, status.st_mtime_ns))

    result = engine("image_merge", path=top, ignore_dependents=True)

    assert (result.removed, result.obsolete) == ([], [str(middle)])
    assert "not provably" in result.warnings[0]
    assert names(qemu.folder) == ["0.qcow2", "1.qcow2", "2.qcow2"]


def test_a_leftover_that_has_gained_a_child_or_a_user_waits(qemu, engine):
    _base, middle, top = qemu.chain(3)
    interrupt(engine, "destroy", path=top)

    with middle.served("--read-only"):
        engine.refused("in_use", "image_merge", path=top)
    middle.overlay("late")
    engine.refused("has_dependents", "image_merge", path=top)
    assert middle.path.exists()


def test_a_journal_cannot_have_files_elsewhere_deleted(qemu, engine):
    _base, middle, top = qemu.chain(3)
    interrupt(engine, "destroy", path=top)
    (qemu.folder / "other").mkdir()
    moved = middle.path.rename(qemu.folder / "other/1.qcow2")
    journal = qemu.folder / JOURNAL
    journal.write_text(journal.read_text().replace('"1.qcow2"', '"other/1.qcow2"'))

    assert engine("image_merge", path=top).obsolete == [str(moved)]
    assert moved.exists()


@pytest.mark.parametrize(("text", "code"), [('{"version": 3}', "unsupported"), ("{", "corrupt"), ("[]", "corrupt")])
def test_a_journal_that_cannot_be_read_stops_writers(qemu, engine, text, code):
    base, _middle, top = qemu.chain(3)
    (qemu.folder / JOURNAL).write_text(text)

    assert JOURNAL in engine.refused(code, "image_merge", path=top).msg
    assert engine("image_info", path=base).images[0]["illegal"]


def test_a_version_1_journal_is_finished(qemu, engine):
    """This is the stored format. Every later release must pass this test as it stands."""
    base, middle, top = qemu.chain(3)
    middle.img("commit", "-d", middle)
    top.img("rebase", "-u", "-b", base.path.name, "-F", "qcow2", top)
    digest = subprocess.check_output(["sha256sum"], input=middle.path.read_bytes()[:M]).split()[0]
    proof = f"{middle.length}:{os.stat(middle).st_mtime_ns}:{digest.decode()}"
    fields = {
        "version": 1,
        "path": "2.qcow2",
        "base": "0.qcow2",
        "base_format": "qcow2",
        "child": "2.qcow2",
        "new_bitmaps": [],
    }
    (qemu.folder / JOURNAL).write_text(json.dumps({**fields, "layers": [[{"name": "1.qcow2", "proof": proof}]]}))

    assert engine("image_merge", path=top).removed == [str(middle)]
    assert names(qemu.folder) == ["0.qcow2", "2.qcow2"]


class TestDeferredDeletion:
    @pytest.fixture
    def deferred(self, qemu, engine):
        base, middle, top = qemu.chain(3)
        content = top.content()
        result = engine("image_merge", path=top, keep=0, defer_delete=True)
        assert (result.active, result.removed, result.obsolete) == (str(base), [], [str(top), str(middle)])
        for disk in (base, top):
            assert_same(disk.content(), content)
        return base, top

    def test_is_repeatable(self, engine, deferred):
        assert not engine("image_merge", path=deferred[1], keep=0, defer_delete=True).changed

    @pytest.mark.parametrize("named", [0, 1], ids=["base", "top"])
    def test_keeps_what_the_vm_writes_to_the_base(self, qemu, engine, deferred, named):
        content = deferred[0].write(200 * K, K, 9).content()

        assert len(engine("image_merge", path=deferred[named], keep=0).removed) == 2

        assert names(qemu.folder) == ["0.qcow2"]
        assert_same(deferred[0].content(), content)

    def test_keeps_what_the_vm_writes_to_the_top(self, qemu, engine, deferred):
        base, top = deferred
        content = top.write(0, K, 9).content()

        engine.refused("would_lose_data", "image_merge", path=base, keep=0)
        engine("image_merge", path=top, keep=0)

        assert names(qemu.folder) == ["0.qcow2"]
        assert_same(base.content(), content)

    @pytest.mark.parametrize("prune", [False, True])
    def test_keeps_the_bitmaps_that_the_base_has_since(self, qemu, engine, prune):
        base = qemu.create("base", M)
        options = {"path": base.overlay("top").add_bitmap("old").write(0, K, 2), "keep": 0, "prune_bitmaps": prune}
        engine("image_merge", defer_delete=True, **options)
        base.img("bitmap", "--remove", base, "old")
        base.add_bitmap("new")

        engine("image_merge", **options)

        assert [bitmap["name"] for bitmap in base.details()["bitmaps"]] == ["new"]


def test_an_unmerged_top_elsewhere_is_not_called_obsolete(qemu, engine):
    base = qemu.create("pool/base", M)
    interrupt(engine, "merge", path=base.overlay("../vm/top").write(0, K, 2), base=base, keep=0)

    engine.refused("would_lose_data", "image_merge", path=base)


def test_the_format_of_the_base_outlives_the_chain(qemu, engine):
    base = qemu.create("base", M, "raw").poke(0, b"LUKS\xba\xbe\0\2")
    top = base.overlay("middle").write(64 * K, K, 1).overlay("top")
    interrupt(engine, "destroy", path=top, keep=0)
    top.path.unlink()

    assert engine("image_merge", path=top, keep=0).active == str(base)
    assert names(qemu.folder) == ["base"]


def test_the_base_is_durable_before_an_empty_top_is_deleted(qemu, engine):
    base = qemu.create("base", "1M")
    top, synced = base.overlay("top"), []

    with mock.patch.object(File, "sync", lambda file: synced.append((file.name, top.path.exists()))):
        engine("image_merge", path=top, keep=0)

    assert (str(base), True) in synced
