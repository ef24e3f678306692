"""The modules as Ansible ships and starts them."""

import os
import pwd
import subprocess

import pytest
from support.qemu import Disk, M, Qemu, assert_same
from support.runners import MODULE_NAMES

AS_NOBODY = {
    "ansible_become": True,
    "ansible_become_user": "nobody",
    "ansible_become_method": "su",
    "ansible_become_flags": "--shell /bin/sh",
}
NEED_LIBVIRT = ("disk_fix", "disk_info", "domain_snapshot")


def run_every_module(ansible, qemu, prepare=lambda: None, keywords=None, **variables):
    base, lower, _, top = qemu.chain(4)
    content, measured = top.content(), top.measure()
    edited = qemu.create("edited.qcow2", M)
    prepare()
    repo, copy = {"repo": qemu.folder / "repo"}, Disk(qemu.folder / "copy", "vhdx")
    on_top = {
        "image_info": {},
        "image_measure": {},
        "image_create": {"backing_file": "2.qcow2"},
        "image_convert": {"dest": copy, "target_format": "vhdx"},
        "image_compare": {"other": copy},
        "image_rebase": {"backing_file": lower.path.name},
        "image_merge": {"ignore_dependents": True},  # The layer that the rebase has left aside.
        "image_resize": {"size": "6M"},
        "image_commit": {"ignore_dependents": True},
        "image_compact": {},
        "image_check": {},
        "disk_merge": {},
        "disk_resize": {"size": "6M"},
    }
    steps = {
        **{module: {"path": top, **options} for module, options in on_top.items()},
        "image_amend": {"path": edited, "options": {"lazy_refcounts": True}},
        "image_snapshot": {"path": edited, "name": "then"},
        "image_bitmap": {"path": edited, "name": "nightly"},
        "repo_image": {**repo, "name": "disk", "size": "1M"},
        "repo_snapshot": {**repo, "image": "disk", "name": "then"},
        "repo_info": repo,
        "repo_fix": repo,
    }
    assert {*steps, *NEED_LIBVIRT} == set(MODULE_NAMES)
    tasks = [
        {f"hermetic.disk.{module}": options, "register": module, **(keywords or {})}
        for module, options in steps.items()
    ]

    output = ansible.play(tasks, **variables)

    results = output.registered
    assert len(results["image_info"]["images"][0]["chain"]) == 3
    assert results["image_measure"]["required"] == measured[0]
    assert results["image_merge"]["chain"] == [str(top), str(base)]
    assert results["image_compare"]["identical"]
    assert results["image_check"]["clean"]
    assert [image["name"] for image in results["repo_info"]["images"]] == ["disk", "then"]
    assert output.changed == 10
    assert edited.details()["lazy-refcounts"]
    assert [each["name"] for each in (*edited.info()["snapshots"], *edited.details()["bitmaps"])] == ["then", "nightly"]
    assert_same(copy.content(), content)
    assert_same(base.content(), content + bytes(2 * M))
    assert base.check().clean
    assert top.own_map() == []
    return output


def run_some_modules(ansible, qemu, keywords=None, **variables):
    """One that only reads, one that writes, and one that has an action plugin."""
    base, _, top = qemu.chain(3)
    content = top.content()
    steps = {"image_info": {}, "image_resize": {"size": "6M"}, "disk_merge": {}}
    tasks = [
        {f"hermetic.disk.{module}": {"path": top, **options}, "register": module, **(keywords or {})}
        for module, options in steps.items()
    ]

    output = ansible.play(tasks, **variables)

    assert len(output.registered["image_info"]["images"][0]["chain"]) == 2
    assert output.changed == 2
    assert set(qemu.folder.iterdir()) == {base.path, top.path}
    assert_same(top.content(), content + bytes(2 * M))
    return output


some_or_every = pytest.mark.parametrize(
    "run_modules", [run_some_modules, pytest.param(run_every_module, marks=pytest.mark.long)], ids=["some", "every"]
)


@some_or_every
def test_modules_run_under_async(ansible, qemu, run_modules):
    output = run_modules(ansible, qemu, keywords={"async": 300, "poll": 1})

    polled_by_ansible = [result for module, result in output.registered.items() if module != "disk_merge"]
    assert all(result["ansible_job_id"] for result in polled_by_ansible)


@some_or_every
def test_modules_run_with_pipelining(ansible, qemu, run_modules):
    ansible.environment["ANSIBLE_VERBOSITY"] = "3"

    output = run_modules(ansible, qemu, ansible_pipelining=True)

    assert "EXEC" in output.text
    assert "AnsiballZ_" not in output.text  # No module was copied as a file.


def test_every_module_runs_without_root(ansible, public_folder):
    is_root = os.geteuid() == 0
    user = pwd.getpwnam("nobody") if is_root else pwd.getpwuid(os.geteuid())
    pool = public_folder / "pool"
    identity = {}
    if is_root:
        identity = {"user": user.pw_uid, "group": user.pw_gid, "extra_groups": []}
        ansible.python = "/usr/bin/python3"  # Any other may lie in a folder that is closed to that user.
        ansible.environment["ANSIBLE_REMOTE_TMP"] = str(pool / ".remote")
    has_kvm = subprocess.run(["test", "-w", "/dev/kvm"], check=False, **identity).returncode == 0

    def hand_over():
        for path in (pool, *pool.iterdir()):
            os.chown(path, user.pw_uid, user.pw_gid)

    output = run_every_module(ansible, Qemu(pool), hand_over, **(AS_NOBODY if is_root else {}))

    parsers = [result for module, result in output.registered.items() if module != "repo_fix"]  # It had no work.
    assert {result["sandbox"] for result in parsers} == {"kvm" if has_kvm else "seccomp"}
    assert ("this user may not open /dev/kvm" in output.words) == (os.path.exists("/dev/kvm") and not has_kvm)


@pytest.mark.parametrize(("missing", "present"), [("cffi", "construct"), ("construct", "_cffi_backend")])
def test_missing_library_gives_ansibles_usual_message(ansible, qemu, python_with, missing, present):
    ansible.python = python_with(present)

    line = ansible.merge([{"path": qemu.chain(3)[-1]}], status=2).table[2]

    assert f"Failed to import the required Python library ({missing})" in line
    assert str(ansible.python) in line
    assert "hermetic.disk.host_setup" in line
