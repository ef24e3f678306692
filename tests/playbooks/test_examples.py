"""The examples really run. Those that need libvirt or LVM are in tests/fleet, and so are the recipes."""

import importlib
import re

import pytest
from playbooks.examples import SOURCES, TESTED, Example, make_host, runs
from repository.site import Site
from support.qemu import Disk, K, M, Qemu, assert_same, pattern
from support.vhd import Vhd


def test_every_example_has_a_test():
    importlib.import_module("playbooks.test_edit_examples")
    importlib.import_module("fleet.test_examples")
    importlib.import_module("fleet.test_recipes")
    importlib.import_module("fleet.audit.test_reports")
    importlib.import_module("fleet.snapshots.test_playbooks")

    assert set(SOURCES) - TESTED == set(), "Write a test for these, and mark it with @runs."


WITH_OWN_TESTS = ("image_amend", "image_bitmap", "image_compact", "image_snapshot")


@runs([name for name in SOURCES if name.startswith("image_") and name not in WITH_OWN_TESTS])
def test_image_examples(ansible, tmp_path, example):
    """Each task that writes has a host to itself."""
    tasks, writers = [], []
    for module in example.names:
        is_reader = module in ("image_info", "image_compare", "image_measure", "image_check")
        for number in range(len(Example(module).under(tmp_path))):
            root = tmp_path / ("readers" if is_reader else f"{module}{number}")
            if not root.exists():
                make_host(root)
            tasks.append(Example(module).under(root)[number])
            writers += [] if is_reader else [tasks[-1]["name"]]

    output = ansible.play(tasks)

    changed = re.findall(r"TASK \[(.*)\] \*+\n(?:\[WARNING.*\n)*changed", output.stdout)
    assert changed == [name for name in writers if name != "Free a disk from its template"]  # It has none here.


@runs(["repo_image", "repo_snapshot", "repo_info", "repo_fix"])
def test_repository_examples(ansible, tmp_path, example):
    make_host(tmp_path)

    output = ansible.play(example.under(tmp_path))

    disk = Qemu(tmp_path).create(
        "view", None, backing_file=output.registered["found"]["images"][-1]["path"], backing_fmt="qcow2"
    )
    assert disk.holds(0, K, 1)


@runs("docs/verifying.md", "docs/tasks.md", "docs/converting.md", "docs/dependents.md", "docs/repository.md")
def test_examples_in_the_manual(ansible, tmp_path, example):
    top = make_host(tmp_path)
    content = top.content()

    assert ansible.play(example.under(tmp_path)).changed

    assert_same(top.content()[: len(content)], content)


@runs(["image_compact", "docs/compacting.md"])
def test_compacting_examples(ansible, tmp_path, example):
    top = make_host(tmp_path).write(4 * M, M, 0)
    disks = [top, Disk(top.path.with_name("db1.img"), "raw").write(0, 2 * M, 0).write(0, K, 1)]
    contents, blocks = [disk.content() for disk in disks], [disk.path.stat().st_blocks for disk in disks]

    assert ansible.play(example.under(tmp_path)).changed == 2  # The page's example repeats the module's first.

    for disk, content, before in zip(disks, contents, blocks):
        assert (before - disk.path.stat().st_blocks) * 512 > M // 2
        assert_same(disk.content(), content)


@runs("docs/vhd.md")
def test_a_vhd_is_rounded_up_for_azure(ansible, example):
    disk = Vhd(ansible.cwd / "web.vhd").create(2500 * K, subformat="fixed").put(K, pattern(1, 2 * M))
    content = disk.content()

    ansible.play(example.under(ansible.cwd), ansible_pipelining=True)

    assert_same(disk.content(), content.ljust(3 * M, b"\0"))
    assert disk.length == 3 * M + 512


@pytest.mark.kvm
@runs("roles/host_setup/README.md")
def test_host_setup_reports_usable_kvm(ansible, tmp_path, example):
    """In check mode, so that nothing is ever installed on this machine."""
    (play,) = example.under(tmp_path)
    show = {"debug": {"msg": "The sandbox is {{ host_setup_sandbox }}."}}

    output = ansible.on_hypervisors([{**play, "post_tasks": [show]}], "--check")

    assert output.changed == 0
    assert "KVM is usable" in output.text
    assert "The sandbox is kvm." in output.text


@runs("roles/repo_maintenance/README.md")
def test_repo_maintenance_tidies_a_repository(ansible, engine, tmp_path, example):
    repo = Site(tmp_path / "srv/images", engine)
    repo.create("web1", (0, 64, 1))
    repo.snapshot("web1", "unwanted")
    repo.write("web1", (32, 64, 2))
    repo.delete("unwanted")

    assert ansible.on_hypervisors(example.under(tmp_path)).changed == 1

    repo.judge()
    repo.judge_tidy()
