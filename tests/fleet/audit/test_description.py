"""What disk_info says of a sound host, and which files it takes for orphans."""

import lzma
import os
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from fleet.guests import with_live_snapshots
from fleet.hypervisor import disk_xml
from fleet.text import HARD
from fleet.writer import FREE, Writer
from support.qemu import Disk, K, M, Qemu, fingerprint, pattern


def orphans(result):
    return sorted(os.path.basename(each["path"]) for each in result.findings if each["kind"] == "orphan")


def test_chains_sizes_and_ages_are_those_that_qemu_and_libvirt_have(libvirt, pool, run):
    began = int(time.time())
    web = with_live_snapshots(libvirt, pool, names=("mon", HARD), targets=("vda", "vdb"))
    web.virsh("checkpoint-create-as", "daily")
    web.virsh("destroy")
    before = fingerprint(pool.folder), web.xml

    result = run("disk_info")

    assert (result.changed, result.findings, result.doubts, result.warnings) == (False, [], [], [])
    assert (fingerprint(pool.folder), web.xml) == before
    vda, vdb = result.disks
    assert (vda["state"], vda["depth"], vda["virtual_size"], vdb["target"]) == ("shut off", 3, 4 * M, "vdb")
    assert [(x["path"], x["disk_usage"], x["snapshots"]) for x in vda["chain"]] == [
        (str(layer), layer.info()["actual-size"], names)
        for layer, names in zip(web.layers[::-1], ([], [HARD], ["mon"]))
    ]
    assert [(x["name"], x["parent"], x["targets"]) for x in result.snapshots] == [
        ("mon", None, ["vda", "vdb"]),
        (HARD, "mon", ["vda", "vdb"]),
    ]
    assert [(x["name"], x["targets"]) for x in result.checkpoints] == [("daily", ["vda", "vdb"])]
    for each in (*result.snapshots, *result.checkpoints):
        assert began <= each["created"] == result.time - each["age"]
    (storage,) = result.storage
    status = os.statvfs(pool.folder)
    assert (storage["pools"], storage["size"]) == (["images"], status.f_blocks * status.f_frsize)


