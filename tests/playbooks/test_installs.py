"""The playbook, from each of the ways to get the collection."""

import hashlib
import os
import shutil
import subprocess
import tarfile

import pytest
from support.qemu import Disk
from support.runners import ROOT

# From the corpus's README: what a guest sees through the top layer.
CHAIN_SHA256 = "186334af67c1acb54b08ded0b6a419571000755d4c810c8b768a30281e2ab074"


def git(*arguments, cwd):
    settings = ["-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "commit.gpgsign=false"]
    return subprocess.check_output(["git", *settings, *arguments], cwd=cwd, text=True)


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The work tree as it is now, committed, so that the tests do not judge an older HEAD."""
    folder = tmp_path_factory.mktemp("repository")
    listing = git("-c", f"safe.directory={ROOT}", "ls-files", "-z", "-co", "--exclude-standard", cwd=ROOT)
    for name in filter(None, listing.split("\0")):
        if os.path.lexists(ROOT / name):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name, follow_symlinks=False)
    git("init", "--quiet", cwd=folder)
    git("add", ".", cwd=folder)
    git("commit", "--quiet", "--message", "All", cwd=folder)
    return folder


def build(ansible, source):
    ansible("galaxy", "collection", "build", source)
    (tarball,) = ansible.cwd.glob("hermetic-disk-*.tar.gz")
    return tarball


def from_clone(ansible, repository):
    git("clone", "--quiet", repository, "clone", cwd=ansible.home)
    ansible.cwd = ansible.home / "clone"
    return "merge_snapshots.yml"


def from_tarball(ansible, repository):
    ansible("galaxy", "collection", "install", "--offline", build(ansible, repository))
    return "hermetic.disk.merge_snapshots"


def from_git(ansible, repository):
    ansible("galaxy", "collection", "install", "--offline", f"git+file://{repository}")
    return "hermetic.disk.merge_snapshots"


def guest_sha256(disk, flat):
    disk.img("convert", "-O", "raw", disk.path, flat)
    digest = hashlib.sha256()
    with flat.open("rb") as file:
        while chunk := file.read(1 << 20):
            digest.update(chunk)
    return digest.hexdigest()


@pytest.mark.kvm
@pytest.mark.parametrize("install", [from_clone, from_tarball, from_git], ids=["clone", "tarball", "git"])
def test_playbook_merges_a_foreign_chain(ansible, repository, corpus, install):
    top = corpus(*(f"dissect/backing-chain-{number}.qcow2" for number in (1, 2, 3)))
    base = Disk(top.with_name("backing-chain-3.qcow2"))
    disks = [{"path": top, "base": base, "keep": 0, "sandbox": "kvm"}]
    del ansible.environment["ANSIBLE_COLLECTIONS_PATH"]
    playbook = install(ansible, repository)
    assert not shutil.which("qemu-img", path=ansible.environment["PATH"])

    first = ansible.playbook(playbook, cold_merge_disks=disks)
    second = ansible.playbook(playbook, cold_merge_disks=disks)

    assert (first.changed, second.changed) == (1, 0)
    assert "kvm sandbox" in first.table[-1]
    assert list(top.parent.glob("*.qcow2")) == [base.path]
    assert guest_sha256(base, top.with_name("flat")) == CHAIN_SHA256
    assert base.check().clean


def test_tarball_of_a_used_checkout_has_no_development_files(ansible):
    with tarfile.open(build(ansible, ROOT)) as tarball:
        names = {name.split("/")[0] for name in tarball.getnames()}

    assert {"plugins", "roles", "playbooks", "meta", "COPYING"} <= names
    assert not {"collections", "tests", "scripts", "extensions", "ansible.cfg", ".venv", ".cache", ".git"} & names
