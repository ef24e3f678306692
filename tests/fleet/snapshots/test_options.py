"""What domain_snapshot has in common with the other modules: a diff, a lock file, progress and a deadline."""

import fcntl
import json
from concurrent.futures import ThreadPoolExecutor

import pytest
from fleet.hypervisor import wait_for
from fleet.snapshots.machine import BLOCK
from support.qemu import M


def as_libvirt_has_it(web, descriptions):
    names = web.domain.snapshots
    return {
        "snapshots": {name: descriptions.get(name) for name in names},
        "current": web.virsh("snapshot-current", "--name").strip() if names else None,
        "web:vda": list(map(str, web.chain())),
    }


def test_the_diff_shows_the_snapshots_and_the_chain(machine):
    web, descriptions = machine(), {"a": "Monday", "x": "Before the revert to a"}

    for options in (
        {"name": "a", "description": "Monday"},
        {"name": "a", "state": "reverted", "save_as": "x"},
        {"match": "*", "state": "absent", "keep_last": 0},
    ):
        before = as_libvirt_has_it(web, descriptions)
        forecast, result = web.task(check_mode=True, **options), web.task(**options)

        assert forecast.diff == result.diff == {"before": before, "after": as_libvirt_has_it(web, descriptions)}


@pytest.mark.long
def test_ansible_gets_a_diff_only_if_it_asks(machine, run):
    machine()

    plain, asked = (run("domain_snapshot", domain="web", name="a", check_mode=True, diff=x) for x in (False, True))

    assert ("diff" in plain, asked.diff["after"]["snapshots"]) == (False, {"a": None})


def test_it_waits_for_the_lock_file_and_reports_its_progress(machine, tmp_path):
    web, lock, progress = machine(), tmp_path / "lock", tmp_path / "progress"
    web.take("a")
    options = {"name": "a", "state": "absent", "lock_file": lock}

    with ThreadPoolExecutor() as threads, lock.open("w") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        assert web.task(check_mode=True, **options).changed
        task = threads.submit(web.task, progress_file=progress, **options)
        waiter = f":{lock.stat().st_ino} "
        wait_for(lambda: task.done() or any("->" in x and waiter in x for x in kernel_locks()), "the task to wait")
        assert (json.loads(progress.read_text())["phase"], web.domain.snapshots) == ("wait", ["a"])

    web.note_removed(task.result())
    last = json.loads(progress.read_text())
    assert (last["phase"], last["done"], last["total"] >= 2 * BLOCK) == ("done", last["total"], True)
    web.assert_sound()


def kernel_locks():
    with open("/proc/locks") as locks:
        return list(locks)


@pytest.mark.long
@pytest.mark.parametrize("job", ["commit", "inner commit", "pull"])
def test_a_live_deletion_gives_up_at_the_deadline_and_the_next_task_finishes_it(machine, tmp_path, job):
    web, progress = machine(state="paused"), tmp_path / "progress"

    def write_much():
        command = f'qemu-io -d /machine/peripheral/virtio-disk0/virtio-backend "write -q -P 9 {2 * M} {2 * M}"'
        assert not web.virsh("qemu-monitor-command", "--hmp", command).strip()

    if job == "pull":
        write_much()
    web.take("a")
    if job == "pull":
        web.strangers.add(web.bases[0].path)
        web.clone("a")
    else:
        write_much()
    if job == "inner commit":
        web.take("b")
    options, length = {"name": "a", "state": "absent"}, len(web.chain())
    slow = {"rate_limit": "64K", "deadline": 6, "max_pause": 0.5, "progress_file": progress}

    web.engine.refused("not_converging", "domain_snapshot", domain="web", **options, **slow)

    assert (web.virsh("blockjob", "vda", "--raw").strip(), len(web.chain())) == ("", length)
    assert json.loads(progress.read_text())["phase"] == "failed"
    web.assert_true()
    web.note_removed(web.task(**options))
    assert (len(web.chain()), web.domain.content()[2 * M :] == bytes([9]) * 2 * M) == (length - 1, True)
    web.assert_sound()
