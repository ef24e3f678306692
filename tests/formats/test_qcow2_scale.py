"""Memory does not grow with the disk."""

import os
import subprocess
import tempfile
import time
from pathlib import Path

from support.qemu import G, K, M, T

SIZE = 4 * T if os.environ.get("LONG") else 256 * G


def peak_memory(run, module, **options):
    """The most that the module and its sandboxes held at one time, by proportional set size."""
    peak = 0
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen(run.command(module, folder, **options), stdout=subprocess.PIPE) as process,
    ):
        while process.poll() is None:
            try:
                children = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
                rollups = [Path(f"/proc/{pid}/smaps_rollup").read_text() for pid in (process.pid, *children)]
                peak = max(peak, sum(int(rollup.split("Pss:")[1].split()[0]) * K for rollup in rollups))
            except (OSError, IndexError):
                pass
            time.sleep(0.01)
        assert process.returncode == 0, process.stdout.read()
    print(f"{module}: {peak // M} MiB")
    return peak


def test_a_fully_mapped_disk(qemu, run):
    base = qemu.create("base.qcow2", SIZE, preallocation="metadata")
    top = base.overlay("above/top.qcow2").write(SIZE // 4, M, 1)

    peaks = [
        peak_memory(run, "image_check", path=base),
        peak_memory(run, "image_measure", path=base),
        peak_memory(run, "image_commit", path=top, base=base),
        peak_memory(run, "image_resize", path=base, size=SIZE // 2, shrink=True),
    ]

    assert all(20 * M < peak < 256 * M for peak in peaks)
    assert base.holds(SIZE // 4, M, 1)
    assert base.check().clean
    assert base.length < SIZE // 2 + G
