import time
from xml.etree import ElementTree

import pytest
from fleet import guests
from fleet.snapshots.machine import BLOCK, LONG
from support.qemu import K, M, assert_same, fingerprint

STATES = ["off", "paused"]


def absent(name):
    return {"state": "absent", "name": name}


def untouched(*layers):
    return [(layer.path.read_bytes(), layer.path.stat().st_mtime_ns) for layer in layers]


@pytest.mark.parametrize(
    ("state", "order"),
    [("off", "bca"), ("running", "bca"), *((state, order) for state in STATES for order in ("abc", "cba") if LONG)],
)
def test_any_snapshot_can_go_and_the_others_stay_good(machine, state, order):
    web = machine(disks=2 if state == "off" or LONG else 1, state=state, guest=state == "running")
    web.take("a")
    web.take_with_virsh("b")
    web.take("c")

    for name in order:
        overlays = len(web.chain())
        result = web.note_removed(web.settled(**absent(name))) if name == order[0] else web.delete(name)

        assert (result.snapshots_removed, result.live, result.warnings) == ([name], state != "off", [])
        assert result.disks[0]["chain"] == list(map(str, web.chain()))
        assert len(web.chain()) == overlays - 1
        web.write()
        web.assert_sound()
    assert web.chain() == [web.bases[0].path]


@pytest.mark.parametrize("state", ["off", *(["paused"] if LONG else [])])
def test_neighbours_go_in_one_merge_that_moves_each_byte_once(machine, state):
    web = machine(state=state)
    names = [f"n{number:02}" for number in range(20 if LONG else 5)]
    web.take(*names, "last")

    result = web.note_removed(web.task(state="absent", match="n*", keep_last=0))

    assert result.snapshots_removed == names
    assert result.disks[0]["bytes_committed"] == (len(names) + 1) * BLOCK  # Each write hides half of the one before.
    assert sum(line.count("merging ") for line in result.log) == 1
    web.assert_sound()


@pytest.mark.parametrize("state", ["off", *(["paused"] if LONG else [])])
def test_a_snapshot_of_one_disk_survives_the_merges_of_another(machine, state):
    web = machine(disks=2, state=state)
    web.take("early", targets=["vda"])
    web.take("both")
    web.take("late", targets=["vda"])

    web.delete("both")

    assert all(path.exists() for path in web.domain.named_files())
    web.assert_sound()
    web.revert("late")
    web.assert_sound()


def test_overlays_in_other_folders_are_deleted_too(machine, pool):
    web = machine()
    for name in "abc":
        (pool.folder / name).mkdir()
        web.libvirt.hand_over(pool.folder)
        web.take_with_virsh(name, "--disk-only", f"--diskspec=vda,file={pool.folder / name / 'overlay'}")
        web.strangers.add(pool.folder / name)

    result = web.note_removed(web.task(state="absent", match="[ab]", keep_last=0))

    assert result.disks[0]["removed"] == [str(pool.folder / name / "overlay") for name in "ab"]
    assert list(pool.folder.glob("*/*")) == [pool.folder / "c/overlay"]
    web.assert_sound()


def test_a_base_that_is_larger_than_the_disk_has_become_is_pulled_up(machine):
    web = machine()
    web.take("large")
    web.top().img("resize", "--shrink", web.top(), 3 * M)
    web.take("small")

    web.delete("large")

    assert web.layer_of("small").size == 3 * M
    web.assert_sound()


class TestSharedLayers:
    @pytest.mark.parametrize("state", STATES)
    def test_the_data_goes_up_into_the_active_layer(self, machine, state):
        web = machine(state=state)
        web.take("a", "b")
        clone, shared = web.clone("b"), web.layer_of("b")
        before, content = untouched(shared, web.bases[0]), clone.content()
        web.strangers.add(shared.path)

        result = web.note_removed(web.settled(**absent("b")))

        assert web.chain() == [web.top().path, web.bases[0].path]
        assert "clone-of-b (vda) uses it" in result.warnings[0]
        assert untouched(shared, web.bases[0]) == before
        assert_same(clone.content(), content)
        web.write()
        web.assert_sound()

    def test_under_a_guest_an_inner_layer_waits_for_a_stop(self, machine):
        web = machine(state="paused")
        web.take("a", "b", "c")
        web.clone("a")
        web.strangers.add(web.bases[0].path)
        before = untouched(web.bases[0])

        assert "waits until the domain is off" in web.refused("in_use", **absent("a")).msg
        pruned = web.note_removed(web.task(state="absent", match="*", keep_last=1))
        assert (pruned.snapshots_removed, [each["name"] for each in pruned.snapshots_waiting]) == (["b"], ["a"])
        web.stop()
        web.delete("a")

        assert (len(web.chain()), untouched(web.bases[0])) == (2, before)
        assert [layer.path for layer in web.domain.layers_in_xml()] == web.chain()
        web.assert_sound()

    def test_below_a_shared_layer_only_the_name_goes(self, machine, pool):
        web = machine()
        web.take("a", "b")
        web.clone("b")
        before = fingerprint(pool.folder)

        result = web.delete("a")

        assert (fingerprint(pool.folder), "stays in the chain" in result.warnings[0]) == (before, True)
        web.assert_sound()

    @pytest.mark.parametrize("how", ["overlay", *(["hard link", "protection"] if LONG else [])])
    def test_libvirt_need_not_know_of_the_other_user(self, machine, pool, how):
        web = machine()
        web.take("a")
        base = web.bases[0]
        if how == "overlay":
            base.overlay("other")
        elif how == "hard link":
            (pool.folder / "other").hardlink_to(base.path)
        else:
            base.path.chmod(0o400)
        web.strangers.update({base.path, *pool.folder.glob("other")})
        before = untouched(base)

        web.delete("a")

        assert (len(web.chain()), untouched(base)) == (1, before)
        web.assert_sound()

    @pytest.mark.parametrize("state", STATES)
    def test_incremental_backups_survive_a_pull(self, machine, state):
        web = machine(state="paused")
        web.virsh("checkpoint-create-as", "sunday")
        web.write()
        web.take("a")
        web.clone("a")
        if state == "off":
            web.stop()

        web.delete("a")

        if state == "off":
            web.start(paused=True)
        assert guests.incremental_backup(web.domain, "sunday") >= {64 * K, 128 * K, 192 * K}


