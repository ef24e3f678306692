import tempfile
from pathlib import Path

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._fleet import programs as product_programs
from fleet.hypervisor import Hypervisor
from fleet.volumes import Group
from playbooks.conftest import ansible, programs  # noqa: F401
from support.qemu import Qemu

collect_ignore = ["lvm"]  # It needs device-mapper, so `make test-lvm` names it.


@pytest.fixture(scope="session")
def daemon():
    with tempfile.TemporaryDirectory() as home, Hypervisor(Path(home)).running() as hypervisor:
        yield hypervisor


@pytest.fixture
def libvirt(daemon, monkeypatch):
    """Without domains. The default connection leads to it, so that no test can reach this machine's own libvirt.

    A module in the test's own process has its questions put to a virsh that is running already.
    """
    monkeypatch.setenv("LIBVIRT_DEFAULT_URI", daemon.uri)
    real, usual = product_programs.output, ("virsh", "--quiet", f"--connect={daemon.uri}")

    def output(*arguments, **options):
        answer = daemon.shell.ask(arguments[3:]) if arguments[:3] == usual else None
        return real(*arguments, **options) if answer is None else answer

    monkeypatch.setattr(product_programs, "output", output)
    yield daemon
    daemon.clear()


@pytest.fixture
def pool(daemon):
    """Like `qemu`, but in a folder that the daemon's user can enter."""
    with tempfile.TemporaryDirectory(dir=daemon.home) as folder:
        yield Qemu(Path(folder))


@pytest.fixture
def group(tmp_path, loop_device, monkeypatch):
    """The tests under lvm/ have a real one instead."""
    return Group(tmp_path / "dev/vms", loop_device, monkeypatch)


@pytest.fixture
def virsh_calls(libvirt, monkeypatch):
    """The arguments of each call that a module in the test's own process makes."""
    calls, real = [], product_programs.output
    monkeypatch.setattr(product_programs, "output", lambda *each, **more: calls.append(each) or real(*each, **more))
    return calls
