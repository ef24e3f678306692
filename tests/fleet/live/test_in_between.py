"""Whatever happens between two runs of a live merge, the second finishes it or refuses."""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from fleet.guests import define_on, snapshot
from fleet.hypervisor import disk_xml, wait_for
from fleet.live.steps import LIVE, LONG, SLOW, at_each_step, kill_before
from fleet.writer import FREE, SIZE, Writer
from support.qemu import Disk, K, M


class TestInBetween:
    @pytest.mark.parametrize("keep", [1, 0])
    def test_a_job_that_is_still_running_is_adopted(self, libvirt, pool, engine, keep):
        web = Writer(libvirt, pool, keep + 1)
        kill_before(engine, f"{'inner' if keep else 'active'} copy started", **{**SLOW, "rate_limit": "1K"}, keep=keep)
        assert web.job
        assert engine("disk_merge", **LIVE, keep=keep, check_mode=True).disks[0]["estimated"]

        result = engine("disk_merge", **LIVE, keep=keep)

        assert not [line for line in result.log if "blockcommit" in line]
        web.assert_merged(*web.layers[-1:][:keep], web.layers[0])

    @pytest.mark.parametrize("action", ["--abort", "--pivot"])
    def test_an_administrator_ends_the_job(self, libvirt, pool, engine, action):
        web = Writer(libvirt, pool, 1)
        base, top = web.layers
        kill_before(engine, "active switch", **LIVE, keep=0)
        web.virsh("blockjob", "vda", action)
        web.work(7)

        result = engine("disk_merge", **LIVE, keep=0)

        assert any("blockcommit" in line for line in result.log) == (action == "--abort")
        assert result.disks[0]["removed"] == [str(top)]
        web.assert_merged(base)

    @pytest.mark.parametrize("step", ["active switch", "delete", *(["active switched copied"] if LONG else [])])
    def test_after_a_pivot_nothing_copies_the_old_top_again(self, libvirt, pool, engine, step):
        web = Writer(libvirt, pool, 1)
        base, top = web.layers
        kill_before(engine, step, **LIVE, keep=0)
        if web.job:
            web.virsh("blockjob", "vda", "--pivot")
        web.work(2)  # Over what the old top holds.
        web.write(FREE + 128 * K, 64 * K, 99)
        web.virsh("destroy")

        for module, options in (("image_merge", {"keep": 0}), ("disk_merge", {"keep": 0}), ("image_commit", {})):
            engine.refused("in_use", module, path=top, **options)
        engine("disk_merge", domain="web", keep=0)

        web.assert_merged(base)

    @pytest.mark.parametrize("has_run_on_it", [False, True])
    def test_a_definition_that_has_fallen_back_to_the_old_top(self, libvirt, pool, engine, has_run_on_it):
        web = Writer(libvirt, pool, 1)
        base, top = web.layers
        kill_before(engine, "delete", **LIVE, keep=0)
        web.write(FREE + 128 * K, 64 * K, 99)
        web.virsh("destroy")
        define_on(web.domain, top, base)

        if has_run_on_it:
            top.write(0, K, 1)
            assert "is stale" in engine.refused("in_use", "disk_merge", domain="web", keep=0).msg
            assert top.path.exists()
        else:
            assert engine("disk_merge", domain="web", keep=0, check_mode=True).changed
            engine("disk_merge", domain="web", keep=0)
            web.assert_merged(base)

    def test_layers_are_kept_if_the_child_was_relinked_to_a_base_that_lacks_their_data(self, libvirt, pool, engine):
        web = Writer(libvirt, pool)
        base, middle, top = web.layers
        kill_before(engine, "blockcommit", **LIVE)
        web.virsh("destroy")
        top.img("rebase", "-u", "-b", base, "-F", "qcow2", top)

        assert "lacks data" in engine.refused("would_lose_data", "disk_merge", domain="web").msg

        engine("image_rebase", path=top, backing_file=middle, backing_format="qcow2", unsafe=True)
        engine("disk_merge", domain="web")
        web.assert_merged(top, base)

    @pytest.mark.parametrize(("keep", "step"), [(1, "inner cold copied"), (1, "define"), (0, "define")])
    def test_the_live_engine_finishes_what_the_cold_one_began(self, libvirt, pool, engine, keep, step):
        web = Writer(libvirt, pool, keep + 1)
        web.assert_nothing_lost()
        kill_before(engine, step, domain="web", keep=keep)
        web.virsh("start")
        web.work(8)

        assert engine("disk_merge", **LIVE, keep=keep).live

        web.assert_merged(*web.layers[-1:][:keep], web.layers[0])

    def test_a_bitmap_that_libvirt_never_got_to_carry_loses_its_checkpoint(self, libvirt, pool, engine):
        web = Writer(libvirt, pool, 1)
        web.virsh("checkpoint-create-as", "early")
        web.write(FREE + 2 * M, 4 * M, 7)
        base, top = web.layers[0], snapshot(web.domain, "s2")
        kill_before(engine, "inner copy started", **LIVE, rate_limit="2M")
        assert web.job

        def end_unseen():
            wait_for(lambda: bytes(base.path) in top.path.read_bytes()[: 4 * K], "qemu to relink the child")
            os.kill(qemu := web.qemu_pid, signal.SIGTERM)
            wait_for(lambda: not os.path.exists(f"/proc/{qemu}"), "qemu to end")

        libvirt.kill_daemon(end_unseen)
        libvirt.wait_for_daemon()

        assert engine("disk_merge", **LIVE).disks[0]["checkpoints_removed"] == ["early"]
        web.assert_merged(top, base)

    def test_an_old_top_in_another_folder_does_not_outlive_the_journal(self, libvirt, pool, engine):
        base = pool.create("slow/base", SIZE)
        top = Disk(pool.folder / "top").create(backing_file=base, backing_fmt="qcow2")
        web, options = Writer(libvirt, pool, 0, bases=[top]), {**LIVE, "keep": 0, "targets": ["vda"], "base": base}
        kill_before(engine, "active switch", **options)

        assert engine("disk_merge", **options).disks[0]["removed"] == [str(top)]
        web.assert_nothing_lost()

    def test_a_base_that_was_written_long_after_an_unrecorded_pivot_is_not_overwritten(self, libvirt, pool, engine):
        web = Writer(libvirt, pool, 1)
        base, top = web.layers
        kill_before(engine, "active switched", **LIVE, keep=0)
        web.write(FREE + 128 * K, 64 * K, 99)
        web.virsh("destroy")
        os.utime(base, (time.time() + 60,) * 2)
        define_on(web.domain, top, base)

        assert "is stale" in engine.refused("in_use", "disk_merge", domain="web", keep=0).msg

        define_on(web.domain, base)
        engine("disk_merge", domain="web", keep=0)
        web.assert_merged(base)

    @pytest.mark.parametrize(("step", "name"), [("blockcommit", "web"), ("active switch", "rescue")])
    def test_a_definition_on_the_base_is_not_taken_for_a_pivot(self, libvirt, pool, engine, step, name):
        web = Writer(libvirt, pool, 1)
        base, top = web.layers
        kill_before(engine, step, **LIVE, keep=0)
        web.virsh("destroy")
        if name == "web":
            define_on(web.domain, base)
        else:
            web.virsh("undefine", "--snapshots-metadata")
            libvirt.define(name, pool.folder, disk_xml(base))

        assert engine.attempt("disk_merge", domain=name).failed
        assert top.path.exists()

    def test_a_job_that_has_taken_the_place_of_ours_is_left_alone(self, libvirt, pool, engine):
        web = Writer(libvirt, pool, 1)

        def swap(name):
            if name == "active copy started":
                web.virsh("blockjob", "vda", "--abort")
                web.virsh("blockcopy", "vda", pool.folder / "copy", "--transient-job")

        with at_each_step(swap):
            engine.refused("in_use", "disk_merge", **LIVE, keep=0)

        assert ("Block Copy" in web.job, web.running_chain[0]) == (True, web.layers[1].path)

    def test_a_commit_by_hand_on_top_of_ours_gets_advice(self, libvirt, pool, engine):
        web = Writer(libvirt, pool)
        kill_before(engine, "inner switched copied", **LIVE, keep=0)
        web.virsh("blockcommit", "vda", "--active", "--wait", "--pivot")

        assert any("Merge none of them again" in text for text in engine("disk_merge", **LIVE, keep=0).warnings)
        web.assert_nothing_lost()

    def test_another_task_waits_for_a_guest_that_is_being_held(self, libvirt, pool, engine, run):
        web, others, states = Writer(libvirt, pool, 1), [], []

        def look(name):
            if name == "--pivot" and not others:
                others.append(pool_of_threads.submit(run, "disk_merge", domain="web"))
                time.sleep(3)
                states.append(web.domain.state)

        with ThreadPoolExecutor() as pool_of_threads, at_each_step(look):
            engine("disk_merge", **{**LIVE, "max_pause": 30}, keep=0)

        assert (states, others[0].result().changed) == (["paused"], False)

    def test_a_second_task_does_not_join_in(self, libvirt, pool, engine):
        web, refusals = Writer(libvirt, pool, 1), []

        def second_task(name):
            if name == "active switch" and not refusals:
                refusals.append(None)
                refusals.append(engine.refused("in_use", "disk_merge", **LIVE, keep=0))

        with at_each_step(second_task):
            engine("disk_merge", **LIVE, keep=0)

        assert len(refusals) == 2
        web.assert_merged(web.layers[0])
