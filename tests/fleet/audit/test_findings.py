"""Each fault is planted on a real libvirt, is found, and is gone after its remedy. No guest's data changes."""

import os
import re
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._fleet.jobs import info
from ansible_collections.hermetic.disk.plugins.plugin_utils._audit.fleet import report
from fleet.guests import (
    assert_snapshots_true,
    checkpoints,
    define_on,
    incremental_backup,
    with_live_snapshots,
    write,
)
from fleet.hypervisor import disk_xml, wait_for
from fleet.live.steps import LIVE, at_each_step, kill_before
from fleet.live.test_merging import group  # noqa: F401
from fleet.test_interruptions import Killed
from fleet.writer import Writer
from support.qemu import Disk, K, M, Qemu, assert_same, pattern

needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="needs root, for a mount")


def kinds(engine, **options):
    return [(each["kind"], each["severity"]) for each in engine("disk_info", **options).findings]


def only(engine, kind, **options):
    (finding,) = engine("disk_info", **options).findings
    assert finding["kind"] == kind, finding
    return finding


def apply(engine, finding):
    """First in check mode, and at last once more."""
    ((module, arguments),) = finding["remedy"].items()
    module = module.removeprefix("hermetic.disk.")
    assert engine(module, **arguments, check_mode=True).changed
    result = engine(module, **arguments)
    assert result.changed
    assert not engine(module, **arguments).changed
    return result


def mend(engine, kind, **options):
    """It must be the only finding, and none may be left."""
    finding = only(engine, kind, **options)
    result = apply(engine, finding)
    assert engine("disk_info", **options).findings == []
    return finding, result


def kill():
    raise Killed


def stopped(libvirt, pool, layers=3, name="web"):
    chain = Qemu(pool.folder / name).chain(layers)
    return libvirt.define(name, pool.folder, disk_xml(chain[-1])), chain


class TestBrokenChain:
    def test_a_parent_that_was_moved_is_linked_again(self, libvirt, pool, engine):
        web, (base, middle, _) = stopped(libvirt, pool)
        content = web.content()
        base.path.rename(pool.folder / base.path.name)

        broken, orphan = engine("disk_info").findings
        apply(engine, broken)

        assert (broken["kind"], broken["severity"], broken["path"]) == ("broken_chain", "error", str(middle))
        assert (orphan["kind"], "uncertain" in orphan["msg"]) == ("orphan", True)
        assert kinds(engine) == []
        assert_same(web.content(), content)

    def test_an_xml_that_names_the_old_place_is_mended_next(self, libvirt, pool, engine):
        web, (base, middle, top) = stopped(libvirt, pool)
        define_on(web, top, middle, base)
        content = web.content()
        base.path.rename(pool.folder / base.path.name)

        apply(engine, engine("disk_info").findings[0])
        finding, _ = mend(engine, "definition_differs")

        assert "hermetic.disk.disk_fix" in finding["remedy"]
        assert_same(web.content(), content)

    @pytest.mark.parametrize("lost", [0, 2])
    def test_a_layer_that_is_gone_has_no_remedy_and_hides_no_other_domain(self, libvirt, pool, engine, lost):
        _, chain = stopped(libvirt, pool)
        libvirt.define("zeta", pool.folder, disk_xml(pool.create("zeta", M)))
        chain[lost].path.unlink()

        result = engine("disk_info")

        broken = result.findings[0]
        assert (broken["kind"], broken["domain"], broken["remedy"]) == ("broken_chain", "web", None)
        assert chain[lost].path.name in broken["msg"]
        assert [disk["depth"] for disk in result.disks] == [2 - lost, 1]
        assert result.doubts == ["The chain of web:vda cannot be read."]

    @pytest.mark.parametrize("case", ["in use", "unmounted"])
    def test_a_stranger_of_the_same_name_is_not_proposed(self, libvirt, pool, engine, case):
        base = Qemu(pool.folder / ("nfs" if case == "unmounted" else "")).create("disk", M)
        libvirt.define(
            "web", pool.folder, disk_xml(Disk(pool.folder / "top").create(backing_file=base, backing_fmt="qcow2"))
        )
        stranger = Qemu(pool.folder / "other").create("disk", M)
        if case == "in use":
            libvirt.define("other", pool.folder, disk_xml(stranger))
        base.path.unlink()

        first = engine("disk_info").findings[0]

        assert (first["kind"], first["remedy"]) == ("broken_chain", None)

    def test_a_data_file_that_is_gone(self, libvirt, pool, engine):
        libvirt.define("web", pool.folder, disk_xml(pool.create("web", M, data_file=pool.folder / "web.raw")))
        assert kinds(engine) == []

        (pool.folder / "web.raw").unlink()

        assert "web.raw" in only(engine, "broken_chain")["msg"]


