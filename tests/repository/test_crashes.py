"""Every step is killed at every point at which the folder changes, also inside the primitives."""

import errno
import itertools
import os
import shutil
from unittest import mock

import pytest
from repository.site import PRIMITIVES, SIZE, SYSTEM_CALLS, Site, disk_of, start, was_killed
from support.chains import scratch
from support.crashes import Recording, blamed_on, survive
from support.long import long_for
from support.qemu import Disk, assert_same

POINTS = PRIMITIVES + SYSTEM_CALLS if os.environ.get("LONG") else SYSTEM_CALLS


def plain(repo, format="qcow2"):
    repo.create("vm", (0, 256, 1), format=format)


def raw(repo):
    plain(repo, "raw")


def layered(repo, format="qcow2", writes=(0, 4, 2)):
    plain(repo, format)
    repo.snapshot("vm", "old")
    repo.write("vm", writes)


def for_merge_down(repo, format="qcow2"):
    layered(repo, format)
    repo.delete("old")


def for_merge_into_raw(repo):
    for_merge_down(repo, "raw")


def for_merge_up(repo):
    """Into a snapshot, which has to be made writable for it, and then rests on its grandparent."""
    layered(repo)
    repo.snapshot("vm", "middle")
    repo.write("vm", (128, 384, 3))
    repo.snapshot("vm", "new")
    repo.delete("middle", "vm")
    repo.fix(types=["clean"])


def for_clean(repo):
    plain(repo)
    repo.image("vm", user_data=1)
    repo.delete("vm")


def image(name, **options):
    return lambda repo: repo.image(name, **options)


def snapshot(repo):
    repo.runner("repo_snapshot", repo=repo, image="vm", name="new")


def copy(repo):
    repo.image("new", parent="vm", parent_repo=repo.folder.with_name("repo"))


def also_new(before):
    return {**before, "new": before["vm"]}


CASES = {
    "create": (None, image("vm", size=SIZE, user_data=1), lambda _: {"vm": bytes(SIZE)}),
    "snapshot": (plain, snapshot, also_new),
    "snapshot of raw": (raw, snapshot, also_new),
    "copy": (raw, copy, also_new),
    "grow": (raw, image("vm", size=2 * SIZE), lambda before: {"vm": before["vm"] + bytes(SIZE)}),
    "convert": (plain, image("vm", format="raw", mutable=False), dict),
    "merge down": (for_merge_down, Site.fix, dict),
    "merge down into raw": (for_merge_into_raw, Site.fix, dict),
    "merge up": (for_merge_up, Site.fix, dict),
    "clean": (for_clean, Site.fix, dict),
}
if os.environ.get("LONG"):
    CASES["clone of a mutable image"] = (layered, image("new", parent="vm"), also_new)
    CASES["convert an overlay"] = (layered, image("vm", format="raw"), dict)


def grown(repo):
    layered(repo)
    repo.image("vm", size=2 * SIZE)
    repo.expected["vm"] += bytes(SIZE)


def shrunk(repo):
    """Its snapshot is the larger one."""
    plain(repo)
    repo.snapshot("vm", "small")
    repo.image("vm", size=2 * SIZE)
    repo.expected["vm"] += bytes(SIZE)
    repo.snapshot("vm", "old")
    repo.revert("vm", "small")


def raw_again(repo):
    layered(repo, "raw")
    repo.image("vm", strategy="performance")
    repo.fix()


REVERTS = {"discard": (grown, {"discard_data": True, "token": "once"})}
if os.environ.get("LONG"):
    REVERTS["save"] = (layered, {"save_as": "new"})
    REVERTS["discard without a token"] = (layered, {"discard_data": True})
    REVERTS["to a larger size"] = (shrunk, {"discard_data": True})
    REVERTS["save with a token"] = (grown, {"save_as": "new", "token": "once"})
    REVERTS["discard raw"] = (raw_again, {"discard_data": True, "token": "once"})
    REVERTS["save raw"] = (raw_again, {"save_as": "new"})


def revert(repo, **options):
    return repo.runner("repo_snapshot", repo=repo, image="vm", name="old", state="reverted", **options)


def stages_of_revert(before, options):
    saved = also_new(before) if "save_as" in options else before
    return [before, saved, {**saved, "vm": before["old"]}]


def contents_of(repo):
    return {name: disk_of(image).content() for name, image in repo.images().items()}


def private_for_merge_down(repo):
    for_merge_down(repo)
    repo.volume("vm").chmod(0o600)


