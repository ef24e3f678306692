"""Whole playbooks, against the `command` tasks that they replace."""

from __future__ import annotations

import json
import shutil
import statistics
import sys
import tempfile
from pathlib import Path

from .contest import Outcome
from .images import tool
from .timing import ROOT, timed

TASKS = 20
IMAGES = 500


def unchanged_resize(scratch: Path, rounds: int) -> Outcome:
    """For one task of a play that has TASKS of them."""
    ours: dict[str, object] = {"hermetic.disk.image_resize": {"path": "{{ folder }}/0", "size": "1G", "sandbox": "kvm"}}
    theirs: list[dict[str, object]] = [
        {"ansible.builtin.command": "qemu-img info --output=json {{ folder }}/0"},
        {"ansible.builtin.command": "qemu-img resize {{ folder }}/0 1G"},
    ]
    outcome = _compare([ours] * TASKS, theirs * TASKS, scratch, rounds)
    return Outcome(outcome.ours / TASKS, outcome.theirs / TASKS)


def folder_info(scratch: Path, _rounds: int) -> Outcome:
    """One round: the loop takes minutes."""
    ours: dict[str, object] = {"hermetic.disk.image_info": {"paths": ["{{ folder }}"], "sandbox": "kvm"}}
    command = "qemu-img info --backing-chain --output=json {{ folder }}/{{ item }}"
    return _compare([ours], [{"ansible.builtin.command": command, "loop": list(range(IMAGES))}], scratch, 1)


def _compare(ours: list[dict[str, object]], theirs: list[dict[str, object]], scratch: Path, rounds: int) -> Outcome:
    with tempfile.TemporaryDirectory(dir=scratch) as name:
        folder = Path(name, "images")
        folder.mkdir()
        tool(folder, "qemu-img create -f qcow2 0 1G")
        for number in range(1, IMAGES):
            shutil.copy(folder / "0", folder / str(number))
        variables = {"folder": str(folder), "ansible_python_interpreter": sys.executable, "ansible_pipelining": True}

        def play(tasks: list[dict[str, object]]) -> float:
            book = Path(name, "playbook.json")
            book.write_text(
                json.dumps([{"hosts": "localhost", "gather_facts": False, "vars": variables, "tasks": tasks}])
            )
            return timed([[str(Path(sys.executable).with_name("ansible-playbook")), str(book)]], ROOT).seconds

        seconds = [(play(ours), play(theirs)) for _round in range(rounds)]
    return Outcome(statistics.median(ours for ours, _ in seconds), statistics.median(theirs for _, theirs in seconds))
