"""Every path by which a VM reached its disk still leads to it, and a path that leads nowhere is no success."""

import errno
import os
from unittest import mock

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._host.storage.journal import MergeJournal
from host.test_recovery import interrupt
from support.qemu import Disk, K, M, assert_same, fingerprint, pattern

DELETING = [("image_merge", {"keep": 0}), ("image_commit", {"overlay": "delete"})]


class TestAnAbsentPath:
    @pytest.mark.parametrize("typo", ["3.qcow", "no such folder/3.qcow2"])
    @pytest.mark.parametrize("ignore", [False, True])
    @pytest.mark.parametrize(("module", "options"), DELETING)
    def test_a_typo_is_not_found(self, qemu, engine, module, options, ignore, typo):
        base = qemu.chain(4)[0]

        engine.refused("not_found", module, path=qemu.folder / typo, base=base, ignore_dependents=ignore, **options)

    def test_the_overlay_may_lie_beside_the_path_and_not_the_base(self, qemu, engine):
        base = qemu.create("pool/base", M)
        base.overlay("../vm/top").write(0, K, 1)

        engine.refused("not_found", "image_merge", path=qemu.folder / "vm/tpo", base=base, keep=0)

    @pytest.mark.parametrize(("module", "options"), DELETING)
    def test_finished_work_is_unchanged(self, qemu, engine, module, options):
        """The commit leaves two layers on the base, and the VM then writes to it."""
        base, *_between, top = qemu.chain(4)
        engine(module, path=top, base=base, **options)
        assert not engine(module, path=top, base=base, **options).changed

        base.write(0, K, 9)

        assert not engine(module, path=top, base=base, **options).changed

    def test_without_extended_attributes_the_times_decide(self, qemu, engine):
        base, middle, top = qemu.chain(3)
        options = {"path": top, "base": base, "overlay": "delete"}
        with mock.patch.object(os, "getxattr", side_effect=OSError(errno.EOPNOTSUPP, "")):
            engine("image_commit", **options)
            assert f"{middle} still rests on" in engine("image_commit", **options).warnings[0]

            middle.write(0, K, 9)

            engine.refused("not_found", "image_commit", **options)

    def test_a_commit_by_an_earlier_release_is_still_finished(self, qemu, engine):
        base, _middle, top = qemu.chain(3)
        options = {"path": top, "base": base, "overlay": "delete"}
        engine("image_commit", **options)
        os.removexattr(base, "user.hermetic.left-behind.v1")

        assert not engine("image_commit", **options).changed

    def test_a_run_that_only_has_the_journal_to_remove_merges_nothing_below_the_base(self, qemu, engine):
        root, base, top = qemu.chain(3)
        content, options = top.content(), {"path": top, "keep": 0, "state_dir": qemu.folder}
        with mock.patch.object(MergeJournal, "remove"):
            engine("image_merge", base=base, **options)

        assert engine("image_merge", **options).chain == [str(base), str(root)]
        assert sorted(qemu.folder.iterdir()) == [root.path, base.path]
        assert_same(base.content(), content)

    def test_an_overlay_that_is_older_than_its_base_is_still_a_sign_of_a_typo(self, qemu, engine):
        base, top = qemu.chain(2)
        os.utime(top, (0, 0))

        engine.refused("not_found", "image_merge", path=qemu.folder / "tpo", base=base, keep=0)

    def test_a_sibling_that_was_given_up_is_no_sign_of_a_typo(self, qemu, engine):
        base, top = qemu.chain(2)
        base.overlay("sibling")
        options = {"path": top, "base": base, "keep": 0, "ignore_dependents": True}
        engine("image_merge", **options)

        assert not engine("image_merge", **options).changed

    def test_an_absent_top(self, qemu, engine):
        top = qemu.chain(3)[-1]

        assert "not in the chain" in engine("image_merge", path=top, top="9.qcow2").msg
        engine.refused("not_found", "image_merge", path=top, top="no such folder/1.qcow2")


