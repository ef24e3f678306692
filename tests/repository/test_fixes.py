"""What repo_info finds, and repo_fix does about it."""

import json
import os
import tempfile
import time
from pathlib import Path

import pytest
from repository.site import chain_of, start, was_killed
from support.qemu import K, fingerprint


@pytest.mark.parametrize(("below", "above", "survivor"), [(448, 64, "old"), (64, 448, "vm")])
def test_a_merge_moves_the_smaller_side(repo, below, above, survivor):
    repo.create("vm", (0, below, 1))
    repo.snapshot("vm", "old")
    repo.write("vm", (below, above, 2))
    expected = repo.volume(survivor)
    repo.delete("old")

    assert repo.fixes() == [("merge", "merge")]
    assert repo.fix(types=["clean", "mend", "optimize"]).remaining[0]["type"] == "merge"
    repo.heal()
    assert repo.volume("vm") == expected


@pytest.mark.parametrize("format", ["qcow2", "raw"])
def test_snapshots_can_go_in_any_order(repo, format):
    repo.create("vm", (0, 400, 9), format=format)
    for number in range(5):
        repo.snapshot("vm", str(number))
        repo.write("vm", (number * 60, 70, number))

    for names in ("2", "04", "13"):
        repo.delete(*names)
        repo.heal()
    assert repo.disk("vm").format == format


def test_a_raw_image_gets_its_base_back_without_a_copy(repo):
    repo.create("vm", (0, 512, 9), format="raw")
    base = repo.volume("vm")
    for name in "ab":
        repo.snapshot("vm", name)
        repo.write("vm", (0, 4, ord(name)))
    repo.delete("a", "b")

    repo.heal()
    assert repo.volume("vm") == base


def test_write_protection_does_not_stop_an_owner_who_is_not_root(repo):
    def live():
        if os.geteuid() == 0:
            os.setgid(65534)
            os.setuid(65534)
        with tempfile.TemporaryDirectory(dir="/tmp") as folder:
            repo.folder = Path(folder)
            repo.create("vm", (0, 256, 1))
            for name, write in (("a", (0, 4, 2)), ("b", (0, 512, 3)), ("c", (0, 4, 4))):
                repo.snapshot("vm", name)
                repo.write("vm", write)
            repo.image("c", options={"cluster_size": "4K"})
            for name in "ab":
                repo.delete(name)
                repo.heal()
            repo.snapshot("vm", "d")
            repo.write("vm", (0, 512, 5))
            repo.snapshot("vm", "e")
            repo.delete("d")
            repo.heal()

    assert not was_killed(start(live))


def test_a_merge_keeps_bitmaps_and_internal_snapshots(repo):
    repo.create("vm", (0, 448, 1))
    repo.snapshot("vm", "old")
    disk = repo.disk("vm").add_bitmap("backup").snapshot("saved")
    repo.delete("old")
    before = repo.fingerprint()

    result = repo.fix()
    assert not result.changed
    assert "internal snapshot" in result.remaining[0]["reason"]
    assert repo.fingerprint() == before
    disk.img("snapshot", "-d", "saved", disk)
    repo.heal()
    assert [bitmap["name"] for bitmap in disk.details()["bitmaps"]] == ["backup"]


def test_a_deleted_parent_stays_for_as_long_as_two_clones_need_it(repo):
    repo.create("template", (0, 64, 1))
    repo.image("template", mutable=False)
    for name in "abc":
        repo.clone("template", name)
    repo.delete("template")
    assert repo.fixes() == []

    repo.write("a", (0, 64, 2))
    assert repo.fixes() == [("merge", "reparent")]
    repo.heal()
    assert [len(chain_of(repo.disk(name))) for name in "abc"] == [1, 2, 2]

    repo.delete("b")
    assert [fix["type"] for fix in repo.fix().applied] == ["clean", "merge"]
    repo.heal()


def test_zeros_in_a_weak_parent_are_needed_to_hide_its_own_parent(repo):
    repo.create("vm", (0, 64, 1))
    repo.snapshot("vm", "first")
    repo.write("vm", (0, 64, 0))
    repo.clone("vm", "clone")

    assert repo.fixes() == []


