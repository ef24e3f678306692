"""Each snapshot that libvirt lists restores what it was taken of, whatever has been merged and however far."""

import itertools
import os

import pytest
from fleet.guests import (
    assert_snapshots_true,
    can_revert,
    define_on,
    revert,
    snapshot,
    with_live_snapshots,
    write,
)
from fleet.hypervisor import disk_xml, stores_xml
from fleet.test_domains import before_virsh
from fleet.test_interruptions import killed
from support.qemu import K, M, Qemu, assert_same, fingerprint

LONG = bool(os.environ.get("LONG"))


def stopped(libvirt, pool, **options):
    web = with_live_snapshots(libvirt, pool, **options)
    web.virsh("destroy")
    return web


def kill_during_the_copy(engine, **options):
    """The base has been written, and the journal does not say so yet."""
    saves = itertools.count()
    assert killed(engine, lambda _, name: name == "save journal" and next(saves) == 1, **options)


def files(pool):
    return set(pool.folder.iterdir())


class TestRestorePoints:
    @pytest.mark.parametrize(
        ("keep", "format", "targets"),
        [(1, "raw", ("vda", "vdb")), *([(1, "qcow2", ("vda",)), (2, "qcow2", ("vda", "vdb"))] if LONG else [])],
    )
    def test_keep_is_the_number_of_restore_points(self, libvirt, pool, engine, keep, format, targets):
        web = stopped(libvirt, pool, format=format, targets=targets)
        dropped, left = ["mon", "tue", "wed"][:-keep], ["mon", "tue", "wed"][-keep:]

        forecast = engine("disk_merge", domain="web", keep=keep, check_mode=True)
        result = engine("disk_merge", domain="web", keep=keep)

        assert (result.disks, result.warnings) == (forecast.disks, [])
        assert (result.disks[0]["snapshots_removed"], web.snapshots) == (dropped, left)
        assert web.virsh("snapshot-current", "--name").strip() == "wed"
        assert web.named_files() == files(pool)
        assert_snapshots_true(web)
        revert(web, left[0])
        web.virsh("start", "--paused")
        for target in targets:
            assert_same(web.content(target), web.states[left[0]][target])

    def test_libvirt_can_delete_the_snapshot_that_has_moved(self, libvirt, pool, engine):
        web = stopped(libvirt, pool, names=("mon", "tue"))
        content = web.content()
        engine("disk_merge", domain="web")
        web.virsh("start", "--paused")

        web.virsh("snapshot-delete", "tue")

        assert files(pool) == {web.layers[0].path}
        assert_same(web.content(), content)

    def test_a_snapshot_keeps_its_memory(self, libvirt, pool, engine):
        web = with_live_snapshots(libvirt, pool, names=("mon",))
        state, memory = web.content(), pool.folder / "memory"
        snapshot(web, "tue", "--memspec", memory, "--diskspec", "vda,snapshot=external")
        write(web, 0, 9)
        web.virsh("destroy")

        (row,) = engine("disk_merge", domain="web").disks

        assert (row["obsolete"], web.snapshots, memory in files(pool)) == ([], ["tue"], True)
        revert(web, "tue")
        assert web.state == ("running" if can_revert(libvirt) else "shut off")
        assert_same(web.content(), state)

    def test_a_base_that_is_larger_than_the_snapshots_disk_is_not_its_state(self, libvirt, pool, engine):
        web = libvirt.with_snapshots("web", pool, 1)
        web.layers[1].img("resize", "--shrink", web.layers[1], 2 * M)
        web.snapshot("small", pool.folder / "web.2")

        assert engine("disk_merge", domain="web").disks[0]["snapshots_removed"] == ["small", "snap1"]
        assert web.snapshots == []

    def test_a_snapshot_goes_if_any_of_its_disks_loses_its_state(self, libvirt, pool, engine):
        web = stopped(libvirt, pool, names=("mon", "tue"), targets=("vda", "vdb"))
        content = web.content()

        engine("disk_merge", domain="web", targets=["vda"])
        assert web.snapshots == ["tue"]
        assert_snapshots_true(web)
        result = engine("disk_merge", domain="web", targets=["vdb"], keep=0)

        assert (web.snapshots, result.warnings) == ([], [])
        assert_same(web.content(), content)


