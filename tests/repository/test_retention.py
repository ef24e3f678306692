"""repo_snapshot with match."""

import json
import os
import time
from unittest import mock

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._protocol import libc
from repository.site import SIZE
from support.qemu import K

NOW, HOUR = 2_000_000_000, 3600


def at(hours):
    return mock.patch.object(time, "time", return_value=NOW + hours * HOUR + 0.5)


def take(repo, **hours):
    for name, when in hours.items():
        with at(when):
            repo.snapshot("vm", name)


def doomed(repo, match="*", **rules):
    with at(0):
        return repo.prune("vm", match, check_mode=True, **rules).snapshots_removed


def test_it_keeps_the_union_of_its_rules_and_all_that_is_not_its_business(repo):
    repo.create("vm", (0, 64, 1))
    take(repo, n_of_an_earlier_vm=-99)
    repo.delete("vm")
    repo.create("vm", (0, 64, 2))
    repo.create("n_image")
    repo.snapshot("n_image", "n_of_another")
    take(repo, n4=-50, N=-40, n3=-30, n2=-2, n1=-1)
    assert doomed(repo, "n*", keep_last=1) == ["n4", "n3", "n2"]
    assert doomed(repo, "n*", keep_last=1, keep_within="3h") == ["n4", "n3"]
    assert doomed(repo, "n*", keep_last=0) == ["n4", "n3", "n2", "n1"]
    rules, before = {"keep_last": 3, "keep_within": "90m"}, repo.fingerprint()

    with at(0):
        forecast = repo.prune("vm", "n*", check_mode=True, **rules)
        assert repo.fingerprint() == before
        result = repo.prune("vm", "n*", **rules)
        assert not repo.prune("vm", "n*", **rules).changed

    assert forecast == result
    assert (result.changed, result.snapshots_removed) == (True, ["n4"])
    left = [(each["name"], (each["created"] - NOW) / HOUR) for each in result.snapshots]
    assert left == [("N", -40), ("n3", -30), ("n2", -2), ("n1", -1)]
    assert result.diff["before"]["snapshots"] == ["n4", *result.diff["after"]["snapshots"]]
    repo.heal()


def test_the_order_is_that_of_taking_whatever_the_clock_and_the_chain_say(repo):
    repo.create("vm", (0, 64, 1))
    take(repo, z=-1, y=-1)
    repo.write("vm", (0, 4, 2))
    take(repo, x=-1)
    repo.revert("vm", "z")
    take(repo, w=-500)

    assert doomed(repo, keep_last=1) == ["z", "y", "x"]
    assert doomed(repo, keep_within="2h") == []


def test_a_time_in_the_future_keeps_only_its_own_snapshot(repo):
    repo.create("vm")
    take(repo, ahead=500, old=-5, new=-1)

    assert doomed(repo, keep_within="2h") == ["old"]


def test_what_cannot_be_judged_is_kept_and_takes_no_place(repo):
    repo.create("vm")
    take(repo, a=-9, b=-8, undated=-7, broken=-6)
    record = repo.folder / f"tags/{repo.images()['undated']['id']}.strong"
    fields = json.loads(record.read_text())
    record.write_text(json.dumps({key: fields[key] for key in fields.keys() - {"created", "sequence"}}))
    repo.volume("broken").unlink()

    assert doomed(repo, keep_last=1) == ["a"]
    assert doomed(repo, keep_within="1h") == ["a", "b"]
    assert len(repo.prune("vm", "*", keep_last=9).warnings) == 2
    assert doomed(repo, keep_last=0) == ["undated", "a", "b", "broken"]


def test_the_snapshots_of_a_deleted_image_can_be_pruned(repo):
    repo.create("vm", (0, 64, 1))
    take(repo, a=-2, b=-1)
    repo.delete("vm")

    result = repo.prune("vm", "*", keep_last=1)

    assert (result.image, result.snapshots_removed) == (None, ["a"])
    repo.heal()


def test_refusals_come_before_the_first_deletion(repo):
    disk = repo.create("vm")
    take(repo, a=-2, b=-1)
    prune = {"image": "vm", "state": "absent", "match": "*", "keep_last": 0}
    for options in [
        {"name": "a"},
        {"match": None},
        {"match": None, "name": "a"},
        {"match": ""},
        {"keep_last": None},
        {"keep_last": -1},
        {"keep_within": "soon"},
        {"user_data": 1},
        {"state": "present"},
        {"state": "reverted"},
    ]:
        repo.refused("invalid_argument", "repo_snapshot", **{**prune, **options})
    with repo.disk("b").served("--read-only"):
        repo.refused("in_use", "repo_snapshot", **prune)

    with disk.served():
        assert repo.prune("vm", "*", keep_last=0).snapshots_removed == ["a", "b"]


SHAPES = {"even": [1] * 20, "growing": [1, 2, 4, 8, 16], "shrinking": [16, 8, 4, 2, 1]}


@pytest.mark.parametrize("format", ["qcow2", "raw"] if os.environ.get("LONG") else ["qcow2"])
@pytest.mark.parametrize("shape", SHAPES if os.environ.get("LONG") else ["shrinking"])
def test_merging_neighbours_moves_no_more_than_they_hold(repo, tmp_path, shape, format):
    """A raw base takes in all that was gathered above it, which so moves a second time."""
    repo.image("vm", size=8 * SIZE, format=format)
    held = 0
    for number, clusters in enumerate(SHAPES[shape]):
        repo.disk("vm").write(held, clusters * 64 * K, number + 1)
        repo.runner("repo_snapshot", repo=repo, image="vm", name=f"n{number}")
        held += clusters * 64 * K
    repo.expected["vm"] = repo.disk("vm").content()
    repo.runner("repo_snapshot", repo=repo, image="vm", state="absent", match="n*", keep_last=0)

    with mock.patch.object(libc, "copy_file_range", wraps=libc.copy_file_range) as copy:
        repo.fix()

    moved = sum(call.args[2] for call in copy.call_args_list)
    assert 0 < moved <= held * (2 if format == "raw" else 1)
    repo.judge_tidy()
    repo.judge()
