"""The stored format: version 1 opens for ever, and damage never costs data."""

import fcntl
import hashlib
import json
import os
import time

import pytest
from repository.site import SIZE, start, was_killed
from support.qemu import Disk, assert_same

OLD, VM, BASE, TOP = "a" * 32, "b" * 32, "c" * 32, "d" * 32
VERSION_1 = {
    "repository.json": '{"version": 1, "kind": "hermetic.disk repository"}',
    f"tags/{OLD}.strong": """{
        "version": 1, "name": "before", "volumes": ["cccccccccccccccccccccccccccccccc"], "size": 524288,
        "format": "raw", "options": {}, "mutable": false, "converting": false, "strategy": "space",
        "snapshot_of": {"id": "bbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbb", "name": "w\\u00e9b/1"}, "source": null, "origin": null
    }""",
    f"tags/{VM}.strong": """{
        "version": 1, "name": "w\\u00e9b/1", "volumes": ["dddddddddddddddddddddddddddddddd"], "size": 524288,
        "format": "qcow2", "options": {"cluster_size": "65536"}, "mutable": true, "converting": false,
        "strategy": "performance", "snapshot_of": null, "source": null, "origin": "/tmp/web.vmdk"
    }""",
    f"tags/{VM}.data": '{"version": 1, "user_data": {"owner": "shop"}}',
    f"volumes/{BASE}.json": """{
        "version": 1, "format": "raw", "size": 524288, "options": {}, "parent": null, "leaving": null
    }""",
    f"volumes/{TOP}.json": """{
        "version": 1, "format": "qcow2", "size": 524288, "options": {"cluster_size": "65536"},
        "parent": "aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa", "leaving": null
    }""",
}


@pytest.fixture
def old(repo):
    """A repository that none of the product's code has made."""
    for name, text in VERSION_1.items():
        (repo.folder / name).parent.mkdir(parents=True, exist_ok=True)
        (repo.folder / name).write_text(text)
    (repo.folder / "repository.lock").touch()
    disks = repo.folder / "disks"
    base = Disk(disks / f"volume-{BASE}.raw", "raw").create(SIZE).write(0, "128K", 1)
    base.path.chmod(0o444)
    (disks / f"{OLD}.raw").symlink_to(base.path.name)
    top = Disk(disks / f"{OLD}.raw", "raw").overlay(f"volume-{TOP}.qcow2").write(0, "4K", 2)
    (disks / f"{VM}.qcow2").symlink_to(top.path.name)
    repo.expected = {"before": base.content(), "wéb/1": top.content()}
    return repo


def test_version_1_opens(old):
    assert old.judge()["wéb/1"] == {
        "id": VM,
        "name": "wéb/1",
        "path": f"{old.folder}/disks/{VM}.qcow2",
        "format": "qcow2",
        "size": SIZE,
        "state": "degraded",
        "reason": "it rests on a parent",
        "mutable": True,
        "strategy": "performance",
        "options": {"cluster_size": "65536"},
        "snapshot_of": None,
        "created": None,
        "user_data": {"owner": "shop"},
    }
    assert not old.runner("repo_snapshot", repo=old, image="wéb/1", name="before").changed
    assert old.heal()["wéb/1"]["state"] == "optimized"


def test_version_1_is_what_is_written(old):
    old.image("wéb/1", strategy="space", user_data=0)
    old.image("wéb/1", strategy="performance", user_data={"owner": "shop"})

    for name, text in VERSION_1.items():
        assert json.loads((old.folder / name).read_text()) == json.loads(text)


def test_the_catalog_lock_is_byte_0_and_repo_info_does_without(old):
    with (old.folder / "repository.lock").open("r+") as lock:
        fcntl.lockf(lock, fcntl.LOCK_EX, 1, 0)
        pid = start(lambda: old.image("before", state="absent"))
        time.sleep(0.3)
        assert "before" in old.images()
    assert not was_killed(pid)
    assert "before" not in old.images()


def test_version_2_of_a_tag_opens(old):
    """In the midst of a revert that has taken effect. Each key is the SHA-256 of the JSON of [token, snapshot]."""
    record, key = old.folder / f"tags/{VM}.strong", hashlib.sha256(b'["once", "before"]').hexdigest()
    added = {"version": 2, "volumes": ["e" * 32, TOP], "created": 5, "tokens": [], "next_tokens": [key]}
    record.write_text(json.dumps({**json.loads(record.read_text()), **added}))

    assert old.heal()["wéb/1"]["created"] == 5
    assert not old.runner(
        "repo_snapshot", repo=old, image="wéb/1", name="before", state="reverted", token="once"
    ).changed
    assert json.loads(record.read_text()).items() >= {"version": 2, "tokens": [key], "next_tokens": None}.items()


