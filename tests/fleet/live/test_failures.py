"""A block job that does not start, or does not succeed."""

import os
from unittest import mock

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._host.storage.journal import MergeJournal
from fleet.guests import checkpoints, incremental_backup
from fleet.live.steps import LIVE, LONG, SLOW, at_each_step, kill_before
from fleet.writer import FREE, SIZE, Writer
from support.qemu import K, M, Qemu


class TestFailures:
    @pytest.mark.parametrize("keep", [1, 0] if LONG else [1])
    def test_a_refused_start_brings_back_all_that_was_retired(self, libvirt, pool, engine, keep):
        if os.geteuid():
            pytest.skip("the base must be writable for the task, and not for qemu")
        web = Writer(libvirt, pool, 1, format="raw")
        web.virsh("checkpoint-create-as", "daily")
        web.write(FREE + 2 * M, 64 * K, 7)
        web.virsh("snapshot-create-as", "s2", "--disk-only")
        base = web.layers[0]
        os.chown(base, 0, 0)
        base.path.chmod(0o644)

        def metadata():
            return [web.virsh("snapshot-dumpxml", name) for name in ("s1", "s2")], web.virsh(
                "snapshot-current", "--name"
            )

        before = metadata()
        kill_before(engine, "blockcommit", **LIVE, keep=keep)
        assert (pool.folder / ".web.base.merge-journal").stat().st_mode & 0o077 == 0

        result = engine.refused("not_allowed", "disk_merge", **LIVE, keep=keep)

        assert "if_running: restart" in result.msg
        assert (metadata(), checkpoints(web.domain)) == (before, ["daily"])
        assert FREE + 2 * M in incremental_backup(web.domain, "daily")
        assert not list(pool.folder.glob(".*"))
        libvirt.hand_over(pool.folder)
        engine("disk_merge", **LIVE, keep=keep)
        web.assert_nothing_lost()

    def test_the_filesystem_of_the_base_fills_up(self, libvirt, pool, engine):
        if os.geteuid():
            pytest.skip("mounting needs root")
        small = pool.folder / "small"
        small.mkdir()
        with libvirt.mounted_tmpfs(small, 48 * M):
            base = Qemu(small).create("base", SIZE)
            web = Writer(libvirt, pool, 0, bases=[base.overlay("../top", absolute=True)])
            web.write(FREE, 6 * M, 5)
            options, filler = (
                {**LIVE, "keep": 0, "targets": ["vda"], "base": base, "state_dir": pool.folder},
                small / "x",
            )

            def fill(name):
                if name == "blockcommit":
                    with pytest.raises(OSError, match="No space"):
                        filler.write_bytes(bytes(48 * M))

            with at_each_step(fill):
                engine.refused("no_space", "disk_merge", **options)
            web.wait_for_more()
            filler.unlink()

            engine("disk_merge", **options)
            assert web.running_chain == [base.path]
            web.assert_nothing_lost()

    def test_a_job_that_keeps_ending_is_tried_three_times(self, libvirt, pool, engine):
        web = Writer(libvirt, pool)

        def abort(name):
            if name == "inner copy started" and web.job:
                web.virsh("blockjob", "vda", "--abort")

        with at_each_step(abort), mock.patch.object(MergeJournal, "__eq__", lambda *_: False):
            result = engine.refused("io_error", "disk_merge", **{**SLOW, "rate_limit": "1K"})

        assert sum("virsh" in line and "blockcommit" in line for line in result.log) == 3
        engine("disk_merge", **LIVE)
        web.assert_merged(web.layers[2], web.layers[0])
