"""Images that the task does not name: hard links, odd references, other folders, latecomers and protected layers."""

import contextlib
import json
import os
import pwd
import subprocess
import tempfile
import time
from pathlib import Path
from unittest import mock

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._host.session.session import Session
from ansible_collections.hermetic.disk.plugins.module_utils._host.task.progress import Progress
from support import vhd
from support.qemu import Disk, K, M, Qemu, assert_same, fingerprint, pattern
from support.vhdx import Vhdx

NOBODY = pwd.getpwnam("nobody")
needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="needs root")


@pytest.fixture
def qemu():
    """pytest's own folders are closed to other users."""
    with tempfile.TemporaryDirectory() as folder:
        yield Qemu(Path(folder))


@pytest.fixture
def chain(qemu):
    """In the folder `vm`, oldest first."""
    disks = [qemu.create("vm/base", M).put(0, pattern(0, 512 * K))]
    for number, name in enumerate(("a", "b", "top"), 1):
        disks.append(disks[-1].overlay(name).put(number * 64 * K, pattern(number, 64 * K)))
    return disks


def refused(engine, qemu, code, module, **options):
    """Before the first write, and in check mode too."""
    before = fingerprint(qemu.folder)
    message = engine.refused(code, module, **options).msg
    assert engine.refused(code, module, check_mode=True, **options).msg == message
    assert fingerprint(qemu.folder) == before
    return message


@contextlib.contextmanager
def meanwhile(phase, action):
    real = Progress.enter

    def enter(progress, entered):
        if entered == phase:
            action()
        real(progress, entered)

    with mock.patch.object(Progress, "enter", enter):
        yield


@contextlib.contextmanager
def attribute(flag, path):
    subprocess.run(["chattr", f"+{flag}", path], check=True)
    try:
        yield
    finally:
        subprocess.run(["chattr", f"-{flag}", path], check=True)


class TestHardLinks:
    @pytest.fixture
    def twins(self, qemu):
        template = qemu.create("vm1/T", M, "raw").put(0, pattern(0, M))
        (qemu.folder / "vm2").mkdir()
        os.link(template, qemu.folder / "vm2/T")
        top = template.overlay("a").write(0, K, 1).overlay("b").write(K, K, 2).overlay("top")
        return template, top, Disk(qemu.folder / "vm2/T", "raw").overlay("top")

    def test_the_default_base_lies_above_them(self, engine, twins):
        template, top, other = twins
        own = top.content()

        result = engine("image_merge", path=top)

        assert result.chain == [str(top), str(top.path.with_name("a")), str(template)]
        assert "hard links" in result.msg
        assert_same(top.content(), own)
        assert_same(other.content(), pattern(0, M))
        assert not engine("image_merge", path=top).changed

    def test_no_writer_changes_such_a_file(self, qemu, engine, twins):
        template, top, _other = twins
        for module, options in (
            ("image_merge", {"path": top, "base": template}),
            ("image_commit", {"path": top.path.with_name("a")}),
            ("image_resize", {"path": template, "size": "2M"}),
        ):
            assert "hard link" in refused(engine, qemu, "has_dependents", module, **options)
        assert engine("image_merge", path=top, base=template, ignore_dependents=True).changed

    def test_a_linked_overlay_is_not_relinked(self, qemu, engine, chain):
        os.link(chain[3], qemu.folder / "backup")

        refused(engine, qemu, "has_dependents", "image_merge", path=chain[3])
        refused(engine, qemu, "has_dependents", "image_rebase", path=chain[3], backing_file="base")

    def test_a_linked_extent_makes_its_layer_shared(self, qemu, engine):
        base = qemu.create("vm/base.vmdk", M, "vmdk", subformat="monolithicFlat")
        os.link(qemu.folder / "vm/base-flat.vmdk", qemu.folder / "backup")
        top = base.overlay("top").write(0, K, 1)

        assert not engine("image_merge", path=top, keep=0).changed
        refused(engine, qemu, "has_dependents", "image_commit", path=top)

    def test_replacing_one_name_leaves_the_other(self, qemu, engine, twins):
        template, top, other = twins
        for name in ("top", "b", "a"):
            top.path.with_name(name).unlink()
        source = qemu.create("source", M).write(0, K, 7)

        engine("image_convert", path=source, dest=template, force=True, search_paths=[qemu.folder])

        assert_same(other.content(), pattern(0, M))


