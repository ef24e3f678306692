"""Time a live merge against a bare virsh blockcommit, and print the figures of docs/performance.md."""

from __future__ import annotations

import argparse
import os
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

from fleet.hypervisor import Hypervisor, disk_xml
from fleet.writer import SIZE, Gaps, Writer
from support.qemu import G, M, Qemu

from . import timing


def seconds_for(command: list[str]) -> float:
    """Until its writes are durable."""
    began = time.monotonic()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL, env=timing.ENVIRONMENT)
    os.sync()
    return time.monotonic() - began


def commit_2_gib(libvirt: Hypervisor, folder: Path, *, is_ours: bool) -> tuple[float, float]:
    """The time that it takes, and the longest gap in the guest's writes."""
    pool = Qemu(folder)
    base = pool.create("base", 3 * G)
    top = base.overlay("top").io(*(f"write -q -P {number + 1} {SIZE + number * 64 * M} 64M" for number in range(32)))
    web = Writer(libvirt, pool, 0, bases=[top])
    os.sync()
    options: dict[str, object] = {"domain": "web", "uri": libvirt.uri, "if_running": "live", "keep": 0}
    command = ["virsh", "--connect", libvirt.uri, "blockcommit", "web", "vda", "--wait", "--pivot"]
    if is_ours:
        command = timing.module_command("disk_merge", options, libvirt.home / "arguments.json")
    with Gaps(web.domain.console) as gaps:
        seconds = seconds_for(command)
    if web.running_chain != [base.path]:
        raise SystemExit("The domain has not moved to its base.")
    web.assert_nothing_lost()
    libvirt.clear()
    return seconds, gaps.longest


def nothing_to_do(libvirt: Hypervisor, folder: Path, count: int, rounds: int) -> float:
    """Clones of one template, with keep: 0. Only the other domains tell that each has nothing to merge."""
    template = Qemu(folder).create("template", G)
    for number in range(count):
        libvirt.define(f"vm{number}", folder, disk_xml(template.overlay(f"vm{number}")))
    options: dict[str, object] = {"all_domains": True, "uri": libvirt.uri, "if_running": "live", "keep": 0}
    command = timing.module_command("disk_merge", options, libvirt.home / "arguments.json")
    seconds = statistics.median(seconds_for(command) for _round in range(rounds))
    libvirt.clear()
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    rounds = parser.parse_args().rounds
    with tempfile.TemporaryDirectory() as home, Hypervisor(Path(home)).running() as libvirt:
        runs: dict[bool, list[tuple[float, float]]] = {False: [], True: []}
        for is_ours in (False, True) * rounds:
            with tempfile.TemporaryDirectory(dir=home) as folder:
                runs[is_ours].append(commit_2_gib(libvirt, Path(folder), is_ours=is_ours))
        theirs, ours = (statistics.median(seconds for seconds, _gap in each) for each in runs.values())
        gaps = [max(gap for _seconds, gap in each) for each in runs.values()]
        print(f"2 GiB: virsh {theirs:.2f} s, ours {ours:.2f} s, ratio {ours / theirs:.2f}, target 1.2")
        print(f"The guest's longest gap: virsh {gaps[0]:.2f} s, ours {gaps[1]:.2f} s, target 1 s", flush=True)
        few, many = (nothing_to_do(libvirt, Path(home, str(count)), count, rounds) for count in (20, 200))
        print(f"Nothing to do: 20 domains {few:.2f} s, 200 domains {many:.2f} s, ratio {many / few:.1f}, target 10")


if __name__ == "__main__":
    main()
