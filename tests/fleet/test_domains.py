"""disk_merge on the domains of a real libvirt."""

import os
import re
from unittest import mock

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._fleet import programs
from ansible_collections.hermetic.disk.plugins.module_utils._host.merge import flow
from ansible_collections.hermetic.disk.plugins.module_utils._protocol.errors import Code, DiskError
from fleet.hypervisor import BOOT_SECTOR, disk_xml, stores_xml
from fleet.volumes import length_of
from support.qemu import Disk, K, M, Qemu, assert_same, fingerprint


def names(*disks):
    return [str(disk) for disk in disks]


def before_virsh(word, callback):
    """Calls back before each command that has `word` among its arguments, or in the script that is its last one."""
    output = programs.output

    def spy(*arguments, **options):
        if word in arguments or word in arguments[-1].replace(";", " ").split():
            callback()
        return output(*arguments, **options)

    return mock.patch.object(programs, "output", spy)


@pytest.mark.parametrize(("keep", "format"), [(0, "raw"), (2, "qcow2")])
def test_a_merge_is_as_forecast_and_the_domain_starts(libvirt, pool, engine, keep, format):
    web = libvirt.with_snapshots("web", pool, format=format)
    left = [*web.layers[::-1][:keep], web.layers[0]]
    content, xml, files = web.content(), web.xml, fingerprint(pool.folder)

    forecast = engine("disk_merge", domain="web", keep=keep, check_mode=True)
    assert (web.xml, fingerprint(pool.folder), len(web.snapshots)) == (xml, files, 3)
    result = engine("disk_merge", domain="web", keep=keep)

    assert (result.disks, result.changed, forecast.changed) == (forecast.disks, True, True)
    assert result.disks[0]["chain"] == names(*web.layers_in_xml()) == names(*left)
    assert web.snapshots == (["snap2", "snap3"] if keep else [])
    assert web.named_files() == set(pool.folder.iterdir()) == {layer.path for layer in left}
    assert not keep or names(*web.layers_in_xml(xml=web.virsh("snapshot-current"))) == names(*left[1:])
    assert_same(web.content(), content)
    assert not engine("disk_merge", domain="web", keep=keep).changed
    web.start()


def test_the_rest_of_the_xml_stays_and_names_stay_text(libvirt, pool, engine):
    base = pool.create("-b {{ 6 * 7 }} &'é", M)
    top = base.overlay("top").write(0, K, 1)
    name, qemu_space = "--all {{ 6 * 7 }} $(é)", "http://libvirt.org/schemas/domain/qemu/1.0"
    more = (
        "<description>a&#13;b</description><metadata><x:a xmlns:x='urn:x' xmlns:y='urn:y' v='y:1&#10;2'><!-- c -->"
        f"<b xmlns='urn:b'/></x:a></metadata><q:commandline xmlns:q='{qemu_space}'><q:arg value='-S'/></q:commandline>"
    )
    devices = disk_xml(top, more="<serial>s1</serial>"), "<graphics type='vnc' passwd='secret'/>"
    domain = libvirt.define(name, pool.folder, *devices, more=more)
    libvirt.virsh("define", "/dev/stdin", stdin=domain.xml)
    before = domain.xml

    engine("disk_merge", domain=name, keep=0)

    assert all(part in before for part in ("passwd='secret'", "xmlns:y", "<!-- c -->", "qemu:arg"))
    assert re.sub("<source file=.*", "", domain.xml) == re.sub("<source file=.*", "", before)
    assert names(*domain.layers_in_xml()) == names(base)
    assert base.holds(0, K, 1)


@pytest.mark.parametrize("name", [b"a\xff", b"a\nb", b"a\x01"])
def test_a_base_whose_name_libvirt_cannot_store_never_becomes_the_top(libvirt, pool, engine, name):
    base = pool.create(os.fsdecode(name), M)
    top = base.overlay("middle").write(0, K, 1).overlay("top").write(K, K, 2)
    web = libvirt.define("web", pool.folder, disk_xml(top))
    content, before = web.content(), (web.xml, fingerprint(pool.folder))

    assert "cannot store the name" in engine.refused("unsupported", "disk_merge", domain="web", keep=0).msg
    assert (web.xml, fingerprint(pool.folder)) == before
    assert engine("disk_merge", domain="web").disks[0]["chain"] == names(top, base)

    assert_same(web.content(), content)