SPELLINGS = {
    "relative": lambda a: "../vm/a",
    "absolute": str,
    "file": lambda a: f"file:{a}",
    "file, from qemu's working directory": lambda a: "file:vm/a",
    "json": lambda a: "json:" + json.dumps({"driver": "qcow2", "file": {"driver": "file", "filename": str(a)}}),
    "json with dots": lambda a: f"json:{{'driver': 'qcow2', 'file.filename': '{a}'}}",
    "blkdebug": lambda a: f"blkdebug::{a}",
}


class TestReferences:
    @pytest.mark.parametrize("spelling", SPELLINGS)
    def test_a_way_through_another_folder_is_followed(self, qemu, engine, chain, spelling):
        middle = chain[1].overlay("../pool/mid")
        sibling = middle.overlay("../vm/sibling")
        middle.img("rebase", "-u", "-b", SPELLINGS[spelling](chain[1]), "-F", "qcow2", middle)
        subprocess.run(["qemu-img", "compare", "-q", sibling, chain[1]], cwd=qemu.folder, check=True)

        assert "vm/sibling" in refused(engine, qemu, "has_dependents", "image_merge", path=chain[3])

    @pytest.mark.parametrize("format", ["qed", "qcow"])
    def test_a_format_that_is_not_supported_counts(self, qemu, engine, chain, format):
        sibling = chain[1].overlay("sibling", format=format)

        assert str(sibling) in refused(engine, qemu, "has_dependents", "image_merge", path=chain[3])

    @pytest.mark.parametrize(("at", "damage"), [(20, b"\xff"), (72, b"\x80"), (40, b"\xff" * 8), (7, b"\x04")])
    def test_a_damaged_overlay_counts(self, qemu, engine, chain, at, damage):
        chain[1].overlay("sibling").poke(at, damage)

        refused(engine, qemu, "has_dependents", "image_merge", path=chain[3])

    def test_the_data_file_of_an_encrypted_image_counts(self, qemu, engine):
        qemu.create("secret.qcow2", M, data_file="data").poke(32, b"\0\0\0\1")

        assert "secret" in refused(engine, qemu, "has_dependents", "image_resize", path=qemu.folder / "data", size="2M")

    def test_a_name_from_another_hosts_mount_counts(self, qemu, engine, chain):
        sibling = chain[1].overlay("sibling")
        sibling.img("rebase", "-u", "-b", "/mnt/on/another/host/a", "-F", "qcow2", sibling)

        refused(engine, qemu, "has_dependents", "image_merge", path=chain[3])

    @pytest.mark.parametrize("state", ["sound", "in another letter case", "cut off"])
    @pytest.mark.parametrize("format", ["vhd", "vhdx"])
    def test_a_differencing_disk_counts(self, qemu, engine, format, state):
        (qemu.folder / "sub").mkdir()
        name = "..\\BASE" if state == "in another letter case" else "..\\base"
        if format == "vhd":
            base = vhd.build(qemu.folder / "base", M)
            locators = {b"W2ru": name.encode("utf-16-le")}
            child = vhd.build(qemu.folder / "sub/child", M, parent=base, locators=locators, name="")
            cut = 1400
        else:
            base = Vhdx(qemu.folder / "base").build(M)
            child = Vhdx(qemu.folder / "sub/child").build(M, parent=base, paths={"relative_path": name})
            cut = child.path.read_bytes().index("parent_linkage".encode("utf-16-le")) + 30
        if state == "cut off":
            os.truncate(child, cut)
        options = {"path": qemu.create("source", M), "dest": base, "force": True}

        assert str(child) in refused(engine, qemu, "has_dependents", "image_convert", **options)

    @pytest.mark.parametrize("parent", ["base", "other"])
    def test_a_damaged_differencing_disk_counts_for_its_own_parent_alone(self, qemu, engine, parent):
        parents = {name: vhd.build(qemu.folder / name, M) for name in ("base", "other")}
        child = vhd.build(qemu.folder / "child", M, parent=parents[parent])
        child.poke(64, b"bad!").poke(child.length - 512 + 64, b"bad!")

        result = engine.attempt("image_convert", path=qemu.create("source", M), dest=parents["base"], force=True)

        assert result.get("error_code") == ("has_dependents" if parent == "base" else None)

    @pytest.mark.parametrize(
        ("name", "code"), [("CIRCLE", None), ("x" * 300, None), ("TWIN", None), ("BASE", "in use")]
    )
    def test_a_windows_name_that_is_odd_matters_only_if_it_may_mean_the_chain(self, qemu, engine, name, code):
        base = vhd.build(qemu.folder / "base", M)
        for twin in ("Base", "twin", "Twin"):
            vhd.build(qemu.folder / twin, M)
        (qemu.folder / "circle").symlink_to("circle")
        vhd.build(qemu.folder / "child", M, parent=base, locators={b"W2ru": name.encode("utf-16-le")}, name="")

        result = engine.attempt("image_convert", path=qemu.create("source", M), dest=base, force=True)

        assert result.get("error_code") == (code and "has_dependents")

    def test_a_folder_is_listed_once_for_all_the_names_that_it_lacks(self, qemu, engine, chain):
        for number in range(50):
            (qemu.folder / f"vm/{number}.vmdk").write_text('# Disk DescriptorFile\nparentFileNameHint="gone.vmdk"\n')

        with mock.patch.object(os, "listdir", wraps=os.listdir) as listed:
            assert engine("image_merge", path=chain[3]).changed

        assert listed.call_count < 20

    def test_an_overlay_that_holds_a_part_of_a_dropped_bitmap_counts(self, qemu, engine):
        middle = qemu.create("base", M, "raw").overlay("middle").add_bitmap("daily").write(0, K, 1)
        top = middle.overlay("top").add_bitmap("daily")
        newer = top.overlay("newer").add_bitmap("daily")

        assert f"{newer} holds a part" in refused(engine, qemu, "has_dependents", "image_merge", path=top)

    def test_what_cannot_reach_the_chain_is_no_obstacle(self, qemu, engine, chain):
        folder = chain[0].path.parent
        for number, name in enumerate(("gone", "nbd://127.0.0.1:1/a", "loop", "../pipe", "/dev/null", "json:{")):
            disk = qemu.create("vm/loop" if name == "loop" else f"vm/unrelated{number}", M)
            disk.poke(8, (4096).to_bytes(8, "big") + len(name).to_bytes(4, "big")).poke(4096, name.encode())
        os.mkfifo(qemu.folder / "pipe")
        (folder / "dangling").symlink_to("nowhere")
        (folder / "circle").symlink_to("circle")
        (folder / "wiped.vhdx").write_bytes(b"vhdxfile" + bytes(M))
        (folder / "cut.vmdk").write_bytes(b"KDMV")
        qemu.create("vm/sub/base", M).overlay("a").overlay("clone")
        content = chain[3].content()

        assert len(engine("image_merge", path=chain[3]).removed) == 2
        assert_same(chain[3].content(), content)

    def test_a_chain_that_forks_further_down_from_another_folder_counts(self, qemu, engine, chain):
        """Through the links, `top`, `b` and `a` rest on another `base`."""
        other = qemu.create("pool/base", M).write(0, M, 7)
        for layer in chain[1:]:
            (other.path.parent / layer.path.name).symlink_to(layer.path)
        options = {"path": qemu.folder / "pool/top", "backing_file": "", "allowed_paths": [qemu.folder]}

        assert "rests on another parent" in refused(engine, qemu, "has_dependents", "image_rebase", **options)

    def test_a_layer_that_was_left_behind_counts_for_all_but_a_further_merge(self, qemu, engine):
        base = qemu.create("pool/base", M)
        left = base.overlay("../old/left", absolute=True).write(0, K, 1)
        top = left.overlay("../vm/top", absolute=True)
        common = {"allowed_paths": [qemu.folder]}
        assert len(engine("image_merge", path=top, base=base, **common).obsolete) == 1

        assert engine("image_commit", path=top.write(0, K, 2), base=base, **common).changed
        top.path.unlink()
        refused(
            engine, qemu, "has_dependents", "image_convert", path=qemu.create("new", M), dest=base, force=True, **common
        )

    def test_a_false_name_shows_the_sandbox_no_other_file(self, qemu, engine, chain):
        (secret := qemu.folder / "secret").write_text("root:x:0:0")
        liar = qemu.create("vm/liar", M)
        liar.img("rebase", "-u", "-b", secret, "-F", "qcow2", liar)

        with mock.patch.object(Session, "introduce", autospec=True, side_effect=Session.introduce) as introduce:
            assert engine("image_merge", path=chain[3]).changed

        shown = {file.real for call in introduce.call_args_list for file in call.args[0].files}
        assert str(liar) in shown
        assert str(secret) not in shown

    @pytest.mark.parametrize("subformat", ["monolithicFlat", "twoGbMaxExtentFlat"])
    def test_an_extent_is_not_resized_behind_its_descriptor(self, qemu, engine, subformat):
        disk = qemu.create("disk.vmdk", M, "vmdk", subformat=subformat)
        [extent] = qemu.folder.glob("disk-*")

        assert str(disk) in refused(engine, qemu, "has_dependents", "image_resize", path=extent, size="2M")


