import pytest
from fleet import guests
from fleet.hypervisor import BOOT_SECTOR, disk_xml
from fleet.snapshots.machine import LONG
from support.qemu import M, assert_same, fingerprint

DISCARD = {"state": "reverted", "discard_data": True}


@pytest.mark.parametrize("state", ["off", "running", *(["paused"] if LONG else [])])
def test_disks_and_settings_go_back_once_and_the_power_stays(machine, state):
    web = machine(disks=2, state=state, guest=state == "running")
    web.take("before")
    web.virsh("setmaxmem", "32M", "--config")
    was = web.domain.state

    assert "discard_data" in web.refused("would_lose_data", name="before", state="reverted").msg
    assert "It has: before" in web.refused("not_found", name="other", **DISCARD).msg
    result = web.settled(name="before", token="change-1", **DISCARD)

    web.note_reverted("before")
    assert (web.domain.state, "<memory unit='KiB'>16384<" in web.domain.xml) == (was, True)
    assert [(disk["status"], len(disk["removed"])) for disk in result.disks] == [("reverted", 1)] * 2
    assert (result.warnings, result.consistency) == ([], None)
    web.wait_for_more()
    web.write()
    assert not web.task(name="before", token="change-1", **DISCARD).changed
    web.assert_sound()


def test_tokens_outlast_later_reverts_and_the_snapshot(machine):
    web = machine()
    web.take("a")
    web.revert("a", token="1")
    web.take("b")
    web.revert("b", token="1")
    web.write()
    web.delete("a")

    assert not any(web.task(name=name, token="1", **DISCARD).changed for name in "ab")
    web.assert_sound()


def test_without_a_token_it_is_done_again_only_after_a_change(machine):
    web = machine()
    web.take("a")
    web.settled(name="a", **DISCARD)
    web.note_reverted("a")

    for change in (web.write, lambda: web.top().zero(0, "64k"), lambda: web.virsh("setmaxmem", "32M", "--config")):
        change()
        assert web.revert("a").changed
    assert web.task(name="a", token="late", **DISCARD).changed  # It only stores the token.
    web.write()
    assert not web.task(name="a", token="late", **DISCARD).changed
    web.assert_sound()


@pytest.mark.parametrize("state", ["paused", *(["off"] if LONG else [])])
def test_save_as_keeps_the_present_on_a_branch_that_can_be_returned_to(machine, state):
    web = machine(disks=2 if LONG else 1, state=state)
    web.take("older", "before")

    result = web.settled(name="before", state="reverted", save_as="failed")

    web.note_reverted("before", "failed")
    assert [(each["name"], each["parent"], each["current"]) for each in result.snapshots][1:] == [
        ("before", "older", True),
        ("failed", "before", False),
    ]
    assert result.consistency == ("offline" if state == "off" else "crash")
    web.write()
    web.assert_sound()
    assert "was not reverted again" in web.task(name="before", state="reverted", save_as="failed").warnings[0]
    assert "already" in web.refused("invalid_argument", name="before", state="reverted", save_as="older").msg
    assert "Delete its snapshots first: failed" in web.refused("has_dependents", name="before", state="absent").msg
    web.revert("failed")
    web.write()
    web.assert_sound()
    web.note_removed(web.task(state="absent", match="*", keep_last=0))
    assert web.chain() == [web.bases[0].path]
    web.assert_sound()


@pytest.mark.parametrize("state", ["off", *(["paused"] if LONG else [])])
def test_a_branch_and_its_start_can_go_together(machine, state):
    web = machine(state=state)
    web.take("oldest", "older", "before")
    web.revert("before", save_as="failed")
    web.write()

    web.delete("oldest")
    web.assert_sound()
    web.note_removed(web.settled(state="absent", match="*", keep_last=0))

    assert web.chain() == [web.bases[0].path]
    web.assert_sound()


def test_the_snapshot_just_below_a_branch_is_pulled_up(machine):
    web = machine()
    web.take("older", "before")
    web.revert("before", save_as="failed")

    web.note_removed(web.settled(name="older", state="absent"))

    assert not web.bases[0].path.exists()
    web.assert_sound()


class TestNewerSnapshots:
    @pytest.mark.parametrize(("state", "how"), [("off", DISCARD), ("paused", {"state": "reverted", "save_as": "x"})])
    def test_they_are_deleted_only_if_the_task_says_so(self, machine, state, how):
        web = machine(state=state)
        web.take("a", "b", "c")

        assert "newer than 'a': b, c" in web.refused("would_lose_data", name="a", **how).msg
        result = web.settled(name="a", newer="delete", token="1", **how)

        web.note_reverted("a", how.get("save_as"))
        assert web.note_removed(result).snapshots_removed == ["b", "c"]
        web.assert_sound()

    def test_kept_ones_are_a_side_branch_that_later_reverts_leave_alone(self, machine):
        web = machine()
        web.take("a", "b", "c")

        web.revert("a", newer="keep")
        web.take("d")
        assert web.revert("a", newer="delete").snapshots_removed == ["d"]
        web.delete("b")

        web.assert_sound()
        web.revert("c")
        assert len(web.chain()) == 3
        web.assert_sound()