class TestCorrupt:
    def test_a_wrong_refcount_takes_a_check_and_is_repaired(self, libvirt, pool, engine):
        web, (_, middle, _) = stopped(libvirt, pool)
        content = web.content()
        middle.poke(middle.peek(middle.peek(48)) + 2 * 5, bytes(2))
        assert middle.check().corruptions
        assert kinds(engine) == []

        finding, _ = mend(engine, "corrupt", check=True)

        assert (finding["path"], middle.check().clean) == (str(middle), True)
        assert_same(web.content(), content)

    def test_the_mark_that_qemu_sets_needs_no_check(self, libvirt, pool, engine):
        _, (_, _, top) = stopped(libvirt, pool)
        top.poke(79, b"\2")

        mend(engine, "corrupt")

        assert not top.info()["format-specific"]["data"]["corrupt"]

    def test_a_header_that_was_overwritten(self, libvirt, pool, engine):
        _, (_, middle, _) = stopped(libvirt, pool)
        middle.poke(0, bytes(512))

        first = engine("disk_info").findings[0]

        assert (first["kind"], first["path"], first["remedy"]) == ("corrupt", str(middle), None)


class TestDefinitionDiffers:
    @pytest.mark.parametrize("state", ["running", "saved"])
    def test_a_definition_that_has_fallen_back_to_an_old_layer(self, libvirt, pool, engine, state):
        web = with_live_snapshots(libvirt, pool, names=("mon",), format="raw")
        content = web.content()
        define_on(web, web.layers[0])
        if state == "saved":
            web.virsh("managedsave")

        finding, _ = mend(engine, "definition_differs")

        assert finding["severity"] == "error"
        assert [(layer.path, layer.format) for layer in web.layers_in_xml()] == [
            (web.layers[1].path, "qcow2"),
            (web.layers[0].path, "raw"),
        ]
        assert_same(web.content(), content)

    def test_a_disk_that_was_only_plugged_in(self, libvirt, pool, engine):
        web, extra = Writer(libvirt, pool, 0), pool.create("extra", M)
        libvirt.hand_over(pool.folder)
        web.virsh("attach-disk", extra, "vdb", "--subdriver=qcow2", "--live")

        finding, _ = mend(engine, "definition_differs")

        assert (finding["target"], finding["severity"]) == ("vdb", "warning")
        assert web.domain.layers_in_xml("vdb")[0].path == extra.path

    @pytest.mark.parametrize("change", ["moved", "another target"])
    def test_a_definition_that_is_ahead_of_the_running_domain_stays(self, libvirt, pool, engine, change):
        web, (disk,) = stopped(libvirt, pool, 1)
        web.virsh("start", "--paused")
        if change == "moved":
            define_on(web, Disk(disk.path.rename(pool.folder / "moved")))
        else:
            libvirt.virsh("define", "/dev/stdin", stdin=web.xml.replace("'vda'", "'vdb'"))
        xml = web.xml

        (finding,) = (each for each in engine("disk_info").findings if each["kind"] == "definition_differs")

        assert finding["remedy"] is None
        engine.refused("unsupported", "disk_fix", domain="web", target="vda", finding="definition_differs")
        assert web.xml == xml

    def test_layers_that_a_merge_by_path_has_deleted(self, libvirt, pool, engine):
        web = libvirt.with_snapshots("web", pool)
        content = web.content()
        engine("image_merge", path=web.layers[-1])

        first, *others = engine("disk_info").findings
        apply(engine, first)

        assert (first["kind"], {each["kind"] for each in others}) == ("definition_differs", {"stale_snapshot"})
        assert kinds(engine) == []
        assert_same(web.content(), content)

    def test_nothing_is_changed_if_either_could_be_right(self, libvirt, pool, engine):
        web, (base, _, top) = stopped(libvirt, pool)
        define_on(web, top, base)
        xml = web.xml

        assert only(engine, "definition_differs")["remedy"] is None

        engine.refused("unsupported", "disk_fix", domain="web", target="vda", finding="definition_differs")
        assert web.xml == xml


