"""Whatever ends a live merge, a second run finishes it, and no record that the guest was told is written is lost."""

import contextlib
import itertools
import json
import os
import shutil
import signal
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._fleet import programs
from ansible_collections.hermetic.disk.plugins.module_utils._fleet.libvirt.live import convergence
from ansible_collections.hermetic.disk.plugins.module_utils._host.storage.files import File
from ansible_collections.hermetic.disk.plugins.module_utils._host.storage.journal import MergeJournal
from fleet.guests import checkpoints, define_on, incremental_backup, snapshot
from fleet.hypervisor import disk_xml, wait_for
from fleet.test_interruptions import Killed
from fleet.writer import FREE, SIZE, Writer
from support.qemu import Disk, K, M, Qemu

LONG = bool(os.environ.get("LONG"))
LIVE = {"domain": "web", "if_running": "live", "max_pause": 5}
SLOW = {**LIVE, "rate_limit": "64K"}
STEPS = ("snapshot-delete", "snapshot-create", "blockcommit", "--pivot", "define", "checkpoint-delete")


@contextlib.contextmanager
def at_each_step(callback):
    """Before each change, with its name. A journal's name tells its phase, and whether it has fingerprints."""
    own = os.getpid()

    def spy(owner, name, label):
        original = getattr(owner, name)

        def call(*arguments, **options):
            if os.getpid() == own and (found := label(arguments)):
                callback(found)
            return original(*arguments, **options)

        return mock.patch.object(owner, name, call)

    def saving(journal):
        live = journal.live
        stage = f"{live.phase}{' started' * (live.phase == 'copy' and not live.retired)}" if live else "cold"
        return f"{'inner' if journal.child else 'active'} {stage}{' copied' * journal.is_copied}"

    with (
        spy(programs, "output", lambda arguments: next((step for step in STEPS if step in arguments), None)),
        spy(MergeJournal, "save", lambda arguments: saving(arguments[0])),
        spy(MergeJournal, "remove", lambda _: "remove journal"),
        spy(File, "delete", lambda _: "delete"),
    ):
        yield


def kill_before(engine, step, **options):
    def stop(name):
        if name == step:
            raise Killed

    with at_each_step(stop), pytest.raises(Killed):
        engine("disk_merge", **options)


def journal_of(web):
    return json.loads((web.pool.folder / ".web.base.merge-journal").read_text())


