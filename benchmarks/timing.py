"""Running whole processes against the clock."""

from __future__ import annotations

import contextlib
import json
import os
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from .images import K
from .workloads import require

ROOT = Path(__file__).resolve().parent.parent
ENVIRONMENT = {**os.environ, "PYTHONPATH": str(ROOT / "collections")}
ENVIRONMENT.pop("PYTHONUNBUFFERED", None)  # With it, Python reads a pipelined module one byte at a time.
ENVIRONMENT.pop("PYTHONDONTWRITEBYTECODE", None)


class Cost(NamedTuple):
    """Of some commands and their children. `memory` is the most that they held at one time, if that was watched."""

    seconds: float
    cpu_seconds: float
    memory: int
    output: str


def module_command(module: str, options: dict[str, object], arguments: Path) -> list[str]:
    arguments.write_text(json.dumps({"ANSIBLE_MODULE_ARGS": {"sandbox": os.environ.get("SANDBOX", "kvm"), **options}}))
    return [sys.executable, "-m", f"ansible_collections.hermetic.disk.plugins.modules.{module}", str(arguments)]


def timed(
    commands: Sequence[Sequence[str]], folder: Path, *, may_fail: bool = False, watches_memory: bool = False
) -> Cost:
    """The clock stops when all that they wrote is on the disk. The `output` is the last one's."""
    os.sync()
    started, cpu_before, peaks = time.perf_counter(), _cpu_of_children(), [0]
    environment = {**ENVIRONMENT, "PATH": os.environ["PATH"]}
    for command in commands:
        pipes = subprocess.PIPE
        with subprocess.Popen(command, cwd=folder, env=environment, stdout=pipes, stderr=pipes, text=True) as process:
            if watches_memory:
                threading.Thread(target=_watch_memory, args=(process, peaks), daemon=True).start()
            output, errors = process.communicate()
        require(may_fail or not process.returncode, f"{command}: {output}{errors}")
    os.sync()
    return Cost(time.perf_counter() - started, _cpu_of_children() - cpu_before, max(peaks), output)


def _cpu_of_children() -> float:
    times = os.times()
    return times.children_user + times.children_system


def _watch_memory(process: subprocess.Popen[str], peaks: list[int]) -> None:
    """The proportional set size of the process and its children."""
    while process.returncode is None:
        with contextlib.suppress(OSError, IndexError):
            children = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
            rollups = (Path(f"/proc/{each}/smaps_rollup").read_text() for each in (process.pid, *children))
            peaks.append(sum(int(rollup.split("Pss:")[1].split()[0]) * K for rollup in rollups))
        time.sleep(0.1)