class TestInterrupted:
    @pytest.mark.parametrize(
        ("keep", "targets"), [(1, ("vda",)), *([(0, ("vda",)), (2, ("vda",)), (1, ("vda", "vdb"))] if LONG else [])]
    )
    def test_every_listed_snapshot_is_true_at_every_step(self, libvirt, pool, engine, keep, targets):
        """Each run is killed one step further, so each step is also the start of a second run."""
        web = stopped(libvirt, pool, targets=targets)
        content, stops, done = web.content(), [], []

        def is_new(number, name):
            step = (len(done), name, number if name == "save journal" else None)
            if step not in stops:
                stops.append(step)
                return True
            done.extend([] if name == "save journal" else [name])
            return False

        while killed(engine, is_new, domain="web", keep=keep):
            assert_snapshots_true(web, f"at {stops[-1]}")

        assert (len(web.snapshots), web.named_files()) == (keep, files(pool))
        assert_snapshots_true(web)
        assert_same(web.content(), content)

    @pytest.mark.parametrize("step", ["copy", "define"] if LONG else ["copy"])
    def test_after_a_revert_to_the_snapshot_that_stays_the_merge_is_finished(self, libvirt, pool, engine, step):
        web = stopped(libvirt, pool)
        if step == "copy":
            kill_during_the_copy(engine, domain="web")
        else:
            assert killed(engine, lambda _, name: name == step, domain="web")
        assert web.snapshots == ["wed"]
        revert(web, "wed")
        before = fingerprint(pool.folder)

        forecast = engine("disk_merge", domain="web", check_mode=True)
        assert (forecast.changed, fingerprint(pool.folder)) == (True, before)
        result = engine("disk_merge", domain="web")

        assert f"its overlay {web.layers[3]} has gone" in result.warnings[0] == forecast.warnings[0]
        assert files(pool) == {web.layers_in_xml()[0].path, web.layers[0].path}
        assert web.snapshots == (["wed"] if can_revert(libvirt) else [])  # Only a real revert tells the snapshot.
        assert_snapshots_true(web)
        assert_same(web.content(), web.states["wed"]["vda"])

    @pytest.mark.parametrize("keep", [0, 1] if LONG else [1])
    def test_a_revert_into_a_merge_by_path_is_reported(self, libvirt, pool, engine, keep):
        web = stopped(libvirt, pool)
        kill_during_the_copy(engine, path=web.layers[3], keep=keep)
        revert(web, "mon")
        before = fingerprint(pool.folder), web.xml, web.snapshots

        for check_mode in (True, False):
            refusal = engine.refused("in_use", "disk_merge", domain="web", check_mode=check_mode)
            assert f"its overlay {web.layers[3]} has gone" in refusal.msg
            assert "may show a mixture" in refusal.msg

        assert (fingerprint(pool.folder), web.xml, web.snapshots) == before
        assert "may show a mixture" in engine("disk_resize", domain="web", target="vda", size="4M").warnings[0]

    def test_a_merge_by_path_that_kept_its_layers_leaves_its_restore_point(self, libvirt, pool, engine):
        web = stopped(libvirt, pool)
        engine("image_merge", path=web.layers[3], defer_delete=True)

        engine("disk_merge", domain="web")

        assert (web.snapshots, web.named_files()) == (["wed"], files(pool))
        assert_snapshots_true(web)


class TestMergedByPath:
    @pytest.mark.parametrize(
        ("by_path", "keep", "left"),
        [(1, 1, []), *([(2, 1, ["wed"]), (2, 2, ["wed"]), (1, 0, []), (2, 0, [])] if LONG else [])],
    )
    def test_libvirt_forgets_the_layers_that_have_vanished(self, libvirt, pool, engine, by_path, keep, left):
        web = stopped(libvirt, pool)
        content = web.content()
        removed = engine("image_merge", path=web.layers[3], keep=by_path).removed
        before = web.xml, web.snapshots

        assert "Run disk_merge" in engine.refused("invalid_argument", **RESIZE).msg
        forecast = engine("disk_merge", domain="web", keep=keep, check_mode=True)
        assert (web.xml, web.snapshots) == before
        result = engine("disk_merge", domain="web", keep=keep)

        assert (result.changed, result.disks, result.warnings) == (True, forecast.disks, [])
        assert result.disks[0]["vanished"] == sorted(removed)
        assert (web.snapshots, web.named_files()) == (left, files(pool))
        assert_snapshots_true(web)
        assert not engine("disk_merge", domain="web", keep=keep).changed
        web.virsh("start", "--paused")
        assert_same(web.content(), content)

    def test_snapshots_go_though_the_xml_names_only_the_top_and_each_run_is_killed(self, libvirt, pool, engine):
        web = stopped(libvirt, pool)
        define_on(web, web.layers[3])
        engine("image_merge", path=web.layers[3])

        left = []
        while killed(engine, lambda number, _: number == 1, domain="web"):
            left.append(web.snapshots)

        assert [*left, web.snapshots] == [["mon", "tue"], ["mon"], []]

    @pytest.mark.parametrize("is_spelled_out", [False, True] if LONG else [False])
    def test_the_domain_moves_to_its_base_only_if_that_is_named(self, libvirt, pool, engine, is_spelled_out):
        web = stopped(libvirt, pool, format="raw")
        if not is_spelled_out:
            define_on(web, web.layers[3])
        content, base = web.content(), web.layers[0]
        engine("image_merge", path=web.layers[3], keep=0)
        options = {"domain": "web", "targets": ["vda"], "keep": 0}

        refusal = engine.refused("not_found", "disk_merge", **options)
        forecast = engine("disk_merge", **options, base=base, check_mode=True)
        assert (refusal.changed, len(web.snapshots)) == (False, 3)
        result = engine("disk_merge", **options, base=base)

        assert f"keep: 0 and base: {base}" in refusal.msg
        assert (result.disks, web.snapshots, web.named_files()) == (forecast.disks, [], {base.path})
        assert not engine("disk_merge", **options, base=base).changed
        web.virsh("start", "--paused")
        assert_same(web.content(), content)

    def test_a_domain_does_not_move_to_a_base_that_another_uses(self, libvirt, pool, engine):
        base, top = pool.chain(2)
        web = libvirt.define("web", pool.folder, disk_xml(top, more=stores_xml(base)))
        libvirt.define("other", pool.folder, disk_xml(base))
        top.path.unlink()

        engine.refused("has_dependents", "disk_merge", domain="web", targets=["vda"], keep=0, base=base)

        assert web.layers_in_xml()[0].path == top.path

    def test_a_layer_that_may_only_be_unmounted_stays_in_the_xml(self, libvirt, pool, engine):
        base, top = pool.chain(2)
        away = Qemu(pool.folder).create("away/middle", 4 * M)
        web = libvirt.define("web", pool.folder, disk_xml(top, more=stores_xml(away, base)))
        away.path.unlink()
        away.path.parent.rmdir()

        result = engine("disk_merge", domain="web")

        assert (result.changed, len(web.layers_in_xml())) == (False, 3)
        assert "but the images have" in result.warnings[0]


