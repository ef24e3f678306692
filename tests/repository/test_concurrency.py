"""Several processes at work on one repository."""

import os
import signal
import time

import pytest
from repository.site import SIZE, start, was_killed
from support.qemu import M, assert_same

ROUNDS = 40 if os.environ.get("LONG") else 3


def test_two_processes_that_make_the_same_images_make_each_once(repo, qemu):
    source = qemu.chain(2, SIZE)[-1]

    def work():
        repo.image("template", src=source, mutable=False)
        repo.image("vm", parent="template")
        repo.runner("repo_snapshot", repo=repo, image="vm", name="old")

    assert [was_killed(pid) for pid in (start(work), start(work))] == [False, False]

    repo.expected = dict.fromkeys(("template", "vm", "old"), source.content())
    repo.judge_tidy()
    repo.judge()


def test_two_processes_change_and_fix_one_family_while_a_third_looks(repo):
    repo.create("template", (0, 300, 1))
    repo.image("template", mutable=False)
    for number, name in enumerate("ab", 2):
        repo.clone("template", name, (number * 64, 70, number))
    repo.delete("template")

    def work(name, neighbour):
        for number in range(ROUNDS):
            repo.snapshot(name, f"{name}{number}")
            repo.image(f"{name} clone", parent=neighbour, strategy="performance")
            repo.image(f"{name}{number}", state="absent")
            repo.fix()
            repo.image(f"{name} clone", state="absent")

    workers = [start(lambda: work("a", "b")), start(lambda: work("b", "a"))]
    looks = 0
    while any(not os.waitid(os.P_PID, pid, os.WEXITED | os.WNOHANG | os.WNOWAIT) for pid in workers):
        images, looks = repo.images(), looks + 1
        assert images.keys() >= {"a", "b"}
        assert [image for image in images.values() if image["state"] == "broken"] == []
        time.sleep(0.05)

    assert [was_killed(pid) for pid in workers] == [False, False]
    assert looks > 1
    repo.heal()


@pytest.fixture
def slow_import(repo, qemu):
    """The process, once it is moving data, and its source."""
    source, progress = qemu.create("big", 2 * M, "raw").write(0, "2M", 1), qemu.folder / "progress"
    pid = start(lambda: repo.image("slow", src=source, rate_limit="16K", progress_file=progress))
    while not (progress.exists() and "copy" in progress.read_text()):
        assert not os.waitid(os.P_PID, pid, os.WEXITED | os.WNOHANG | os.WNOWAIT)
        time.sleep(0.01)
    yield pid, source
    os.kill(pid, signal.SIGKILL)
    assert was_killed(pid)


def test_a_long_task_holds_up_only_its_own_image_and_its_locks_die_with_it(repo, slow_import):
    pid, source = slow_import

    repo.create("other", (0, 4, 2))
    repo.runner.refused("in_use", "repo_image", repo=repo, name="slow", size=M, lock_timeout=0)
    waiting = repo.fix()
    assert not waiting.changed
    assert "Another task" in waiting.remaining[0]["reason"]

    os.kill(pid, signal.SIGKILL)
    repo.image("slow", src=source)
    repo.expected["slow"] = source.content()
    assert_same(repo.disk("slow").content(), source.content())
    repo.heal()
