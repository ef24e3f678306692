"""What a revert destroys besides the disks' data: checkpoints and a saved state."""

import time

import pytest
from fleet import guests
from fleet.snapshots.machine import before, killed
from fleet.snapshots.test_kills import start_over

DISCARD = {"name": "a", "state": "reverted", "discard_data": True}
SAVE = {"name": "a", "state": "reverted", "save_as": "x"}


def with_checkpoint(machine):
    web = machine(state="paused")
    web.take("a")
    web.virsh("checkpoint-create-as", "sunday")
    guests.write(web.domain, 3 << 20, 7)
    return web


def saved(machine):
    web = machine(state="paused")
    web.take("a")
    web.virsh("managedsave")
    return web


def has_saved_state(web):
    return bool(web.libvirt.virsh("list", "--all", "--with-managed-save").strip())


@pytest.mark.parametrize("options", [DISCARD, pytest.param(SAVE, marks=pytest.mark.long)], ids=["discard", "save"])
def test_checkpoints_are_still_good_when_it_is_taken_back(machine, options):
    web = with_checkpoint(machine)
    assert killed(web, before("define"), **options)

    result = web.take("b")

    assert (result.checkpoints_removed, result.warnings) == ([], [])
    assert 3 << 20 in guests.incremental_backup(web.domain, "sunday")
    web.assert_sound()


@pytest.mark.long
def test_after_the_switch_a_checkpoint_gives_no_backup_and_the_next_task_drops_it(machine):
    web = with_checkpoint(machine)
    assert killed(web, before("checkpoint-delete"), **DISCARD)
    web.note_reverted("a")
    web.start(paused=True)

    assert "missing or broken bitmap" in guests.incremental_backup(web.domain, "sunday")
    result = web.take("b")

    assert (result.checkpoints_removed, guests.checkpoints(web.domain)) == (["sunday"], [])
    web.assert_sound()


@pytest.mark.long
def test_a_new_checkpoint_of_the_same_name_stays(machine):
    web = with_checkpoint(machine)
    assert killed(web, before("checkpoint-delete"), **DISCARD)
    web.note_reverted("a")
    web.start(paused=True)
    web.virsh("checkpoint-delete", "sunday", "--metadata")
    time.sleep(1)
    web.virsh("checkpoint-create-as", "sunday")

    assert (web.take("b").checkpoints_removed, guests.checkpoints(web.domain)) == ([], ["sunday"])


@pytest.mark.long
@pytest.mark.parametrize("options", [DISCARD, SAVE], ids=["discard", "save"])
def test_at_any_step_the_checkpoint_goes_only_with_the_disks(machine, options):
    for number in range(100):
        web = with_checkpoint(machine)
        top = web.top().path
        was_killed = killed(web, lambda at, _name, number=number: at == number, **options)

        web.task(name="none", state="absent")

        if web.top().path == top:
            assert 3 << 20 in guests.incremental_backup(web.domain, "sunday"), number
        else:
            assert guests.checkpoints(web.domain) == [], number
        start_over(web)
        if not was_killed:
            break
    assert not was_killed


def test_the_loss_of_a_saved_state_is_reported(machine, engine):
    web = saved(machine)
    assert killed(web, before("define"), **DISCARD)

    (finding,) = engine("disk_info").findings
    (warning,) = web.take("b").warnings

    assert ("saved state of web is gone" in warning, warning in finding["msg"]) == (True, True)
    web.assert_sound()


@pytest.mark.long
def test_at_any_step_a_saved_state_is_whole_or_reported_and_never_on_reverted_disks(machine):
    outcomes = []
    for number in range(100):
        web = saved(machine)
        top = web.top().path
        was_killed = killed(web, lambda at, _name, number=number: at == number, **DISCARD)
        is_saved, is_reverted = has_saved_state(web), web.top().path != top

        warnings = web.task(name="none", state="absent").warnings

        outcomes.append((is_saved, is_reverted, any("saved state of web is gone" in each for each in warnings)))
        if is_reverted:
            web.note_reverted("a")
        assert has_saved_state(web) == is_saved
        web.start(paused=True)
        web.assert_sound()
        start_over(web)
        if not was_killed:
            break
    whole, reported, reverted = (True, False, False), (False, False, True), (False, True, False)
    assert (set(outcomes), outcomes.count(reported)) == ({whole, reported, reverted}, 1)