def test_the_base_keeps_the_name_that_the_xml_has_for_it(libvirt, pool, engine):
    base, top = pool.chain(2)
    stable = Disk(pool.folder / "stable")  # As /dev/vg/name is for /dev/dm-3.
    stable.path.symlink_to(base.path)
    web = libvirt.define("web", pool.folder, disk_xml(top, more=stores_xml(stable)))

    engine("disk_merge", domain="web", keep=0)

    assert names(*web.layers_in_xml()) == names(stable)


def test_a_snapshot_of_two_disks_is_forecast_once(libvirt, pool, engine):
    web = libvirt.define("web", pool.folder, disk_xml(pool.create("a", M)), disk_xml(pool.create("b", M), "vdb"))
    web.virsh("snapshot-create-as", "both", "--disk-only")

    forecast = engine("disk_merge", domain="web", keep=0, check_mode=True)
    result = engine("disk_merge", domain="web", keep=0)

    assert forecast.disks == result.disks
    assert [row["snapshots_removed"] for row in result.disks] == [["both"], []]
    assert web.named_files() == set(pool.folder.iterdir()) == {pool.folder / "a", pool.folder / "b"}


def test_a_number_is_a_name_and_not_an_id(libvirt, pool, engine):
    web = libvirt.define("web", pool.folder)
    web.virsh("start", "--paused")

    assert "Quote a name" in engine.refused("not_found", "disk_merge", domain=web.virsh("domid").strip()).msg


def test_a_refused_merge_tells_libvirt_nothing(libvirt, pool, engine):
    web = libvirt.with_snapshots("web", pool)
    web.layers[2].overlay("clone")
    before = web.xml, web.snapshots, fingerprint(pool.folder)

    assert not engine.refused("has_dependents", "disk_merge", domain="web", keep=0).changed

    assert (web.xml, web.snapshots, fingerprint(pool.folder)) == before


@pytest.mark.parametrize("stated", ["ends early", "other parent", "other format"])
def test_xml_that_contradicts_the_images_is_refused(libvirt, pool, engine, stated):
    base, top = pool.chain(2)
    lower = {"ends early": [], "other parent": [pool.create("other", M)], "other format": [Disk(base, "raw")]}
    libvirt.define("web", pool.folder, disk_xml(top, more=stores_xml(*lower[stated])))

    result = engine.refused("invalid_argument", "disk_merge", domain="web", keep=0)

    assert "but the images have" in result.msg
    assert not result.changed


def test_each_disk_has_its_own_outcome(libvirt, pool, engine):
    busy, good, readonly = (Qemu(pool.folder / name).chain(3) for name in "abc")
    disguised = Disk(good[0].overlay("../disguised"), "raw")  # A guest has written this header to its raw disk.
    network = "<source protocol='nbd'><host transport='unix' socket='/nonexistent'/></source><target dev='vdf'/>"
    libvirt.define(
        "web",
        pool.folder,
        disk_xml(busy[-1]),
        disk_xml(good[-1], "vdb"),
        disk_xml(readonly[-1], "vdc", "<readonly/>"),
        disk_xml(pool.create("cluster", M, "raw"), "vdd", "<shareable/>"),
        disk_xml(disguised, "vde"),
        f"<disk type='network'><driver name='qemu' type='raw'/>{network}</disk>",
        "<disk type='volume'><source pool='none' volume='v'/><target dev='vdg'/></disk>",
        "<disk type='file' device='cdrom'><target dev='hdc'/></disk>",
    )
    content = good[-1].content()

    with busy[-1].served():
        result = engine.refused("in_use", "disk_merge", domain="web")

    assert {row["target"]: row["msg"] if row["status"] == "skipped" else row["status"] for row in result.disks} == {
        "vda": "failed",
        "vdb": "merged",
        "vdc": "it is read-only",
        "vdd": "it is shareable",
        "vde": "unchanged",
        "vdf": "it is a network disk",
        "vdg": "its pool gives no local path for it",
        "hdc": "it is a cdrom",
    }
    assert result.changed
    assert [chain[1].path.exists() for chain in (busy, good, readonly)] == [True, False, True]
    assert_same(good[-1].content(), content)