class TestWhatASnapshotDoesNotCover:
    def test_a_disk_that_it_leaves_out_stays_as_it_is(self, machine):
        web = machine(disks=2)
        web.take("system", targets=["vda"])
        web.take("data", targets=["vdb"])

        result = web.revert("system", newer="keep")

        assert result.warnings == ["vdb of web is not reverted, since the snapshot leaves it out."]
        web.assert_sound()

    def test_a_disk_that_was_added_or_swapped_in_keeps_its_files(self, machine, pool):
        web = machine()
        web.take("a")
        old, added, swapped = web.top(), pool.create("added", M).write(0, "4k", 7), pool.create("swapped", M)
        web.virsh("attach-disk", added, "vdb", "--config", "--subdriver=qcow2")
        guests.define_on(web.domain, swapped)
        before = fingerprint(pool.folder)

        result = web.revert("a")

        assert before.items() <= fingerprint(pool.folder).items()
        assert "no longer has vdb" in result.warnings[0]
        assert "vdb" not in web.domain.xml
        web.strangers.update(each.path for each in (old, added, swapped))
        web.assert_sound()

    def test_a_state_that_another_domain_has_taken_over(self, machine, libvirt, pool):
        web = machine(disks=2)
        web.take("a")
        web.virsh("detach-disk", "vdb", "--config")
        libvirt.define("other", pool.folder, disk_xml(web.bases[1]))

        assert "other (vda) uses it" in web.refused("has_dependents", name="a", **DISCARD).msg

    def test_a_layer_that_a_clone_rests_on_is_not_discarded(self, machine):
        web = machine()
        web.take("a", "b")
        clone, shared = web.clone("b"), web.layer_of("b")
        content = clone.content()

        web.revert("a", newer="delete")

        web.strangers.add(shared.path)
        assert_same(clone.content(), content)
        web.assert_sound()

    def test_checkpoints_are_dropped(self, machine):
        web = machine(state="paused")
        web.take("a")
        web.virsh("checkpoint-create-as", "sunday")

        result = web.settled(name="a", token="1", **DISCARD)

        assert (result.checkpoints_removed, guests.checkpoints(web.domain)) == (["sunday"], [])

    def test_firmware_variables_are_warned_of(self, machine, libvirt):
        web = machine()
        firmware = "<loader readonly='yes' type='pflash'>/code.fd</loader><nvram>/vars.fd</nvram></os>"
        libvirt.virsh("define", "/dev/stdin", stdin=web.domain.xml.replace("</os>", firmware))
        web.take("a")

        warnings = web.revert("a").warnings

        web.virsh("undefine", "--keep-nvram", "--snapshots-metadata")
        assert "firmware variables and the TPM" in warnings[0]


def test_a_snapshot_with_memory_lets_the_guest_go_on_from_there(machine, pool):
    web = machine(state="running", guest=True)
    web.take_with_virsh("full", f"--memspec={pool.folder}/memory", "--diskspec=vda,snapshot=external")
    web.strangers.add(pool.folder / "memory")

    result = web.revert("full")

    web.wait_for_more()
    assert (result.memory_restored, web.domain.state, web.acknowledged[0] > 1) == (True, "running", True)
    web.assert_sound()


def test_a_saved_state_is_dropped_with_the_data_and_never_without(machine):
    web = machine(state="paused")
    web.take("a")
    web.virsh("managedsave")

    assert "saved state" in web.refused("in_use", name="a", state="reverted", save_as="x").msg
    web.revert("a")

    assert web.libvirt.virsh("list", "--all", "--with-managed-save").strip() == ""
    web.assert_sound()


def test_restart_shuts_the_guest_down_instead_of_powering_it_off(machine):
    web = machine()
    web.top().put(0, BOOT_SECTOR)
    web.domain.start()
    web.task(name="a")

    result = web.task(name="a", state="reverted", save_as="x", if_running="restart")

    assert (result.consistency, web.domain.state) == ("offline", "running")
    assert not any(" destroy " in line for line in result.log)


def test_a_guest_that_does_not_shut_down_is_left_as_it_is(machine):
    web = machine(state="running")
    web.take("a")

    web.engine.refused(
        "in_use", "domain_snapshot", domain="web", name="a", if_running="restart", shutdown_timeout=0, **DISCARD
    )

    assert web.domain.state == "running"
    web.assert_sound()