RESIZE = {"module": "disk_resize", "domain": "web", "target": "vda", "size": "8M"}


class TestStale:
    def test_what_an_active_commit_leaves_is_named_with_a_remedy_that_works(self, libvirt, pool, engine):
        web = with_live_snapshots(libvirt, pool, names=("mon",))
        base, dead = web.layers
        web.virsh("blockcommit", "vda", "--active", "--pivot", "--wait")
        snapshot(web, "tue")
        web.virsh("destroy")
        content, command = web.content(), "virsh snapshot-delete web mon --metadata"

        refusal = engine.refused("has_dependents", "disk_merge", domain="web", targets=["vda"], base=base, keep=0)
        result = engine("disk_merge", domain="web", keep=0)

        assert result.disks[0]["shared"] == [{"path": str(base), "user": "web (stale snapshot mon)"}]
        assert all(f"{command} ; then delete {dead} " in text for text in (refusal.msg, *result.warnings))
        assert (result.changed, len(result.warnings)) == (False, 1)
        libvirt.virsh(*command.split()[1:])
        dead.path.unlink()
        assert engine("disk_merge", domain="web", keep=0).disks[0]["chain"] == [str(base)]
        assert_same(web.content(), content)

    def test_a_resize_names_it_too(self, libvirt, pool, engine):
        web = with_live_snapshots(libvirt, pool, names=("mon",))
        web.virsh("blockcommit", "vda", "--active", "--pivot", "--wait")

        refusal = engine.refused("has_dependents", **RESIZE, if_running="restart")

        assert "virsh snapshot-delete web mon --metadata" in refusal.msg
        assert "own overlay" not in refusal.msg
        assert (refusal.changed, web.state) == (False, "running")

    def test_one_whose_files_are_gone_is_dropped_without_a_shutdown(self, libvirt, pool, engine):
        web = with_live_snapshots(libvirt, pool, names=("mon",))
        web.virsh("blockcommit", "vda", "--active", "--pivot", "--wait", "--delete")
        identity = web.virsh("domid")

        assert engine("disk_merge", domain="web").disks[0]["status"] == "skipped"
        result = engine("disk_merge", domain="web", if_running="restart")

        assert (result.disks[0]["snapshots_removed"], web.snapshots, web.virsh("domid")) == (["mon"], [], identity)

    def test_a_side_branch_is_not_stale(self, libvirt, pool, engine):
        web = stopped(libvirt, pool, names=("mon", "tue"))
        revert(web, "mon")
        for name in ("thu", "fri"):
            web.layers_in_xml()[0].write(0, K, len(web.snapshots))
            web.states[name] = {"vda": web.content()}
            snapshot(web, name)

        result = engine("disk_merge", domain="web")

        assert (result.warnings, web.snapshots) == ([], ["fri", "mon", "tue"])
        assert result.disks[0]["shared"][0]["user"].startswith("web (snapshot ")
        assert_snapshots_true(web)


def test_a_snapshot_that_another_domain_deletes_meanwhile_is_passed_over(libvirt, pool, engine):
    web, other = libvirt.with_snapshots("web", pool, 2), libvirt.with_snapshots("other", pool, 2, label="brief")

    with before_virsh("--snapshotname=brief2", lambda: other.virsh("snapshot-delete", "brief2", "--metadata")):
        engine("disk_merge", domain="web")

    assert (web.snapshots, other.snapshots) == (["snap2"], ["brief1"])


def test_each_call_that_changes_libvirt_is_logged(libvirt, pool, engine):
    libvirt.with_snapshots("web", pool)

    assert engine("disk_merge", domain="web", check_mode=True).log == []
    calls = [line.split()[4] for line in engine("disk_merge", domain="web").log if line.startswith("web: virsh ")]

    assert set(calls) == {"snapshot-create", "snapshot-delete", "define"}
    assert calls.count("snapshot-delete") == 2
