"""Between two tasks, an administrator does ordinary things with other tools."""

import re
import time

import pytest
from fleet.hypervisor import disk_xml
from fleet.snapshots.machine import before, killed
from support.qemu import M, qemu_img

DISCARD = {"state": "reverted", "discard_data": True}


class TestBareCommits:
    @pytest.mark.parametrize("how", ["active", "inner"])
    def test_a_side_branch_on_the_base_is_stale_too(self, machine, how):
        web = machine(state="paused")
        web.take("a")
        web.revert("a", save_as="x")
        web.write()
        if how == "inner":
            web.take("b", "c")
        layers = ["--top", web.layer_of("b"), "--base", web.bases[0]] if how == "inner" else ["--active", "--pivot"]
        web.virsh("blockcommit", "vda", *layers, "--wait")

        assert "'x' is stale" in web.refused("corrupt", name="x", newer="keep", **DISCARD).msg
        assert "'x' on its side branch" in web.refused("has_dependents", name="a", state="absent").msg
        web.task(state="absent", match="*", keep_last=1)

        assert web.domain.snapshots == (["c"] if how == "inner" else [])

    def test_a_stale_snapshot_that_does_not_match_is_left_alone(self, machine):
        web = machine(disks=2, state="paused")
        web.take("manual")
        dead = web.top()
        web.virsh("blockcommit", "vda", "--active", "--pivot", "--wait")
        dead.path.unlink()
        web.take("n1", "n2")
        del web.states["manual"]["vda"]

        assert web.note_removed(web.settled(state="absent", match="n*", keep_last=1)).snapshots_removed == ["n1"]
        web.assert_sound()


class TestCopiesOfTheXml:
    def clone(self, web):
        """As virt-clone does: a flat copy, and the same XML with another name, UUID and disk."""
        disk = web.pool.create("copy", 4 * M)
        qemu_img("convert", "-O", "qcow2", web.top(), disk)
        xml = re.sub("<uuid>.*</uuid>", "", web.domain.xml).replace("<name>web<", "<name>copy<")
        web.libvirt.virsh(
            "define", "/dev/stdin", stdin=re.sub("<disk .*?</disk>", disk_xml(disk), xml, flags=re.DOTALL)
        )

    def test_a_clone_has_neither_the_tokens_nor_the_unfinished_work(self, machine, engine):
        web = machine()
        web.take("a")
        web.revert("a", token="1")
        assert killed(web, before("snapshot-create"), name="b")
        self.clone(web)

        engine("domain_snapshot", domain="copy", name="a")

        assert engine("domain_snapshot", domain="copy", name="a", token="1", **DISCARD).changed
        assert web.top().path.exists()

    def test_the_running_xml_brings_no_finished_revert_back(self, machine):
        web = machine(state="paused")
        web.take("a", "b")
        web.revert("a", newer="delete", token="1")
        web.libvirt.virsh("define", "/dev/stdin", stdin=web.virsh("dumpxml"))
        web.stop()

        web.take("b", "c")

        assert web.domain.state == "shut off"
        web.assert_sound()

    def test_a_token_outlasts_a_definition_from_other_xml(self, machine):
        web = machine()
        web.take("a")
        web.revert("a", token="1")
        web.write()
        web.virsh("metadata", "urn:hermetic.disk:snapshots", "--remove")

        assert not web.task(name="a", token="1", **DISCARD).changed


class TestInternalSnapshotsInsideLayers:
    def test_a_pull_does_not_delete_them(self, machine):
        web = machine()
        web.bases[0].snapshot("golden")
        web.take("older", "before")
        web.revert("before", save_as="failed")

        assert "has internal snapshots" in web.refused("would_lose_data", name="older", state="absent").msg
        web.delete("older", ignore_snapshots=True)
        web.assert_sound()

    def test_nor_does_a_revert(self, machine):
        web = machine()
        web.take("a")
        web.top().snapshot("golden")

        assert "The present state of web" in web.refused("would_lose_data", name="a", **DISCARD).msg


