"""Fuzz each target in turn, or run the script of a fault again."""

import argparse
import re
import resource
import shutil
import subprocess
import sys
from pathlib import Path

from .bounds import bounded
from .targets import TARGETS


def fuzz(name, seconds, folder):
    """Whether the target held. Its corpus is kept for the next run."""
    shutil.rmtree(folder / "faults", ignore_errors=True)
    for part in ("corpus", "faults"):
        (folder / part).mkdir(parents=True, exist_ok=True)
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    with (folder / "log").open("w") as log:
        command = [sys.executable, "-m", "fuzz.campaign", name, str(seconds), folder]
        status = subprocess.run(command, stdout=log, stderr=log, check=False).returncode
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    done = re.search(r"Done (\d+) runs in (\d+) second", (folder / "log").read_text(errors="replace"))
    if status or not done:
        print(f"{name}: the fuzzer itself failed. See {folder / 'log'}.", flush=True)
        return False
    faults, cpu = sorted((folder / "faults").glob("*.txt")), sum(after[:2]) - sum(before[:2])
    print(f"{name}: {done[1]} executions in {done[2]} s ({cpu:.0f} s of CPU), {len(faults)} kinds of fault", flush=True)
    for fault in faults:
        print(f"  {fault.with_suffix('')}: {fault.read_text().splitlines()[-1]}", flush=True)
    return not faults


def main():
    parser = argparse.ArgumentParser(prog="python -m fuzz", description=__doc__)
    parser.add_argument("--target", action="append", choices=TARGETS, help="default: all")
    parser.add_argument("--seconds", type=int, default=600, help="for each target (default: %(default)s)")
    parser.add_argument("--folder", type=Path, default=Path(".cache/fuzz"), help="for corpora, logs and faults")
    parser.add_argument("--replay", type=Path, metavar="FOLDER/TARGET/faults/FILE", help="needs no atheris")
    options = parser.parse_args()
    if options.replay:
        target = TARGETS[options.replay.resolve().parents[1].name]()
        with bounded(seconds=10):
            print(target(options.replay.read_bytes()))
        return 0
    held = [fuzz(name, options.seconds, options.folder / name) for name in options.target or TARGETS]
    return int(not all(held))


sys.exit(main())
