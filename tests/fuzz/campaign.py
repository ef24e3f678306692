"""One target under atheris: `python -m fuzz.campaign TARGET SECONDS FOLDER`. It goes on after a fault."""

import hashlib
import sys
import traceback
from pathlib import Path

import atheris

from .bounds import Fault, bounded

with atheris.instrument_imports(include=["ansible_collections"], enable_loader_override=False):
    from .targets import TARGETS

SECONDS_PER_CASE = 10
"""Instrumented code is several times slower."""


def record(folder, data, error):
    """Keep the shortest script for each kind of fault, with its traceback beside it."""
    cause = error.__cause__ or error
    frames = [frame for frame in traceback.extract_tb(cause.__traceback__) if "module_utils" in frame.filename]
    kind = f"{error if isinstance(error, Fault) else type(error)} {[frame.name for frame in frames[-3:]]}"
    path = folder / hashlib.sha256(kind.encode()).hexdigest()[:12]
    if not path.exists() or len(data) < path.stat().st_size:
        path.write_bytes(data)
        path.with_suffix(".txt").write_text(
            "".join(traceback.format_exception(type(error), error, error.__traceback__))
        )


def main(name, seconds, folder):
    target, corpus, faults = TARGETS[name](), Path(folder, "corpus"), Path(folder, "faults")
    for opening in target.openings():
        (corpus / opening.hex()).write_bytes(opening)

    def attempt(data):
        try:
            with bounded(SECONDS_PER_CASE):
                target(data)
        except (Fault, Exception) as error:  # noqa: BLE001
            record(faults, data, error)

    flags = {"max_total_time": seconds, "max_len": 48, "len_control": 0, "print_final_stats": 1, "timeout": 600}
    atheris.Setup([name, str(corpus), f"-artifact_prefix={faults}/", *(f"-{k}={v}" for k, v in flags.items())], attempt)
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
