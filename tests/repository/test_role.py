"""repo_maintenance when things are wrong. The molecule scenario covers the rest."""

import json
import os
import subprocess
import sys
from pathlib import Path

from support.runners import ROOT


def test_the_role_tries_every_repository_and_then_fails(repo, other, tmp_path):
    repo.create("unwanted")
    repo.create("lost")
    repo.delete("unwanted")
    (other.folder / "something else").mkdir(parents=True)
    repo.volume("lost").unlink()
    role = {"role": "hermetic.disk.repo_maintenance", "repo_maintenance_repos": [other, repo]}
    play = {"hosts": "localhost", "gather_facts": False, "roles": [role]}
    (tmp_path / "play.yml").write_text(json.dumps([play], default=os.fspath))
    environment = {"ANSIBLE_COLLECTIONS_PATH": ROOT / "collections", "HOME": tmp_path, "LC_ALL": "C.UTF-8"}

    done = subprocess.run(
        [Path(sys.executable).with_name("ansible-playbook"), "play.yml"],
        cwd=tmp_path,
        env={**environment, "PATH": os.defpath},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        check=False,
    )

    assert done.returncode == 2, done.stdout + done.stderr
    assert f"{other.folder} is not a repository. repo_image makes one. These images are broken: lost." in done.stdout
    assert repo.fixes() == []