def test_a_template_that_its_domain_still_writes_to_gets_an_overlay(libvirt, pool, engine):
    template = pool.create("template", 4 * M).write(0, K, 1)
    golden = libvirt.define("golden", pool.folder, disk_xml(template))
    clone = libvirt.define("clone", pool.folder, disk_xml(template.overlay("clone")))
    content = clone.content()

    finding, _ = mend(engine, "writable_parent")
    libvirt.hand_over(pool.folder)
    golden.virsh("start", "--paused")
    write(golden, 0, 2)

    assert (finding["domain"], "clone:vda rests" in finding["msg"]) == ("golden", True)
    assert_same(clone.content(), content)


def test_a_snapshot_that_a_bare_blockcommit_has_left_stale(libvirt, pool, engine):
    web = with_live_snapshots(libvirt, pool, names=("mon",))
    content = web.content()
    web.virsh("blockcommit", "vda", "--wait", "--pivot")

    finding, _ = mend(engine, "stale_snapshot")

    assert (finding["name"], web.snapshots) == ("mon", [])
    assert_same(web.content(), content)


class TestBrokenCheckpoint:
    @pytest.mark.parametrize("is_started_again", [False, True])
    def test_after_a_crash_of_qemu_its_name_is_free_again(self, libvirt, pool, engine, is_started_again):
        web = Writer(libvirt, pool, 1)
        web.virsh("checkpoint-create-as", "daily")
        web.virsh("destroy")
        content = web.domain.content()
        assert kinds(engine) == []
        assert not engine("disk_fix", domain="web", target="vda", finding="broken_checkpoint").changed
        web.virsh("start", "--paused")
        web.kill_qemu()
        if is_started_again:
            web.virsh("start", "--paused")
            web.virsh("checkpoint-create-as", "sound")

        finding, result = mend(engine, "broken_checkpoint")

        assert (finding["name"], result.checkpoints_removed) == ("daily", ["daily"])
        assert checkpoints(web.domain) == ["sound"] * is_started_again
        if not is_started_again:
            assert web.layers[-1].check().clean
            web.virsh("start", "--paused")
        web.virsh("checkpoint-create-as", "daily")
        write(web.domain, 60 * M, 0)
        assert incremental_backup(web.domain, "daily") == {60 * M}
        assert_same(web.domain.content(), content)

    def test_an_image_that_another_host_could_have_open_is_not_written(self, libvirt, pool, engine, group):  # noqa: F811
        volume = group.volume("web", 4 * M).create(M)
        volume.path.chmod(0o666)
        web = libvirt.define("web", pool.folder, disk_xml(volume))
        web.virsh("start", "--paused")
        web.virsh("checkpoint-create-as", "daily")
        web.virsh("destroy")
        volume.img("bitmap", "--disable", volume, "daily")
        before, here = volume.path.read_bytes(), engine("disk_info")
        there = {**here, "findings": [], "disks": [{**here.disks[0], "state": "running"}]}

        _, result = mend(engine, "broken_checkpoint")

        assert (volume.path.read_bytes() == before, "keeps the bitmap" in result.warnings[0]) == (True, True)
        assert report({"here": here, "there": there})["findings"] == []

    @pytest.mark.parametrize("is_running", [False, True])
    def test_an_overlay_that_does_not_go_on_with_the_bitmap(self, libvirt, pool, engine, is_running):
        web = with_live_snapshots(libvirt, pool, names=())
        web.virsh("checkpoint-create-as", "daily")
        web.virsh("destroy")
        define_on(web, web.layers[0].overlay("new"))
        libvirt.hand_over(pool.folder)
        if is_running:
            web.virsh("start", "--paused")
            assert "daily" in incremental_backup(web, "daily")

        mend(engine, "broken_checkpoint")

        assert checkpoints(web) == []


