import gc
import lzma
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import hypothesis
import pytest

pytest.register_assert_rewrite("support", "repository.site", "fleet.snapshots.machine")

from support import current  # noqa: E402
from support.qemu import Qemu  # noqa: E402
from support.runners import ROOT, EngineRunner, ModuleRunner  # noqa: E402

_UNHURRIED = {"deadline": None, "database": None, "suppress_health_check": list(hypothesis.HealthCheck)}
# Shrinking a failure takes minutes here, so only the long mode does it.
hypothesis.settings.register_profile(
    "quick", max_examples=15, derandomize=True, phases=[hypothesis.Phase.generate], **_UNHURRIED
)
hypothesis.settings.register_profile("long", max_examples=1500, derandomize=False, print_blob=True, **_UNHURRIED)
hypothesis.settings.load_profile("long" if os.environ.get("LONG") else "quick")


@pytest.fixture
def qemu(tmp_path):
    return Qemu(tmp_path)


@pytest.fixture(scope="session")
def run():
    return ModuleRunner()


@pytest.fixture(scope="session")
def engine():
    return EngineRunner()


@pytest.fixture
def corpus(tmp_path):
    """`corpus("dissect/basic.qcow2", ...)` unpacks other tools' images, and returns the path of the first."""
    source = ROOT.parent / "shared" / "corpus"
    if not source.is_dir():
        pytest.skip(f"the sample images are not at {source}")

    def unpack(*names):
        for name in names:
            with lzma.open(source / f"{name}.xz") as packed, (tmp_path / Path(name).name).open("wb") as file:
                while chunk := packed.read(1 << 16):
                    file.seek(len(chunk), os.SEEK_CUR) if chunk == bytes(len(chunk)) else file.write(chunk)
                file.truncate()
        return tmp_path / Path(names[0]).name

    return unpack


@pytest.fixture
def loop_device():
    """`loop_device(file)` attaches a file, and returns the device. A test may change the device's mode."""
    if os.geteuid():
        pytest.skip("loop devices need root")
    attached = {}

    def attach(file, *options):
        device = Path(subprocess.check_output(["losetup", "--find", "--show", *options, file], text=True).strip())
        attached[device] = device.stat().st_mode
        return device

    yield attach
    for device, mode in attached.items():
        device.chmod(mode)
        subprocess.run(["losetup", "--detach", device], check=True)


@pytest.fixture
def filesystem():
    """`filesystem("ext4", size)` mounts a new one, and returns its folder. Its backing file lies beside that."""
    if os.geteuid():
        pytest.skip("mounting needs root")
    scratch, mounted = Path(tempfile.mkdtemp()), []

    def mount(kind, size, *, inside=None):
        folder = scratch / f"{kind}{len(mounted)}"
        folder.mkdir()
        if kind == "tmpfs":
            subprocess.run(["mount", "-t", "tmpfs", "-o", f"size={size}", "tmpfs", folder], check=True)
        else:
            backing = (inside or scratch) / f"{folder.name}.img"
            with backing.open("wb") as file:
                file.truncate(size)
            subprocess.run([f"mkfs.{kind}", "-q", *(["-m0"] if kind == "ext4" else []), backing], check=True)
            subprocess.run(["mount", "-o", "loop", backing, folder], check=True)
        mounted.append(folder)
        return folder

    yield mount
    for folder in reversed(mounted):
        subprocess.run(["umount", folder], check=True)
    shutil.rmtree(scratch)


_JUDGES = []


def pytest_configure():
    if current.TREE:
        _JUDGES.extend(current.select_tools())


def pytest_collection_modifyitems(config, items):
    """`make test-syncs` needs every crash test, but not the many random cases of LONG."""
    if not os.environ.get("LONG") and config.option.markexpr != "power_failure":
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("long")])
        items[:] = [item for item in items if not item.get_closest_marker("long")]


def pytest_collection_finish():
    """The engine collects garbage after every rehearsal. Keep pytest's own objects out of that."""
    gc.freeze()


_STATES = []


@pytest.fixture(scope="session")
def record_states():
    """Counts crash states, for the closing summary."""

    def record(count):
        assert count > 1
        _STATES.append(count)

    return record


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    report.crash_states = sum(_STATES)  # A report is all that reaches the summary from a parallel worker.
    _STATES.clear()
    return report


def pytest_terminal_summary(terminalreporter):
    if _JUDGES:
        terminalreporter.write_line(f"Judged by {', '.join(_JUDGES)}")
    if total := sum(getattr(report, "crash_states", 0) for report in terminalreporter.stats.get("passed", [])):
        terminalreporter.write_line(f"{total} crash states were tried")