def test_a_volume_is_found_through_its_pool(libvirt, pool, engine):
    base, _, top = pool.chain(3)
    top.put(0, BOOT_SECTOR)
    source = f"<source pool='images' volume='{top.path.name}'/><target dev='vda'/>"
    web = libvirt.define("web", pool.folder, f"<disk type='volume'><driver name='qemu' type='qcow2'/>{source}</disk>")
    content = top.content()
    libvirt.virsh("pool-create-as", "images", "dir", "--target", pool.folder)
    try:
        engine("disk_merge", domain="web", keep=0)

        assert f"<source pool='images' volume='{base.path.name}'/>" in web.xml
        assert_same(base.content(), content)
        web.start()
    finally:
        libvirt.virsh("pool-destroy", "images")


def test_targets_and_base_narrow_the_merge(libvirt, pool, engine):
    first, second = (Qemu(pool.folder / name).chain(3) for name in "ab")
    libvirt.define("web", pool.folder, disk_xml(first[-1]), disk_xml(second[-1], "vdb"))

    engine.refused("invalid_argument", "disk_merge", domain="web", base=second[1])
    engine.refused("not_found", "disk_merge", domain="web", targets=["vdb", "vdz"])
    (row,) = engine("disk_merge", domain="web", targets=["vdb"], base=second[1].path.name, keep=0).disks

    assert row["chain"] == names(second[1], second[0])


def test_a_named_base_in_another_folder_is_merged_into_as_forecast(libvirt, pool, engine):
    template = pool.create("template", M)
    base = template.overlay("bases/base")
    top = base.overlay("../middle", absolute=True).write(0, K, 1).overlay(pool.folder / "top", absolute=True)
    web = libvirt.define("web", pool.folder, disk_xml(top.write(K, K, 2)))
    content, options = web.content(), {"domain": "web", "targets": ["vda"], "base": base, "keep": 0}

    forecast = engine("disk_merge", **options, check_mode=True)
    result = engine("disk_merge", **options)

    assert result.disks == forecast.disks
    assert set(pool.folder.iterdir()) == {template.path, base.path.parent}
    assert web.named_files() == {base.path}
    assert_same(web.content(), content)


def test_a_write_protected_template_is_left_below_the_base(libvirt, pool, engine):
    template, base, top = pool.chain(3)
    web = libvirt.define("web", pool.folder, disk_xml(top, more=stores_xml(base, template)))
    template.path.chmod(0o444)

    engine("disk_merge", domain="web", keep=0)

    assert names(*web.layers_in_xml()) == names(base, template)


def test_reducing_a_volume_is_a_change_even_with_nothing_to_merge(libvirt, pool, engine, group):
    base = group.volume("base", 4 * M).create(M)
    libvirt.define("web", pool.folder, disk_xml(base))
    options = {"domain": "web", "lvm_reduce": True, "lvm_headroom": "1M"}

    results = [engine("disk_merge", **options, check_mode=check_mode) for check_mode in (True, False, True, False)]

    assert [result.changed for result in results] == [True, True, False, False]
    assert length_of(base) == 2 * M
    assert f"web: lvm lvreduce --force --size {2 * M}b -- {base.path.resolve()}" in results[1].log


