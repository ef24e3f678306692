"""What a release has stored still opens. The release's own code writes it, from this repository's history."""

import json
import subprocess
import sys

import pytest
from fleet.conftest import daemon, libvirt, pool  # noqa: F401
from fleet.writer import Writer
from repository.site import SIZE, Site
from support.qemu import assert_same
from support.runners import ROOT, ModuleRunner

VERSION_1 = "9d409c48b168e83f3aa6871ac953f9aedbb46c9c"
"""Of both the journal and the repository."""
AS_ON_DEBIAN = """
import ctypes, os, runpy, sys
vars(os).setdefault("copy_file_range", lambda *_: 0)  # It then copies by reading and writing.
vars(os).setdefault("memfd_create", lambda name: ctypes.CDLL(None).memfd_create(name.encode(), 1))
runpy.run_module(sys.argv.pop(1), run_name="__main__", alter_sys=True)
"""


class Released(ModuleRunner):
    """The release needs two calls that some builds of Python lack. Its KVM sandbox does too."""

    def attempt(self, module, **options):
        return super().attempt(module, interpreter=(sys.executable, "-c", AS_ON_DEBIAN), sandbox="seccomp", **options)


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    command = [
        "git",
        "-c",
        f"safe.directory={ROOT}",
        "-C",
        ROOT,
        "archive",
        VERSION_1,
        "plugins",
        "collections",
    ]
    archive = subprocess.run(command, capture_output=True, check=False)
    if archive.returncode:
        pytest.skip("this is no clone with the project's history")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return Released(folder)


def version_in(folder):
    (journal,) = folder.glob(".*.merge-journal")
    return json.loads(journal.read_text())["version"]


@pytest.mark.parametrize("keep", [0, 1])
def test_the_cold_engine_finishes_a_journal_of_version_1(qemu, engine, released, keep):
    base, _middle, top = qemu.chain(3)
    content = top.content()
    released("image_merge", path=top, keep=keep, defer_delete=True)
    assert version_in(qemu.folder) == 1

    assert len(engine("image_merge", path=top, keep=keep).removed) == 2 - keep

    assert sorted(qemu.folder.iterdir()) == [base.path, top.path][: keep + 1]
    assert_same((top if keep else base).content(), content)


def test_the_live_engine_finishes_a_journal_of_version_1(libvirt, pool, engine, released):  # noqa: F811
    web = Writer(libvirt, pool)
    base, _middle, top = web.layers
    web.assert_nothing_lost()
    released("image_merge", path=top, defer_delete=True)
    assert version_in(pool.folder) == 1
    web.virsh("start")

    assert engine("disk_merge", domain="web", if_running="live").live

    web.assert_merged(top, base)


def test_a_repository_of_version_1_opens_whole(tmp_path, engine, released):
    repo = Site(tmp_path / "repo", engine)
    released("repo_image", repo=repo, name="vm", size=SIZE, format="raw", user_data={"owner": "shop"})
    repo.expected["vm"] = bytes(SIZE)
    for number, name in enumerate(("n9", "n1"), 1):
        repo.write("vm", (number * 32, 64, number))
        released("repo_snapshot", repo=repo, image="vm", name=name)
        repo.expected[name] = repo.expected["vm"]
    disk = repo.write("vm", (0, 48, 3))

    assert list(repo.judge().values()) == [
        {**image, "created": None} for image in released("repo_info", repo=repo).images
    ]
    repo.revert("vm", "n9", save_as="n5")
    repo.snapshot("vm", "n6")
    pruned = repo.prune("vm", "n*", keep_last=1)

    assert pruned.snapshots_removed == ["n5"]
    assert [each["name"] for each in pruned.snapshots] == ["n9", "n1", "n6"]
    assert "no recorded time" in pruned.warnings[0]
    assert_same(disk.content(), repo.expected["n9"])
    assert repo.heal()["vm"]["user_data"] == {"owner": "shop"}


def test_the_release_shares_a_repository_until_it_could_forget_a_token(tmp_path, engine, released):
    repo = Site(tmp_path / "repo", engine)
    repo.create("vm", (0, 256, 1))
    for number, name in enumerate(("n1", "n2"), 2):
        repo.snapshot("vm", name)
        repo.write("vm", (0, 4, number))
    repo.revert("vm", "n2", save_as="n3")
    repo.delete("n1")

    assert released("repo_fix", repo=repo).changed  # It merges down, and so rewrites the record of n2.

    assert repo.judge()["n2"]["created"] is None
    assert repo.prune("vm", "n*", keep_last=1).snapshots_removed == []

    repo.revert("vm", "n3", token="once")
    before = repo.fingerprint()
    released.refused("unsupported", "repo_snapshot", repo=repo, image="vm", name="n4")
    assert repo.fingerprint() == before
    repo.heal()
