import sys

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._sandbox.process import Sandbox


class Intruder(Sandbox):
    def __call__(self, code):
        """The `value` that the code sets, or the negative errno of the OSError that it raises."""
        with self.conversation() as wire:
            wire.send("run", code=code)
            answer = wire.receive()[0]
        return -answer["errno"] if answer["errno"] else answer["value"]

    @property
    def pid(self):
        return self._process.pid


@pytest.fixture(params=[pytest.param("kvm", marks=pytest.mark.kvm), "seccomp"])
def kind(request):
    return request.param


@pytest.fixture
def start(monkeypatch):
    """`start(kind, prelude)` gives a sandbox that runs the test's own code."""
    started = []

    def start(kind, prelude=""):
        with monkeypatch.context() as patched:
            patched.setattr("sys.path", [*sys.path, f"/prelude/{prelude}"])
            started.append(Intruder(kind, "support.intruder"))
        return started[-1]

    yield start
    for sandbox in started:
        sandbox.close()


@pytest.fixture
def inside(start, kind, monkeypatch):
    monkeypatch.setenv("SECRET", "hunter2-hunter2")
    return start(kind)