class TestShared:
    @pytest.mark.parametrize("how", ["disk", "chain", "snapshot", "hotplug", "own disk"])
    def test_only_layers_above_those_of_another_user_are_merged(self, libvirt, pool, engine, how):
        lowest, shared, base, top = pool.chain(4)
        # In another folder, where image_merge would not find it.
        used = shared if how == "disk" else shared.overlay("elsewhere/clone", absolute=True)
        second = [disk_xml(used, "vdb")] if how == "own disk" else []
        web = libvirt.define("web", pool.folder, disk_xml(top), *second)
        other = libvirt.define("other", pool.folder, *([] if how in ("hotplug", "own disk") else [disk_xml(used)]))
        if how == "snapshot":
            other.snapshot("old", pool.folder / "elsewhere/newer")
            other.virsh("detach-disk", "vda", "--config")
        if how == "hotplug":
            other.virsh("start", "--paused")
            other.virsh("attach-disk", used, "vdb", "--subdriver=qcow2", "--live")
        content, before = web.content(), [layer.path.read_bytes() for layer in (lowest, shared)]

        (row,) = engine("disk_merge", domain="web", targets=["vda"], keep=0).disks

        assert row["chain"] == names(base, shared, lowest)
        assert [layer["path"] for layer in row["shared"]] == names(shared, lowest)
        assert row["shared"][0]["user"].startswith("web (vdb)" if how == "own disk" else "other (")
        assert [layer.path.read_bytes() for layer in (lowest, shared)] == before
        assert_same(web.content(), content)

    def test_a_shared_base_cannot_be_named_and_a_shared_top_stays(self, libvirt, pool, engine):
        base, _, top = pool.chain(3)
        libvirt.define("web", pool.folder, disk_xml(top))
        libvirt.define("twin", pool.folder, disk_xml(top))

        engine.refused("has_dependents", "disk_merge", domain="web", targets=["vda"], base=base, ignore_dependents=True)
        result = engine("disk_merge", domain="web", keep=0)

        assert (result.changed, len(result.disks[0]["shared"])) == (False, 3)

    def test_a_raw_volume_in_a_stopped_pool_is_shared(self, libvirt, pool, engine):
        base = pool.create("base", M, "raw")
        middle = base.overlay("middle").write(0, K, 1)
        libvirt.define("web", pool.folder, disk_xml(middle.overlay("top").write(K, K, 2)))
        volume = "<disk type='volume'><source pool='stopped' volume='base'/><target dev='vda'/></disk>"
        libvirt.define("other", pool.folder, volume)
        libvirt.virsh("pool-define-as", "stopped", "dir", "--target", pool.folder)
        try:
            (row,) = engine("disk_merge", domain="web", keep=0).disks
        finally:
            libvirt.virsh("pool-undefine", "stopped")

        assert base.holds(0, M, 0)
        assert (row["chain"], row["shared"]) == (names(middle, base), [{"path": str(base), "user": "other (vda)"}])

    def test_a_shared_layer_does_not_move_the_base_into_another_folder(self, libvirt, pool, engine):
        shared = pool.create("shared", M)
        foreign = shared.overlay("templates/foreign")
        base = foreign.overlay("../base").write(0, K, 1)
        top = base.overlay("top").write(K, K, 2)
        libvirt.define("web", pool.folder, disk_xml(top))
        libvirt.define("other", pool.folder, disk_xml(shared))

        (row,) = engine("disk_merge", domain="web", keep=0).disks

        assert foreign.own_map() == []
        assert row["chain"] == names(pool.folder / "base", foreign, shared)

    def test_a_domain_that_is_undefined_meanwhile_is_no_failure(self, libvirt, pool, engine):
        libvirt.define("web", pool.folder, disk_xml(pool.chain(3)[-1]))
        other = libvirt.define("other", pool.folder)

        with before_virsh(f"--domain={other.virsh('domuuid').strip()}", lambda: other.virsh("undefine")):
            assert engine("disk_merge", domain="web").changed

        assert libvirt.virsh("list", "--all", "--name").split() == ["web"]

    def test_another_domains_chain_is_followed_into_any_folder(self, libvirt, pool, engine):
        base = pool.create("web/base", M).write(0, K, 1)
        top = base.overlay("first").write(0, K, 2).overlay("second").overlay("top")
        libvirt.define("web", pool.folder, disk_xml(top))
        libvirt.define("unrelated", pool.folder, disk_xml(pool.create("templates/debian", M).overlay("../other/disk")))
        (secret := pool.folder / "secret").write_text("no image")
        liar = pool.create("liar/disk", M)
        liar.img("rebase", "-u", "-b", secret, "-F", "qcow2", liar)
        libvirt.define("liar", pool.folder, disk_xml(liar))
        assert len(engine("disk_merge", domain="web", check_mode=True).disks[0]["removed"]) == 2
        clone = base.overlay("../far/away/middle").overlay("../../clone/disk")
        libvirt.define("clone", pool.folder, disk_xml(clone))
        contents = clone.content(), top.content()

        result = engine("disk_merge", domain="web")

        assert result.disks[0]["shared"] == [{"path": str(base), "user": "clone (vda)"}]
        assert (result.changed, result.warnings) == (True, [])
        assert (clone.content(), top.content()) == contents

    def test_the_default_base_lies_above_a_hard_link(self, libvirt, pool, engine):
        disks = pool.chain(4)
        os.link(disks[0], pool.folder / "template")
        libvirt.define("web", pool.folder, disk_xml(disks[3]))
        contents = disks[0].content(), disks[3].content()

        [row] = engine("disk_merge", domain="web").disks

        assert row["removed"] == [str(disks[2])]
        assert "hard links" in row["msg"]
        assert (disks[0].content(), disks[3].content()) == contents

    def test_a_chain_that_cannot_be_read_might_rest_on_anything(self, libvirt, pool, engine):
        libvirt.define("web", pool.folder, disk_xml(pool.chain(3)[-1]))
        libvirt.define("other", pool.folder, disk_xml(Disk(pool.folder / "unmounted/disk")))

        refusal = engine.refused("has_dependents", "disk_merge", domain="web")
        result = engine("disk_merge", domain="web", ignore_unreadable=True)

        assert (refusal.changed, result.changed) == (False, True)
        assert "other (vda)" in refusal.msg
        assert ["other (vda)" in warning for warning in result.warnings] == [True]