class TestKills:
    @pytest.mark.parametrize("victim", ["module", "libvirtd"])
    def test_each_run_is_cut_one_step_further_on(self, libvirt, pool, engine, victim):
        web, seen = Writer(libvirt, pool), []

        def cut(name):
            step = (name, len(list(pool.folder.glob("web.s*"))))
            if step not in seen:
                seen.append(step)
                if victim == "module":
                    raise Killed
                if name == "inner copy started":  # The next test has a kill in the very moment at which a job ends.
                    libvirt.wait_for_daemon()
                    wait_for(lambda: not web.job and time.sleep(0.5) is None, "the job to end")
                libvirt.kill_daemon()

        for _run in range(40):
            with at_each_step(cut), contextlib.suppress(Killed):
                if not engine.attempt("disk_merge", **LIVE, keep=0).get("failed"):
                    break
            libvirt.wait_for_daemon()
            web.work(len(seen) % 100 + 10)
            web.wait_for_more()

        assert {"blockcommit", "inner copy started", "--pivot", "active switched", "remove journal"} <= dict(
            seen
        ).keys()
        web.assert_merged(web.layers[0])

    @pytest.mark.parametrize(("keep", "last", "next"), [(1, "inner copy started", "inner"), (0, "--pivot", "active")])
    def test_libvirtd_misses_the_end_of_the_job(self, libvirt, pool, engine, keep, last, next):
        """As if it were killed between dismissing the job and saving that: its files are put back."""
        web, saved = Writer(libvirt, pool, keep + 1), {}
        files = [libvirt.home / "run/libvirt/qemu/run/web.xml", libvirt.home / ".config/libvirt/qemu/web.xml"]

        def cut(name):
            if name == last and not saved:
                saved.update({file: file.read_bytes() for file in files})
                web.virsh("blockjob", "vda", "--bandwidth", 0) if keep else None
            if name == f"{next} switched":
                libvirt.kill_daemon(lambda: [file.write_bytes(content) for file, content in saved.items()])
                raise Killed

        with at_each_step(cut), pytest.raises(Killed):
            engine("disk_merge", **{**LIVE, "rate_limit": "1K" if keep else 0}, keep=keep)
        libvirt.wait_for_daemon()
        web.wait_for_more()
        web.write(FREE + 128 * K, 64 * K, 99)
        if not keep:  # With no further run, the next boot is safe.
            wait_for(lambda: web.domain.layers_in_xml()[0].path == web.layers[0].path, "the keeper to repoint it")

        assert "has missed that" in engine.refused("in_use", "disk_merge", **LIVE, keep=keep).msg

        web.assert_nothing_lost()
        engine("disk_merge", **LIVE, keep=keep)
        web.assert_merged(*web.layers[-1:][:keep], web.layers[0])

    def kill_qemu_at(self, libvirt, pool, engine, is_due):
        web, numbers = Writer(libvirt, pool), itertools.count()
        web.virsh("checkpoint-create-as", "daily")

        def cut(name):
            if is_due(next(numbers), name) and web.domain.state != "shut off":
                web.kill_qemu()

        with at_each_step(cut):
            engine.attempt("disk_merge", **LIVE, keep=0)
        was_reached = web.domain.state == "shut off"
        web.assert_nothing_lost()
        engine("disk_merge", **LIVE, keep=0)
        web.assert_merged(web.layers[0])
        web.virsh("undefine", "--snapshots-metadata", "--checkpoints-metadata")
        return was_reached

    @pytest.mark.parametrize("step", ["inner copy started", "--pivot", "active switched"])
    def test_the_cold_engine_finishes_once_qemu_is_dead(self, libvirt, pool, engine, step):
        assert self.kill_qemu_at(libvirt, pool, engine, lambda _, name: name == step)

    if LONG:

        def test_qemu_dies_at_any_step(self, libvirt, pool, engine):
            for point in itertools.count():
                libvirt.hand_over(pool.folder)
                folder = Qemu(pool.folder / str(point))
                if not self.kill_qemu_at(libvirt, folder, engine, lambda number, _, point=point: number == point):
                    break
            assert point > 20

    @pytest.mark.parametrize("victims", ["module", "module and libvirtd", "module and its keeper"])
    def test_a_real_kill_inside_the_pivot_does_not_leave_the_guest_paused(
        self, libvirt, pool, engine, run, tmp_path, victims
    ):
        web, reached = Writer(libvirt, pool, 1), tmp_path / "reached"
        shim = tmp_path / "virsh"
        shim.write_text(
            f'#!/bin/sh\n{shutil.which("virsh")} "$@"; status=$?\n'
            f'case "$*" in *suspend*) echo $PPID >{tmp_path}/keeper;; *--pivot*) touch {reached}; sleep 60;; esac\n'
            "exit $status\n"
        )
        shim.chmod(0o755)
        command = run.command("disk_merge", tmp_path, **{**LIVE, "max_pause": 4}, keep=0)
        environment = {**os.environ, "PATH": f"{tmp_path}:{os.environ['PATH']}"}

        with subprocess.Popen(command, env=environment, start_new_session=True, stdout=subprocess.DEVNULL) as module:
            wait_for(reached.exists, "the pivot")
            os.killpg(module.pid, signal.SIGKILL)
        if "libvirtd" in victims:
            libvirt.kill_daemon()
            libvirt.wait_for_daemon()
        if "keeper" in victims:
            os.kill(int((tmp_path / "keeper").read_text()), signal.SIGKILL)
            assert web.domain.state == "paused"
        else:
            web.wait_for_more()

        engine("disk_merge", **LIVE, keep=0)
        assert web.domain.state == "running"
        web.assert_merged(web.layers[0])

    def test_the_pivot_waits_for_a_hold_that_has_time_left(self, libvirt, pool, engine, tmp_path):
        web, real, states = Writer(libvirt, pool, 1), programs.output, []

        def first_suspend_is_slow(*arguments, **options):
            answer = real(*arguments, **options)
            if "suspend" in arguments and not (tmp_path / "once").exists():
                (tmp_path / "once").touch()
                time.sleep(3)
            if "--pivot" in arguments:
                states.append(web.domain.state)
            return answer

        with mock.patch.object(programs, "output", first_suspend_is_slow):
            result = engine("disk_merge", **{**LIVE, "max_pause": 3}, keep=0)

        assert (set(states), sum("suspending" in line for line in result.log)) == ({"paused"}, 2)

    def test_a_slow_step_does_not_lengthen_the_pause(self, libvirt, pool, engine):
        web, states = Writer(libvirt, pool, 1), []

        def dawdle(name):
            if name == "active switched" and not states:
                time.sleep(3.5)
                states.append(web.domain.state)

        with at_each_step(dawdle):
            engine("disk_merge", **{**LIVE, "max_pause": 2}, keep=0)

        assert states == ["running"]
        web.assert_merged(web.layers[0])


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


