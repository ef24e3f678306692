"""qemu and the modules keep each other out."""

import subprocess
from unittest import mock

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._host.session.executor import Executor
from support.qemu import M, fingerprint


@pytest.mark.parametrize(
    ("module", "options"),
    [
        ("image_resize", {"size": "1G"}),
        ("image_commit", {}),
        ("image_merge", {}),
        ("image_measure", {}),
        ("image_check", {}),
    ],
)
@pytest.mark.parametrize("check_mode", [False, True])
def test_a_running_vm_keeps_modules_out(qemu, engine, module, options, check_mode):
    top = qemu.chain(3)[-1]
    with top.served():
        before = fingerprint(qemu.folder)
        assert str(top) in engine.refused("in_use", module, path=top, check_mode=check_mode, **options).msg
        assert fingerprint(qemu.folder) == before


@pytest.mark.parametrize("format", ["qcow2", "raw"])
def test_a_vm_on_a_sibling_elsewhere_protects_the_base(qemu, engine, format):
    base = qemu.create("base", M, format)
    top = base.overlay("top").write(0, 512, 1)
    with base.overlay("elsewhere/sibling").served():
        assert str(base) in engine.refused("in_use", "image_commit", path=top).msg


def test_a_shared_template_may_be_in_use(qemu, engine):
    template, base, top = qemu.chain(3)
    with template.overlay("sibling").served():
        assert engine("image_commit", path=top).base == str(base)


def test_info_works_on_an_image_in_use(qemu, engine):
    base, top = qemu.chain(2)
    with base.served("--read-only"):
        [image] = engine("image_info", path=top).images

    assert (image["in_use"], image["chain"][0]["in_use"]) == (False, True)


def test_no_vm_can_start_on_any_layer_during_a_merge(qemu, engine):
    disks, refusals, apply = qemu.chain(5), [], Executor.apply

    def try_to_start(executor, patch):
        for disk in disks if not refusals else ():
            refusals.append(subprocess.run(["qemu-io", "-c", "quit", disk], capture_output=True, check=False).stderr)
        apply(executor, patch)

    with mock.patch.object(Executor, "apply", try_to_start):
        engine("image_merge", path=disks[4], base=disks[1], keep=2)

    assert [b"Failed to get" in refusal for refusal in refusals] == [True] * 5