class TestPower:
    def test_a_running_domain_is_left_alone_or_restarted(self, libvirt, pool, engine):
        web = libvirt.with_snapshots("web", pool, 2)
        content = web.content()
        web.start()
        identity = web.virsh("domid")

        skipped = engine("disk_merge", domain="web", if_saved="restart")
        idle = engine("disk_merge", domain="web", if_running="restart", keep=2)
        forecast = engine("disk_merge", domain="web", if_running="restart", check_mode=True)
        assert (skipped.changed, idle.changed, forecast.changed, web.virsh("domid")) == (False, False, True, identity)
        assert (skipped.disks[0]["status"], skipped.disks[0]["msg"]) == ("skipped", "the domain is running")
        result = engine("disk_merge", domain="web", if_running="restart")

        web.wait_for_boot()
        assert result.restarted
        assert web.virsh("domid") != identity
        assert result.disks[0]["chain"] == forecast.disks[0]["chain"] == names(web.layers[2], web.layers[0])
        assert "hermetic" not in web.xml + web.virsh("dumpxml")
        assert_same(web.content(), content)

    def test_a_saved_domain_is_left_alone_or_woken_and_restarted(self, libvirt, pool, engine):
        web = libvirt.with_snapshots("web", pool, 2)
        web.start()
        web.virsh("managedsave")
        before = fingerprint(pool.folder)

        skipped = engine("disk_merge", domain="web", if_running="restart")
        assert (skipped.disks[0]["msg"], fingerprint(pool.folder)) == ("the domain has a saved state", before)
        engine("disk_merge", domain="web", if_saved="restart", keep=0)

        web.wait_for_boot()
        assert (web.state, list(pool.folder.iterdir())) == ("running", [web.layers[0].path])

    def test_a_guest_that_does_not_shut_down_is_not_forced(self, libvirt, pool, engine):
        deaf = libvirt.define("deaf", pool.folder, disk_xml(pool.chain(3)[-1]))
        deaf.virsh("start")

        engine.refused("in_use", "disk_merge", domain="deaf", if_running="restart", shutdown_timeout=0)

        assert (deaf.state, len(list(pool.folder.iterdir()))) == ("running", 3)

    def test_a_domain_is_started_again_after_any_failure(self, libvirt, pool, engine):
        _, middle, top = pool.chain(3)
        middle.overlay("clone")
        web = libvirt.define("web", pool.folder, disk_xml(top))
        options = {"domain": "web", "if_running": "restart"}
        web.virsh("start")

        with before_virsh("shutdown", lambda: web.virsh("destroy")):  # Quicker than a guest.
            assert engine.refused("has_dependents", "disk_merge", **options).restarted
            assert web.state == "running"
            with mock.patch.object(flow, "merge", side_effect=MemoryError), pytest.raises(MemoryError):
                engine("disk_merge", **options)
            assert web.state == "running"
            shrink = {"target": "vda", "size": "64K", "shrink": True}
            assert engine.refused("would_lose_data", "disk_resize", **options, **shrink).restarted
            assert web.state == "running"

    def test_a_domain_is_started_again_if_libvirt_fails_during_its_shutdown(self, libvirt, pool, engine):
        web = libvirt.define("web", pool.folder, disk_xml(pool.chain(3)[-1]))
        web.virsh("start")
        faults = []

        def shut_down():
            web.virsh("destroy")
            faults.append(DiskError(Code.IO_ERROR, "libvirtd is restarting."))

        def fail_once():
            if faults:
                raise faults.pop()

        with before_virsh("shutdown", shut_down), before_virsh("dominfo", fail_once):
            assert engine.refused("io_error", "disk_merge", domain="web", if_running="restart").restarted

        assert web.state == "running"


