import os
import stat
import subprocess
import time
from xml.etree import ElementTree

import pytest
from fleet import guests
from fleet.hypervisor import BOOT_SECTOR, USER, disk_xml
from fleet.snapshots.machine import LONG
from support.qemu import K, M


@pytest.mark.parametrize(("state", "consistency"), [("off", "offline"), ("running", "crash")])
def test_all_disks_are_frozen_and_the_domain_goes_on(machine, pool, state, consistency):
    web = machine(disks=2, state=state, guest=state == "running")
    web.bases[1].path.chmod(0o640)
    records = web.acknowledged

    result = web.settled(name="before", description="As it ran")

    web.note_taken("before", records=records)
    assert (result.consistency, result.live, result.warnings) == (consistency, state == "running", [])
    assert [(disk["status"], disk["active"]) for disk in result.disks] == [
        ("taken", str(pool.folder / f"web-{target}.before.qcow2")) for target in web.targets
    ]
    (entry,) = result.snapshots
    assert abs(entry.pop("created") - time.time()) < 120
    assert entry == {
        "name": "before",
        "description": "As it ran",
        "parent": None,
        "current": True,
        "targets": ["vda", "vdb"],
        "memory": False,
        "internal": False,
    }
    statuses = [web.top(target).path.stat() for target in web.targets]
    assert [(each.st_uid, stat.S_IMODE(each.st_mode)) for each in statuses] == [
        (USER.pw_uid, 0o600),
        (USER.pw_uid, 0o640),
    ]
    assert "hermetic" not in web.domain.xml + web.virsh("dumpxml")
    web.wait_for_more()
    web.write()
    web.assert_sound()


def test_an_overlay_has_the_size_and_the_clusters_of_its_parent_and_none_of_its_marks(machine, pool):
    bases = [pool.create("a", 4 * M, cluster_size=128 * K, extended_l2=True), pool.create("b", 3 * M, "raw")]
    os.setxattr(bases[0], "user.department", b"sales")
    os.setxattr(bases[0], "user.hermetic.left-behind.v1", b"0123")
    web = machine(bases=bases)

    web.take("one")

    first, second = web.top("vda"), web.top("vdb")
    assert (first.info()["cluster-size"], first.details()["extended-l2"]) == (128 * K, True)
    assert (second.size, second.info()["backing-filename-format"]) == (3 * M, "raw")
    assert os.listxattr(first) == ["user.department"]
    web.assert_sound()


@pytest.mark.parametrize("state", ["off", *(["paused"] if LONG else [])])
def test_any_name_gives_a_plain_file_name_that_is_free(machine, pool, state):
    web = machine(state=state)
    stranger = pool.folder / "web-vda.a-b-c-d.qcow2"
    stranger.write_text("not ours")
    web.strangers.add(stranger)

    web.take("--a, b: <c>&'d'", "a b c d", "ü" * 120)

    names = [path.name for path in web.chain()]
    assert names == ["web-vda.x.qcow2", "web-vda.a-b-c-d-3.qcow2", "web-vda.a-b-c-d-2.qcow2", "vda.base"]
    assert stranger.read_text() == "not ours"
    web.assert_sound()


def test_bad_options_are_refused_before_libvirt_is_asked(engine, libvirt, virsh_calls):
    for options, words in [
        *(({"name": name}, "cannot have a snapshot named") for name in ("../x", ".x", "", "a\nb", " a", "x" * 241)),
        ({}, "needs the snapshot's name"),
        ({"name": "a", "token": "t"}, "token does not go with state: present"),
        ({"name": "a", "match": "a*"}, "only for min_interval"),
        ({"name": "a", "targets": []}, "targets is empty"),
        ({"name": "a", "description": "\x07"}, "control character"),
        ({"name": "a", "state": "absent", "targets": ["vda"]}, "targets does not go"),
        ({"name": "a", "state": "absent", "match": "a"}, "either name or match"),
        ({"name": "a", "state": "absent", "keep_last": 1}, "go with match"),
        ({"match": "*", "state": "absent"}, "set keep_last: 0"),
        ({"match": "*", "state": "absent", "keep_last": -1}, "negative"),
        ({"name": "a", "state": "reverted", "discard_data": True, "save_as": "b"}, "either discard_data or save_as"),
        ({"name": "a", "state": "reverted", "discard_data": True, "token": ""}, "token is empty"),
    ]:
        assert words in engine.refused("invalid_argument", "domain_snapshot", domain="web", **options).msg
    assert virsh_calls == []


