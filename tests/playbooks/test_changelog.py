"""CHANGELOG.rst is what antsibull-changelog makes of changelogs/changelog.yaml, and it ships."""

import shutil
import tarfile

import yaml
from support.runners import ROOT


def test_the_changelog_is_current(ansible):
    shutil.copytree(ROOT / "changelogs", ansible.cwd / "changelogs")
    shutil.copy(ROOT / "galaxy.yml", ansible.cwd)

    ansible.shell("antsibull-changelog generate")

    made = (ansible.cwd / "CHANGELOG.rst").read_text()
    assert (ROOT / "CHANGELOG.rst").read_text() == made, "Run antsibull-changelog generate."
    assert f"\nv{yaml.safe_load((ROOT / 'galaxy.yml').read_text())['version']}\n" in made


def test_the_tarball_has_the_changelog_and_the_manual(ansible):
    ansible("galaxy", "collection", "build", ROOT)

    (built,) = ansible.cwd.glob("hermetic-disk-*.tar.gz")
    with tarfile.open(built) as tarball:
        for name in ("CHANGELOG.rst", "changelogs/changelog.yaml", "docs/recipes.md"):
            assert tarball.extractfile(name).read() == (ROOT / name).read_bytes()
