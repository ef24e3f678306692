"""Merging under a guest that goes on writing. qemu-img reads the result, and the guest says what it must hold."""

import json
import os
import tempfile
from pathlib import Path

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._host.task.progress import Progress
from fleet.guests import assert_snapshots_true, checkpoints, incremental_backup, snapshot, with_live_snapshots
from fleet.hypervisor import BOOT_SECTOR, disk_xml, wait_for
from fleet.volumes import Group, length_of
from fleet.writer import FREE, SIZE, Writer
from support.qemu import Disk, K, M, assert_same, fingerprint

LONG = bool(os.environ.get("LONG"))
LIVE = {"domain": "web", "if_running": "live"}


@pytest.fixture
def group(daemon, loop_device, monkeypatch):
    """In a folder that qemu's user can enter."""
    with tempfile.TemporaryDirectory(dir=daemon.home) as folder:
        Path(folder).chmod(0o755)
        yield Group(Path(folder, "vms"), loop_device, monkeypatch)


def test_inner_layers_leave_without_a_pause(libvirt, pool, engine):
    web = Writer(libvirt, pool, 3)
    base, lower, upper, top = web.layers

    forecast = engine("disk_merge", **LIVE, check_mode=True)
    assert len(web.running_chain) == 4
    result = engine("disk_merge", **LIVE)

    assert result.disks == forecast.disks
    assert (result.live, result.paused_seconds, result.restarted) == (True, 0, False)
    assert result.disks[0]["removed"] == [str(upper), str(lower)]
    assert not [line for line in result.log if "suspend" in line]
    assert web.domain.snapshots == ["s3"]
    assert not engine("disk_merge", **LIVE).changed
    web.assert_merged(top, base)


@pytest.mark.parametrize("format", ["qcow2", "raw"] if LONG else ["raw"])
def test_the_active_layer_of_every_disk(libvirt, pool, engine, format):
    bases = [pool.create(name, SIZE, format) for name in ("a.base", "b.base")]
    web = Writer(libvirt, pool, bases=bases)

    forecast = engine("disk_merge", **LIVE, keep=0, check_mode=True)
    result = engine("disk_merge", **LIVE, keep=0, max_pause="5s")

    for field in ("chain", "removed", "snapshots_removed", "live"):
        assert [disk[field] for disk in result.disks] == [disk[field] for disk in forecast.disks]
    assert forecast.disks[0]["estimated"]
    assert 0 < result.paused_seconds <= 5
    assert (web.domain.state, web.domain.snapshots) == ("running", [])
    assert not engine("disk_merge", **LIVE, keep=0).changed
    assert sorted(pool.folder.iterdir()) == [base.path for base in bases]
    web.assert_nothing_lost()


def test_a_paused_guest_stays_paused(libvirt, pool, engine):
    web = Writer(libvirt, pool, 1)
    web.virsh("suspend")

    assert engine("disk_merge", domain="web", keep=0).disks[0]["status"] == "skipped"
    assert engine("disk_merge", **LIVE, keep=0).paused_seconds == 0

    assert web.domain.state == "paused"
    web.assert_merged(web.layers[0])


def test_without_room_for_a_pause_the_guest_is_not_held(libvirt, pool, engine):
    web = Writer(libvirt, pool, 1)

    result = engine("disk_merge", **LIVE, keep=0, max_pause=0)

    assert result.paused_seconds == 0
    assert not [line for line in result.log if "suspend" in line]
    web.assert_merged(web.layers[0])


def test_the_snapshots_that_stay_read_as_they_did(libvirt, pool, engine):
    web = with_live_snapshots(libvirt, pool)

    assert engine("disk_merge", **LIVE, keep=2).disks[0]["snapshots_removed"] == ["mon"]

    assert web.snapshots == ["tue", "wed"]
    assert_snapshots_true(web)


