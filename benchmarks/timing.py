"""Running whole processes against the clock, on fresh copies of a workload's images."""

from __future__ import annotations

import contextlib
import itertools
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from .workloads import G, K, Workload, require

ROOT = Path(__file__).resolve().parent.parent
ENVIRONMENT = {**os.environ, "PYTHONPATH": str(ROOT / "collections")}
ENVIRONMENT.pop("PYTHONUNBUFFERED", None)  # With it, Python reads a pipelined module one byte at a time.


class Outcome(NamedTuple):
    ours: float
    theirs: float
    under_seccomp: float | None = None


class Cost(NamedTuple):
    """Of a module and its sandboxes together. `memory` is the most that they held at one time."""

    seconds: float
    cpu_seconds: float
    memory: int


def module_command(module: str, options: dict[str, object], arguments: Path) -> list[str]:
    arguments.write_text(json.dumps({"ANSIBLE_MODULE_ARGS": {"sandbox": "kvm", **options}}))
    return [sys.executable, "-m", f"ansible_collections.hermetic.disk.plugins.modules.{module}", str(arguments)]


def timed(commands: Sequence[Sequence[str]], folder: Path, *, may_fail: bool = False) -> tuple[float, str]:
    """The seconds until all that the commands wrote is on the disk, and the last one's output."""
    os.sync()
    started = time.perf_counter()
    for command in commands:
        done = subprocess.run(command, cwd=folder, env=ENVIRONMENT, capture_output=True, text=True, check=False)
        require(may_fail or not done.returncode, f"{command}: {done.stdout}{done.stderr}")
    os.sync()
    return time.perf_counter() - started, done.stdout


def each_prepared(workloads: Iterable[Workload], scratch: Path, scale: int) -> Iterator[tuple[Workload, Path]]:
    """With the folder of its images. Neighbours share them, as some take minutes to make."""
    for _images, alike in itertools.groupby(workloads, lambda workload: (workload.build, workload.filesystem)):
        group = list(alike)
        with _prepared(group[0], scratch, scale) as original:
            yield from ((workload, original) for workload in group)


def compare(workload: Workload, original: Path, rounds: int) -> Outcome:
    """Medians. The two sandboxes and qemu-img take turns, and also take turns in going first."""
    sides = ["kvm", "qemu-img", "seccomp"]
    seconds: dict[str, list[float]] = {side: [] for side in sides}
    for number in range(rounds):
        for side in (sides * 2)[number % 3 : number % 3 + 3]:
            with _copy(workload, original) as folder:
                if side == "qemu-img":
                    took, _output = timed([command.split() for command in workload.commands(1)], folder)
                else:
                    took, output = timed([_ours(workload, folder, 1, side)], folder)
                    workload.verify(original, folder, json.loads(output), 1)
                seconds[side].append(took)
    return Outcome(*(statistics.median(seconds[side]) for side in sides))


def at_scale(workload: Workload, original: Path, scale: int) -> Cost:
    """One run. Large images do not fit in the page cache, so those of any size are dropped from it first."""
    with _copy(workload, original) as folder:
        os.sync()
        for image in folder.iterdir():
            with image.open("rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        peak, started, cpu_before = 0, time.perf_counter(), _cpu_of_children()
        command = _ours(workload, folder, scale, "kvm")
        with subprocess.Popen(command, cwd=folder, env=ENVIRONMENT, stdout=subprocess.PIPE) as module:
            while module.poll() is None:
                peak = max(peak, _memory(module.pid))
                time.sleep(0.05)
            os.sync()
            cost = Cost(time.perf_counter() - started, _cpu_of_children() - cpu_before, peak)
            result: dict[str, Any] = json.loads(module.communicate()[0])
        require(not module.returncode, str(result))
        workload.verify(original, folder, result, scale)
    return cost


def _ours(workload: Workload, folder: Path, scale: int, sandbox: str) -> list[str]:
    options = {"path": str(folder / "top"), "sandbox": sandbox, **workload.options(scale)}
    return module_command(workload.module, options, folder.with_name("arguments.json"))


def _cpu_of_children() -> float:
    times = os.times()
    return times.children_user + times.children_system


def _memory(pid: int) -> int:
    with contextlib.suppress(OSError, IndexError):
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        rollups = (Path(f"/proc/{process}/smaps_rollup").read_text() for process in (pid, *children))
        return sum(int(rollup.split("Pss:")[1].split()[0]) * K for rollup in rollups)
    return 0


@contextlib.contextmanager
def _prepared(workload: Workload, scratch: Path, scale: int) -> Iterator[Path]:
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=scratch)))
        if workload.filesystem:
            device, folder = folder / "device", folder / "mounted"
            folder.mkdir()
            with device.open("wb") as file:
                file.truncate(8 * G * scale)
            subprocess.run([f"mkfs.{workload.filesystem}", "-q", device], check=True)
            subprocess.run(["mount", "-o", "loop", device, folder], check=True)
            stack.callback(lambda: subprocess.run(["umount", folder], check=True))
        (folder / "original").mkdir()
        workload.build(folder / "original", scale)
        yield folder / "original"


@contextlib.contextmanager
def _copy(workload: Workload, original: Path) -> Iterator[Path]:
    """Copying also puts the images into the page cache, for both tools alike."""
    if not workload.writes:
        yield original
        return
    folder = original.with_name("copy")
    subprocess.run(["cp", "-r", "--reflink=never", original, folder], check=True)
    try:
        yield folder
    finally:
        shutil.rmtree(folder)
