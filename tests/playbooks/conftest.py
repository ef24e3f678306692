import base64
import importlib.util
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from support import current

ROOT = Path(__file__).resolve().parents[2]
MANAGED_PYTHON = os.environ.get("MANAGED_PYTHON", sys.executable)


class Output:
    def __init__(self, done):
        self.status = done.returncode
        self.stdout = done.stdout
        self.text = done.stdout + done.stderr
        self.words = " ".join(self.text.split())  # Ansible wraps long warnings.

    @property
    def changed(self):
        return int(re.search(r"PLAY RECAP.* changed=(\d+)", self.stdout, re.DOTALL)[1])

    @property
    def tables(self):
        """The table that a role ends with, for each host."""
        return self.shown("Show the table")

    def shown(self, task):
        """The lines that a task has printed for each host."""
        before, after = self.stdout.split(f"{task}]")[:2]
        block = re.compile(r"^\[(\S+)\]\n((?:(?:  .*)?\n)+)", re.MULTILINE)
        # Where skipped tasks are hidden, Ansible prints a task's name only with its first result.
        blocks = block.findall(after.split("\nTASK [")[0]) or block.findall(before.split("\nTASK [")[-2])
        return {host: [line[2:] for line in lines.split("\n")[:-1]] for host, lines in blocks}

    @property
    def table(self):
        (only,) = self.tables.values()
        return only

    @property
    def registered(self):
        return json.loads(base64.b64decode(re.search(r"REGISTERED (\S+) ", self.stdout)[1]))


def _payload_folder(home):
    """One for all parallel workers, if this Ansible locks what it builds against other processes."""
    is_shared = "PYTEST_XDIST_WORKER" in os.environ and importlib.util.find_spec("ansible._internal")
    folder = home.parents[1 if is_shared else 0] / "payloads"
    folder.mkdir(exist_ok=True)
    return folder


class Ansible:
    """The real commands, outside the checkout, with none of the user's settings and no qemu on PATH."""

    def __init__(self, home, programs):
        self.home = self.cwd = home
        self.python = MANAGED_PYTHON
        self.environment = {
            "PATH": str(programs),
            "HOME": str(home),
            "LC_ALL": "C.UTF-8",
            "ANSIBLE_ASYNC_DIR": str(home / "async"),
            "ANSIBLE_REMOTE_TMP": str(home / "remote"),
            "ANSIBLE_CALLBACK_RESULT_FORMAT": "json",
            "ANSIBLE_COLLECTIONS_PATH": str(ROOT / "collections"),
            "ANSIBLE_CALLBACK_PLUGINS": str(Path(__file__).with_name("callbacks")),
            "KEPT_PAYLOADS": str(_payload_folder(home)),
        }

    def __call__(self, tool, *arguments, status=0):
        return self._run([Path(sys.executable).with_name(f"ansible-{tool}"), *arguments], status)

    def shell(self, line):
        """As typed, with the virtual environment active."""
        return self._run(["sh", "-c", f'PATH="$0:$PATH"; {line}', Path(sys.executable).parent], 0)

    def _run(self, command, status):
        streams = {"stdin": subprocess.DEVNULL, "capture_output": True, "text": True}
        output = Output(subprocess.run(command, cwd=self.cwd, env=self.environment, check=False, **streams))
        assert status in (None, output.status), output.text
        return output

    def write(self, name, content):
        (self.home / name).write_text(json.dumps(content, default=os.fspath))
        return self.home / name

    def playbook(self, name, *arguments, status=0, **variables):
        extra = self.write("variables.json", {"ansible_python_interpreter": self.python, **variables})
        return self("playbook", name, "-e", f"@{extra}", *arguments, status=status)

    def merge(self, disks, *arguments, **options):
        return self.playbook("hermetic.disk.merge_snapshots", *arguments, cold_merge_disks=disks, **options)

    def play(self, tasks, *arguments, **options):
        """Runs tasks on localhost. What they register is in the output's `registered`."""
        names = ", ".join(f"'{task['register']}': {task['register']}" for task in tasks if "register" in task)
        report = {"debug": {"msg": "REGISTERED {{ {" + names + "} | to_json | b64encode }} ."}}
        play = {"hosts": "localhost", "gather_facts": False, "tasks": [*tasks, report]}
        return self.playbook(self.write("play.yml", [play]), *arguments, **options)

    def on_hypervisors(self, plays, *arguments, **variables):
        """Runs plays with this machine as that group's only host, and as the user who runs the tests."""
        inventory = self.write("inventory.json", {"hypervisors": {"hosts": {"here": {"ansible_connection": "local"}}}})
        playbook = self.write("play.yml", [{"gather_facts": False, **play} for play in plays])
        variables.update(ansible_become=False, ansible_pipelining=True)
        return self.playbook(playbook, "-i", inventory, *arguments, **variables)


@pytest.fixture(scope="session")
def programs():
    """A folder for PATH, with all of the system's programs but qemu's."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        folder.chmod(0o755)
        if current.TREE:
            (folder / "virsh").symlink_to(current.TREE / "bin/virsh")
        for program in (*Path("/usr/bin").iterdir(), *Path("/bin").iterdir()):
            if not program.name.startswith("qemu") and not (folder / program.name).is_symlink():
                (folder / program.name).symlink_to(program)
        yield folder


@pytest.fixture
def ansible(tmp_path_factory, programs):
    return Ansible(tmp_path_factory.mktemp("home"), programs)


@pytest.fixture
def public_folder():
    """Unlike tmp_path and perhaps the checkout, one that other users can enter."""
    with tempfile.TemporaryDirectory() as name:
        Path(name).chmod(0o755)
        yield Path(name)


@pytest.fixture
def python_with(tmp_path_factory):
    """`python_with("construct", ...)` is an interpreter that has no other third-party module."""

    def build(*modules):
        venv = tmp_path_factory.mktemp("venv")
        subprocess.run([sys.executable, "-m", "venv", "--without-pip", venv], check=True)
        (packages,) = venv.glob("lib/*/site-packages")
        for module in modules:
            source = Path(importlib.util.find_spec(module).origin)
            if source.name == "__init__.py":
                shutil.copytree(source.parent, packages / module)
            else:
                shutil.copy(source, packages)
        return venv / "bin" / "python"

    return build