@contextlib.contextmanager
def outrun(web, *, can_lift_the_cap):
    """The guest writes new data much faster than an active layer is copied."""
    real, stop = programs.output, threading.Event()

    def capped(*arguments, **options):
        if not can_lift_the_cap and "--bandwidth=0" in arguments:
            return ""
        is_inner = "blockcommit" in arguments and "--active" not in arguments
        return real(
            *(each for each in arguments if not (is_inner and each.startswith(("--band", "--bytes")))), **options
        )

    def write():
        for number in itertools.count():
            if stop.wait(0.05):
                return
            web.write(FREE + number % 3 * 8 * M, 8 * M, number % 250 + 1)

    writer = threading.Thread(target=write)
    web.write(FREE, 24 * M, 1)
    writer.start()
    try:
        with mock.patch.object(programs, "output", capped), mock.patch.object(convergence, "WINDOW", 1.0):
            yield
    finally:
        stop.set()
        writer.join()


class TestABusyGuest:
    def test_the_rate_limit_is_lifted(self, libvirt, pool, engine):
        web = Writer(libvirt, pool, 1)

        with outrun(web, can_lift_the_cap=True):
            result = engine("disk_merge", **{**LIVE, "rate_limit": "8M"}, keep=0)

        assert any("faster than rate_limit" in warning for warning in result.warnings)
        web.assert_merged(web.layers[0])

    def test_it_is_merged_in_rounds_until_the_deadline(self, libvirt, pool, engine):
        """The domain reaches its disk through a link in another folder."""
        base = pool.create("real/base", SIZE)
        (pool.folder / "current").symlink_to(top := base.overlay("top", absolute=True).path)
        web = Writer(libvirt, pool, 0, bases=[Disk(pool.folder / "current")])
        options = {**LIVE, "max_pause": 0.5, "rate_limit": "8M", "keep": 0}

        with outrun(web, can_lift_the_cap=False):
            result = engine.refused("not_converging", "disk_merge", **options, deadline=18)

        assert not top.exists()
        assert (web.domain.state, web.job, len(web.running_chain)) == ("running", "", 2)
        assert [Path(name) for name in result.disks[0]["chain"]] == web.running_chain
        engine("disk_merge", **LIVE, keep=0)
        assert (web.running_chain, list(base.path.parent.iterdir())) == ([base.path], [base.path])
        web.assert_nothing_lost()
