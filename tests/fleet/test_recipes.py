"""The playbooks of docs/recipes.md really run. The audit's commands are in audit/test_reports.py, and the upgrade and
the nightly rotation are in snapshots/test_playbooks.py."""

import functools
import hashlib
import http.server
import re
import tarfile
import tempfile
import threading
from pathlib import Path

import pytest
from fleet.hypervisor import BOOT_SECTOR, disk_xml
from fleet.writer import Writer
from playbooks.examples import POOL, Example, runs
from support.packages import appliance, sample, stream, tarred
from support.qemu import Disk, K, M, Qemu, assert_same, pattern

RECIPES = "docs/recipes.md"


@pytest.fixture
def ansible(ansible, libvirt):
    """The recipes name no connection, so the default one leads to the tests' own libvirt."""
    ansible.environment["LIBVIRT_DEFAULT_URI"] = libvirt.uri
    return ansible


@pytest.fixture
def root(libvirt):
    """What the recipes take for /. The daemon's user can enter it."""
    with tempfile.TemporaryDirectory(dir=libvirt.home) as name:
        for folder in (POOL[1:], "var/tmp", "srv/downloads"):
            Path(name, folder).mkdir(parents=True)
        libvirt.hand_over(Path(name))
        yield Path(name)


@pytest.fixture
def images(root):
    return Qemu(root / POOL[1:])


@pytest.fixture
def site(tmp_path):
    """The address at which the files in `tmp_path` can be downloaded."""
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@runs(f"{RECIPES}#audit-the-disks")
def test_old_vm_snapshots_are_deleted(ansible, libvirt, pool, root, example):
    web = libvirt.with_snapshots("web1", pool, 2)
    content = web.content()
    old = re.sub(r"<creationTime>\d+", "<creationTime>1000000000", web.virsh("snapshot-dumpxml", "snap1"))
    libvirt.virsh("snapshot-create", "web1", "/dev/stdin", "--redefine", stdin=old)

    assert ansible.on_hypervisors(example.under(root)).changed == 1

    assert web.snapshots == ["snap2"]
    assert_same(web.content(), content)


@runs(f"{RECIPES}#provision-from-a-cloud-image")
def test_a_cloud_image_becomes_disks_that_a_second_run_keeps(ansible, root, images, site, tmp_path, example):
    plays = example.under(root)
    download, content = tmp_path / plays[0]["vars"]["image"], pattern(1, M).ljust(40 * M, b"\0")
    (tmp_path / "disk.raw").write_bytes(content[: 2 * M])
    with tarfile.open(download, "w:xz", preset=0) as archive:
        archive.add(tmp_path / "disk.raw", "disk.raw")
    (tmp_path / "SHA512SUMS").write_text(f"{hashlib.sha512(download.read_bytes()).hexdigest()}  {download.name}\n")

    ansible.on_hypervisors(plays, site=site)
    disks = [Disk(images.folder / f"web{number}.qcow2").write(0, K, number) for number in (1, 2, 3)]

    assert ansible.on_hypervisors(plays, site=site).changed == 0
    assert [disk.info().get("backing-filename") for disk in disks] == [None, "debian-13.qcow2", "debian-13.qcow2"]
    for number, disk in enumerate(disks, 1):
        assert_same(disk.content(), bytes([number]) * K + content[K:])


@runs(f"{RECIPES}#provision-from-a-vmware-export")
def test_each_disk_of_an_appliance_is_imported(ansible, root, images, tmp_path, example):
    disks = {"one.vmdk": sample(tmp_path / "system"), "two.vmdk": sample(tmp_path / "data", seed=5)}
    for name, disk in disks.items():
        stream(disk, tmp_path / name)
    tarred(root / "srv/downloads/appliance.ova", tmp_path, *appliance(tmp_path, *disks))

    ansible.on_hypervisors(example.under(root))

    for number, disk in enumerate(disks.values(), 1):
        assert_same(Disk(images.folder / f"appliance-{number}.qcow2").content(), disk.content())


@runs(f"{RECIPES}#move-a-disk-to-or-from-azure")
def test_a_disk_comes_from_azure_and_goes_back_with_its_overlay(ansible, libvirt, root, images, example):
    from_azure, to_azure = example.under(root)
    downloads = Qemu(root / "srv/downloads")
    content = (
        downloads.create("azure.vhd", 2500 * K, "vpc", subformat="fixed", force_size="on").write(0, M, 1).content()
    )

    ansible.on_hypervisors([from_azure])
    app = libvirt.define("app1", images.folder, disk_xml(Disk(images.folder / "app1.qcow2")))
    app.snapshot("later", images.folder / "app1.later").write(0, K, 2)
    ansible.on_hypervisors([to_azure])

    exported = Disk(root / "var/tmp/app1.vhd", "vpc")
    assert exported.length == 3 * M + 512
    assert_same(exported.content(), (bytes([2]) * K + content[K:]).ljust(3 * M, b"\0"))