def test_disks_that_cannot_have_one_are_reported(machine, pool):
    medium, shared, scratch = (pool.create(name, M, "raw") for name in ("medium", "shared", "scratch"))
    devices = [
        disk_xml(medium, "hdc", device="cdrom"),
        disk_xml(shared, "vdc", "<shareable/>"),
        disk_xml(scratch, "vdd").replace("<disk ", "<disk snapshot='no' "),
    ]
    web = machine(devices=devices)
    web.strangers.update(each.path for each in (medium, shared, scratch))

    assert "it is shareable" in web.refused("unsupported", name="one", targets=["vda", "vdc"]).msg
    assert "It has: " in web.refused("not_found", name="one", targets=["vdx"]).msg
    result = web.take("one")

    assert {disk["target"]: disk.get("msg") for disk in result.disks} == {
        "hdc": "it is a cdrom",
        "vda": None,
        "vdc": "it is shareable",
        "vdd": "its XML says snapshot='no'",
    }
    assert result.warnings == ["The snapshot of web leaves out vdc, because it is shareable."]
    web.assert_sound()


def test_one_that_exists_gets_its_description_and_must_have_the_targets(machine):
    web = machine(disks=2)
    web.take("one", targets=["vdb"], description="old")

    assert web.settled(name="one", description="new\n<text>").snapshots[0]["description"] == "new\n<text>"
    assert "leaves out vda" in web.refused("invalid_argument", name="one", targets=["vda"]).msg
    web.assert_sound()


def test_min_interval_counts_only_the_snapshots_that_match(machine):
    web = machine()
    web.take("by-hand")
    nightly = {"min_interval": "20h", "match": "nightly-*"}

    assert not web.task(name="any", min_interval=3600).changed
    assert web.task(name="nightly-1", **nightly).changed
    again = web.task(name="nightly-2", **nightly)

    assert (again.changed, again.consistency, "'nightly-1' is younger" in again.msg) == (False, None, True)
    assert web.domain.snapshots == ["by-hand", "nightly-1"]


@pytest.mark.parametrize("state", ["off", *(["paused"] if LONG else [])])
def test_incremental_backups_go_on(machine, state):
    web = machine(state="paused")
    web.virsh("checkpoint-create-as", "sunday")
    web.write()
    if state == "off":
        web.stop()

    web.take("one")

    if state == "off":
        web.start(paused=True)
    assert guests.incremental_backup(web.domain, "sunday") == {64 * K, 128 * K, 192 * K}
    web.assert_sound()


def test_the_lower_layers_keep_their_settings_in_the_xml(machine, pool):
    base = pool.create("base", 4 * M, "raw")
    top = base.overlay("top")
    web = machine(bases=[top])
    guests.define_on(web.domain, top, base)

    web.take("one")

    assert [(layer.path, layer.format) for layer in web.domain.layers_in_xml()[1:]] == [
        (top.path, "qcow2"),
        (base.path, "raw"),
    ]
    web.start(paused=True)
    web.assert_sound()


def test_a_volume_of_a_pool_gets_its_overlay_beside_it(machine, libvirt, pool):
    web = machine()
    libvirt.virsh("pool-create-as", "vms", "dir", "--target", pool.folder)
    try:
        as_volume = web.domain.xml.replace("type='file' device", "type='volume' device")
        libvirt.virsh(
            "define", "/dev/stdin", stdin=as_volume.replace(f"file='{web.bases[0]}'", "pool='vms' volume='vda.base'")
        )
        web.virsh("start", "--paused")
        web.task(name="live")
        web.stop()
        web.task(name="cold")
        web.task(name="live", state="reverted", discard_data=True, newer="delete")
        web.task(name="live", state="absent")
    finally:
        libvirt.virsh("pool-destroy", "vms")
    web.assert_sound()