def test_a_relative_name_stays_relative_and_rate_limit_and_progress_apply(libvirt, pool, engine, tmp_path):
    base = pool.create("base", SIZE)
    middle = base.overlay("middle").write(0, M, 0)
    top = middle.overlay("top")
    web, progress = Writer(libvirt, pool, 0, bases=[top]), tmp_path / "progress"

    result = engine("disk_merge", **LIVE, rate_limit="50M", progress_file=progress)

    assert any("blockcommit" in line and f"--bandwidth={50 * M} --bytes" in line for line in result.log)
    assert json.loads(progress.read_text())["phase"] == "done"
    web.assert_merged(top, base)
    assert top.info()["backing-filename"] == "base"


def test_progress_is_complete_once_the_block_job_has_ended(libvirt, pool, engine, tmp_path, monkeypatch):
    top = pool.create("base", SIZE).overlay("middle").write(0, M, 1).write(2 * M, M, 1).overlay("top")
    libvirt.define("web", pool.folder, disk_xml(top.put(0, BOOT_SECTOR))).start()
    progress, write, reports = tmp_path / "progress", Progress._write, []

    def record(self, path):
        write(self, path)
        reports.append(json.loads(progress.read_text()))

    monkeypatch.setattr(Progress, "_write", record)

    engine("disk_merge", **LIVE, rate_limit="1M", progress_file=progress)

    deleting = next(report for report in reports if report["phase"] == "destroy")
    assert deleting["done"] == deleting["total"] > 0


def test_a_volume_is_extended_and_a_device_that_the_guest_has_left_is_emptied(libvirt, pool, engine, group):
    base = group.volume("base", M).create(SIZE)
    top = group.volume("top", 32 * M).create(backing_file=base, backing_fmt="qcow2")
    base.path.chmod(0o666)
    web = Writer(libvirt, pool, 0, bases=[top])
    options = {"keep": 0, "targets": ["vda"], "base": base, "state_dir": pool.folder, "lvm_headroom": "8M"}

    disk = engine("disk_merge", **LIVE, **options).disks[0]

    assert (disk["obsolete"], disk["bytes_extended"]) == ([str(top)], length_of(base) - M)
    web.work(9)
    web.assert_merged(base)
    engine("image_merge", path=top, base=base, keep=0, state_dir=pool.folder)
    web.assert_nothing_lost()


class TestGuards:
    def test_a_base_that_a_stopped_domain_rests_on_is_left_alone(self, libvirt, pool, engine):
        web = Writer(libvirt, pool)
        base, middle, _top = web.layers
        clone = Disk(pool.folder / "clone").create(backing_file=base, backing_fmt="qcow2")
        libvirt.define("clone", pool.folder, disk_xml(clone))
        content = clone.content()

        assert engine("disk_merge", **LIVE, keep=0).disks[0]["shared"] == [{"path": str(base), "user": "clone (vda)"}]

        assert web.running_chain == [middle.path, base.path]
        assert_same(clone.content(), content)
        web.assert_nothing_lost()

    def test_an_overlay_outside_libvirt_is_refused_before_any_change(self, libvirt, pool, engine):
        web = Writer(libvirt, pool)
        sibling = web.layers[1].overlay("sibling")

        result = engine.refused("has_dependents", "disk_merge", **LIVE, keep=0)

        assert str(sibling) in result.msg
        assert (result.changed, web.domain.snapshots, len(web.running_chain)) == (False, ["s1", "s2"], 3)

    def test_anothers_job_and_another_definition_are_reasons_to_skip(self, libvirt, pool, engine):
        web = Writer(libvirt, pool)
        web.virsh("blockcommit", "vda", "--active", "--shallow")
        wait_for(lambda: web.is_ready, "the job")

        assert engine("disk_merge", **LIVE, deadline=1).disks[0]["msg"] == "a block job is under way on vda"
        assert web.is_ready

        web.virsh("blockjob", "vda", "--abort")
        web.virsh("detach-disk", "vda", "--config")

        assert "is defined with no disk" in engine("disk_merge", **LIVE).disks[0]["msg"]
        assert len(web.running_chain) == 3

    def test_a_base_whose_old_tail_would_show_is_refused(self, libvirt, pool, engine):
        base = pool.create("base", SIZE).write(SIZE - M, M, 7)
        web = Writer(libvirt, pool, 0, bases=[base.overlay("short", SIZE - M).overlay("top", SIZE)])

        assert "old data" in engine.refused("unsupported", "disk_merge", **LIVE).msg
        web.assert_nothing_lost()

    def test_a_base_that_qemu_is_not_trusted_with_is_skipped(self, libvirt, pool, engine):
        web = Writer(libvirt, pool, 0, bases=[pool.create("base", SIZE, "vmdk").overlay("middle").overlay("top")])

        assert "neither qcow2 nor raw" in engine("disk_merge", **LIVE).disks[0]["msg"]
        assert len(web.running_chain) == 3

    def test_a_bitmap_that_would_have_to_be_pruned_is_refused(self, libvirt, pool, engine):
        base = pool.create("base", SIZE).add_bitmap("old")
        web = Writer(libvirt, pool, 0, bases=[base.overlay("middle").overlay("top")])

        assert "cannot prune" in engine.refused("unsupported", "disk_merge", **LIVE, prune_bitmaps=True).msg
        assert len(web.running_chain) == 3

    @pytest.mark.parametrize("option", [{"max_pause": "soon"}, {"deadline": "1 fortnight"}, {"deadline": 0}])
    def test_a_bad_duration(self, libvirt, engine, option):
        assert next(iter(option)) in engine.refused("invalid_argument", "disk_merge", **LIVE, **option).msg


