"""Time the modules against qemu-img 10, and print the table of docs/performance.md. Needs root and /dev/kvm."""

from __future__ import annotations

import argparse
import os
import statistics
from pathlib import Path

from . import chart, playbooks, timing
from .contest import Contest, Outcome
from .images import USUAL_SIZE, G, M, Store, tool
from .workloads import WORKLOADS, Workload

PLAYBOOKS = {
    "play-resize": ("playbook: an unchanged resize, per task", 1.0, playbooks.unchanged_resize),
    "play-info": ("playbook: info on 500 images", 0.1, playbooks.folder_info),
}


def side_by_side(names: list[str], store: Store, scratch: Path, rounds: int, caches: list[str]) -> None:
    print("| Work | qemu-img's best | Ours | Ratio | Cold | Target | Also |\n|---|---|---|---|---|---|---|")
    for workload in (each for each in WORKLOADS if each.name in names):
        outcomes = {cache: Contest(workload, store, scratch, is_cold=cache == "cold").run(rounds) for cache in caches}
        print(_row(workload.title, workload.target, outcomes[caches[0]], outcomes.get("cold")), flush=True)
    for title, target, measure in (PLAYBOOKS[name] for name in names if name in PLAYBOOKS):
        print(_row(title, target, measure(scratch, rounds), None), flush=True)


def _row(title: str, target: float, outcome: Outcome, cold: Outcome | None) -> str:
    def ratio(of: Outcome) -> str:
        share = round(of.ours / of.theirs, 2)
        return f"{share:.2f}" if share <= target else f"**{share:.2f}**"

    also = [f"{outcome.ours / outcome.floor:.2f} of `dd`"] if outcome.floor else []
    also += [f"{outcome.size:.3f} of its size"] if outcome.size else []
    theirs = f"{outcome.theirs:.2f} s" + (f", `{outcome.flags}`" if outcome.flags else "")
    cells = [title, theirs, f"{outcome.ours:.2f} s", ratio(outcome), ratio(cold) if cold else "", f"{target:g}"]
    return f"| {' | '.join(cells)} | {', '.join(also)} |"


def growth(workloads: list[Workload], small: Store, large: Store, scratch: Path, rounds: int) -> None:
    """The modules alone, and cold, since large images do not fit in the page cache."""
    print("| Work | A tenth | Whole | Growth | Growth of CPU time | Memory |\n|---|---|---|---|---|---|")
    for workload in workloads:
        contest = Contest(workload, small, scratch, is_cold=True)
        runs = [contest.ours(verifies=False, watches_memory=True) for _round in range(rounds)]
        once, cpu = statistics.median(run.seconds for run in runs), statistics.median(run.cpu_seconds for run in runs)
        whole = Contest(workload, large, scratch, is_cold=True).ours(verifies=False, watches_memory=True)
        factors = f"{whole.seconds / once:.1f} | {whole.cpu_seconds / cpu:.1f}"
        print(
            f"| {workload.title} | {once:.2f} s | {whole.seconds:.2f} s | {factors} | {whole.memory // M} MiB |",
            flush=True,
        )


def start_up(scratch: Path) -> None:
    """The smallest possible task, and the same stopped by a wrong option before it loads its sandbox or job."""
    seconds = {}
    for name in ("none", "kvm", "seccomp"):
        options: dict[str, object] = {"size": 1, "sandbox": name}
        command = timing.module_command("image_measure", options, scratch / "arguments.json")
        runs = (timing.timed([command], scratch, may_fail=name == "none").seconds for _run in range(21))
        seconds[name] = statistics.median(runs)
    print(f"\nWithout sandbox and job: {seconds['none'] * 1000:.0f} ms.", end="")
    print(*(f" {name} adds {(seconds[name] - seconds['none']) * 1000:.0f} ms." for name in ("kvm", "seccomp")), sep="")


def main() -> None:
    everything = [*(workload.name for workload in WORKLOADS), *PLAYBOOKS, "start-up"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=everything, help=f"any of {', '.join(everything)}")
    parser.add_argument("--peer", type=Path, help="the folder of qemu-img 10, unless that is on PATH")
    parser.add_argument("--scratch", type=Path, default=timing.ROOT / ".cache" / "bench", help="a folder on ext4")
    parser.add_argument("--tree", type=Path, default=Path("/usr"), help="the files for the system disk")
    parser.add_argument("--gib", type=float, default=USUAL_SIZE / G, help="how much of them")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only", choices=("cached", "cold"))
    parser.add_argument("--growth", action="store_true", help="instead, time the modules at a tenth and at the whole")
    parser.add_argument("--chart", type=Path, metavar="PAGE", help="instead, draw the table of this page beside it")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(everything):
        parser.error(f"unknown workloads: {', '.join(unknown)}")
    if arguments.chart:
        arguments.chart.with_suffix(".svg").write_text(chart.svg(arguments.chart.read_text()))
        return
    if arguments.peer:
        os.environ["PATH"] = f"{arguments.peer.resolve()}{os.pathsep}{os.environ['PATH']}"
    if " version 10." not in (version := tool(Path(), "qemu-img --version").splitlines()[0]):
        parser.error(f"the peer is {version}. Use make bench, or name the folder of version 10 in --peer")
    scratch, size = arguments.scratch.resolve(), int(arguments.gib * G) // M * M
    scratch.mkdir(parents=True, exist_ok=True)
    store = Store(scratch, arguments.tree.resolve(), size)
    if arguments.growth:
        chosen = [workload for workload in WORKLOADS if workload.name in arguments.names]
        growth(chosen, Store(scratch, store.tree, size // 10 // M * M), store, scratch, arguments.rounds)
        return
    side_by_side(
        arguments.names, store, scratch, arguments.rounds, [arguments.only] if arguments.only else ["cached", "cold"]
    )
    if "start-up" in arguments.names:
        start_up(scratch)


if __name__ == "__main__":
    main()
