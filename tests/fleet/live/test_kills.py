"""Whichever process dies in a live merge, no record that the guest was told is written is lost."""

import contextlib
import itertools
import os
import shutil
import signal
import subprocess
import time
from unittest import mock

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._fleet import programs
from ansible_collections.hermetic.disk.plugins.module_utils._fleet.libvirt.live import hold
from fleet.hypervisor import wait_for
from fleet.live.steps import LIVE, LONG, at_each_step
from fleet.test_interruptions import Killed
from fleet.writer import FREE, Writer
from support.long import long_for
from support.qemu import K, Qemu


class TestKills:
    @pytest.mark.parametrize("victim", long_for(["module", "libvirtd"], "libvirtd"))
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
        second = engine.attempt("disk_merge", **LIVE, keep=0)
        if second.get("failed"):
            # qemu died between relinking the child and flushing the base. Do as the message says.
            assert (second.error_code, "which lacks data" in second.msg) == ("would_lose_data", True), second.msg
            _, middle, top = web.layers
            engine("image_rebase", path=top, backing_file=middle, backing_format="qcow2", unsafe=True)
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

    @pytest.mark.parametrize("victims", long_for(["module", "module and libvirtd", "module and its keeper"], "module"))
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

        def first_hold_is_short(domain, max_pause, *pipes, keep=hold._keep):
            """The second is so long that even a busy machine gets through the pivot."""
            return keep(domain, max_pause if (tmp_path / "once").exists() else 1, *pipes)

        def first_suspend_is_slow(*arguments, **options):
            answer = real(*arguments, **options)
            if "suspend" in arguments and not (tmp_path / "once").exists():
                (tmp_path / "once").touch()
                time.sleep(1)
            if "--pivot" in arguments:
                states.append(web.domain.state)
            return answer

        with (
            mock.patch.object(programs, "output", first_suspend_is_slow),
            mock.patch.object(hold, "_keep", first_hold_is_short),
        ):
            result = engine("disk_merge", **{**LIVE, "max_pause": 10}, keep=0)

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
