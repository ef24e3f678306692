"""repo_snapshot with state: reverted."""

import os
import time
from unittest import mock

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._repository import content, revert, steps
from repository.site import SIZE, chain_of, start, was_killed, without_identity
from support.qemu import Disk, assert_same

TO_OLD = {"image": "vm", "name": "old", "state": "reverted"}


def prepare(repo, format="qcow2"):
    """A raw image is a raw file again by the end."""
    options = {"format": "raw", "strategy": "performance"} if format == "raw" else {}
    repo.create("vm", (0, 256, 1), user_data={"owner": "shop"}, **options)
    repo.snapshot("vm", "old")
    repo.write("vm", (128, 256, 2))
    repo.fix()
    disk = repo.disk("vm")
    assert disk.format == format
    return disk


def again(repo, **options):
    return repo.runner("repo_snapshot", repo=repo, **TO_OLD, **options)


@pytest.mark.parametrize("format", ["qcow2", "raw"])
@pytest.mark.parametrize("options", [{"discard_data": True}, {"save_as": "saved"}], ids=["discard", "save"])
def test_an_image_gets_the_content_and_size_of_a_snapshot_and_keeps_all_else(repo, format, options):
    disk = prepare(repo, format)
    repo.image("vm", size=2 * SIZE)
    repo.expected["vm"] += bytes(SIZE)
    owner = (65534, 65534) if os.geteuid() == 0 else (os.geteuid(), os.getegid())
    os.chown(disk, *owner)
    disk.path.chmod(0o640)
    image, before = repo.images()["vm"], repo.fingerprint()

    forecast = again(repo, check_mode=True, **options)
    assert repo.fingerprint() == before
    result = repo.revert("vm", "old", **options)

    assert_same(disk.content(), repo.expected["old"])
    assert result.image == {**image, "size": SIZE}
    for key in ("changed", "image", "snapshot", "diff", "warnings"):
        assert forecast[key] == result[key], key
    assert [*map(without_identity, forecast.snapshots)] == [*map(without_identity, result.snapshots)]
    assert (result.changed, result.diff["after"]["reverted_to"]) == (True, "old")
    for name, mode in {"vm": 0o640, options.get("save_as"): 0o440}.items():
        if name:
            status = repo.disk(name).path.stat()
            assert (status.st_uid, status.st_gid, status.st_mode & 0o777) == (*owner, mode)
    repo.judge_tidy()
    repo.judge()
    after = repo.fingerprint()
    assert [again(repo, check_mode=mode, **options).changed for mode in (True, False)] == [False, False]
    assert repo.fingerprint() == after


def test_later_snapshots_stay_and_can_be_reverted_to(repo):
    prepare(repo)
    repo.snapshot("vm", "later")

    for name in ("old", "later"):
        assert repo.revert("vm", name).changed
        repo.judge()
    repo.delete("later", "old")
    repo.heal()


@pytest.mark.parametrize(("format", "byte"), [("qcow2", 3), ("qcow2", 0), ("raw", 3)])
def test_without_a_token_only_a_write_makes_the_task_revert_again(repo, format, byte):
    prepare(repo, format)
    repo.revert("vm", "old")
    repo.snapshot("vm", "unwritten")
    assert not again(repo, discard_data=True).changed

    repo.write("vm", (64, 64, byte))
    repo.snapshot("vm", "written")

    assert repo.revert("vm", "old").changed
    repo.judge()


def test_a_performance_image_stays_reverted_once_it_is_freed_from_the_snapshot(repo):
    disk = prepare(repo)
    repo.image("vm", strategy="performance")

    assert repo.revert("vm", "old").image["state"] == "degraded"
    repo.heal()

    assert len(chain_of(disk)) == 1
    assert not again(repo, discard_data=True).changed


def test_a_token_protects_later_work_whatever_has_happened_since(repo):
    disk = prepare(repo)
    repo.revert("vm", "old", token="first", save_as="saved")
    assert repo.revert("vm", "old", token="second").changed  # There was nothing to discard, but it is remembered.
    repo.write("vm", (0, 4, 3))
    repo.snapshot("vm", "other")
    repo.write("vm", (0, 4, 4))
    assert repo.revert("vm", "other", token="first").changed  # The same token, for another snapshot.
    repo.delete("old", "saved", "other")
    repo.fix()

    with disk.served():
        for options in ({"token": "first", "save_as": "saved"}, {"token": "second", "discard_data": True}):
            result = again(repo, **options)
            assert (result.changed, result.snapshot) == (False, None)
    repo.refused("not_found", "repo_snapshot", **TO_OLD, token="third", discard_data=True)
    repo.judge()


def test_only_the_oldest_tokens_are_forgotten(repo):
    prepare(repo)
    with mock.patch.object(revert, "MOST_TOKENS", 2):
        for token in "abc":
            repo.revert("vm", "old", token=token)

    assert [again(repo, token=token, discard_data=True, check_mode=True).changed for token in "abc"] == [1, 0, 0]


def test_a_name_that_exists_never_passes_for_the_saved_state(repo):
    prepare(repo)
    repo.snapshot("vm", "taken")
    for name in ("taken", "old", "vm"):
        repo.refused("invalid_argument", "repo_snapshot", **TO_OLD, save_as=name)

    repo.revert("vm", "old", save_as="saved")
    repo.refused("invalid_argument", "repo_snapshot", **TO_OLD, save_as="saved", token="another revert")
    repo.refused("invalid_argument", "repo_snapshot", **{**TO_OLD, "name": "taken"}, save_as="saved")
    repo.write("vm", (0, 4, 3))
    repo.refused("would_lose_data", "repo_snapshot", **TO_OLD, save_as="saved")


