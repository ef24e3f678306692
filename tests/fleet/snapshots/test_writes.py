"""How much a deletion writes, as strace counts it in the module and in qemu."""

import contextlib
import re
import subprocess
from pathlib import Path

import pytest
from fleet.hypervisor import wait_for
from fleet.snapshots.machine import BLOCK

WRITES = "write,writev,pwrite64,pwritev,pwritev2,copy_file_range,sendfile,splice"


def strace(folder):
    return ["strace", "-ff", "-y", "-s0", f"--trace={WRITES}", "-o", folder / "calls"]


def bytes_written(folder, pool):
    """To images. The journal is a hidden file."""
    calls = "".join(log.read_text() for log in folder.glob("calls.*"))
    return sum(map(int, re.findall(rf"<{re.escape(str(pool.folder))}/[^.].*= (\d+)$", calls, re.MULTILINE)))


@contextlib.contextmanager
def tracing_qemu(web, folder):
    if web.domain.state == "shut off":
        yield
        return
    pid = (web.libvirt.home / "run/libvirt/qemu/run/web.pid").read_text().strip()
    with subprocess.Popen([*strace(folder), "-q", "-p", pid]) as tracer:
        try:
            wait_for(lambda: "TracerPid:\t0" not in Path(f"/proc/{pid}/status").read_text(), "strace")
            yield
        finally:
            tracer.terminate()


@pytest.mark.long
@pytest.mark.parametrize("state", ["off", "paused"])
def test_deleting_neighbours_writes_each_byte_once(machine, run, pool, tmp_path, state):
    web, count = machine(state=state), 20
    web.take(*(f"n{number:02}" for number in range(count)), "last")
    traced = [*strace(tmp_path), "--seccomp-bpf"]

    with tracing_qemu(web, tmp_path):
        result = run("domain_snapshot", domain="web", state="absent", match="n*", keep_last=0, wrapper=traced)

    # Each layer has two blocks and hides one of the layer below. Merged one by one, they would cost twice as much.
    data = (count + 1) * BLOCK
    tables = 4 * BLOCK  # A cluster each for the L2 table, the refcounts and two headers.
    assert data <= bytes_written(tmp_path, pool) <= data + tables
    web.note_removed(result)
    web.assert_sound()
