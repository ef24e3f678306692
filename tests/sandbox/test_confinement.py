"""What code inside either sandbox cannot do, and how it ends when it misbehaves."""

import errno
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._protocol.errors import Code, DiskError
from ansible_collections.hermetic.disk.plugins.module_utils._sandbox import limits


def test_computes(inside):
    assert inside("import zlib; value = len(zlib.decompress(zlib.compress(bytes(range(256)) * 9999)))") == 256 * 9999


def test_cannot_reach_files_sockets_or_processes(inside, tmp_path):
    readable, made = tmp_path / "readable", tmp_path / "made"
    readable.write_text("secret")
    attempts = [
        f"open({str(readable)!r})",
        f"open({str(made)!r}, 'w')",
        f"os.stat({str(readable)!r})",
        f"os.unlink({str(readable)!r})",
        f"os.listdir({str(tmp_path)!r})",
        "memfd_create('x')",
        "os.dup(0)",
        "os.write(1, b'x')",
        "socket.socket()",
        "socket.socketpair()",
        "os.fork()",
        f"os.execv('/bin/touch', ['touch', {str(made)!r}])",
        f"subprocess.run(['/bin/touch', {str(made)!r}])",
        f"os.kill({os.getpid()}, 0)",
        "fcntl.ioctl(0, 0x541B, bytes(4))",
    ]
    assert {attempt: inside(attempt) for attempt in attempts} == dict.fromkeys(attempts, -errno.EPERM)
    assert list(tmp_path.iterdir()) == [readable]


def test_sees_no_environment(inside):
    assert inside("value = dict(os.environ)") == {}


@pytest.mark.skipif(os.geteuid() != 0, reason="only root may look into a process that is not dumpable")
def test_is_filtered_and_holds_nothing_but_its_socket(inside, kind):
    process = Path(f"/proc/{inside.pid}")
    held = sorted(os.readlink(fd).partition(":[")[0] for fd in (process / "fd").iterdir())

    assert held == (["anon_inode:kvm-vcpu:0", "socket"] if kind == "kvm" else ["socket"])
    assert (process / "environ").read_bytes() == b""
    assert "Seccomp:\t2" in (process / "status").read_text()


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("ffi.cast('int *', 8)[0]", "crashed"),
        ("os.abort()", "crashed"),
        ("raise RuntimeError", "crashed"),
        ("while True: kept.append(bytes(64 << 20))", "ran out of memory at its cap of 512 MiB"),
        ("os.write(0, b'\\xff' * 64)", "broke the protocol"),
    ],
)
def test_a_failure_is_named(inside, kind, code, cause):
    with pytest.raises(DiskError, match=f"The {kind} sandbox {cause}") as failure:
        inside(code)

    assert failure.value.code is Code.SANDBOX_FAILED
    assert inside.is_closed


def test_an_endless_loop_meets_the_watchdog(inside):
    assert inside._socket.gettimeout() == limits.WATCHDOG_SECONDS
    inside._socket.settimeout(0.3)

    with pytest.raises(DiskError, match="made no progress") as failure:
        inside("while True: pass")

    assert failure.value.code is Code.SANDBOX_FAILED
    assert inside.is_closed


def test_dies_with_its_parent_even_while_computing(kind):
    script = f"""
import sys, time
sys.path[:] = {sys.path!r}
from ansible_collections.hermetic.disk.plugins.module_utils._sandbox.process import Sandbox
sandbox = Sandbox({kind!r}, "support.intruder")
with sandbox.conversation() as wire:
    wire.send("run", code="wire.send('started')\\nwhile True: pass")
    wire.receive()
print(sandbox._process.pid, flush=True)
time.sleep(600)
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as parent:
        status = Path(f"/proc/{int(parent.stdout.readline())}/status")
        assert is_alive(status)
        parent.send_signal(signal.SIGKILL)

    deadline = time.monotonic() + 20
    while is_alive(status):
        assert time.monotonic() < deadline
        time.sleep(0.01)


def is_alive(status):
    try:
        return "State:\tZ" not in status.read_text()
    except (FileNotFoundError, ProcessLookupError):
        return False