@pytest.mark.parametrize("format", ["qcow2", "raw"])
def test_a_revert_that_was_killed_after_saving_goes_on(repo, format):
    prepare(repo, format)
    assert was_killed(start(lambda: again(repo, save_as="saved"), [(steps, "roll_back")], 0))
    saved = repo.images()["saved"]

    assert repo.revert("vm", "old", save_as="saved").changed

    assert repo.heal()["saved"] == saved


def test_what_a_vm_writes_between_the_saving_and_the_revert_is_kept(repo):
    disk, save = prepare(repo), revert._save
    repo.expected["saved"] = repo.expected["vm"]

    def save_and_write(*arguments):
        saved = save(*arguments)
        repo.expected["vm"] = disk.write(0, "4K", 3).content()
        return saved

    with mock.patch.object(revert, "_save", save_and_write):
        repo.runner.refused("would_lose_data", "repo_snapshot", repo=repo, **TO_OLD, save_as="saved")

    repo.heal()


def test_what_would_lose_data_or_be_ignored_is_refused(repo):
    disk = prepare(repo)
    repo.create("other")
    repo.snapshot("other", "foreign")
    repo.image("other", mutable=False)
    discard = {**TO_OLD, "discard_data": True}
    for code, options in [
        ("would_lose_data", TO_OLD),
        ("would_lose_data", {**TO_OLD, "token": "new"}),
        ("not_found", {**discard, "name": "none"}),
        ("not_found", {**discard, "image": "none"}),
        ("not_allowed", {**discard, "image": "other", "name": "foreign"}),
        ("invalid_argument", {**discard, "name": "foreign"}),
        ("invalid_argument", {**discard, "name": None}),
        ("invalid_argument", {**discard, "save_as": "saved"}),
        ("invalid_argument", {**discard, "token": ""}),
        ("invalid_argument", {**discard, "user_data": 1}),
        ("invalid_argument", {**discard, "state": "present"}),
        ("invalid_argument", {**TO_OLD, "save_as": ""}),
        ("invalid_argument", {**TO_OLD, "state": "absent", "save_as": "saved"}),
        ("invalid_argument", {**TO_OLD, "state": "present", "token": "new"}),
    ]:
        repo.refused(code, "repo_snapshot", **options)
    with disk.served("--read-only"):
        repo.refused("in_use", "repo_snapshot", **discard)
        repo.refused("in_use", "repo_snapshot", **TO_OLD, save_as="saved")
    disk.poke(0, b"junk")
    repo.refused("corrupt", "repo_snapshot", **discard)


def test_a_clone_of_the_snapshot_may_run_meanwhile(repo):
    prepare(repo)
    with repo.clone("old", "clone", (0, 4, 3)).served():
        assert repo.revert("vm", "old").changed
        assert not again(repo, discard_data=True).changed
    repo.heal()


def test_internal_snapshots_must_be_saved_and_bitmaps_are_warned_of(repo):
    prepare(repo).snapshot("inner").add_bitmap("backup")
    inner = repo.expected["vm"]
    repo.refused("would_lose_data", "repo_snapshot", **TO_OLD, discard_data=True)

    assert "full one" in repo.revert("vm", "old", save_as="saved").warnings[0]

    repo.heal()
    assert_same(repo.disk("saved").at_snapshot("inner"), inner)


def test_an_overlay_from_outside_stops_a_revert_and_a_link_does_not(repo, tmp_path):
    disk = prepare(repo)
    overlay = Disk(tmp_path / "vms/clone").create(backing_file=disk.path, backing_fmt="qcow2")
    link = Disk(tmp_path / "vms/link")
    link.path.symlink_to(disk.path)
    for options in ({"discard_data": True}, {"save_as": "saved"}):
        refusal = repo.refused("has_dependents", "repo_snapshot", **TO_OLD, search_paths=[tmp_path / "vms"], **options)
        assert str(overlay) in refusal.msg

    overlay.path.unlink()

    assert repo.revert("vm", "old", search_paths=[tmp_path / "vms"]).changed
    assert link.path.resolve() == repo.volume("vm")
    repo.judge_tidy()


def test_an_overlay_that_is_made_during_the_copy_stops_it_too(repo):
    disk, fill = prepare(repo, "raw"), content.fill
    overlay = Disk(repo.folder / "clone")

    def fill_and_overlay(*arguments):
        overlay.create(backing_file=disk.path, backing_fmt="raw")
        return fill(*arguments)

    with mock.patch.object(content, "fill", fill_and_overlay):
        repo.runner.refused("has_dependents", "repo_snapshot", repo=repo, **TO_OLD, discard_data=True)

    assert_same(overlay.content(), repo.expected["vm"])
    repo.heal()


def test_it_works_in_a_real_sandbox_and_tells_the_time(repo, run):
    began = int(time.time())
    disk = prepare(repo, "raw")

    result = run("repo_snapshot", repo=repo, **TO_OLD, save_as="saved", diff=True)

    assert_same(disk.content(), repo.expected["old"])
    assert result.diff["after"]["snapshots"] == ["old", "saved"]
    times = [image["created"] for image in (result.image, *result.snapshots)]
    assert all(type(each) is int and began <= each <= time.time() for each in times)