class TestCheckpoints:
    def with_checkpoints(self, libvirt, pool, format):
        """`early` starts in the lower overlay, and `late` in the upper one."""
        web = Writer(libvirt, pool, 1, format=format)
        web.virsh("checkpoint-create-as", "early")
        web.full = full_backup(web)
        web.write(FREE + 2 * M, 64 * K, 7)
        web.layers.append(snapshot(web.domain, "s2"))
        web.virsh("checkpoint-create-as", "late")
        web.write(FREE + 3 * M, 64 * K, 8)
        return web

    @pytest.mark.parametrize("keep", [1, 0])
    def test_backups_across_the_merge_restore_to_the_guests_disk(self, libvirt, pool, engine, keep):
        web = self.with_checkpoints(libvirt, pool, "qcow2")

        assert engine("disk_merge", **LIVE, keep=keep).disks[0]["checkpoints_removed"] == []

        web.write(FREE + 4 * M, 64 * K, 9)
        web.wait_for_more()
        web.virsh("suspend")
        assert {FREE + 2 * M, FREE + 3 * M, FREE + 4 * M} <= incremental_backup(web.domain, "early")
        restored = Disk(web.domain.console.with_suffix(".backup"))
        restored.img("rebase", "-u", "-b", web.full, "-F", "qcow2", restored)
        web.assert_nothing_lost()
        assert_same(restored.content(), web.domain.content())

    @pytest.mark.parametrize(("keep", "usable"), [(1, ["late"]), (0, [])])
    def test_those_that_a_raw_base_cannot_hold_are_dropped_with_their_bitmaps(
        self, libvirt, pool, engine, keep, usable
    ):
        web = self.with_checkpoints(libvirt, pool, "raw")

        forecast = engine("disk_merge", **LIVE, keep=keep, check_mode=True)
        result = engine("disk_merge", **LIVE, keep=keep)

        dropped = sorted({"early", "late"} - set(usable))
        assert result.disks[0]["checkpoints_removed"] == forecast.disks[0]["checkpoints_removed"] == dropped
        assert checkpoints(web.domain) == usable
        if keep:
            assert FREE + 3 * M in incremental_backup(web.domain, "late")
            web.assert_nothing_lost()
            assert [bitmap["name"] for bitmap in web.layers[-1].details()["bitmaps"]] == usable


