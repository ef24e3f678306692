"""repo_image and repo_snapshot."""

import os
import shutil

import pytest
from repository.site import SIZE, chain_of, disk_of, without_identity
from support.qemu import Disk, K, M, assert_same


def images_in(result):
    return {key: without_identity(value) for key in ("image", "snapshot") if (value := result.get(key))}


def test_check_real_check_real(repo, other, qemu):
    source = qemu.chain(2, SIZE)[-1]
    other.create("far", (0, 64, 1))
    for module, options in [
        ("repo_image", {"name": "a", "size": SIZE - 100, "format": "raw", "user_data": {"k": [1]}}),
        ("repo_image", {"name": "b", "src": source, "mutable": False}),
        ("repo_image", {"name": "c", "parent": "b", "strategy": "performance"}),
        ("repo_image", {"name": "d", "parent": "far", "parent_repo": other}),
        ("repo_image", {"name": "e", "parent": "d"}),
        ("repo_snapshot", {"name": "s", "image": "a", "user_data": "text"}),
        ("repo_snapshot", {"name": "t", "image": "b"}),
        ("repo_image", {"name": "c", "size": "1M", "format": "raw", "mutable": False, "user_data": {"k": 1}}),
        ("repo_image", {"name": "c", "user_data": {"k": True}}),
        ("repo_image", {"name": "e", "options": {"cluster_size": "4K"}}),
        ("repo_image", {"name": "e", "strategy": "performance"}),
        ("repo_snapshot", {"name": "s", "image": "a", "state": "absent"}),
        ("repo_image", {"name": "b", "state": "absent"}),
        ("repo_fix", {}),
    ]:
        before = repo.fingerprint(), repo.folder.exists()
        forecast = repo.runner(module, repo=repo, check_mode=True, **options)
        assert (repo.fingerprint(), repo.folder.exists()) == before
        result = repo.runner(module, repo=repo, **options)
        assert forecast.changed
        assert result.changed
        assert images_in(forecast) == images_in(result)
        assert all(forecast.get(key) == result.get(key) for key in ("applied", "remaining", "moved"))
        assert result.diff["before"] != result.diff["after"] or result.image["user_data"] == {"k": True}
        after = repo.fingerprint()
        for check_mode in (True, False):
            assert not repo.runner(module, repo=repo, check_mode=check_mode, **options).changed
        assert repo.fingerprint() == after

    repo.expected = {"a": bytes(SIZE), "c": source.content() + bytes(SIZE), "t": source.content()}
    repo.expected.update(d=other.expected["far"], e=other.expected["far"])
    assert repo.heal()["c"]["user_data"]["k"] is True
    assert repo.disk("e").info()["cluster-size"] == 4 * K


def test_the_modules_work_in_a_real_sandbox(repo, run):
    repo.runner = run
    disk = Disk(repo.image("vm", size=SIZE, diff=True).image["path"]).write(0, "128K", 1)
    assert run("repo_snapshot", repo=repo, image="vm", name="old").sandbox in ("kvm", "seccomp")
    content = disk.write(0, "4K", 2).content()
    run.refused("invalid_argument", "repo_image", repo=repo, name="x", size=1, parent="vm")
    repo.image("old", state="absent")

    assert [fix["type"] for fix in repo.fix(fixes=repo.info().fixes).applied] == ["merge"]
    assert_same(disk.content(), content)
    assert len(chain_of(disk)) == 1


def test_a_qcow2_image_keeps_its_path_its_mode_and_its_labels(repo):
    disk = repo.create("vm", (0, 256, 1))
    disk.path.chmod(0o640)
    repo.snapshot("vm", "old")
    repo.write("vm", (64, 4, 2))
    repo.judge()
    assert repo.disk("old").path.stat().st_mode & 0o777 == 0o440
    disk.path.chmod(0o660)
    repo.delete("old")
    repo.fix()
    repo.image("vm", options={"cluster_size": 4096})

    assert repo.heal()["vm"]["path"] == str(disk)
    assert disk.path.stat().st_mode & 0o777 == 0o660