class TestRefusals:
    def test_internal_snapshots_are_not_mixed_with_ours(self, machine):
        web = machine()
        web.virsh("snapshot-create-as", "inside")

        for options in ({"name": "one"}, {"name": "inside"}, {"name": "inside", "state": "absent"}):
            assert "virsh snapshot-delete" in web.refused("unsupported", **options).msg
        web.refused("unsupported", name="inside", state="reverted", discard_data=True)
        pruned = web.task(state="absent", match="*", keep_last=0)

        assert (pruned.changed, len(pruned.warnings), pruned.snapshots[0]["internal"]) == (False, 1, True)

    def test_a_saved_state_would_go_on_writing_to_the_frozen_layer(self, machine):
        web = machine(state="paused")
        web.virsh("managedsave")

        assert "if_saved: restart" in web.refused("in_use", name="one").msg
        skipped = web.task(name="one", if_saved="skip")

        assert (skipped.skipped, skipped.changed, skipped.snapshots) == (True, False, [])

    def test_a_guest_without_an_agent_cannot_be_frozen(self, machine):
        web = machine(state="running")

        assert "no channel for a guest agent" in web.refused("unsupported", name="one", quiesce="require").msg
        assert web.task(name="one", if_running="skip").skipped

    def test_a_disk_that_another_process_writes_to(self, machine):
        web = machine()
        with web.bases[0].served():
            assert "in use by another process" in web.refused("in_use", name="one").msg

    def test_a_block_job_of_someone_else(self, machine):
        web = machine(state="paused")
        web.take("one")
        web.virsh("blockcommit", "vda", "--active", "--wait")

        for options in ({"name": "two"}, {"name": "one", "state": "absent"}):
            assert "a block job is under way" in web.refused("in_use", **options).msg
        web.refused("in_use", name="one", state="reverted", discard_data=True)

    def test_when_libvirt_refuses_the_overlays_go_again(self, machine, pool):
        web = machine(disks=2, state="paused")
        pool.folder.chmod(0)  # Root can still make the files, and qemu cannot open them.
        try:
            assert "snapshot-create" in web.refused("io_error", name="one").msg
        finally:
            pool.folder.chmod(0o700)
        web.assert_sound()

    def test_a_record_of_a_later_release_or_a_damaged_one(self, machine):
        web = machine()
        for code, text in (("unsupported", '{"version": 2}'), ("corrupt", '{"version": 1}')):
            web.virsh(
                "metadata", "urn:hermetic.disk:snapshots", "--key=hermetic", f"--set=<snapshots>{text}</snapshots>"
            )
            refusal = web.refused(code, name="one")
        web.libvirt.virsh(*refusal.msg.split("virsh ")[1].split())
        assert web.task(name="one").changed


def test_restart_takes_it_while_the_guest_is_off(machine):
    web = machine()
    domain = web.domain
    web.top().put(0, BOOT_SECTOR)
    domain.start()

    result = web.task(name="one", if_running="restart")

    assert (result.consistency, result.restarted, domain.state) == ("offline", True, "running")
    assert ElementTree.fromstring(domain.virsh("snapshot-dumpxml", "one")).find(".//metadata") is None
    assert "hermetic" not in domain.xml


def test_tasks_on_one_domain_take_turns(machine, run, tmp_path):
    web = machine()
    tasks = []
    for name in ("a", "b", "c"):
        (tmp_path / name).mkdir()
        tasks.append(
            subprocess.Popen(
                run.command("domain_snapshot", tmp_path / name, domain="web", name=name), stdout=subprocess.PIPE
            )
        )
        web.note_taken(name)

    assert [(b'"failed"' in task.communicate()[0], task.returncode) for task in tasks] == [(False, 0)] * 3
    assert len(web.chain()) == 4
    web.assert_sound()
