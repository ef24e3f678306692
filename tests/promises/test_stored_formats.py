"""What a release has stored still opens. The release's own code writes it, from this repository's history."""

import json
import subprocess

import pytest
from fleet.conftest import daemon, libvirt, pool  # noqa: F401
from fleet.writer import Writer
from support.qemu import assert_same
from support.runners import ROOT, ModuleRunner

JOURNAL_VERSION_1 = "9d409c48b168e83f3aa6871ac953f9aedbb46c9c"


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
        JOURNAL_VERSION_1,
        "plugins",
        "collections",
    ]
    archive = subprocess.run(command, capture_output=True, check=False)
    if archive.returncode:
        pytest.skip("this is no clone with the project's history")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return ModuleRunner(folder)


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
