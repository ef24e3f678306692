"""Each operation is stopped before each of its steps. Nothing is lost meanwhile, and the same task then finishes it."""

import itertools
import os
import signal
import subprocess
import time
from unittest import mock

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._fleet.snapshots.pull import Pull
from fleet import guests
from fleet.hypervisor import wait_for
from fleet.snapshots.machine import BLOCK, LONG, at_each_step, before, killed
from fleet.test_interruptions import Killed

DISCARD = {"state": "reverted", "discard_data": True}


def take(web):
    web.take("a")
    return {"name": "new"}


def delete_inner(web):
    web.take("a", "b", "c")
    return {"state": "absent", "match": "[ab]", "keep_last": 0}


def delete_newest(web):
    web.take("a", "b")
    return {"state": "absent", "name": "b"}


def delete_all(web):
    web.take("a", "b")
    return {"state": "absent", "match": "*", "keep_last": 0}


def delete_shared(web):
    web.take("a", "b")
    web.strangers.update(web.layer_of("b", target).path for target in web.targets[:1])
    web.clone("b")
    return {"state": "absent", "name": "b"}


def delete_branch(web):
    web.take("a", "b", "c")
    web.revert("a", newer="keep", save_as="x")
    return {"state": "absent", "match": "[bx]", "keep_last": 0}


def revert(web):
    web.take("a", "b")
    return {"name": "a", "newer": "delete", "token": "1", **DISCARD}


def revert_and_save(web):
    web.take("a", "b")
    return {"name": "a", "state": "reverted", "newer": "delete", "save_as": "x"}


OPERATIONS = [take, delete_inner, delete_newest, delete_all, delete_shared, delete_branch, revert, revert_and_save]
IN_EVERY_RUN = {
    ("take", "off"): 2,
    ("delete_all", "off"): 11,
    ("delete_shared", "paused"): 5,
    ("revert", "running"): 9,
}
"""The short run takes only these, and only each so-manyth step."""


class Attempt:
    """One task, of which the model knows only what it sees in libvirt."""

    def __init__(self, web, options):
        self.web, self.options, self.power = web, options, web.domain.state
        self._top, self._is_done = web.top().path, False

    def follow(self):
        web, name, save_as = self.web, self.options.get("name"), self.options.get("save_as")
        state = self.options.get("state", "present")
        if web.top().path != self._top and not self._is_done and state != "absent":
            self._is_done = True
            web.note_taken(name) if state == "present" else web.note_reverted(name, save_as)
        elif save_as and not self._is_done:
            web.note_taken(save_as)

    def finish(self):
        web = self.web
        print(web.task(**self.options).warnings)
        self.follow()
        web.states = {name: web.states[name] for name in web.domain.snapshots}
        assert web.domain.state == self.power


def start_over(web):
    web.libvirt.clear()
    for path in web.pool.folder.iterdir():
        path.unlink()


@pytest.mark.parametrize(
    ("operation", "state"),
    [
        pytest.param(operation, state, id=f"{operation.__name__}-{state}")
        for operation, state in itertools.product(OPERATIONS, ("off", "paused", "running"))
        if (operation.__name__, state) in IN_EVERY_RUN or (LONG and state != "paused")
    ],
)
def test_killed_before_any_step(machine, operation, state):
    stride, outcomes = 1 if LONG else IN_EVERY_RUN[operation.__name__, state], set()
    for number in itertools.count(stride - 1, stride):
        web = machine(disks=2, state=state, guest=state == "running")
        attempt = Attempt(web, operation(web))

        was_killed = killed(web, lambda at, _name, number=number: at == number, **attempt.options)

        attempt.follow()
        web.assert_true()
        if "save_as" not in attempt.options or "x" not in web.domain.snapshots or number % 2:
            web.write()
            attempt.follow()
        assert not was_killed or number == 0 or web.task(check_mode=True, **attempt.options).changed
        attempt.finish()
        if web.domain.state == "running":
            web.wait_for_more()
        web.assert_sound()
        outcomes.add((tuple(web.domain.snapshots), *(len(web.chain(target)) for target in web.targets)))
        start_over(web)
        if not was_killed:
            break
    assert (number > stride, len(outcomes)) == (True, 1)


