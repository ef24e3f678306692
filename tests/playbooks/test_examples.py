"""The examples of the modules and of the manual really run. Those of disk_merge and disk_resize need a hypervisor."""

import importlib
import re

import pytest
import yaml
from support.qemu import K, Qemu, assert_same
from support.runners import MODULES, ROOT

POOL = "/var/lib/libvirt/images"
PAGES = ["README.md", "docs/getting-started.md", "docs/converting.md", "docs/repository.md"]


def examples(module):
    return importlib.import_module(f"{MODULES}.{module}").EXAMPLES


def make_host(root):
    """The files that the examples speak of. Returns the VM's layer."""
    template = Qemu(root / "srv/templates").create("debian.qcow2", "8M").write(0, K, 1)
    Qemu(root / "srv/golden").create("debian.qcow2", "8M").write(0, K, 1)
    Qemu(root / "tmp").create("debian-12-genericcloud-amd64.qcow2", "8M").write(0, K, 1)
    Qemu(root / "tmp").create("debian.vmdk", "8M", "vmdk")
    (root / "nvme").mkdir()
    pool = Qemu(root / POOL[1:])
    pool.create("db1.img", "8M", "raw")
    layer = pool.create("web1.qcow2", template.size).write(0, K, 1)
    for number in (1, 2, 3):
        layer = layer.overlay(f"web1.snap{number}").write(number * 64 * K, K, number)
    return layer


def moved(text, root):
    """The tasks, with their files under `root`, and with megabytes for gigabytes."""
    text = re.sub(r"(?<=[ \[])/(?=var/|srv/|tmp/|nvme/)", f"{root}/", text)
    return yaml.safe_load(re.sub(r"(size: \d+)G", r"\1M", text))


def test_image_examples(ansible, tmp_path):
    """Each task that writes has a host to itself."""
    tasks, writers = [], []
    for module in sorted(path.stem for path in ROOT.glob("plugins/modules/image_*.py")):
        is_reader = module in ("image_info", "image_measure", "image_check")
        for number in range(len(yaml.safe_load(examples(module)))):
            root = tmp_path / ("readers" if is_reader else f"{module}{number}")
            if not root.exists():
                make_host(root)
            tasks.append(moved(examples(module), root)[number])
            writers += [] if is_reader else [tasks[-1]["name"]]

    output = ansible.play(tasks)

    changed = re.findall(r"TASK \[(.*)\] \*+\n(?:\[WARNING.*\n)*changed", output.stdout)
    assert changed == [name for name in writers if name != "Free a disk from its template"]  # It has none here.


def test_repository_examples(ansible, tmp_path):
    make_host(tmp_path)
    modules = ("repo_image", "repo_snapshot", "repo_info", "repo_fix")

    output = ansible.play([task for module in modules for task in moved(examples(module), tmp_path)])

    disk = Qemu(tmp_path).create(
        "view", None, backing_file=output.registered["found"]["images"][-1]["path"], backing_fmt="qcow2"
    )
    assert disk.holds(0, K, 1)


@pytest.mark.parametrize("page", PAGES)
def test_examples_in_the_manual(ansible, tmp_path, page):
    top = make_host(tmp_path)
    content = top.content()
    blocks = re.findall(r"```yaml\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)

    assert ansible.play([task for block in blocks for task in moved(block, tmp_path)]).changed

    assert_same(top.content()[: len(content)], content)
