"""The `sandbox` option."""

import os

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._protocol.errors import Code, DiskError
from ansible_collections.hermetic.disk.plugins.module_utils._sandbox import process


def started(choice):
    warnings = []
    sandbox = process.start(choice, warnings.append)
    sandbox.close()
    return sandbox.kind, warnings


@pytest.mark.kvm
def test_auto_takes_kvm():
    assert started("auto") == ("kvm", [])


def test_auto_falls_back_quietly_without_the_device(monkeypatch, tmp_path):
    monkeypatch.setattr(process, "KVM_DEVICE", str(tmp_path / "kvm"))

    assert started("auto") == ("seccomp", [])
    with pytest.raises(DiskError, match="does not exist") as failure:
        started("kvm")
    assert failure.value.code is Code.SANDBOX_UNAVAILABLE


def test_auto_warns_on_another_architecture(monkeypatch):
    monkeypatch.setattr(process, "KVM_DEVICE", os.devnull)
    monkeypatch.setattr(os, "uname", lambda: os.uname_result(("Linux", "", "", "", "aarch64")))

    kind, [warning] = started("auto")

    assert kind == "seccomp"
    assert "aarch64" in warning


@pytest.mark.kvm
def test_a_guest_that_cannot_be_made_is_unavailable(start):
    with pytest.raises(DiskError, match="Inappropriate ioctl") as failure:
        start("kvm", "os.open = lambda *_, real=os.open: real('/dev/null', os.O_RDWR)")

    assert failure.value.code is Code.SANDBOX_UNAVAILABLE