def test_a_raw_image_loses_its_old_path_to_a_snapshot(repo):
    disk = repo.create("vm", (0, 64, 1), format="raw")

    result = repo.snapshot("vm", "old")

    assert not os.path.lexists(disk)
    assert result.image["format"] == "qcow2"
    assert result.image["path"] in result.warnings[0]
    assert not repo.image("vm", format="raw").changed
    repo.write("vm", (0, 4, 2))
    repo.delete("old")
    assert repo.fix().moved == [{"name": "vm", "old_path": result.image["path"], "path": str(disk), "format": "raw"}]
    repo.heal()


def test_a_raw_volume_is_raw_whatever_its_guest_writes(repo, other, qemu):
    header = qemu.create("secret", M, "raw").write(0, "1M", 9).overlay("bait").path.read_bytes()
    repo.create("vm", format="raw").poke(0, header)
    repo.expected["vm"] = header.ljust(SIZE, b"\0")

    other.image("copy", parent="vm", parent_repo=repo)
    other.image("import", src=repo.disk("vm"), src_format="raw", format="raw")
    repo.snapshot("vm", "old")
    repo.clone("old", "clone", strategy="performance")
    repo.delete("old")

    repo.heal()
    other.expected = dict.fromkeys(("copy", "import"), repo.expected["vm"])
    other.heal()


@pytest.mark.parametrize(("options", "layers"), [({}, 2), ({"format": "raw"}, 1), ({"strategy": "performance"}, 1)])
def test_a_clone_and_its_mutable_parent_go_their_own_ways(repo, options, layers):
    parent = repo.create("parent", (0, 128, 1), **options)
    clone = repo.clone("parent", "clone", (0, 4, 2))
    repo.write("parent", (64, 4, 3))

    assert repo.heal()["parent"]["path"] == str(parent)
    assert len(chain_of(clone)) == layers


def test_names_are_data(repo, tmp_path):
    names = ["../../x", "/etc/passwd", ".", "a\0b\n", "é", "e\u0301", "A", "a", "💾" * 16384, "-", "tags"]
    for name in names:
        assert repo.image(name, size=SIZE, format="raw").changed

    assert list(repo.images()) == sorted(names)
    assert os.listdir(tmp_path) == ["repo"]
    assert max(len(file.name) for file in repo.folder.rglob("*")) < 50


def test_mistakes_are_refused_before_the_repository_is_made(repo, other, qemu):
    outside = qemu.create("elsewhere/base", M).overlay("../in/top")
    deep = []
    for _ in range(40):
        deep = [deep]
    for code, options in [
        ("invalid_argument", {}),
        ("invalid_argument", {"size": "10GB"}),
        ("invalid_argument", {"size": 0}),
        ("invalid_argument", {"size": M, "name": ""}),
        ("invalid_argument", {"size": M, "options": {"colour": "red"}}),
        ("invalid_argument", {"size": M, "options": {"backing_file": "/etc/passwd"}}),
        ("invalid_argument", {"size": M, "options": {"data_file": "/etc/passwd"}}),
        ("unsupported", {"size": M, "format": "vmdk"}),
        ("limit_exceeded", {"size": M, "name": "x" * 65537}),
        ("limit_exceeded", {"size": M, "user_data": {"k": "x" * 65536}}),
        ("limit_exceeded", {"size": M, "user_data": deep}),
        ("not_found", {"src": qemu.folder / "none"}),
        ("not_found", {"parent": "none"}),
        ("not_found", {"parent": "none", "parent_repo": other}),
        ("not_allowed", {"src": outside}),
    ]:
        repo.refused(code, **{"name": "vm", **options})
    repo.refused("not_found", "repo_snapshot", image="vm", name="old")
    repo.refused("not_found", "repo_info")
    repo.refused("not_found", "repo_fix")
    repo.runner.refused("invalid_argument", "repo_image", repo=outside, name="vm", size=M)

    assert not repo.image("vm", state="absent").changed
    assert not repo.folder.exists()
    assert repo.image("vm", src=outside, allowed_paths=["../elsewhere"]).changed


