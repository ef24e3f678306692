"""A snapshot's finding has a remedy exactly if domain_snapshot would carry it out."""

import time

import pytest
from fleet.snapshots.machine import Machine


def saved_branch(web):
    web.take("older", "start")
    web.revert("start", save_as="tip")


def kept_branch(web):
    web.take("start", "tail", "tip")
    web.revert("start", newer="keep")


def clone(web):
    web.take("a", "b", "c")
    web.clone("a")


def protected(web):
    web.take("a", "b")
    web.bases[0].path.chmod(0o400)


def hard_link(web):
    web.take("a", "b")
    (web.pool.folder / "link").hardlink_to(web.bases[0].path)


def saved_state(web):
    web.take("a")
    web.virsh("managedsave")


def lost_layer(web):
    web.take("a", "b")
    web.bases[0].path.rename(web.pool.folder / "moved")


def commit_under_a_branch(web):
    web.take("start")
    web.revert("start", save_as="tip")
    web.write()
    web.virsh("blockcommit", "vda", "--active", "--pivot")


@pytest.mark.parametrize(
    ("plant", "state", "reasons"),
    [
        (saved_branch, "paused", {"older": "until the domain is off", "start": "snapshots first: tip"}),
        pytest.param(saved_branch, "off", {"start": "snapshots first: tip"}, marks=pytest.mark.long),
        pytest.param(kept_branch, "off", {"start": "snapshots first: tail, tip"}, marks=pytest.mark.long),
        pytest.param(clone, "paused", {"a": "clone-of-a:vda uses it"}, marks=pytest.mark.long),
        pytest.param(clone, "off", {}, marks=pytest.mark.long),
        pytest.param(protected, "paused", {"a": "protected"}, marks=pytest.mark.long),
        pytest.param(hard_link, "paused", {"a": "hard link"}, marks=pytest.mark.long),
        pytest.param(saved_state, "paused", {"a": "saved state"}, marks=pytest.mark.long),
        pytest.param(lost_layer, "off", {"a": "cannot be read", "b": "cannot be read"}, marks=pytest.mark.long),
        pytest.param(commit_under_a_branch, "paused", {"start": "of that first: tip"}, marks=pytest.mark.long),
    ],
)
def test_a_loop_over_the_remedies_gets_to_its_end(libvirt, pool, engine, plant, state, reasons):
    web = Machine(libvirt, pool, engine, state=state)
    plant(web)
    time.sleep(2)

    findings = [each for each in engine("disk_info", max_age=1).findings if each["kind"].endswith("_snapshot")]

    assert sorted(each["name"] for each in findings) == web.domain.snapshots
    withheld = {each["name"]: each["msg"] for each in findings if not each["remedy"]}
    assert withheld.keys() == reasons.keys()
    for name, reason in reasons.items():
        assert reason in withheld[name]
        assert engine.attempt("domain_snapshot", domain="web", name=name, state="absent", check_mode=True).failed
    for remedy in filter(None, (each["remedy"] for each in findings)):
        assert engine("domain_snapshot", **remedy["hermetic.disk.domain_snapshot"]).changed
    assert web.domain.snapshots == sorted(reasons)