@pytest.mark.parametrize("options", [{}, {"options": {"preallocation": "falloc"}}])
def test_a_performance_image_is_freed_from_its_parent(repo, tmp_path, options):
    repo.create("template", (0, 256, 1))
    repo.image("template", mutable=False)
    repo.clone("template", "a", (0, 4, 2), strategy="performance", **options)
    disk = repo.clone("template", "b", strategy="performance", **options)
    assert repo.images()["b"]["state"] == "degraded"

    began = time.monotonic()
    repo.fix(types=["optimize"], progress_file=tmp_path / "progress", rate_limit="1M")

    assert time.monotonic() - began > 0.15
    progress = json.loads((tmp_path / "progress").read_text())
    assert progress["phase"] == "done"
    assert progress["done"] == progress["total"] >= 448 * K
    assert repo.heal()["b"]["state"] == "optimized"
    assert len(chain_of(disk)) == 1
    assert (disk.usage > 512 * K) == bool(options)


def test_fixes_wait_for_a_vm_however_deep_its_chain(repo):
    repo.create("vm", (0, 256, 1))
    for name in ("first", "second"):
        repo.snapshot("vm", name)
    repo.clone("second", "idle")
    repo.create("unrelated")
    repo.delete("unrelated")

    with repo.disk("vm").served():
        repo.delete("first")
        files = {str(layer.resolve()) for layer in chain_of(repo.disk("vm"))}
        before = {name: value for name, value in fingerprint(repo).items() if name in files}
        forecast, result = repo.fix(check_mode=True), repo.fix()
        assert (forecast.applied, forecast.remaining) == (result.applied, result.remaining)
        assert [fix["image"] for fix in result.applied] == ["unrelated"]
        assert [(fix["type"], "in use" in fix["reason"]) for fix in result.remaining] == [("merge", True)]
        assert before.items() <= fingerprint(repo).items()
        assert not repo.fix().changed
    repo.heal()


def test_a_deleted_image_stays_while_a_vm_has_it_open(repo):
    disk = repo.create("vm", (0, 64, 1))
    repo.snapshot("vm", "old")
    repo.delete("vm", "old")

    with disk.served():
        result = repo.fix()
        assert (result.changed, len(result.remaining)) == (False, 2)
    assert disk.holds(0, "64K", 1)
    repo.heal()


def test_stale_and_forged_fixes_do_nothing(repo):
    repo.create("vm", (0, 64, 1))
    repo.snapshot("vm", "old")
    repo.clone("old", "clone", strategy="performance")
    repo.delete("old")
    stale = repo.info().fixes
    repo.image("clone", strategy="space")
    ids = [file.stem for folder in ("tags", "volumes") for file in (repo.folder / folder).iterdir()]
    forged = [
        {"type": type, "action": action, "id": id}
        for id in (*ids, "../../x", None, [1])
        for type in ("clean", "merge", "optimize", "mend")
        for action in ("delete_tag", "delete_volume", "merge", "reparent", "optimize", "protect", "rm")
    ]
    before = repo.fingerprint()

    result = repo.fix(fixes=[*stale, *forged, {}])

    assert len(stale) == 1
    assert (result.changed, result.applied) == (False, [])
    assert repo.fingerprint() == before


@pytest.fixture
def stranded(repo, other, tmp_path):
    """A copy that was killed, and whose source has gone to the returned place since."""
    other.create("far", (0, 128, 1))
    repo.create("near")
    killed = start(lambda: repo.image("copy", parent="far", parent_repo=other, mutable=False), [(os, "fdatasync")], 0)
    assert was_killed(killed)
    return other.folder.rename(tmp_path / "away")


def test_a_copy_waits_for_its_source(repo, other, stranded):
    image = repo.images()["copy"]
    assert (image["state"], image["path"]) == ("broken", None)
    assert repo.fixes() == [("mend", "copy")]
    repo.refused("not_found", name="copy", parent="far", parent_repo=other)
    repo.refused("corrupt", name="clone", parent="copy")
    other.image("far", size=K)  # Another image, of the same name and in the same place.
    result = repo.fix()
    assert (result.changed, len(result.remaining)) == (False, 1)

    other.folder.rename(stranded.with_name("impostor"))
    stranded.rename(other.folder)
    before = other.fingerprint()
    repo.expected["copy"] = other.expected["far"]
    assert not repo.heal()["copy"]["mutable"]
    assert other.fingerprint() == before


def test_deleting_a_broken_copy_cancels_it(repo, stranded):
    repo.image("copy", state="absent")

    assert repo.fixes() == [("clean", "delete_tag")]
    repo.heal()
