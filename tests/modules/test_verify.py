"""The option `verify`, on storage that flips a byte between the copy and the check."""

import contextlib
import os
from pathlib import Path
from unittest import mock

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._host.merge.offline import OfflineEngine
from ansible_collections.hermetic.disk.plugins.module_utils._host.publish import source as publish_source
from ansible_collections.hermetic.disk.plugins.module_utils._host.publish.device_draft import DeviceWriter
from ansible_collections.hermetic.disk.plugins.module_utils._protocol.errors import Code, DiskError
from ansible_collections.hermetic.disk.plugins.module_utils._protocol.sources import UNFINISHED
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from support.chains import draw_chain, scratch
from support.flips import MARKED, SECTOR, before_the_check, flip, flipping_beneath_the_cache, places
from support.packages import appliance, compressed, converted, sample, stream, tarred
from support.qemu import Disk, K, M, Qemu, assert_same, fingerprint, pattern

LONG = bool(os.environ.get("LONG"))
AT = 3 * M
"""Where the marked data lies on each disk."""


def marked_chain(qemu, format="qcow2"):
    """Oldest first. The second layer has the marked data."""
    overlays = "vmdk" if format == "vmdk" else "qcow2"
    base = qemu.create("base", 4 * M, format).write(0, 256 * K, 1)
    middle = base.overlay("middle", format=overlays).put(AT, MARKED).zero(0, 64 * K)
    return base, middle, middle.overlay("top", format=overlays).write(M, K, 2)


@pytest.fixture
def raw(tmp_path):
    (tmp_path / "in").mkdir()
    return sample(tmp_path / "in/disk.img").poke(AT, MARKED)


def flip_in(folder):
    """In whichever hidden file of a new image holds the marked data."""
    (draft,) = (path for path in folder.glob(".*") if places(path))
    flip(draft)


