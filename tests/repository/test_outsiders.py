"""Files from outside a repository that use its volumes."""

import os
import subprocess

import pytest
from support.qemu import Disk, assert_same


@pytest.fixture
def outsider(repo, tmp_path):
    """An overlay that someone has made on the snapshot `old`, which is deleted since."""
    repo.create("disk", (0, 64, 1))
    repo.snapshot("disk", "old")
    repo.write("disk", (0, 1, 2))
    overlay = Disk(tmp_path / "vms/clone").create(backing_file=repo.disk("old").path, backing_fmt="qcow2")
    repo.delete("old")
    return overlay


def test_a_fix_waits_for_an_overlay_from_outside(repo, outsider):
    content = outsider.content()

    [waiting] = repo.fix(search_paths=[outsider.path.parent]).remaining

    assert str(outsider) in waiting["reason"]
    assert_same(outsider.content(), content)
    outsider.path.unlink()
    assert repo.fix(search_paths=[outsider.path.parent]).remaining == []
    repo.judge()


def test_a_copy_by_hard_links_keeps_its_content(repo, tmp_path):
    repo.create("disk", (0, 64, 1))
    repo.snapshot("disk", "old")
    repo.write("disk", (0, 1, 2))
    subprocess.run(["cp", "-al", repo.folder, tmp_path / "backup"], check=True)
    copies = [Disk(tmp_path / "backup/disks" / repo.disk(name).path.name) for name in ("old", "disk")]
    contents = [copy.content() for copy in copies]
    repo.delete("old")

    assert "hard link" in repo.fix().remaining[0]["reason"]
    repo.refused("has_dependents", name="disk", size="1G")

    assert [copy.content() for copy in copies] == contents
    os.unlink(copies[1].path.resolve())
    assert repo.fix().remaining == []
    assert_same(copies[0].content(), contents[0])
    repo.judge()