class TestRollbacksThatMustHappen:
    def test_after_an_interrupted_one_and_more_work(self, machine):
        web = machine()
        web.take("a")
        assert killed(web, before("delete"), name="a", **DISCARD)
        web.write()

        web.revert("a")

        web.assert_sound()

    def test_after_a_resize(self, machine, engine):
        web = machine()
        web.take("a")
        web.revert("a")
        engine("disk_resize", domain="web", target="vda", size="8M")

        web.revert("a")

        assert web.top().size == 4 * M

    def test_of_a_disk_that_only_the_running_domain_had(self, machine):
        web = machine(disks=2, state="paused")
        web.virsh("detach-disk", "vdb", "--config")
        web.take_with_virsh("a")
        top = web.domain.layers_in_xml("vdb", web.virsh("dumpxml"))[0]
        web.stop()
        web.virsh("attach-disk", top, "vdb", "--config", "--subdriver=qcow2")

        web.revert("a")
        web.write()
        web.revert("a")

        del web.states["a"]["vdb"]  # The snapshot's definition lacks it, so only the revert shows it.
        web.assert_sound()


def test_a_start_that_fails_is_tried_again(machine, pool):
    medium = pool.create("medium", M, "raw")
    web = machine(state="paused", devices=[disk_xml(medium, "hdc", device="cdrom")])
    web.take("a")
    medium.path.rename(pool.folder / "away")

    failure = web.engine.refused("io_error", "domain_snapshot", domain="web", name="a", token="1", **DISCARD)
    (pool.folder / "away").rename(medium.path)
    web.revert("a", token="1")

    assert ("was reverted, but does not start" in failure.msg, failure.disks[1]["status"]) == (True, "reverted")
    assert web.domain.state == "paused"


def test_an_older_snapshot_on_another_branch_is_not_newer(machine):
    web = machine()
    web.take("a", "b")
    web.revert("a", newer="keep")
    time.sleep(1)
    web.take("c")
    web.revert("b", newer="keep")

    assert web.revert("c", newer="delete").snapshots_removed == []
    web.assert_sound()


def test_nothing_is_merged_under_a_branch_that_may_only_be_unmounted(machine, pool):
    web, mount = machine(), pool.folder / "mount"
    mount.mkdir()
    web.libvirt.hand_over(pool.folder)
    web.take_with_virsh("a", "--disk-only", f"--diskspec=vda,file={mount}/overlay")
    web.revert("a", save_as="x")
    mount.rename(web.libvirt.home / pool.folder.name.upper())

    assert "Mount its folder" in web.refused("has_dependents", name="a", state="absent").msg


def test_a_disk_is_detached_before_its_pull(machine):
    web = machine(disks=2, state="paused")
    web.take("a")
    web.clone("a", "vdb")
    assert killed(web, before("blockpull"), state="absent", name="a")
    web.stop()
    web.virsh("detach-disk", "vdb", "--config")
    web.targets.remove("vdb")
    web.start(paused=True)

    web.delete("a")

    assert web.domain.snapshots == []
    web.assert_true()


def test_one_refused_merge_does_not_stop_the_other_snapshots_from_going(machine, pool):
    web = machine()
    web.take("n1", "n2", "keep", "n3", "n4")
    (pool.folder / "link").symlink_to(web.layer_of("n4").path)
    web.strangers.add(pool.folder / "link")

    result = web.note_removed(web.settled(state="absent", match="n*", keep_last=1))

    assert (result.snapshots_removed, [each["name"] for each in result.snapshots_waiting]) == (["n1", "n2"], ["n3"])
    web.assert_sound()


def test_the_forecast_knows_that_a_later_disk_is_detached(machine, pool):
    web = machine()
    web.take("a")
    web.virsh("attach-disk", pool.create("added", M), "vdb", "--config", "--subdriver=qcow2")
    web.take("b")
    added = web.top("vdb")

    web.settled(name="a", newer="delete", token="1", **DISCARD)

    assert added.check().clean