def full_backup(web):
    target = web.domain.console.with_suffix(".full")
    disk = f"<disk name='vda' type='file'><target file='{target}'/><driver type='qcow2'/></disk>"
    web.libvirt.virsh("backup-begin", "web", "/dev/stdin", stdin=f"<domainbackup><disks>{disk}</disks></domainbackup>")
    wait_for(lambda: "None" in web.virsh("domjobinfo"), "the backup")
    return target


class TestAllDomains:
    def test_each_is_merged_as_it_is_found(self, libvirt, pool, engine):
        web = Writer(libvirt, pool)
        stopped, spared = (libvirt.with_snapshots(name, pool, 2) for name in ("stopped", "spared"))
        libvirt.define("broken", pool.folder, disk_xml(Disk(pool.folder / "absent")))
        content = stopped.content()
        options = {"all_domains": True, "exclude": ["spared"], "if_running": "live", "ignore_unreadable": True}

        result = engine.refused("not_found", "disk_merge", **options)

        assert [(disk["disk"], disk["status"], disk["live"]) for disk in result.disks] == [
            ("broken:vda", "failed", False),
            ("stopped:vda", "merged", False),
            ("web:vda", "merged", True),
        ]
        assert (len(stopped.layers_in_xml()), len(spared.layers_in_xml()), len(web.running_chain)) == (2, 3, 2)
        assert_same(stopped.content(), content)

    def test_clones_of_one_template_cost_a_few_calls_each(self, libvirt, pool, engine, virsh_calls):
        template = pool.create("template", M)
        for number in range(8):
            libvirt.define(f"vm{number}", pool.folder, disk_xml(template.overlay(f"vm{number}")))
        before = fingerprint(pool.folder)

        result = engine("disk_merge", all_domains=True, keep=0)

        assert not result.changed
        assert [disk["shared"][0]["path"] for disk in result.disks] == [str(template)] * 8
        assert len(virsh_calls) <= 8 * 8
        assert fingerprint(pool.folder) == before


class TestGrowing:
    def capacity(self, web):
        return int(web.virsh("domblkinfo", "vda").split()[1])

    @pytest.mark.parametrize(("format", "snapshots"), [("raw", 0), ("qcow2", 1)])
    def test_a_running_disk_grows_and_never_shrinks(self, libvirt, pool, engine, format, snapshots):
        web = Writer(libvirt, pool, snapshots, format=format)
        options = {**LIVE, "target": "vda"}

        forecast = engine("disk_resize", **options, size="100M", check_mode=True)
        assert self.capacity(web) == SIZE
        result = engine("disk_resize", **options, size="100M")

        assert (result.diff, result.live, result.status) == (forecast.diff, True, "resized")
        assert not engine("disk_resize", **options, size="100M").changed
        assert not engine("disk_resize", **options, min_size="80M").changed
        engine.refused("shrink_refused", "disk_resize", **options, size="80M", shrink=True, discard_data=True)
        engine.refused("unsupported", "disk_resize", **options, size="1G", preallocation="full")
        assert self.capacity(web) == 100 * M
        web.assert_nothing_lost()
        assert web.layers[-1].holds(SIZE, 36 * M, 0)

    @pytest.mark.parametrize(("format", "length"), [("raw", SIZE), ("qcow2", 20 * M)])
    def test_its_volume_is_extended_first(self, libvirt, pool, engine, group, format, length):
        volume = group.volume("disk", length, format)
        web = Writer(libvirt, pool, 0, bases=[volume.create(SIZE) if format == "qcow2" else volume])
        options = {**LIVE, "target": "vda", "size": "100M" if format == "raw" else "600T"}

        engine.refused("no_space", "disk_resize", **options, lvm_extend=False)
        result = engine("disk_resize", **options)

        assert result.bytes_extended == length_of(volume) - length > 0
        assert self.capacity(web) == result.new_virtual_size
        web.wait_for_more()