class TestLinks:
    @pytest.fixture
    def nebula(self, qemu):
        """OpenNebula's layout. Each parent's name works from the link's folder and from the file's."""
        snaps = qemu.folder / "disk.0.snap"
        layer = qemu.create("disk.0.snap/0", M).put(0, pattern(0, M))
        (snaps / "disk.0.snap").symlink_to(".")
        for number in (1, 2, 3):
            layer = Disk(snaps / str(number)).create(backing_file=f"disk.0.snap/{number - 1}", backing_fmt="qcow2")
            layer.put(number * 64 * K, pattern(number, 64 * K))
        (qemu.folder / "disk.0").symlink_to("disk.0.snap/3")
        return Disk(qemu.folder / "disk.0"), layer

    @pytest.mark.parametrize("named", [0, 1], ids=["the link", "the file"])
    @pytest.mark.parametrize("module", ["image_merge", "image_commit"])
    def test_the_chains_own_spelling_is_kept(self, qemu, engine, nebula, module, named):
        content, snaps = nebula[0].content(), qemu.folder / "disk.0.snap"

        engine(module, path=nebula[named], **({"base": snaps / "0"} if module == "image_commit" else {}))

        assert nebula[1].info()["backing-filename"] == "disk.0.snap/0"
        for disk in nebula:
            assert_same(disk.content(), content)
        if module == "image_merge":
            assert sorted(os.listdir(snaps)) == ["0", "3", "disk.0.snap"]

    def test_all_layers_behind_a_link(self, qemu, engine, nebula):
        content = nebula[0].content()

        result = engine("image_merge", path=nebula[0], keep=0)

        assert_same(Disk(result.active).content(), content)
        assert sorted(os.listdir(qemu.folder / "disk.0.snap")) == ["0", "disk.0.snap"]

    def test_a_new_name_works_from_every_folder(self, qemu, engine):
        """The overlay is linked into another folder with its parent, and without the layers below."""
        base = qemu.create("vm/base", M).put(0, pattern(0, M))
        top = base.overlay("inner").overlay("middle", absolute=True).write(0, K, 1).overlay("top")
        (qemu.folder / "vm/run").mkdir()
        for name in ("middle", "top"):
            (qemu.folder / "vm/run" / name).symlink_to(f"../{name}")
        link, content = Disk(qemu.folder / "vm/run/top"), top.content()

        assert "also opened from" in engine.refused("has_dependents", "image_rebase", path=top, backing_file="base").msg
        engine("image_commit", path=top, base=base)

        for disk in (top, link):
            assert_same(disk.content(), content)

    def test_a_link_is_not_left_to_dangle(self, qemu, engine):
        top = qemu.chain(3)[-1]
        (qemu.folder / "current").symlink_to(top.path.name)

        assert "current is a link" in engine.refused("has_dependents", "image_merge", path=top, keep=0).msg
        assert engine("image_merge", path=top).changed

    def test_an_unsafe_rebase_names_the_overlays_that_it_changes(self, qemu, engine):
        _base, middle, top = qemu.chain(3)
        qemu.create("other", 4 * M)

        assert str(top) in engine("image_rebase", path=middle, backing_file="other", unsafe=True).warnings[0]


def test_a_merge_says_why_layers_stay(qemu, engine):
    top = qemu.create("0/disk", M).overlay("../1/disk").overlay("../2/disk").overlay("../3/disk")

    result = engine("image_merge", path=top, keep=0, allowed_paths=[".."])

    assert (result.changed, result.warnings) == (False, [result.msg])
    assert "2/disk" in result.msg
    assert "name it in base" in result.msg


class TestSpoiledLayers:
    @pytest.mark.parametrize("phase", ["finalize", "destroy"])
    @pytest.mark.parametrize("state_dir", [None, "state"])
    def test_they_are_illegal_and_are_not_copied(self, qemu, engine, phase, state_dir):
        disks = qemu.chain(4)
        contents = [disk.content() for disk in disks]
        common = {"state_dir": qemu.folder / state_dir} if state_dir else {}
        interrupt(engine, phase, path=disks[3], **common)
        spoiled = [disk.content() != content for disk, content in zip(disks, contents)]
        assert spoiled == [True, True, False, False]

        for backing_chain in (False, True):
            images = engine("image_info", paths=disks, backing_chain=backing_chain, **common).images
            assert [image["illegal"] for image in images] == spoiled
        before, new = fingerprint(qemu.folder), qemu.folder / "new"
        for module, options in (
            ("image_convert", {"path": disks[1], "dest": new}),
            ("image_create", {"path": new, "backing_file": "1.qcow2"}),
            ("image_resize", {"path": disks[1], "size": "1G"}),
            ("image_commit", {"path": disks[2]}),
        ):
            assert "unfinished merge" in engine.refused("in_use", module, **options, **common).msg
        assert fingerprint(qemu.folder) == before
        engine("image_convert", path=disks[3], dest=new, **common)
        assert_same(Disk(new).content(), contents[3])

    def test_so_is_an_overlay_on_one(self, qemu, engine):
        disks = qemu.chain(4)
        interrupt(engine, "finalize", path=disks[3])

        engine.refused("in_use", "image_convert", path=disks[1].overlay("late"), dest=qemu.folder / "new")

    @pytest.mark.parametrize("keep", [0, 1])
    def test_a_journal_whose_child_has_gone_is_reported(self, qemu, engine, keep):
        base, middle, top = qemu.chain(3)
        interrupt(engine, "merge", path=top, keep=keep)
        for disk in (top, middle):
            disk.path.unlink()

        for path in (base, base.overlay("reverted")):
            assert f"{top} has gone" in engine.refused("in_use", "image_merge", path=path).msg