def for_sweep(repo):
    plain(repo)
    (repo.folder / f"volumes/.{'0' * 32}.json.hermetic-new").write_text("{")


POWER_CASES = {
    **{name: CASES[name] for name in (CASES if os.environ.get("LONG") else ("create", "convert", "clean"))},
    "merge down, with another mode": (private_for_merge_down, Site.fix, dict),
    "sweep": (for_sweep, Site.fix, dict),
}


@pytest.mark.parametrize("case", long_for(CASES, "snapshot of raw", "convert", "copy", "merge down into raw"))
def test_a_kill_at_any_point_loses_nothing_and_leaves_no_garbage(repo, tmp_path, record_states, case):
    prepare, act, outcome = CASES[case]
    prepare(repo) if prepare else repo.folder.mkdir()
    before, after = repo.expected, outcome(repo.expected)
    paths = {name: os.path.relpath(image["path"], repo) for name, image in repo.images().items()}
    trial = Site(tmp_path / "trial", repo.runner)

    for count in itertools.count():
        shutil.rmtree(trial, ignore_errors=True)
        shutil.copytree(repo, trial, symlinks=True)
        if not was_killed(start(lambda: act(trial), POINTS, count)):
            break
        images = trial.images()
        seen = {name: disk_of(image).content() for name, image in images.items() if image["state"] != "broken"}
        assert seen in (before, after), count
        assert case == "copy" or seen.keys() == images.keys()
        for name, path in paths.items():  # A VM that was told nothing opens the image, or nothing at all.
            assert images[name]["path"] == str(trial.folder / path) or not os.path.lexists(trial.folder / path)

        if count % 2:
            act(trial)
        trial.fix()
        trial.judge_tidy()
        healed = {name: disk_of(image).content() for name, image in trial.images().items()}
        assert healed in ([after] if count % 2 or seen == after else [before, after]), count
    record_states(count)


@pytest.mark.power_failure
@pytest.mark.parametrize("case", long_for(POWER_CASES, "create", "convert"))
def test_a_power_failure_loses_nothing_and_leaves_no_garbage(engine, record_states, case):
    prepare, act, outcome = POWER_CASES[case]
    with scratch() as folder:
        repo = Site(folder / "pool/repo", engine)
        if prepare:
            prepare(repo)
        before, after = repo.expected, outcome(repo.expected)
        paths = {name: repo.disk(name).path for name in before}
        modes = []

        def contents():
            images = repo.images() if repo.folder.exists() else {}
            seen = {name: disk_of(image).content() for name, image in images.items() if image["state"] != "broken"}
            assert case == "copy" or seen.keys() == images.keys(), "an image is broken"
            for name, path in paths.items():
                assert images[name]["path"] == str(path) or not os.path.lexists(path), "an old path leads astray"
            return seen

        def intact():
            assert contents() in (before, after), "an image has changed"

        def finished():
            repo.fix()
            repo.judge_tidy()
            assert contents() == after, "an image has changed"
            modes.append(sorted(path.stat().st_mode for path in repo.folder.glob("disks/volume-*")))
            assert modes[-1] == modes[0]

        record_states(survive(folder, lambda: act(repo), intact=intact, finished=finished, ignored=".lock"))


@pytest.mark.parametrize("case", REVERTS)
def test_a_killed_revert_is_finished_by_the_same_task(repo, tmp_path, record_states, case):
    prepare, options = REVERTS[case]
    prepare(repo)
    stages, trial = stages_of_revert(repo.expected, options), Site(tmp_path / "trial", repo.runner)
    given = repo.disk("vm")
    disk = Disk(trial.folder / given.path.relative_to(repo), given.format)

    for count in itertools.count():
        shutil.rmtree(trial, ignore_errors=True)
        shutil.copytree(repo, trial, symlinks=True)
        if not was_killed(start(lambda: revert(trial, **options), POINTS, count)):
            break
        if count % 2:
            trial.fix(types=["clean", "mend", "merge"])
        seen, wanted = contents_of(trial), stages[-1]
        assert seen in stages, count
        assert_same(disk.content(), seen["vm"])
        is_reverted = seen == wanted
        if is_reverted and "token" in options:  # The token counts from the same moment as the revert.
            wanted = {**wanted, "vm": disk.write(0, "4K", 7).content()}

        assert revert(trial, **options).changed != is_reverted, count
        assert_same(disk.content(), wanted["vm"])
        trial.fix()
        trial.judge_tidy()
        assert contents_of(trial) == wanted, count
    record_states(count)