class TestUnfinishedMerge:
    def test_a_live_one_whose_job_is_ready_is_not_stuck(self, libvirt, pool, engine):
        web = Writer(libvirt, pool, 1)
        kill_before(engine, "active switch", **LIVE, keep=0)
        assert web.is_ready
        engine.refused("in_use", "disk_fix", domain="web", target="vda", finding="stuck_job")

        mend(engine, "unfinished_merge")

        web.assert_merged(web.layers[0])

    def test_a_cold_one_is_finished_and_no_more_is_merged(self, libvirt, pool, engine):
        web, chain = stopped(libvirt, pool, 5)
        content = web.content()
        kill_before(engine, "delete", domain="web", keep=3)

        mend(engine, "unfinished_merge")

        assert [layer.path.exists() for layer in chain] == [True, False, True, True, True]
        assert_same(web.content(), content)

    def test_one_by_path_on_a_chain_of_no_domain(self, libvirt, pool, engine):
        base, middle, top = pool.chain(3)
        content = top.content()
        kill_before(engine, "delete", path=top)

        apply(engine, only(engine, "unfinished_merge"))

        assert [(x["kind"], x["path"]) for x in engine("disk_info").findings] == [
            ("orphan", str(x)) for x in (base, top)
        ]
        assert not middle.path.exists()
        assert_same(top.content(), content)

    def test_a_damaged_journal_hides_no_other_and_makes_orphans_uncertain(self, libvirt, pool, engine):
        kill_before(engine, "delete", path=pool.chain(3)[-1])
        (pool.folder / ".-first.merge-journal").write_text("{")

        result = engine("disk_info")

        assert [(each["kind"], bool(each["remedy"])) for each in result.findings] == [
            ("unfinished_merge", False),
            ("unfinished_merge", True),
        ]
        assert len(result.doubts) == 1

    @pytest.mark.parametrize("state", ["present", "absent"])
    def test_a_snapshot_task_that_was_killed(self, libvirt, pool, engine, state):
        web = with_live_snapshots(libvirt, pool)
        web.virsh("destroy")
        name, step = ("new", "snapshot-create") if state == "present" else ("mon", "delete")
        with at_each_step(lambda each: each == step and kill()), pytest.raises(Killed):
            engine("domain_snapshot", domain="web", name=name, state=state)

        mend(engine, "unfinished_merge")

        assert (name in web.snapshots) == (state == "present")

    def test_one_that_is_under_way_is_no_finding(self, libvirt, pool, engine, run):
        web = Writer(libvirt, pool, 1)
        with ThreadPoolExecutor() as threads:
            merging = threads.submit(run, "disk_merge", **LIVE, keep=0, rate_limit="1K")
            wait_for(lambda: web.job or merging.done(), "the job")
            result = engine("disk_info")
            web.virsh("blockjob", "vda", "--bandwidth", 0)
            merging.result()

        assert (result.findings, result.disks[0]["busy"]) == ([], True)


class TestStuckJob:
    def test_a_commit_is_aborted_and_the_snapshots_that_it_has_overwritten_go(self, libvirt, pool, engine):
        web = with_live_snapshots(libvirt, pool)
        content = web.content()
        web.virsh("blockcommit", "vda", "--active", "--base", web.layers[1], "--wait")

        _, result = mend(engine, "stuck_job")

        assert (result.snapshots_removed, web.snapshots) == (["tue", "wed"], ["mon"])
        assert not web.virsh("blockjob", "vda", "--raw").strip()
        assert_snapshots_true(web)
        assert_same(web.content(), content)

    def test_a_side_branch_on_the_base_goes_too_and_a_clone_is_named(self, libvirt, pool, engine):
        web = libvirt.with_snapshots("web", pool, 1)
        engine("domain_snapshot", domain="web", name="snap1", state="reverted", save_as="side")
        libvirt.define("clone", pool.folder, disk_xml(web.layers[0].overlay("clone")))
        web.virsh("start", "--paused")
        web.virsh("blockcommit", "vda", "--active", "--wait")

        result = engine("disk_fix", domain="web", target="vda", finding="stuck_job")

        assert (result.snapshots_removed, web.snapshots) == (["snap1", "side"], [])
        assert ["clone (vda) rests" in warning for warning in result.warnings] == [True]

    def test_a_disk_that_waits_for_its_sibling_is_not_stuck(self, libvirt, pool, engine):
        small, large = pool.create("small", M).overlay("a"), pool.create("large", 64 * M).overlay("b")
        web = libvirt.define("web", pool.folder, disk_xml(small), disk_xml(large.write(0, 40 * M, 1), "vdb"))
        web.virsh("start", "--paused")
        web.virsh("blockcommit", "vda", "--active", "--wait")
        web.virsh("blockcommit", "vdb", "--active", "--bandwidth=1024", "--bytes")

        assert kinds(engine) == []
        assert not engine("disk_fix", domain="web", target="vda", finding="stuck_job").changed

    def test_a_copy_is_aborted_and_its_target_becomes_an_orphan(self, libvirt, pool, engine):
        web = with_live_snapshots(libvirt, pool, names=("mon",))
        web.virsh("blockcopy", "vda", pool.folder / "copy", "--transient-job", "--wait")

        apply(engine, only(engine, "stuck_job"))

        assert only(engine, "orphan")["path"] == str(pool.folder / "copy")
        assert web.snapshots == ["mon"]

    def test_a_job_that_its_owner_ends_a_moment_later_is_none(self, libvirt, pool, engine, monkeypatch):
        web = libvirt.define("web", pool.folder, disk_xml(pool.chain(2)[-1]))
        web.virsh("start", "--paused")
        web.virsh("blockcommit", "vda", "--active", "--wait")
        pauses = []
        monkeypatch.setattr(info, "_pause", lambda: pauses.append(web.virsh("blockjob", "vda", "--abort")))

        assert (kinds(engine), len(pauses)) == ([], 1)


