"""Which libvirt is asked, and for how long. The only virsh here is a script, so nothing is ever connected to."""

import os
import socket
import time
from pathlib import Path

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._fleet import programs
from ansible_collections.hermetic.disk.plugins.module_utils._fleet.libvirt import connection
from ansible_collections.hermetic.disk.plugins.module_utils._protocol.errors import DiskError
from fleet.hypervisor import disk_xml

REMOTE = "qemu+ssh://root@other.invalid/system"
MODULES = {"disk_merge": {}, "disk_resize": {"target": "vda", "size": "1G"}}


class Stub:
    """A virsh that has no domains, and notes its arguments."""

    def __init__(self, folder):
        self.folder, self.config = folder, folder / "libvirt/libvirt.conf"
        self.config.parent.mkdir()
        self.script("virsh", f'case "$*" in *hostname) cat {folder}/hostname;; esac')
        (folder / "hostname").write_text(socket.gethostname())

    def script(self, name, body):
        (self.folder / name).write_text(f'#!/bin/sh\necho "$*" >> {self.folder}/calls\n{body}\n')
        (self.folder / name).chmod(0o755)

    @property
    def calls(self):
        return (self.folder / "calls").read_text().splitlines() if (self.folder / "calls").exists() else []


@pytest.fixture
def stub(tmp_path, monkeypatch):
    stub = Stub(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    monkeypatch.setattr(connection, "SYSTEM_CONFIG", str(stub.config))
    for variable in ("LIBVIRT_DEFAULT_URI", "VIRSH_DEFAULT_CONNECT_URI"):
        monkeypatch.delenv(variable, raising=False)
    assert programs.find("virsh") == str(tmp_path / "virsh")
    return stub


@pytest.mark.parametrize(
    "uri",
    [
        REMOTE,
        "qemu://other.invalid/system",
        "qemu+tcp://192.0.2.1/system",
        "qemu+tls://[2001:db8::1]:16514/system",
        "qemu+ssh://localhost@other.invalid/system",
        "qemu+ext:///system?command=/bin/false",
        f"remote+unix:///?name={REMOTE}",
        "qemu://[/system",
        "unknown-alias",
    ],
)
def test_the_uri_of_another_host_is_refused_before_virsh_runs(stub, engine, uri):
    for module, options in MODULES.items():
        engine.refused("invalid_argument", module, domain="web", uri=uri, **options)

    assert stub.calls == []


@pytest.mark.parametrize("value", [REMOTE, "far"])
@pytest.mark.parametrize("origin", ["LIBVIRT_DEFAULT_URI", "VIRSH_DEFAULT_CONNECT_URI", "uri_default"])
def test_so_is_a_default_or_an_alias(stub, engine, monkeypatch, origin, value):
    default = value if origin == "uri_default" else "qemu:///system"
    stub.config.write_text(f"""
        #uri_default = "qemu:///session"
        uri_aliases = [
          "near=qemu:///session", # It's "here".
          'far={REMOTE}',
        ]
        uri_default="{default}"
    """)
    if origin != "uri_default":
        monkeypatch.setenv("LIBVIRT_DEFAULT_URI", "qemu:///system")
        monkeypatch.setenv(origin, value)

    refusal = engine.refused("invalid_argument", "disk_merge", domain="web")
    assert (refusal.msg.startswith(origin), "other.invalid" in refusal.msg, stub.calls) == (True, True, [])

    engine.refused("not_found", "disk_merge", domain="web", uri="near")
    assert {call.split()[1] for call in stub.calls} == {"--connect=qemu:///session"}


@pytest.mark.parametrize("host", ["localhost", "127.0.0.1:2222", "[::1]", "", socket.gethostname()])
def test_a_port_of_this_host_is_accepted_unless_it_is_a_tunnel(stub, engine, host):
    engine.refused("not_found", "disk_merge", domain="web", uri=f"qemu+ssh://{host}/system")
    (stub.folder / "hostname").write_text("other.invalid\n")

    refusal = engine.refused("invalid_argument", "disk_merge", domain="web", uri=f"qemu+ssh://{host}/system")

    assert "another host, other.invalid" in refusal.msg


@pytest.mark.parametrize("program", ["virsh", "lvm"])
def test_a_program_that_hangs_is_ended(stub, monkeypatch, program):
    stub.script(program, f"trap '' TERM; echo $$ > {stub.folder}/pid; exec sleep 60")
    monkeypatch.setattr(programs, "TIME_LIMIT", 0.5)
    monkeypatch.setattr(programs, "_TIME_TO_END", 0.5)
    start = time.monotonic()

    with pytest.raises(DiskError, match=r"did not finish in 0\.5 seconds"):
        programs.output(program, "list")

    assert time.monotonic() - start < 30
    assert not Path("/proc", (stub.folder / "pid").read_text().strip()).exists()


def test_a_pool_that_does_not_answer_may_hold_anything(libvirt, pool, engine, monkeypatch):
    _, middle, top = pool.chain(3)
    libvirt.define("web", pool.folder, disk_xml(top))
    libvirt.define("other", pool.folder, "<disk type='volume'><source pool='p' volume='v'/><target dev='vda'/></disk>")
    output = programs.output

    def hang_on_pools(name, *arguments, **options):
        return output("sleep", "60", seconds=0.01) if "--pool=p" in arguments else output(name, *arguments, **options)

    monkeypatch.setattr(programs, "output", hang_on_pools)

    assert "did not finish" in engine.refused("io_error", "disk_merge", domain="web").msg
    assert middle.path.exists()