class TestMerge:
    @pytest.mark.parametrize(
        ("module", "format", "keep"),
        [
            ("image_merge", "qcow2", 1),
            ("image_merge", "raw", 0),
            ("image_merge", "vmdk", 1),
            ("disk_merge", "qcow2", 0),
        ],
    )
    def test_a_flipped_byte_is_caught_and_the_next_run_mends_it(self, engine, qemu, module, format, keep):
        base, middle, top = marked_chain(qemu, format)
        content, task = top.content(), {"path": top, "base": base, "keep": keep, "verify": True}
        assert not engine(module, **task, check_mode=True).verified

        with before_the_check(lambda: flip(base)):
            failure = engine.refused("corrupt", module, **task)

        assert (failure.verified, failure.first_difference, failure.changed) == (False, AT + SECTOR, True)
        assert top.info()["backing-filename"] == "middle"
        assert_same(top.content(), content)
        assert engine("image_info", path=base).images[0]["illegal"]
        result = engine(module, **task)
        assert (result.verified, result.warnings, middle.path.exists()) == (True, [], False)
        assert_same((top if keep else base).content(), content)
        assert not engine(module, **task).verified

    def test_without_verify_the_same_flip_goes_unnoticed(self, engine, qemu):
        base, _middle, top = marked_chain(qemu)
        content, switch = top.content(), OfflineEngine.switch

        with mock.patch.object(OfflineEngine, "switch", lambda self: (flip(base), switch(self))):
            assert not engine("image_merge", path=top).verified

        assert top.content() != content

    @pytest.mark.parametrize("kind", ["ext4", "xfs"] if LONG else ["ext4"])
    def test_a_flip_beneath_the_page_cache(self, engine, qemu, filesystem, kind):
        folder = filesystem(kind, 300 * M if kind == "xfs" else 16 * M)
        base = Qemu(folder).create("base", 4 * M)
        top = base.overlay(qemu.folder / "middle", absolute=True).put(AT, MARKED).overlay("top")
        content, task = top.content(), {"path": top, "base": base, "verify": True}

        with contextlib.ExitStack() as stack:
            beneath = flipping_beneath_the_cache(base, folder.with_suffix(".img"))
            with before_the_check(lambda: stack.enter_context(beneath)):
                assert engine.refused("corrupt", "image_merge", **task).first_difference == AT + SECTOR

        assert engine("image_merge", **task).verified
        assert_same(top.content(), content)

    def test_a_damaged_table_is_caught(self, engine, qemu):
        base, middle, top = marked_chain(qemu)
        content = top.content()

        def misplace():
            table = base.peek(base.peek(40)) & 0xFFFFFFFFFFFE00
            flip(base, [table + AT // (64 * K) * 8 + 3])

        with before_the_check(misplace):
            failure = engine.refused("corrupt", "image_merge", path=top, verify=True)

        assert ("Verification failed" in failure.msg, middle.path.exists()) == (True, True)
        assert_same(top.content(), content)

    def test_a_journal_that_says_copied_is_not_believed(self, engine, qemu):
        base, _middle, top = marked_chain(qemu)
        content = top.content()
        with mock.patch.object(OfflineEngine, "switch", side_effect=DiskError(Code.IO_ERROR, "Interrupted.")):
            engine.refused("io_error", "image_merge", path=top)
        assert '"proof": "' in (qemu.folder / ".base.merge-journal").read_text()

        with before_the_check(lambda: flip(base)):
            engine.refused("corrupt", "image_merge", path=top, verify=True)

        assert '"proof": "' not in (qemu.folder / ".base.merge-journal").read_text()
        assert engine("image_merge", path=top, verify=True).verified
        assert_same(top.content(), content)

    @pytest.mark.parametrize("is_flipped", [False, True])
    def test_layers_that_an_earlier_run_has_unlinked_are_compared(self, engine, qemu, is_flipped):
        base, middle, top = marked_chain(qemu)
        engine("image_merge", path=top, defer_delete=True)
        content = top.write(2 * M, K, 9).content()
        if is_flipped:
            flip(base)

        result = engine("image_merge", path=top, verify=True)

        assert (result.verified, result.removed, len(result.warnings)) == (True, [str(middle)], is_flipped)
        assert_same(top.content(), content)

    def test_a_base_that_was_written_since_is_not_rolled_back(self, engine, qemu):
        base, _middle, top = marked_chain(qemu)
        engine("image_merge", path=top, defer_delete=True)
        top.write(AT, K, 9).img("commit", top)
        before = fingerprint(qemu.folder)

        assert "changed on purpose" in engine.refused("corrupt", "image_merge", path=top, verify=True).msg

        assert fingerprint(qemu.folder) == before
        engine("image_merge", path=top)
        assert base.holds(AT, K, 9)

    def test_the_way_back_that_the_message_names_works(self, engine, qemu):
        base, middle, top = marked_chain(qemu)
        content = top.content()
        engine("image_merge", path=top, defer_delete=True)
        base.write(AT, 1, 0)
        assert f"back on {middle}" in engine.refused("corrupt", "image_merge", path=top, verify=True).msg

        engine("image_rebase", path=top, backing_file="middle", unsafe=True)

        assert engine("image_merge", path=top, verify=True).verified
        assert_same(top.content(), content)

    @pytest.mark.parametrize("goes_on_with", ["top", "base"])
    def test_an_emptied_top_proves_nothing(self, engine, qemu, goes_on_with):
        base, _middle, top = marked_chain(qemu)
        task = {"base": base, "keep": 0, "verify": True}
        assert engine("image_merge", path=top, **task, defer_delete=True).verified

        result = engine("image_merge", path=qemu.folder / goes_on_with, **task)

        assert (result.verified, top.path.exists(), len(result.warnings)) == (False, False, 1)
        assert "not verified" in result.warnings[0]

    @settings(max_examples=300 if LONG else 4)
    @given(data=st.data())
    def test_random_chains_raise_no_false_alarm(self, engine, data):
        with scratch() as folder:
            layers = draw_chain(data.draw, folder, data.draw(st.integers(3, 4)))
            base, top = layers[data.draw(st.integers(0, len(layers) - 3))], layers[-1]
            task = {"path": top.disk, "base": base.disk, "ignore_snapshots": True, "verify": True}

            result = engine.attempt("image_merge", **task)

            assume("version 2 layout" not in result.get("msg", ""))  # Such a base cannot grow.
            assert result.get("verified"), result
            assert_same(top.disk.content(), top.content)


class TestConvert:
    @pytest.mark.parametrize(
        ("format", "more"),
        [
            ("raw", {}),
            ("qcow2", {"min_size": "8M"}),
            ("qcow2", {"compress": True}),
            ("vmdk", {"target_options": {"subformat": "twoGbMaxExtentSparse"}}),
            ("vmdk", {"target_options": {"subformat": "streamOptimized"}}),
            ("vhd", {"target_options": {"subformat": "fixed"}}),
            ("vhdx", {}),
        ],
    )
    def test_each_target(self, engine, raw, tmp_path, format, more):
        dest = Disk(tmp_path / f"new.{format}", "vpc" if format == "vhd" else format)
        task = {"path": raw, "dest": dest, "target_format": format, "verify": True, **more}
        assert not engine("image_convert", **task, check_mode=True).verified

        with before_the_check(lambda: flip_in(tmp_path)):
            failure = engine.refused("corrupt", "image_convert", **task)

        assert (failure.changed, failure.verified, os.listdir(tmp_path)) == (False, False, ["in"])
        assert failure.first_difference == (None if "streamOptimized" in str(more) else AT + SECTOR)
        assert engine("image_convert", **task).verified
        assert_same(dest.content()[: 6 * M], raw.content())
        again = engine("image_convert", **task)
        assert (again.changed, again.verified) == (False, True)

    def test_a_compressed_cluster_that_is_damaged(self, engine, qemu):
        task = {"path": qemu.create("old", M).put(0, pattern(1, M)), "dest": qemu.folder / "new", "compress": True}

        def spoil():
            draft = Disk(next(qemu.folder.glob(".*")))
            flip(draft, [draft.peek((draft.peek(draft.peek(40)) & 0xFFFFFFFFFFFE00) + 15 * 8) % (1 << 54) + 500])
            draft.img("compare", "-U", draft, task["path"], ok=(1, 4))

        with before_the_check(spoil):
            assert "Verification failed" in engine.refused("corrupt", "image_convert", **task, verify=True).msg

    @pytest.mark.parametrize("kind", ["snapshot", "raw.xz", "ova", *(["chain", "qcow2.gz", "tar.gz"] * LONG)])
    def test_each_source(self, engine, raw, tmp_path, kind):
        folder, more = raw.path.parent, {}
        if kind == "chain":
            source = raw.overlay("top")
        elif kind == "snapshot":
            source, more = converted(raw, folder / "q", "qcow2").snapshot("s").write(0, 6 * M, 9), {"snapshot": "s"}
        elif kind == "raw.xz":
            source = compressed(raw, "xz", folder / kind)
        elif kind == "qcow2.gz":
            source = compressed(converted(raw, folder / "q", "qcow2"), "gzip", folder / kind)
        elif kind == "ova":
            source = tarred(folder / "vm.ova", folder, *appliance(folder, stream(raw, folder / "d.vmdk").path.name))
        else:
            source = tarred(folder / "disk.tar.gz", folder, raw.path.name, options=["-Sz"])
        task = {"path": source, "dest": tmp_path / "new", "verify": True, **more}

        with before_the_check(lambda: flip_in(tmp_path)):
            assert engine.refused("corrupt", "image_convert", **task).first_difference == AT + SECTOR

        assert engine("image_convert", **task).verified
        assert_same(Disk(tmp_path / "new").content(), raw.content())

    def test_a_flip_in_the_temporary_copy_of_a_packed_source(self, engine, raw, tmp_path):
        source = compressed(converted(raw, tmp_path / "in/q", "qcow2"), "gzip", tmp_path / "in/q.gz")
        extract = publish_source._extract

        def spoiled(*arguments):
            copy = extract(*arguments)
            flip(f"/proc/self/fd/{copy.fd}")
            return copy

        with mock.patch.object(publish_source, "_extract", spoiled):
            failure = engine.refused("corrupt", "image_convert", path=source, dest=tmp_path / "new", verify=True)

        assert ("temporary copy" in failure.msg, os.listdir(tmp_path)) == (True, ["in"])

    def test_in_place_the_only_copy_stays(self, engine, raw):
        content, before = raw.content(), fingerprint(raw.path.parent)
        disk = Disk(raw.path.rename(raw.path.with_suffix("")))
        task = {"path": disk, "dest": disk, "force": True, "verify": True}

        with before_the_check(lambda: flip_in(disk.path.parent)):
            engine.refused("corrupt", "image_convert", **task)

        assert list(fingerprint(disk.path.parent).values()) == list(before.values())
        assert engine("image_convert", **task).verified
        assert_same(disk.content(), content)
        assert not engine("image_convert", **task).verified  # There is nothing left to compare it with.

    def test_a_dest_that_is_kept_is_not_called_verified(self, engine, raw, qemu):
        task = {"path": raw, "dest": qemu.create("own", M), "if_exists": "keep", "verify": True}

        assert not engine("image_convert", **task).verified

    def test_a_flip_beneath_the_page_cache_of_an_existing_dest(self, engine, raw, filesystem):
        folder = filesystem("ext4", 16 * M)
        task = {"path": raw, "dest": folder / "new"}
        engine("image_convert", **task)

        with flipping_beneath_the_cache(folder / "new", folder.with_suffix(".img")):
            assert not engine("image_convert", **task).changed
            assert "content differs" in engine.refused("would_lose_data", "image_convert", **task, verify=True).msg

    def test_a_filesystem_without_direct_reads_has_its_cache_dropped(self, engine, raw, filesystem):
        folder = filesystem("ext4", 16 * M)

        def spoil():
            with flipping_beneath_the_cache(next(folder.glob(".*")), folder.with_suffix(".img")):
                pass

        with mock.patch.object(os, "O_DIRECT", os.O_DIRECTORY), before_the_check(spoil):
            engine.refused("corrupt", "image_convert", path=raw, dest=folder / "new", verify=True)

    @pytest.mark.parametrize("format", ["raw", "qcow2"])
    def test_a_device_stays_unfinished(self, engine, raw, tmp_path, loop_device, format):
        backing = Path(Disk(tmp_path / "volume", "raw").create(8 * M))
        device = Disk(loop_device(backing), format)
        task = {"path": raw, "dest": device, "target_format": format, "verify": True}

        with contextlib.ExitStack() as stack:
            beneath = flipping_beneath_the_cache(device, backing)
            with before_the_check(lambda: stack.enter_context(beneath)):
                assert engine.refused("corrupt", "image_convert", **task).first_difference == AT + SECTOR

        assert backing.read_bytes().startswith(UNFINISHED)
        assert engine("image_convert", **task).verified
        assert_same(device.content()[: 6 * M], raw.content())

    def test_the_first_sector_of_a_device_is_read_back_too(self, engine, raw, tmp_path, loop_device):
        backing, publish = Path(Disk(tmp_path / "volume", "raw").create(8 * M)), DeviceWriter.publish
        task = {"path": raw, "dest": loop_device(backing), "target_format": "raw", "verify": True}

        with mock.patch.object(DeviceWriter, "publish", lambda self: (publish(self), flip(backing, [100]))):
            assert engine.refused("corrupt", "image_convert", **task).first_difference == 0

        assert engine("image_convert", **task).verified


@pytest.mark.parametrize("sandbox", [pytest.param("kvm", marks=pytest.mark.kvm), "seccomp"])
def test_in_a_real_sandbox(run, qemu, sandbox):
    top = marked_chain(qemu)[-1]
    content, task = top.content(), {"path": top, "verify": True, "sandbox": sandbox}

    assert run("image_merge", **task).verified
    assert run("image_convert", **task, dest=qemu.folder / "new", target_format="vhdx").verified

    assert_same(Disk(qemu.folder / "new", "vhdx").content(), content)