class TestPlaces:
    @pytest.mark.parametrize("name", ["web2/disk", "tenants/web2/disk"])
    def test_subfolders_are_searched(self, qemu, engine, name):
        template = qemu.create("debian", M)
        top = template.overlay("web1").write(0, K, 1).overlay("web1.snap1")
        other = template.overlay(name)

        assert str(other) in refused(engine, qemu, "has_dependents", "image_merge", path=top)

    @pytest.mark.parametrize("option", ["search_paths", "allowed_paths"])
    @pytest.mark.parametrize("entry", ["../far", "../far/x/y/clone"])
    def test_listed_places_are_searched(self, qemu, engine, chain, option, entry):
        chain[0].overlay("../far/x/y/clone")
        assert engine("image_merge", path=chain[3], check_mode=True).changed

        assert "clone" in refused(
            engine, qemu, "has_dependents", "image_merge", path=chain[3], **{option: [".", entry]}
        )

    def test_a_mistyped_search_path_is_refused(self, qemu, engine, chain):
        refused(engine, qemu, "not_found", "image_merge", path=chain[3], search_paths=["../fra"])

    def test_a_folder_of_devices(self, qemu, engine, chain, loop_device):
        clone = chain[0].overlay("../clone", absolute=True)
        os.truncate(clone, M)
        (qemu.folder / "vg").mkdir()
        (qemu.folder / "vg/clone").symlink_to(loop_device(clone))

        refused(engine, qemu, "has_dependents", "image_merge", path=chain[3], search_paths=["../vg"])

    @needs_root
    @pytest.mark.parametrize("closed", ["vm/private", "vm/folder", "pool/middle"])
    def test_what_cannot_be_read_may_depend(self, qemu, engine, chain, closed):
        qemu.create("vm/private", M)
        qemu.create("vm/folder/disk", M)
        qemu.create("pool/middle", M).overlay("../vm/sibling")
        (qemu.folder / "vm/lost+found").mkdir(0)
        (qemu.folder / closed).chmod(0)

        with as_nobody(qemu.folder):
            assert closed in engine.refused("has_dependents", "image_merge", path=chain[3]).msg
            assert closed in engine("image_resize", path=chain[3], size="2M").warnings[0]
            assert closed in engine("image_merge", path=chain[3], ignore_unreadable=True).warnings[0]

    def test_five_thousand_neighbours_take_few_requests(self, qemu, engine, chain):
        clone = qemu.create("vm/template", M, cluster_size=512).overlay("clone", cluster_size=512).path.read_bytes()
        for number in range(5000):
            (qemu.folder / f"vm/clone{number}").write_bytes(clone)
        later = time.time_ns() + 10**10  # What has just been written is read again by the second search.

        with (
            mock.patch.object(time, "time_ns", lambda: later),
            mock.patch.object(Session, "call", autospec=True, side_effect=Session.call) as ask,
            mock.patch.object(Session, "_read", autospec=True, side_effect=Session._read) as read,
        ):
            assert engine("image_merge", path=chain[3]).changed

        assert sum(len(getattr(call.args[1], "neighbours", ())) for call in ask.call_args_list) == 5002
        assert ask.call_count + read.call_count < 150