def test_what_would_harm_an_image_is_refused(repo):
    repo.create("vm", (0, 64, 1))
    repo.snapshot("vm", "old")
    repo.create("saved").snapshot("internal")

    repo.refused("shrink_refused", name="vm", size=SIZE // 2, user_data=1)
    repo.refused("limit_exceeded", name="vm", size="7E")
    repo.refused("not_allowed", name="old", size=2 * SIZE)
    repo.refused("not_allowed", name="old", mutable=True)
    repo.refused("has_dependents", name="old", format="raw")
    repo.refused("would_lose_data", name="saved", format="raw")
    repo.refused("invalid_argument", name="vm", options={"cluster_size": 3})
    repo.refused("invalid_argument", "repo_snapshot", image="saved", name="old")
    repo.refused("invalid_argument", "repo_snapshot", image="vm", name="saved", state="absent")
    kept = repo.image("vm", parent="saved")
    assert not kept.changed
    assert "was not made from" in kept.warnings[0]


def test_a_snapshot_outlives_its_image_and_does_not_pass_for_its_successors(repo):
    repo.create("vm", (0, 64, 1))
    repo.snapshot("vm", "old")
    repo.delete("vm")
    repo.clone("old", "vm", (0, 4, 2))

    repo.refused("invalid_argument", "repo_snapshot", image="vm", name="old")
    assert repo.heal()["old"]["snapshot_of"] == "vm"


def test_a_parent_can_be_stored_anew_under_its_clones(repo):
    repo.create("template", (0, 128, 1))
    repo.image("template", mutable=False)
    repo.clone("template", "vm", (0, 4, 2))

    repo.image("template", options={"cluster_size": "4K", "lazy_refcounts": True})

    assert not repo.image("template", options={"cluster_size": 4096, "lazy_refcounts": "on"}).changed
    assert repo.disk("template").details()["lazy-refcounts"]
    repo.heal()


def test_an_open_image_is_never_touched(repo, other):
    disk = repo.create("vm", (0, 64, 1))
    for flags in (["--read-only"], []):
        with disk.served(*flags):
            for options in ({"size": M}, {"format": "raw"}, {"mutable": False}, {"state": "absent"}):
                repo.refused("in_use", name="vm", **options)
            repo.refused("in_use", name="clone", parent="vm")
            repo.refused("in_use", "repo_snapshot", image="vm", name="old")
            assert not repo.image("vm", size=SIZE).changed
    with disk.served():
        other.refused("in_use", name="copy", parent="vm", parent_repo=repo)
        assert repo.image("vm", user_data="noted").image["user_data"] == "noted"


def test_a_disk_that_a_vm_has_grown_keeps_its_size(repo):
    disk = repo.create("vm", (0, 64, 1))
    disk.img("resize", disk, 2 * SIZE)
    repo.expected["vm"] += bytes(SIZE)
    repo.write("vm", (900, 64, 2))

    repo.refused("shrink_refused", name="vm", size=SIZE)
    assert repo.snapshot("vm", "old").image["size"] == 2 * SIZE
    repo.heal()


def test_a_repository_can_be_moved(repo, tmp_path):
    repo.create("vm", (0, 64, 1), format="raw")
    repo.snapshot("vm", "old")
    repo.folder = shutil.move(repo.folder, tmp_path / "new: place, é")

    image = repo.heal()["vm"]
    assert len(repo.runner("image_info", paths=[disk_of(image)]).images[0]["chain"]) == 1


def test_a_full_repository_refuses_cleanly_and_can_be_emptied(repo, filesystem, qemu):
    repo.folder = filesystem("tmpfs", 2 * M) / "repo"
    repo.create("vm", (0, 512, 1))
    big = qemu.create("big", 4 * M, "raw").write(0, "4M", 1)
    for check_mode in (True, False):
        repo.runner.refused("no_space", "repo_image", repo=repo, name="big", src=big, check_mode=check_mode)
    repo.judge_tidy()
    with pytest.raises(OSError, match="No space"):
        (repo.folder.parent / "ballast").write_bytes(bytes(2 * M))

    repo.delete("vm")
    repo.heal()