def test_a_backing_format_that_is_not_recorded(libvirt, pool, engine):
    web, (_, _, top) = stopped(libvirt, pool)
    content = web.content()
    top.poke(top.path.read_bytes().index(b"\xe2\x79\x2a\xca"), b"none")
    assert "backing-filename-format" not in top.info()

    mend(engine, "unrecorded_format")

    assert top.info()["backing-filename-format"] == "qcow2"
    assert_same(web.content(), content)


class TestDeepChain:
    def test_only_as_many_layers_go_as_must(self, libvirt, pool, engine):
        web = with_live_snapshots(libvirt, pool, names=("mon", "tue", "wed", "thu"))
        assert kinds(engine, max_depth=5) == []

        mend(engine, "deep_chain", max_depth=3)

        assert web.snapshots == ["thu", "wed"]
        assert_snapshots_true(web)

    def test_layers_that_clones_share_have_no_remedy(self, libvirt, pool, engine):
        top = pool.chain(3)[-1]
        for name in ("one", "two"):
            libvirt.define(name, pool.folder, disk_xml(top.overlay(name)))

        findings = engine("disk_info", max_depth=3).findings

        assert [(each["kind"], each["remedy"]) for each in findings] == [("deep_chain", None)] * 2


def test_an_old_snapshot_is_deleted(libvirt, pool, engine):
    web = with_live_snapshots(libvirt, pool, names=("mon", "tue"))
    old = re.sub(r"<creationTime>\d+", "<creationTime>1000000000", web.virsh("snapshot-dumpxml", "mon"))
    libvirt.virsh("snapshot-create", "web", "/dev/stdin", "--redefine", stdin=old)
    assert kinds(engine, max_age="9999w") == []

    finding, _ = mend(engine, "old_snapshot")

    assert (finding["name"], web.snapshots) == ("mon", ["tue"])
    assert_snapshots_true(web)


class TestLowSpace:
    @needs_root
    def test_a_merge_makes_room(self, libvirt, pool, engine):
        (pool.folder / "small").mkdir()
        with libvirt.mounted_tmpfs(pool.folder / "small", 16 * M):
            layers = [Qemu(pool.folder / "small").create("0", 64 * M).put(0, pattern(0, 4 * M + 512 * K))]
            for number in (1, 2):
                layers.append(layers[-1].overlay(str(number)).put(0, pattern(number, 4 * M + 512 * K)))
            web = libvirt.define("web", pool.folder, disk_xml(layers[-1].overlay("top")))
            content, before = web.content(), shutil.disk_usage(pool.folder / "small").free
            assert kinds(engine, min_free=M) == []

            finding, _ = mend(engine, "low_space", min_free="25%")

            assert finding["path"] == str(pool.folder / "small")
            assert shutil.disk_usage(pool.folder / "small").free - before > 9 * M
            assert_same(web.content(), content)

    def test_disks_that_cannot_fill_their_filesystem_are_in_no_danger(self, libvirt, pool, engine):
        stopped(libvirt, pool)

        assert kinds(engine, min_free="100%") == []

    def test_a_volume_that_its_image_has_nearly_filled(self, libvirt, pool, engine, group):  # noqa: F811
        volume = group.volume("web", 4 * M).create(64 * M).put(0, pattern(1, 3 * M))
        libvirt.define("web", pool.folder, disk_xml(volume))
        assert kinds(engine) == []

        volume.put(3 * M, pattern(2, 512 * K))

        assert only(engine, "low_space")["path"] == str(volume)