class TestAnotherTaskComesNext:
    def test_a_revert_that_has_not_switched_is_taken_back_and_the_domain_runs_again(self, machine):
        web = machine(state="paused")
        web.take("a")
        assert killed(web, before("define"), name="a", state="reverted", save_as="x")
        assert web.domain.state == "shut off"

        web.take("b")

        assert web.domain.state == "paused"
        web.assert_sound()

    def test_a_take_finishes_the_merge_and_leaves_the_rest_to_the_next_deletion(self, machine):
        web = machine(disks=2, state="paused")
        web.take("a")
        assert killed(web, before("--pivot"), name="a", state="absent")
        del web.states["a"]

        web.take("b")
        assert [len(web.chain(target)) for target in web.targets] == [2, 3]
        assert web.task(name="a", state="absent").snapshots_removed == ["a"]

        assert [len(web.chain(target)) for target in web.targets] == [2, 2]
        web.assert_sound()

    def test_a_branch_whose_snapshot_has_gone_is_not_taken_for_a_clone(self, machine):
        web, options = machine(), {"state": "absent", "match": "*", "keep_last": 0}
        web.take("a")
        web.revert("a", save_as="x")
        assert killed(web, before("delete"), **options)

        assert web.note_removed(web.task(**options)).warnings == []

        assert web.chain() == [web.bases[0].path]
        web.assert_sound()

    def test_a_stranger_that_has_taken_an_overlays_name_stays(self, machine, pool):
        web = machine()
        assert killed(web, before("publish"), name="a")
        stranger = web.bases[0].overlay("web-vda.a.qcow2").write(0, "4k", 9)
        web.strangers.add(stranger.path)

        result = web.take("a")

        assert ("is something else" in result.warnings[0], stranger.holds(0, "4k", 9)) == (True, True)
        web.assert_sound()

    def test_a_discarded_layer_that_was_written_since_stays(self, machine):
        web = machine()
        web.take("a")
        old = web.top()
        assert killed(web, before("delete"), name="a", **DISCARD)
        web.note_reverted("a")
        old.write(0, "4k", 9)
        web.strangers.add(old.path)

        assert "has been written since" in web.task(name="a", **DISCARD).warnings[0]
        web.assert_sound()

    def test_a_disk_that_is_detached_after_its_merge_is_not_deleted(self, machine):
        web = machine(disks=2)
        web.take("a")
        assert killed(web, before("metadata", 2), name="a", state="absent")
        del web.states["a"]
        web.virsh("detach-disk", "vdb", "--config")
        web.targets.remove("vdb")
        web.strangers.add(web.bases[1].path)

        web.task(name="a", state="absent")

        web.assert_sound()


class TestLibvirtMissesTheSwitch:
    """As when libvirtd is killed between qemu's transaction and its own saving of that."""

    def switch_behind_its_back(self, web):
        assert killed(web, before("snapshot-create"), name="a")
        overlay = web.pool.folder / "web-vda.a.qcow2"
        file = f'"file": {{"driver": "file", "filename": "{overlay}"}}'
        for command in (
            f'"blockdev-add", "arguments": {{"driver": "qcow2", "node-name": "new", "backing": null, {file}}}',
            '"blockdev-snapshot", "arguments": {"node": "libvirt-1-format", "overlay": "new"}',
        ):
            assert "error" not in web.virsh("qemu-monitor-command", f'{{"execute": {command}}}')
        web.note_taken("a")
        web.write()

    @pytest.mark.parametrize("is_stopped", [False, True])
    def test_the_next_boot_has_the_newer_writes(self, machine, is_stopped):
        web = machine(state="paused")
        self.switch_behind_its_back(web)

        if not is_stopped:
            assert "Shut web down" in web.engine.refused("in_use", "domain_snapshot", domain="web", name="a").msg
        web.stop()
        web.task(name="a")

        web.assert_sound()

    def test_if_the_domain_has_run_on_the_old_layer_since_both_are_kept(self, machine):
        web = machine(state="paused")
        self.switch_behind_its_back(web)
        web.stop()
        time.sleep(0.02)
        web.write()

        refusal = web.engine.refused("would_lose_data", "domain_snapshot", domain="web", name="a")

        assert "web-vda.a.qcow2 holds writes" in refusal.msg


