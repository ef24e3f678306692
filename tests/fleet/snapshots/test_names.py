"""A snapshot on a side branch names an overlay that does not exist. No other domain may come to write to that path."""

import pytest
from fleet.hypervisor import disk_xml
from fleet.snapshots.machine import LONG
from support.qemu import M


def save_as(web):
    web.take("a")
    web.revert("a", save_as="x")


def keep_newer(web):
    web.take("a", "x")
    web.revert("a", newer="keep")


@pytest.mark.parametrize("branch", [save_as, *([keep_newer] if LONG else [])])
def test_a_domain_with_a_similar_name(machine, libvirt, pool, engine, branch):
    web = machine()
    branch(web)
    other = libvirt.define("web_", pool.folder, disk_xml(pool.create("other", M)))

    engine("domain_snapshot", domain="web_", name="x")

    assert other.named_files().isdisjoint(web.domain.named_files())


@pytest.mark.long
def test_a_domain_that_takes_over_the_name(machine, libvirt, pool, engine):
    web = machine()
    save_as(web)
    web.virsh("domrename", "old")
    web.domain.name = "old"
    other = libvirt.define("web", pool.folder, disk_xml(pool.create("other", M)))

    engine("domain_snapshot", domain="web", name="x")

    assert other.named_files().isdisjoint(web.domain.named_files())