@pytest.mark.parametrize("format", ["qcow2", "raw"])
def test_the_forecast_is_what_a_merge_then_does(libvirt, pool, engine, format):
    template = pool.create("template", 8 * M).put(0, pattern(9, M))
    base = template.overlay("base") if format == "qcow2" else pool.create("base", 8 * M, "raw")
    layers = [base.put(0, pattern(0, 2 * M))]
    for number in (1, 2, 3):
        layers.append(layers[-1].overlay(str(number)).put(number * M, pattern(number, 3 * M // 2)))
    libvirt.define("web", pool.folder, disk_xml(layers[-1]))
    libvirt.define("clone", pool.folder, disk_xml(template.overlay("clone")))
    usage = base.usage

    clone, web = engine("disk_info").disks
    (merged,) = engine("disk_merge", domain="web").disks

    forecast = web["merge"]
    assert (clone["merge"], forecast["base"], forecast["layers"]) == (None, str(base), 2)
    assert (forecast["bytes_committed"], forecast["bytes_freed"]) == (merged["bytes_committed"], merged["bytes_freed"])
    assert forecast["bytes_added"] == 3 * M // 2 == pytest.approx(base.usage - usage, abs=64 * K)


def taints_of(domain):
    """The tests cause some themselves, through the monitor and qemu.conf."""
    return [line for line in domain.virsh("dominfo").splitlines() if "tainted" in line]


def test_a_sound_host_has_no_findings_while_its_guests_write(libvirt, pool, engine):
    web = Writer(libvirt, pool)
    web.virsh("checkpoint-create-as", "daily")
    pid, audits, taints = web.qemu_pid, 0, taints_of(web)

    with ThreadPoolExecutor() as threads:
        writing = threads.submit(lambda: [web.write(FREE + step * 256 * K, 256 * K, step) for step in range(40)])
        while audits < 3 or not writing.done():
            result = engine("disk_info", check=True)
            assert (result.findings, result.doubts, result.warnings) == ([], [], [])
            audits += 1
        writing.result()

    assert (web.domain.state, web.qemu_pid) == ("running", pid)
    assert taints_of(web) == taints
    web.assert_nothing_lost()


def test_it_takes_no_lock_and_opens_nothing_for_writing(libvirt, pool, run, tmp_path):
    libvirt.with_snapshots("web", pool, 2)
    pool.create("orphan", M)
    trace = tmp_path / "trace"

    run("disk_info", check=True, wrapper=["strace", "-o", trace, "-y", "-e", "trace=openat,fcntl,flock"])

    lines = [line for line in trace.read_text().splitlines() if str(pool.folder) in line]
    assert any("F_OFD_GETLK" in line for line in lines)
    assert [line for line in lines if any(word in line for word in ("SETLK", "flock", "O_RDWR", "O_WRONLY"))] == []


@pytest.mark.parametrize("format", ["qcow2", "raw", "vmdk"])
def test_a_template_in_any_folder_needs_no_argument(libvirt, pool, engine, tmp_path, format):
    options = {"subformat": "monolithicFlat"} if format == "vmdk" else {}
    template = Qemu(tmp_path).create(f"template.{format}", 4 * M, format, **options)
    for name in ("one", "two"):
        top = Disk(pool.folder / name).create(backing_file=template, backing_fmt=format)
        libvirt.define(name, pool.folder, disk_xml(top))

    result = engine("disk_info")

    assert (result.findings, result.doubts) == ([], [])
    assert [(x["format"], x["virtual_size"], x["users"]) for x in result.disks[0]["chain"]][1] == (format, 4 * M, 2)
    assert result.shared == [{"path": str(template), "users": ["one:vda", "two:vda"]}]


def test_a_name_in_an_image_exposes_no_other_file(libvirt, pool, engine, tmp_path):
    (secret := tmp_path / "secret").write_text("password")
    top = pool.create("web", M)
    top.img("rebase", "-u", "-b", secret, "-F", "qcow2", top)
    libvirt.define("web", pool.folder, disk_xml(top))

    (finding,) = engine("disk_info").findings

    assert (finding["kind"], "outside allowed_paths" in finding["msg"]) == ("broken_chain", True)


def test_disks_of_every_kind_are_listed_and_none_is_a_fault(libvirt, pool, engine):
    pool.create("volume", M)
    libvirt.hand_over(pool.folder)
    libvirt.virsh("pool-refresh", "images")
    victim, forged = pool.create("victim", M), pool.create("forged", 2 * M, "raw")
    forged.poke(0, victim.overlay("header").path.read_bytes())
    (pool.folder / "header").unlink()
    remote = "<source protocol='nbd'><host transport='unix' socket='/nowhere'/></source>"
    on_remote = pool.create("on-remote", M)
    on_remote.img("rebase", "-u", "-b", "nbd+unix://?socket=/nowhere", "-F", "raw", on_remote)
    libvirt.define(
        "web",
        pool.folder,
        "<disk type='volume'><driver type='qcow2'/><source pool='images' volume='volume'/><target dev='vda'/></disk>",
        disk_xml(forged, "vdb"),
        f"<disk type='network'><driver type='raw'/>{remote}<target dev='vdc'/></disk>",
        disk_xml(on_remote, "vdd"),
        disk_xml(pool.create("cd.img", M, "raw"), "hda", device="cdrom"),
        "<disk type='file' device='cdrom'><target dev='hdb'/></disk>",
    )

    result = engine("disk_info")

    assert [(x["target"], x["depth"], bool(x["note"])) for x in result.disks] == [
        ("vda", 1, False),
        ("vdb", 1, False),
        ("vdc", 0, True),
        ("vdd", 1, True),
    ]
    assert ([each["path"] for each in result.findings], result.doubts) == ([str(victim)], [])


def test_transient_disks_on_one_base_are_sound(libvirt, pool, engine):
    disk = disk_xml(pool.create("base", M), more="<transient/>")
    libvirt.define("off", pool.folder, disk)
    libvirt.define("on", pool.folder, disk).virsh("start", "--paused")

    assert engine("disk_info").findings == []
    assert not engine("disk_fix", domain="on", target="vda", finding="definition_differs").changed


class TestOrphans:
    def test_only_images_are_listed(self, libvirt, pool, engine):
        pool.create("overlay-base", M).overlay("overlay")
        pool.create("split.vmdk", "3G", "vmdk", subformat="twoGbMaxExtentFlat")
        pool.create("box.vdi", M, "vdi")
        pool.create("blank", M, "raw")
        pool.create("data.img", M, "raw").put(0, pattern(1, M))
        pool.create("partitioned", M + 512, "raw").poke(510, b"\x55\xaa")
        subprocess.run(["mkfs.ext4", "-q", pool.create("filesystem", 4 * M, "raw")], check=True)
        Qemu(pool.folder / "old").create("damaged", M).poke(20, b"\xff" * 4)
        pool.create("installer.img", M, "raw").poke(510, b"\x55\xaa").poke(0x8001, b"CD001")
        pool.create("noise", M, "raw").put(0, pattern(1, M))
        pool.create("memory.img", M, "raw").poke(0, b"LibvirtQemudSave")
        (pool.folder / "cloud.img").write_bytes(lzma.compress(b"x").ljust(M, b"\0"))
        (pool.folder / "notes.txt").write_text("Delete nothing here.")
        (pool.folder / "empty.img").touch()
        os.mkfifo(pool.folder / "pipe")
        (pool.folder / "link").symlink_to("blank")

        result = engine("disk_info")

        names = "blank box.vdi damaged data.img filesystem overlay overlay-base partitioned split.vmdk"
        assert orphans(result) == names.split()
        assert {(each["severity"], each["remedy"]) for each in result.findings} == {("info", None)}
        assert {os.path.basename(x["path"]): x["format"] for x in result.unused}["box.vdi"] == "vdi"

    def test_all_that_has_an_owner_is_left_out(self, libvirt, pool, engine):
        web = libvirt.with_snapshots("web", pool, 2)
        engine("domain_snapshot", domain="web", name="snap1", state="reverted", save_as="side", newer="keep")
        os.link(web.layers[0].path, pool.folder / "hard-link")
        pool.create("under-template", M).overlay("template").path.chmod(0o444)
        engine("repo_image", repo=pool.folder / "repo", name="disk", size="1M")
        held = pool.create("under-held", M).overlay("held")
        transient = libvirt.define("transient", pool.folder, disk_xml(pool.create("transient", M)))
        transient.virsh("start", "--paused")
        transient.virsh("undefine")

        with subprocess.Popen(["qemu-io", held], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
            holder.stdout.read(1)
            result = engine("disk_info")

        assert (result.findings, result.doubts) == ([], [])
        assert [disk["domain"] for disk in result.disks] == ["transient", "web"]
        assert orphans(engine("disk_info")) == ["held", "under-held"]

    def test_so_is_what_a_loop_device_or_an_unusual_part_of_the_xml_uses(self, libvirt, pool, engine, loop_device):
        loop_device(pool.create("looped.img", M, "raw").path)
        pool.create("on-gluster", M)
        remote = "<source protocol='gluster' name='vms/on-gluster'><host transport='unix' socket='/nowhere'/></source>"
        arguments = f"<q:arg value='-drive'/><q:arg value='file={pool.create('passed', M)},if=none'/>"
        libvirt.define(
            "web",
            pool.folder,
            f"<disk type='network'><driver type='qcow2'/>{remote}<target dev='vda'/></disk>",
            more=f"<q:commandline xmlns:q='http://libvirt.org/schemas/domain/qemu/1.0'>{arguments}</q:commandline>",
        )

        assert engine("disk_info").findings == []

    def test_with_domains_only_paths_are_searched_and_all_domains_are_users(self, libvirt, pool, engine):
        pool.create("in-the-pool", M)
        more = Qemu(pool.folder / "more")
        more.create("unused", M)
        for name in ("one", "two"):
            libvirt.define(name, pool.folder, disk_xml(more.create(name, M)))

        result = engine("disk_info", domains=["one"], paths=[more.folder, pool.folder / "typo"])

        assert ([disk["domain"] for disk in result.disks], orphans(result)) == (["one"], ["unused"])
        assert result.warnings == [f"{pool.folder}/typo is in paths, and does not exist."]
        assert "has no domain 'three'" in engine.refused("not_found", "disk_info", domains=["three"]).msg


@pytest.mark.parametrize("option", [{"min_free": "101%"}, {"min_free": "much"}, {"max_depth": 0}, {"max_age": "1y"}])
def test_a_bad_limit_is_refused(libvirt, engine, option):
    assert next(iter(option)) in engine.refused("invalid_argument", "disk_info", **option).msg


def test_the_calls_of_virsh_do_not_grow_with_the_domains(libvirt, pool, engine, virsh_calls):
    counts = []
    for names in (["a"], ["b", "c", "d"]):
        for name in names:
            libvirt.with_snapshots(name, pool, 1)
        virsh_calls.clear()
        assert engine("disk_info").findings == []
        counts.append(len(virsh_calls))

    assert counts[0] == counts[1]