@runs(f"{RECIPES}#take-a-vm-snapshot-and-go-back-to-it")
def test_a_vm_snapshot_is_taken_reverted_to_once_and_deleted(ansible, engine, libvirt, root, images, example):
    take, revert, delete = example.under(root)
    base = images.create("web1.qcow2", M).write(0, K, 1)
    web = libvirt.define("web1", images.folder, disk_xml(base))
    content = web.content()

    ansible.on_hypervisors([take])
    web.layers_in_xml()[0].write(0, K, 2)
    engine("domain_snapshot", domain="web1", name="last-night")
    ansible.on_hypervisors([revert])
    web.layers_in_xml()[0].write(K, K, 3)
    ansible.on_hypervisors([revert, delete])

    assert (web.snapshots, list(images.folder.iterdir())) == ([], [base.path])
    assert_same(web.content(), content[:K] + bytes([3]) * K + content[2 * K :])


@runs(f"{RECIPES}#merge-overlays")
def test_overlays_are_merged_under_a_guest_and_in_files(ansible, libvirt, root, images, example):
    every_chain, *others = example.under(root)
    web = Writer(libvirt, images, name="web1")
    layers = [Qemu(root / "srv/vms").create("build.qcow2", M)]
    for number in (1, 2, 3):
        layers.append(layers[-1].overlay(f"build.snap{number}").write(number * 64 * K, K, number))
    content = layers[-1].content()

    ansible.on_hypervisors([every_chain], disk_merge_poll=1)
    assert (web.running_chain, web.domain.snapshots) == ([web.layers[2].path, web.layers[0].path], ["s2"])
    ansible.on_hypervisors(others)

    web.assert_merged(web.layers[0])
    assert [layer.path.exists() for layer in layers] == [True, False, False, True]
    assert_same(layers[-1].content(), content)


@runs([f"commands of {RECIPES}#recipes", f"{RECIPES}#grow-a-disk"])
def test_a_recipe_that_is_run_as_the_page_says_grows_a_running_vms_disk(ansible, libvirt, root, images, example):
    commands, recipe = map(Example, example.names)
    web = libvirt.define("web1", images.folder, disk_xml(images.create("web1.qcow2", M).put(0, BOOT_SECTOR)))
    content = web.content()
    web.start()
    ansible.write("job.yml", [{**play, "gather_facts": False} for play in recipe.under(root)])
    here = {"ansible_connection": "local", "ansible_become": False, "ansible_python_interpreter": ansible.python}
    ansible.write("inventory", {"hypervisors": {"hosts": {"here": {**here, "ansible_pipelining": True}}}})

    forecast, real = map(ansible.shell, commands.commands)

    assert (forecast.changed, real.changed, web.state) == (1, 1, "running")
    assert_same(web.content(), content.ljust(60 * M, b"\0"))


@runs(f"{RECIPES}#compact-a-disk")
def test_both_disks_of_a_stopped_vm_are_compacted(ansible, libvirt, root, images, example):
    system = images.create("web1.qcow2", 8 * M).write(0, 4 * M, 0).write(4 * M, K, 1)
    data = images.create("web1.img", 4 * M, "raw", preallocation="full").write(0, K, 2)
    web = libvirt.define("web1", images.folder, disk_xml(system), disk_xml(data, "vdb"))
    contents = [web.content("vda"), web.content("vdb")]
    assert all(disk.path.stat().st_blocks * 512 >= 4 * M for disk in (system, data))

    assert re.search(r"Freed [78]\.\d+ MB", ansible.on_hypervisors(example.under(root)).words)

    for disk, target, content in zip((system, data), ("vda", "vdb"), contents):
        assert disk.path.stat().st_blocks * 512 < M
        assert_same(web.content(target), content)


@runs(f"{RECIPES}#prove-that-a-copy-is-right")
def test_true_copies_pass_and_a_changed_sector_fails(ansible, libvirt, root, images, example):
    archive, *comparisons = ({**play, "gather_facts": False} for play in example.under(root))
    top = images.create("web1.qcow2", M).write(0, K, 1).overlay("web1.later").write(K, K, 2)
    content = libvirt.define("web1", images.folder, disk_xml(top)).content()
    (root / "srv/archive").mkdir()
    copies = [
        Qemu(root / "srv/export").create("web1.vmdk", M, "vmdk").put(0, content),
        Qemu(root / "srv/backups").create("web1.qcow2", M).put(0, content),
    ]
    here = {"ansible_connection": "local"}
    inventory = ansible.write("inventory", {"hypervisors": {"hosts": {"h": here}}, "all": {"hosts": {"backup1": here}}})

    def run(*plays):
        playbook = ansible.write("play.yml", plays)
        return ansible.playbook(playbook, "-i", inventory, ansible_become=False, ansible_pipelining=True)

    assert run(archive, *comparisons).changed == 1
    assert_same(Disk(root / "srv/archive/web1.qcow2").content(), content)
    for copy in copies:
        copy.write(512, 512, 3)
    assert "ignored=2" in run(*({**play, "ignore_errors": True} for play in comparisons)).words
