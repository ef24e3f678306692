"""The examples that need libvirt or LVM really run."""

import pytest
from fleet.hypervisor import BOOT_SECTOR, disk_xml
from fleet.volumes import length_of
from fleet.writer import Writer
from playbooks.examples import POOL, runs
from support.qemu import K, M, Qemu, assert_same, pattern


@pytest.fixture
def ansible(ansible, libvirt):
    """The examples name no connection, so the default one leads to the tests' own libvirt."""
    ansible.environment["LIBVIRT_DEFAULT_URI"] = libvirt.uri
    return ansible


@pytest.fixture
def domain(libvirt, pool):
    """`domain(name)` has a disk of three layers that can boot."""

    def define(name):
        layers = Qemu(pool.folder / name).chain(3)
        made = libvirt.define(name, pool.folder, disk_xml(layers[-1].put(0, BOOT_SECTOR)))
        made.layers = layers
        return made

    return define


def layers_left(layers):
    return [place for place, layer in enumerate(layers) if layer.path.exists()]


@runs(["disk_merge", "disk_table"])
class TestDiskMerge:
    def test_domains_and_their_table(self, ansible, domain, tmp_path, example):
        task, _, *with_table = example.under(tmp_path)
        web, db = domain("web1"), domain("db1")
        content = web.content()
        web.start()

        output = ansible.play([task, *with_table], ansible_pipelining=True)

        assert (web.state, layers_left(web.layers), web.named_files()) == ("running", [0], {web.layers[0].path})
        assert_same(web.content(), content)
        assert layers_left(db.layers) == [0, 2]
        assert "web1:vda 1 -> 1 - - unchanged" in output.words
        assert "db1:vda 3 -> 2 " in output.words

    def test_volumes(self, engine, group, tmp_path, example):
        task = example.under(tmp_path)[1]
        base = group.volume("db1", 8 * M).create(8 * M)
        middle = group.volume("db1-snap1", 3 * M).create(backing_file=base, backing_fmt="qcow2")
        top = group.volume("db1-snap2", M).create(backing_file=middle.put(0, pattern(1, 2 * M)), backing_fmt="qcow2")
        content = top.write(0, K, 2).content()

        engine("disk_merge", **task["hermetic.disk.disk_merge"], state_dir=tmp_path / "state")

        assert top.info()["backing-filename"] == str(base)
        assert (length_of(base), base.check().clean) == (3 * M, True)
        assert_same(top.content(), content)


@runs("disk_resize")
class TestDiskResize:
    def test_a_running_domain(self, engine, domain, tmp_path, example):
        task, _ = example.under(tmp_path)
        web = domain("web1")
        content = web.content()
        web.start()

        assert engine("disk_resize", **task["hermetic.disk.disk_resize"]).restarted

        assert web.state == "running"
        assert_same(web.content(), content.ljust(50 * M, b"\0"))

    def test_a_volume(self, engine, group, tmp_path, example):
        _, task = example.under(tmp_path)
        volume = group.volume("db1", M, "raw").write(0, M, 1)

        engine("disk_resize", **task["hermetic.disk.disk_resize"])

        assert length_of(volume) == 200 * M
        assert volume.holds(0, M, 1)
        assert volume.holds(M, 199 * M, 0)


@runs("roles/cold_merge/README.md")
def test_the_role_cold_merge(ansible, domain, tmp_path, example):
    mail, wiki, images = domain("mail"), domain("wiki"), Qemu(tmp_path / POOL[1:])
    web, db = chains = [images.create("web1.qcow2", M)], [images.create("db1.qcow2", M)]
    for chain, name, snapshots in zip(chains, ("web1", "db1"), (3, 2)):
        for number in range(1, snapshots + 1):
            chain.append(chain[-1].overlay(f"{name}.snap{number}").write(number * 64 * K, K, number))
    contents = [each.content() for each in (mail, wiki, web[-1], db[-1])]
    wiki.start()

    ansible.on_hypervisors(example.under(tmp_path), cold_merge_timeout=0)  # Polling would double the time.

    assert [layers_left(each) for each in (mail.layers, wiki.layers, web, db)] == [[0, 2], [0], [0, 3], [0]]
    assert (mail.state, wiki.state) == ("shut off", "running")
    for each, content in zip((mail, wiki, web[-1], db[0]), contents):
        assert_same(each.content(), content)


@runs("roles/disk_merge/README.md")
@pytest.mark.long
def test_the_role_disk_merge(ansible, domain, libvirt, pool, tmp_path, example):
    mail, named_all = domain("mail"), domain("all")
    web, wiki = (Writer(libvirt, Qemu(pool.folder / name), name=name) for name in ("web", "wiki"))
    content = mail.content()

    output = ansible.on_hypervisors(example.under(tmp_path), disk_merge_poll=1)

    assert [line.split()[:4] for line in output.table[1:5]] == [
        [f"{name}:vda", "3", "->", left] for name, left in (("all", "2"), ("mail", "2"), ("web", "2"), ("wiki", "1"))
    ]
    assert "web:vda - live" in output.table
    assert layers_left(mail.layers) == layers_left(named_all.layers) == [0, 2]
    assert_same(mail.content(), content)
    web.assert_merged(web.layers[2], web.layers[0])
    wiki.assert_merged(wiki.layers[0])


@runs("roles/disk_resize/README.md")
def test_the_role_disk_resize(ansible, domain, tmp_path, example):
    """A file stands in for the volume."""
    web, db = domain("web1"), Qemu(tmp_path / "dev/vms").create("db1", M, "raw").write(0, M, 1)
    content = web.content()

    ansible.on_hypervisors(example.under(tmp_path))

    assert_same(web.content(), content.ljust(50 * M, b"\0"))
    assert db.length == 200 * M
    assert db.holds(0, M, 1)


@runs(["commands of docs/getting-started.md", "commands of README.md"])
def test_a_new_users_first_commands(ansible, domain, example):
    """In the order in which a new user meets them, but as the user who runs the tests."""
    web, db = domain("web1"), domain("db1")
    content = web.content()
    (ansible.cwd / "group_vars").mkdir()
    ansible.write("group_vars/all", {"ansible_become": False, "ansible_pipelining": True, "disk_merge_poll": 1})

    _inventory, setup, audit, forecast, readmes_audit, merge = map(ansible.shell, example.commands)

    assert "sandbox" in setup.words
    assert all("2 domains, 2 disks: no findings." in each.words for each in (audit, readmes_audit))
    assert forecast.words.count("would merge") == 2
    assert "web1:vda 3 -> 2 " in merge.words
    assert (layers_left(web.layers), layers_left(db.layers)) == ([0, 2], [0, 1, 2])
    assert_same(web.content(), content)