@pytest.mark.parametrize("operation", OPERATIONS if LONG else [take])
@pytest.mark.long
def test_libvirtd_is_killed_before_any_step(machine, libvirt, operation):
    for number in itertools.count(0, 2 if LONG else 3):
        web = machine(disks=2, state="running", guest=True)
        attempt, steps = Attempt(web, operation(web)), itertools.count()

        with at_each_step(lambda _name, number=number, steps=steps: next(steps) == number and libvirt.kill_daemon()):
            web.engine.attempt("domain_snapshot", domain="web", max_pause=5, **attempt.options)

        libvirt.wait_for_daemon()
        attempt.follow()
        attempt.finish()
        web.assert_sound()
        start_over(web)
        if next(steps) <= number:
            break


def test_a_real_kill_leaves_a_draft_that_the_next_run_removes(machine, run, pool, tmp_path):
    web = machine()
    stop_at_rename = ("strace", "-f", "-o", "/dev/null", "-e", "trace=renameat2", "-e", "inject=renameat2:signal=KILL")

    done = subprocess.run(
        [*stop_at_rename, *run.command("domain_snapshot", tmp_path, domain="web", name="a")], check=False
    )

    assert done.returncode in (-signal.SIGKILL, 128 + signal.SIGKILL)
    assert len(list(pool.folder.glob(".*"))) == 1
    web.take("other")
    web.assert_sound()


def test_a_pull_outlives_its_task(machine, run, tmp_path):
    web = machine(state="running", guest=True)
    options = delete_shared(web)
    command = run.command("domain_snapshot", tmp_path, domain="web", rate_limit="1M", **options)
    with subprocess.Popen(command, start_new_session=True) as task:
        wait_for(lambda: web.virsh("blockjob", "vda", "--raw").strip(), "the pull")
        os.killpg(task.pid, signal.SIGKILL)

    web.note_removed(web.task(**options))

    assert (web.domain.snapshots, len(web.chain())) == (["a"], 2)
    web.assert_sound()


def test_a_qemu_that_dies_before_it_has_flushed_a_pull_costs_no_data(machine, engine):
    web = machine(state="paused")
    options, top, shared = delete_shared(web), web.top(), web.layer_of("b")
    with mock.patch.object(Pull, "_flush", side_effect=Killed), pytest.raises(Killed):
        web.task(**options)
    os.kill(int((web.libvirt.home / "run/libvirt/qemu/run/web.pid").read_text()), signal.SIGKILL)
    wait_for(lambda: web.domain.state == "shut off", "libvirt to miss its qemu")

    if not top.holds(BLOCK, BLOCK, web.present["vda"][BLOCK]):  # qemu 7.2 had not flushed it, and 10 has.
        assert f"back on {shared}" in web.refused("would_lose_data", **options).msg
        engine("image_rebase", path=top, backing_file=shared, unsafe=True)
        guests.define_on(web.domain, top)
    web.note_removed(web.task(**options))

    web.assert_sound()


def test_checkpoints_that_were_set_aside_come_back(machine):
    web = machine(state="paused")
    web.virsh("checkpoint-create-as", "sunday")
    web.stop()

    killed(web, before("checkpoint-create"), name="a")
    web.take("a")

    assert guests.checkpoints(web.domain) == ["sunday"]
    web.assert_sound()