class TestResize:
    def test_a_disk_is_found_by_domain_and_target(self, libvirt, pool, engine):
        web = libvirt.with_snapshots("web", pool, 1)
        content, disk = web.content(), {"domain": "web", "target": "vda"}
        web.start()

        assert engine("disk_resize", **disk, size="4M", if_running="restart").status == "unchanged"
        assert engine("disk_resize", **disk, size="6M").status == "skipped"
        assert not engine.refused("shrink_refused", "disk_resize", **disk, size="1M", if_running="restart").changed
        forecast = engine("disk_resize", **disk, size="6M", if_running="restart", check_mode=True)
        assert (forecast.new_virtual_size, web.layers[1].size) == (6 * M, 4 * M)
        assert engine("disk_resize", **disk, size="6M", if_running="restart").restarted

        assert web.state == "running"
        assert_same(web.content(), content.ljust(6 * M, b"\0"))

    def test_a_snapshot_taken_during_the_shutdown_is_not_resized(self, libvirt, pool, engine):
        base = pool.create("base", M)
        web = libvirt.define("web", pool.folder, disk_xml(base))
        web.virsh("start")

        with before_virsh("shutdown", lambda: (web.virsh("destroy"), web.snapshot("late", pool.folder / "late"))):
            engine.refused("in_use", "disk_resize", domain="web", target="vda", size="2M", if_running="restart")

        assert (base.size, web.state) == (M, "running")

    def test_the_format_is_that_of_the_xml(self, libvirt, pool, engine):
        disguised = Disk(pool.create("disk", M), "raw")
        content = disguised.content()
        libvirt.define("web", pool.folder, disk_xml(disguised))

        engine("disk_resize", domain="web", target="vda", size="2M")

        assert_same(disguised.path.read_bytes(), content.ljust(2 * M, b"\0"))

    def test_refusals(self, libvirt, pool, engine):
        base, top = pool.chain(2)
        libvirt.define("old", pool.folder, disk_xml(base), disk_xml(pool.create("ro", M), "vdb", "<readonly/>"))
        libvirt.define("new", pool.folder, disk_xml(top))
        before = fingerprint(pool.folder)

        engine.refused("has_dependents", "disk_resize", domain="old", target="vda", size="8M")
        engine.refused("unsupported", "disk_resize", domain="old", target="vdb", size="8M")
        engine.refused("not_found", "disk_resize", domain="old", target="vdc", size="8M")
        engine.refused("invalid_argument", "disk_resize", path=top, size="+1M")

        assert fingerprint(pool.folder) == before