@contextlib.contextmanager
def as_nobody(folder):
    subprocess.run(["chown", "-R", "nobody", folder], check=True)
    os.seteuid(NOBODY.pw_uid)
    try:
        yield
    finally:
        os.seteuid(0)


class TestLatecomers:
    @pytest.mark.parametrize(("keep", "parent"), [(0, 3), (0, 0), (1, 2)])
    def test_a_merge_keeps_its_layers(self, qemu, engine, chain, keep, parent):
        content, late = chain[3].content(), Disk(qemu.folder / "vm/late")

        with meanwhile("finalize", lambda: late.create(backing_file=chain[parent].path.name, backing_fmt="qcow2")):
            result = engine.refused("has_dependents", "image_merge", path=chain[3], keep=keep)

        assert str(late) in result.msg
        assert "nothing was deleted" in result.msg
        assert all(disk.path.exists() for disk in chain)
        assert_same(chain[3].content(), content)
        assert late.content()
        late.path.unlink()
        assert_same(Disk(engine("image_merge", path=chain[3], keep=keep).active).content(), content)
        assert len(os.listdir(qemu.folder / "vm")) == keep + 1

    def test_it_can_be_moved_to_the_base_so_that_the_merge_can_end(self, qemu, engine, chain):
        content = chain[2].content()
        with meanwhile("finalize", lambda: chain[2].overlay("late")):
            engine.refused("has_dependents", "image_merge", path=chain[3])

        engine("image_rebase", path=qemu.folder / "vm/late", backing_file="base")

        assert len(engine("image_merge", path=chain[3]).removed) == 2
        assert_same(Disk(qemu.folder / "vm/late").content(), content)

    def test_one_on_the_base_gets_a_warning(self, qemu, engine, chain):
        late = Disk(qemu.folder / "vm/late")

        with meanwhile("merge", lambda: late.img("create", "-f", "qcow2", "-u", "-b", "base", "-F", "qcow2", late, M)):
            (warning,) = engine("image_merge", path=chain[3]).warnings

        assert warning.startswith(f"{late} was made on {chain[0]} while")

    def test_a_commit_keeps_its_overlay(self, qemu, engine, chain):
        content = chain[3].content()

        with meanwhile("copy", lambda: chain[3].overlay("late")):
            engine.refused("has_dependents", "image_commit", path=chain[3], overlay="delete")

        assert_same(Disk(qemu.folder / "vm/late").content(), content)

    def test_a_conversion_keeps_the_old_image(self, qemu, engine, chain):
        old = qemu.create("out/old", M).put(0, pattern(9, M))

        with meanwhile("copy", lambda: old.overlay("late")):
            engine.refused("has_dependents", "image_convert", path=chain[3], dest=old, force=True)

        assert_same(Disk(qemu.folder / "out/late").content(), pattern(9, M))
        assert sorted(os.listdir(qemu.folder / "out")) == ["late", "old"]


