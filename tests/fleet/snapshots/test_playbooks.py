"""The role, the playbook and the recipes of the manual, through ansible-playbook."""

import time
from xml.etree import ElementTree

import pytest
from fleet.hypervisor import disk_xml
from fleet.snapshots.machine import LONG
from playbooks.examples import runs
from support.qemu import K, M, assert_same


@pytest.fixture
def ansible(ansible, libvirt):
    ansible.environment["LIBVIRT_DEFAULT_URI"] = libvirt.uri
    return ansible


@pytest.fixture
def domain(libvirt, pool, engine):
    """`domain(name, {snapshot: days})` has snapshots of those ages."""

    def define(name, ages):
        made = libvirt.define(name, pool.folder, disk_xml(pool.create(f"{name}.base", M).write(0, K, 1)))
        for byte, (snapshot, days) in enumerate(ages.items(), 2):
            engine("domain_snapshot", domain=name, name=snapshot)
            xml = ElementTree.fromstring(made.virsh("snapshot-dumpxml", snapshot))
            xml.find("creationTime").text = str(int(time.time() - days * 86400))
            text = ElementTree.tostring(xml, "unicode")
            libvirt.virsh("snapshot-create", name, "/dev/stdin", "--redefine", "--current", stdin=text)
            made.layers_in_xml()[0].write(byte * K, K, byte)
        return made

    return define


def nights(prefix, *days):
    return {f"{prefix}200001{31 - day:02}-020000": day for day in days}


def rows(output):
    return [line.split() for line in output.table[1:] if " - " not in line or "  " in line]


@runs("domain_snapshot")
def test_the_modules_examples(engine, domain, tmp_path, example):
    web = domain("web1", {f"nightly-{days}": days for days in (10, 9, 8, 1)})
    content = web.content()

    for task in example.under(tmp_path):
        assert engine("domain_snapshot", **task["hermetic.disk.domain_snapshot"]).changed

    assert web.snapshots == ["nightly-1", "nightly-8", "nightly-9"]
    assert_same(web.content(), content)


@runs("docs/recipes.md#upgrade-with-rollback")
@pytest.mark.parametrize("status", [1, *([0] if LONG else [])])
@pytest.mark.parametrize("power", ["shut off", *(["running"] if LONG else [])])
def test_an_upgrade_with_rollback(ansible, domain, tmp_path, example, status, power):
    web, script = domain("web1", {"upgrade-old": 8}), tmp_path / "srv/app/upgrade"
    content = web.content()
    script.parent.mkdir(parents=True)
    top = "$(virsh domblklist web1 | sed -n 's/^ *vda *//p')"
    write = f'qemu-io -c "write -P 9 0 1k" "{top}"'
    if power == "running":
        web.virsh("start")
        monitor = "virsh qemu-monitor-command web1 --hmp 'qemu-io -d /machine/peripheral/virtio-disk0/virtio-backend"
        write = f"""{monitor} "write -P 9 0 1k"' && {monitor} flush'"""
    boot = web.virsh("domid")
    script.write_text(f"#!/bin/sh\nPATH=$PATH:/usr/bin\n{write} && exit {status}\nexit 0\n")
    script.chmod(0o755)
    here = {"ansible_connection": "local"}
    inventory = ansible.write("inventory.json", {"all": {"hosts": {"web1": {**here, "hypervisor": "h"}, "h": here}}})

    playbook = ansible.write("play.yml", example.under(tmp_path))
    output = ansible.playbook(
        playbook, "-i", inventory, status=2 * status, ansible_become=False, ansible_pipelining=True
    )

    assert ("was rolled back" in output.words, "upgrade-old" in web.snapshots) == (bool(status), bool(status))
    assert_same(web.content(), content if status else bytes([9]) * K + content[K:])
    assert (web.state, web.virsh("domid") != boot) == (power, power == "running" and bool(status))


@runs("docs/recipes.md#rotate-vm-snapshots-every-night")
def test_nightly_rotation(ansible, domain, tmp_path, example):
    old = nights("auto-", 9, 8, 1)
    web = domain("web", {"auto-by-hand": 30, **old})
    content = web.content()
    plays = example.under(tmp_path)

    forecast, first, second = (
        ansible.on_hypervisors(plays, *arguments, snapshots_timeout=0) for arguments in (["--check"], [], [])
    )

    assert [row[2:] for output in (forecast, first, second) for row in rows(output)] == [
        ["offline", "1", "would", "rotate"],
        ["offline", "1", "rotated"],
        ["-", "-", "unchanged"],
    ]
    assert web.snapshots == sorted(["auto-by-hand", *list(old)[1:], rows(first)[0][1]])
    assert second.changed == 0
    assert_same(web.content(), content)


@runs("roles/snapshots/README.md")
@pytest.mark.long
def test_the_role_prunes_only_the_domains_whose_snapshot_was_taken(ansible, domain, tmp_path, example):
    db = domain("db1", nights("nightly-", 20, 10))
    mixed, scratch = domain("mixed", nights("nightly-", 4, 3, 2, 1)), domain("scratch", {})
    mixed.virsh("snapshot-create-as", "internal")

    output = ansible.on_hypervisors(example.under(tmp_path), status=2, snapshots_poll=1)

    assert [[row[0], *row[2:]] for row in rows(output)] == [
        ["db1", "offline", "1", "rotated"],
        ["mixed", "-", "-", "FAILED", "(unsupported)"],
    ]
    assert [len(each.snapshots) for each in (db, mixed, scratch)] == [2, 5, 0]


def test_the_playbook_says_what_to_set_and_refuses_a_misspelled_option(ansible, domain):
    web = domain("web", {})

    idle = ansible.playbook("hermetic.disk.rotate_snapshots")
    wrong = ansible.playbook("hermetic.disk.rotate_snapshots", status=2, snapshots_domains=[{"name": "web", "keep": 1}])

    assert ("-e snapshots_domains=all" in idle.words, "Supported parameters" in wrong.words) == (True, True)
    assert web.snapshots == []
