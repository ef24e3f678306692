"""libvirt 11 itself reverts to and deletes what the module leaves, and the other way round."""

import pytest
from fleet import guests


@pytest.fixture(autouse=True)
def recent(libvirt):
    if not guests.can_revert(libvirt):
        pytest.skip("this libvirt cannot revert to external snapshots; make test-current has one that can")


def revert(web, name):
    web.virsh("snapshot-revert", name)
    web.note_reverted(name)
    web.assert_sound()
    web.write()


def delete(web, name):
    web.virsh("snapshot-delete", name)
    del web.states[name]
    web.assert_sound()


@pytest.mark.parametrize("state", ["off", "paused"])
def test_virsh_reverts_to_and_deletes_ours(machine, state):
    web = machine(disks=2, state=state)
    web.take("a", "b", "c", "d")
    web.delete("b")
    web.revert("d", token="1")
    web.write()

    delete(web, "c")
    revert(web, "d")
    assert not web.task(name="d", state="reverted", discard_data=True, token="1").changed
    delete(web, "d")
    revert(web, "a")
    delete(web, "a")

    assert web.chain() == [web.bases[0].path]


def test_virsh_moves_between_the_branches_that_a_revert_has_left(machine):
    web = machine(state="paused")
    web.take("a", "b")
    web.revert("a", save_as="saved", newer="delete")
    web.write()

    revert(web, "saved")
    revert(web, "a")
    delete(web, "saved")
    delete(web, "a")

    assert web.chain() == [web.bases[0].path]


def test_we_handle_the_branches_that_virsh_has_left(machine):
    web = machine(disks=2)
    web.take("a", "b", "c")
    revert(web, "a")
    web.take("d")

    web.delete("d")
    web.assert_sound()
    web.revert("c")
    web.assert_sound()
    revert(web, "b")
    web.note_removed(web.task(state="absent", match="*", keep_last=0))

    assert web.chain() == [web.bases[0].path]
    web.assert_sound()


def test_virsh_spares_a_clones_layer_that_the_chain_has_left(machine):
    web = machine()
    web.take("a", "b")
    shared, clone = web.layer_of("b"), web.clone("b")
    web.strangers.add(shared.path)
    web.delete("b")

    revert(web, "a")

    assert clone.check().clean