class TestOtherToolsSnapshots:
    def test_a_memory_file_goes_with_its_snapshot(self, machine, pool):
        web = machine(state="running")
        web.take_with_virsh("full", f"--memspec={pool.folder}/memory", "--diskspec=vda,snapshot=external")

        result = web.note_removed(web.settled(**absent("full")))

        assert result.memory_files_removed == [str(pool.folder / "memory")]
        web.assert_sound()

    def test_what_an_inner_commit_leaves_is_deleted_once_it_is_seen_to_be_in_the_base(self, machine):
        web = machine(state="paused")
        web.take("a", "b", "c")
        dead = web.layer_of("b")
        web.virsh("blockcommit", "vda", "--top", dead, "--base", web.bases[0], "--wait")

        assert "is stale" in web.refused("corrupt", name="b", state="reverted", discard_data=True, newer="delete").msg
        assert "is stale" in web.refused("corrupt", name="a").msg
        result = web.note_removed(web.task(state="absent", match="*", keep_last=1))

        assert (result.snapshots_removed, result.disks[0]["removed"]) == (["a", "b"], [str(dead)])
        web.revert("c")
        assert not dead.path.exists()
        assert_same(web.domain.content(), guests.state_of(web.domain, "c"))

    def test_what_an_active_commit_leaves_is_kept_if_the_disk_has_moved_on(self, machine):
        web = machine(state="paused")
        web.take("stale")
        dead = web.top()
        web.virsh("blockcommit", "vda", "--active", "--pivot", "--wait")
        time.sleep(0.02)
        web.write()
        web.take("good")

        pruned = web.note_removed(web.task(state="absent", match="*", keep_last=1))
        refusal = web.refused("has_dependents", **absent("good"))

        assert (pruned.snapshots_removed, pruned.disks[0]["obsolete"]) == (["stale"], [str(dead)])
        assert f"{dead} still rests on" in refusal.msg
        dead.path.unlink()
        web.delete("good")
        web.assert_sound()

    def test_a_disk_that_has_left_the_domain_is_not_touched(self, machine, pool):
        web = machine(disks=2)
        web.take("a")
        detached = [web.top("vdb"), web.bases[1]]
        web.virsh("detach-disk", "vdb", "--config")
        web.targets.remove("vdb")
        web.strangers.update(layer.path for layer in detached)
        before = untouched(*detached)

        result = web.delete("a")

        assert (untouched(*detached), "no longer has the disk" in result.warnings[0]) == (before, True)
        web.assert_sound()


class TestRetention:
    def set_age(self, web, name, days):
        xml = ElementTree.fromstring(web.virsh("snapshot-dumpxml", name))
        xml.find("creationTime").text = str(int(time.time() - days * 86400))
        web.libvirt.virsh(
            "snapshot-create", "web", "/dev/stdin", "--redefine", stdin=ElementTree.tostring(xml, "unicode")
        )

    def test_it_keeps_the_union_of_its_rules_among_the_names_that_match(self, machine):
        web = machine()
        ages = {"n-z": 9, "manual": 8, "n-y": 6, "n-x": 4, "n-w": 2}
        web.take(*ages)
        for name, days in ages.items():
            self.set_age(web, name, days)

        def due(**rules):
            return web.task(state="absent", match="n-*", check_mode=True, **rules).snapshots_removed

        assert due(keep_within="5d") == due(keep_within="5d", keep_last=1) == ["n-z", "n-y"]
        assert due(keep_within="1d", keep_last=3) == ["n-z"]
        assert due(keep_within="2w") == []
        result = web.note_removed(web.settled(state="absent", match="n-*", keep_last=1))

        assert [(each["name"], each["parent"]) for each in result.snapshots] == [("manual", None), ("n-w", "manual")]
        web.assert_sound()

    def test_a_clock_that_was_set_back_does_not_make_the_newest_the_oldest(self, machine):
        web = machine()
        web.take("first", "second")
        self.set_age(web, "second", 400)

        assert web.task(state="absent", match="*", keep_last=1, check_mode=True).snapshots_removed == ["first"]
