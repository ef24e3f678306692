"""Time the modules against qemu-img, and print the tables of docs/performance.md. Needs root and /dev/kvm."""

from __future__ import annotations

import argparse
import statistics
from pathlib import Path

from . import chart, playbooks, timing
from .workloads import WORKLOADS, M, Workload

PLAYBOOKS = {
    "play-resize": ("playbook: an unchanged resize, per task", 1.0, playbooks.unchanged_resize),
    "play-info": ("playbook: info on 500 images", 0.1, playbooks.folder_info),
}


def side_by_side(names: list[str], scratch: Path, rounds: int) -> list[tuple[str, float, float]]:
    print("| Workload | qemu-img | KVM | Ratio | Target | seccomp |\n|---|---|---|---|---|---|")
    rows = []

    def report(title: str, target: float, outcome: timing.Outcome) -> None:
        ratio = outcome.ours / outcome.theirs
        rows.append((title, ratio, target))
        verdict = f"{target:g}" if ratio <= target else f"{target:g}, **missed**"
        theirs, ours, other = (
            f"{took:.2f} s" if took else "" for took in (outcome.theirs, outcome.ours, outcome.under_seccomp)
        )
        print(f"| {title} | {theirs} | {ours} | {ratio:.2f} | {verdict} | {other} |", flush=True)

    for workload, images in timing.each_prepared((each for each in WORKLOADS if each.name in names), scratch, 1):
        report(workload.title, workload.target, timing.compare(workload, images, rounds))
    for title, target, measure in (PLAYBOOKS[name] for name in names if name in PLAYBOOKS):
        report(title, target, measure(scratch, rounds))
    return rows


def scaling(workloads: list[Workload], scratch: Path, scale: int, rounds: int) -> None:
    print(f"| Workload | Once | {scale} times | Growth | Growth of CPU time | Memory at {scale} times |")
    print("|---|---|---|---|---|---|")
    small = [
        [timing.at_scale(*prepared, 1) for _round in range(rounds)]
        for prepared in timing.each_prepared(workloads, scratch, 1)
    ]
    for (workload, images), runs in zip(timing.each_prepared(workloads, scratch, scale), small):
        once = statistics.median(run.seconds for run in runs)
        cpu_once = statistics.median(run.cpu_seconds for run in runs)
        many, cpu, memory = timing.at_scale(workload, images, scale)
        growth = f"{many / once:.1f} | {cpu / cpu_once:.1f}"
        print(f"| {workload.title} | {once:.2f} s | {many:.2f} s | {growth} | {memory // M} MiB |", flush=True)


def start_up(scratch: Path) -> None:
    """The smallest possible task, and the same stopped by a wrong option before it loads its sandbox or job."""
    seconds = {}
    for name in ("none", "kvm", "seccomp"):
        options: dict[str, object] = {"size": 1, "sandbox": name}
        command = timing.module_command("image_measure", options, scratch / "arguments.json")
        runs = (timing.timed([command], scratch, may_fail=name == "none")[0] for _run in range(21))
        seconds[name] = statistics.median(runs)
    print(f"\nWithout sandbox and job: {seconds['none'] * 1000:.0f} ms.", end="")
    print(*(f" {name} adds {(seconds[name] - seconds['none']) * 1000:.0f} ms." for name in ("kvm", "seccomp")), sep="")


def main() -> None:
    everything = [*(workload.name for workload in WORKLOADS), *PLAYBOOKS, "start-up"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=everything, help=f"any of {', '.join(everything)}")
    parser.add_argument("--scratch", type=Path, default=timing.ROOT / ".cache" / "bench", help="a folder on ext4")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--scale", type=int, help="instead, time the modules alone at this many times the size")
    parser.add_argument("--chart", type=Path, help="write the ratios to this SVG file")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(everything):
        parser.error(f"unknown workloads: {', '.join(unknown)}")
    scratch = arguments.scratch.resolve()
    scratch.mkdir(parents=True, exist_ok=True)
    if arguments.scale:
        chosen = [workload for workload in WORKLOADS if workload.name in arguments.names]
        scaling(chosen, scratch, arguments.scale, arguments.rounds)
        return
    rows = side_by_side(arguments.names, scratch, arguments.rounds)
    if "start-up" in arguments.names:
        start_up(scratch)
    if arguments.chart:
        arguments.chart.write_text(chart.svg(rows))


if __name__ == "__main__":
    main()