@pytest.mark.power_failure
@pytest.mark.skipif(not os.environ.get("LONG"), reason="it is left to make test-long")
@pytest.mark.parametrize("case", ["discard", "save", "discard raw"])
def test_a_revert_and_its_token_survive_a_power_failure_together(engine, record_states, case):
    prepare, options = REVERTS[case]
    with scratch() as folder:
        repo = Site(folder / "repo", engine)
        prepare(repo)
        stages, disk = stages_of_revert(repo.expected, options), repo.disk("vm")

        def intact():
            assert (seen := contents_of(repo)) in stages, "an image has changed"
            if "token" in options:  # Only a token that is known gets past the want of discard_data.
                asked = {"image": "vm", "name": "old", "state": "reverted", "token": "once", "check_mode": True}
                code = engine.attempt("repo_snapshot", repo=repo, **asked).get("error_code")
                assert code == (None if seen == stages[-1] else "would_lose_data")

        def finished():
            assert contents_of(repo) == stages[-1], "an image has changed"
            assert_same(disk.content(), stages[-1]["vm"])

        count = survive(folder, lambda: revert(repo, **options), intact=intact, finished=finished, ignored=".lock")
        record_states(count)


def test_a_killed_retention_is_finished_by_the_same_task(repo, tmp_path):
    plain(repo)
    for number in range(4):
        repo.snapshot("vm", f"n{number}")
        repo.write("vm", (0, 4, number + 2))
    trial = Site(tmp_path / "trial", repo.runner)

    for count in range(3):
        shutil.rmtree(trial, ignore_errors=True)
        shutil.copytree(repo, trial, symlinks=True)
        trial.expected = {name: repo.expected[name] for name in ["vm", "n3", *["n0", "n1", "n2"][count:]]}
        assert was_killed(start(lambda: trial.prune("vm", "n*", keep_last=1), SYSTEM_CALLS, count))

        assert trial.prune("vm", "n*", keep_last=1).snapshots_removed == ["n0", "n1", "n2"][count:]
        assert trial.judge().keys() == {"vm", "n3"}


@pytest.mark.power_failure
def test_an_image_is_sealed_only_with_what_the_guest_left_in_the_page_cache(engine, record_states):
    def write_and_seal():
        repo.write("vm", (0, 4, 9))
        repo.image("vm", mutable=False)

    with scratch() as folder:
        repo = Site(folder / "repo", engine)
        raw(repo)
        count = 0
        for crash in Recording(folder, write_and_seal, ignored=".lock").crashes():
            count += 1
            with blamed_on(crash):
                found = repo.images()["vm"]
                if crash.has_returned or not found["mutable"]:
                    assert not found["mutable"]
                    assert_same(disk_of(found).content(), repo.expected["vm"])
        record_states(count)


def test_a_write_that_fails_is_reported_as_it_is_and_leaves_no_garbage(repo):
    plain(repo)

    with mock.patch.object(os, "pwrite", side_effect=OSError(errno.ENOSPC, "No space left on device")):
        repo.runner.refused("no_space", "repo_image", repo=repo, name="new", size=SIZE)

    repo.judge_tidy()
    repo.judge()


ORDERED_CASES = {**CASES, "revert": (layered, lambda repo: revert(repo, save_as="new", token="once"), None)}


@pytest.mark.parametrize("case", ORDERED_CASES)
def test_each_change_is_durable_before_the_next(repo, tmp_path, case):
    """So a power cut leaves only states that a kill can leave too."""
    prepare, act, _outcome = ORDERED_CASES[case]
    prepare(repo) if prepare else repo.folder.mkdir()
    trial = Site(shutil.copytree(repo, tmp_path / "trial", symlinks=True), repo.runner)
    real = {name: getattr(os, name) for name in ("fsync", "replace", "rename", "unlink", "mkdir")}
    synced, pending, changes = set(), [], []

    def fsync(fd):
        synced.add(path := os.readlink(f"/proc/self/fd/{fd}"))
        pending[:] = [changed for changed in pending if os.path.dirname(changed) != path]

    def spy(name):
        def call(*paths):
            is_new_file = name == "replace" and not os.path.islink(paths[0])
            real[name](*paths)
            assert not is_new_file or paths[0] in synced
            synced.discard(paths[0])
            if not os.path.basename(paths[-1]).startswith("."):
                assert not pending
                pending.append(paths[-1])
                changes.append(paths[-1])

        return call

    with mock.patch.multiple(os, fsync=fsync, **{name: spy(name) for name in real if name != "fsync"}):
        act(trial)

    assert len(changes) > 1
    assert not pending