class TestProtection:
    @needs_root
    @pytest.mark.parametrize(("flag", "name"), [("i", "vm/a"), ("a", "vm/b"), ("i", "vm/top"), ("a", "vm")])
    def test_an_attribute_is_met_before_the_first_write(self, qemu, engine, chain, flag, name):
        with attribute(flag, qemu.folder / name):
            assert "chattr" in refused(engine, qemu, "not_allowed", "image_merge", path=chain[3])

    @needs_root
    def test_an_immutable_template_is_no_default_base(self, engine, chain):
        with attribute("i", chain[0]):
            assert engine("image_merge", path=chain[3]).removed == [str(chain[2])]

    @needs_root
    def test_a_layer_that_is_mounted_is_not_merged(self, qemu, engine, chain):
        subprocess.run(["mount", "--bind", chain[1], chain[1]], check=True)
        try:
            assert "mount point" in refused(engine, qemu, "not_allowed", "image_merge", path=chain[3])
        finally:
            subprocess.run(["umount", chain[1]], check=True)

    @pytest.mark.parametrize("overlay", ["empty", "keep", "delete"])
    def test_nothing_changes_under_a_protected_layer(self, qemu, engine, chain, overlay):
        chain[1].path.chmod(0o444)

        refused(engine, qemu, "not_allowed", "image_commit", path=chain[3], base=chain[0], overlay=overlay)

    def test_the_default_base_lies_above_a_protected_layer(self, engine, chain):
        content, template = chain[3].content(), chain[1].content()
        chain[1].path.chmod(0o444)

        result = engine("image_merge", path=chain[3], keep=0)

        assert (result.active, result.warnings) == (str(chain[2]), [])
        assert_same(chain[2].content(), content)
        assert_same(chain[1].content(), template)


class TestAccess:
    @needs_root
    @pytest.mark.parametrize(
        ("mode", "owner", "who"),
        [
            (0o644, "root:root", "every user"),
            (0o640, "root:daemon", "the group daemon"),
            (0o600, "bin", "the user bin"),
        ],
    )
    @pytest.mark.parametrize("module", ["image_merge", "image_commit"])
    def test_who_gains_access_is_named(self, qemu, engine, module, mode, owner, who):
        base = qemu.create("base", M)
        top = base.overlay("top").write(0, K, 1)
        os.chown(top, NOBODY.pw_uid, NOBODY.pw_gid)
        top.path.chmod(0o600)
        subprocess.run(["chown", owner, base], check=True)
        base.path.chmod(mode)
        options = {"path": top, **({"keep": 0} if module == "image_merge" else {})}

        [warning] = engine(module, check_mode=True, **options).warnings

        assert who in warning
        assert engine(module, **options).warnings == [warning]

    def test_a_rebase_that_copies_private_data(self, engine, chain):
        chain[1].path.chmod(0o600)

        assert "every user" in engine("image_rebase", path=chain[3], backing_file="base").warnings[0]

    def test_no_warning_if_nobody_gains(self, engine, chain):
        chain[0].path.chmod(0o600)

        assert engine("image_merge", path=chain[3], keep=0).warnings == []