@pytest.mark.parametrize(
    ("name", "version"), [("repository.json", 2), (f"tags/{OLD}.strong", 3), (f"volumes/{TOP}.json", 2)]
)
def test_a_later_version_is_refused(old, name, version):
    (old.folder / name).write_text(json.dumps({"version": version}))

    old.refused("unsupported", "repo_info")
    old.refused("unsupported", "repo_fix")
    old.refused("unsupported", name="wéb/1", state="absent")


@pytest.mark.parametrize("name", ["repository.json", "tags", "volumes"])
def test_a_repository_that_has_lost_a_part_is_not_made_anew(old, name):
    (old.folder / name).rename(old.folder / "lost")

    old.refused("corrupt", "repo_fix")
    old.refused("corrupt", name="new", size=SIZE)


DAMAGE = {
    "removed": lambda file: file.unlink(),
    "cut off": lambda file: file.write_text(file.read_text()[:40]),
    "with a key misspelt": lambda file: file.write_text(
        file.read_text().replace("parent", "x").replace("volumes", "x")
    ),
    "with a path for an id": lambda file: file.write_text(file.read_text().replace(OLD, "../x").replace(TOP, "../x")),
    "with another id": lambda file: file.write_text(file.read_text().replace(OLD, "e" * 32).replace(TOP, "e" * 32)),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("name", [f"tags/{VM}.strong", f"volumes/{TOP}.json"])
def test_a_damaged_record_breaks_its_image_and_deletes_nothing(old, name, damage):
    old.delete("before")
    DAMAGE[damage](old.folder / name)

    ((known_as, image),) = old.images().items()
    assert image["state"] == "broken"
    assert not old.fix().changed
    old.refused("corrupt", name="wéb/1", size=2 * SIZE)
    assert_same(Disk(old.folder / f"disks/{VM}.qcow2").content(), old.expected["wéb/1"])

    old.image(known_as, state="absent")
    old.expected = {}
    old.heal()


def test_a_removed_path_is_restored(old):
    old.delete("before")
    for link in (f"{VM}.qcow2", f"{OLD}.raw"):
        (old.folder / "disks" / link).unlink()

    assert old.images()["wéb/1"]["state"] == "broken"
    assert old.fixes() == [("mend", "restore_path")] * 2
    old.heal()


def test_files_that_the_repository_knows_nothing_about_are_kept(old):
    strangers = [old.folder / "disks" / name for name in (f"volume-{'e' * 32}.raw", f"{'f' * 32}.raw", "notes")]
    for file in strangers:
        file.write_text("the only copy")

    assert str(strangers[0]) in old.fix().warnings[0]
    assert all(file.read_text() == "the only copy" for file in strangers)


@pytest.mark.parametrize(
    ("harm", "broken"),
    [
        (lambda disks: os.truncate(disks / f"volume-{BASE}.raw", 512), ["before", "wéb/1"]),
        (lambda disks: os.unlink(disks / f"volume-{BASE}.raw"), ["before", "wéb/1"]),
        (lambda disks: Disk(disks / f"{VM}.qcow2").poke(0, b"junk"), ["wéb/1"]),
        (
            lambda disks: Disk(disks / "x").img("rebase", "-u", "-b", "/etc/passwd", "-F", "raw", f"{VM}.qcow2"),
            ["wéb/1"],
        ),
    ],
)
def test_a_damaged_volume_breaks_all_that_rests_on_it(old, harm, broken):
    harm(old.folder / "disks")

    assert [name for name, image in old.images().items() if image["state"] == "broken"] == broken
    old.refused("corrupt", "repo_snapshot", image="wéb/1", name="new")


def test_a_failing_fix_does_not_stop_the_others(old):
    old.create("unwanted")
    old.delete("unwanted")
    old.disk("wéb/1").poke(0, b"junk")

    result = old.runner.refused("corrupt", "repo_fix", repo=old)

    assert [[fix["type"] for fix in fixes] for fixes in (result.applied, result.remaining)] == [["clean"], ["optimize"]]


def test_damaged_user_data_can_be_set_again(old):
    (old.folder / f"tags/{VM}.data").write_text("{")

    assert "user_data" in old.info().warnings[0]
    assert old.image("wéb/1", user_data=[]).changed
    assert old.judge()["wéb/1"]["user_data"] == []
