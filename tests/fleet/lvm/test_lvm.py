"""Real logical volumes, in a group whose free extents are full of old bytes. `make test-lvm` runs these."""

import functools
import os
import subprocess
from unittest import mock

import pytest
from ansible_collections.hermetic.disk.plugins.filter.disk_table import disk_table
from ansible_collections.hermetic.disk.plugins.module_utils._fleet import programs
from ansible_collections.hermetic.disk.plugins.module_utils._fleet.lvm import lvm
from fleet.hypervisor import disk_xml, stores_xml
from fleet.snapshots.machine import Machine
from fleet.writer import FREE, SIZE, Writer
from support.qemu import Disk, K, M, assert_same, pattern


class Group:
    def __init__(self, name):
        self.name = name

    def lvm(self, *arguments):
        return subprocess.check_output(["lvm", *map(str, arguments)], text=True)

    def volume(self, name, length, format="qcow2", *options):
        self.lvm("lvcreate", "-y", "-Wn", "-n", name, *(options or ["-L"]), f"{length}b", self.name)
        return Disk(f"/dev/{self.name}/{name}", format)

    def overlay(self, name, length, parent, size=None):
        return self.volume(name, length).create(size, backing_file=parent, backing_fmt=parent.format)

    def sizes(self):
        words = self.lvm("lvs", "--noheadings", "--nosuffix", "--units=b", "-o", "lv_name,lv_size", self.name).split()
        return dict(zip(words[::2], map(int, words[1::2])))


@pytest.fixture
def group(tmp_path, loop_device, monkeypatch):
    yield from group_of(16 * M, tmp_path, loop_device, monkeypatch)


@pytest.fixture
def large_group(tmp_path, loop_device, monkeypatch, libvirt):
    for made in group_of(100 * M, tmp_path, loop_device, monkeypatch):
        yield made
        libvirt.clear()


def group_of(length, tmp_path, loop_device, monkeypatch):
    """LVM is set up to see only the test's own devices."""
    devices = []
    for name in "ab":
        (tmp_path / name).write_bytes(b"\xee" * length)
        devices.append(loop_device(tmp_path / name))
    accepted = "".join(f'"a|^{device}$|", ' for device in devices)
    (tmp_path / "lvm.conf").write_text(
        f'devices {{ global_filter = [{accepted}"r|.*|"] obtain_device_list_from_udev = 0 issue_discards = 1 }}\n'
        "activation { udev_sync = 0 udev_rules = 0 monitoring = 0 }\n"
        'global { thin_check_executable = "" }\nbackup { backup = 0 archive = 0 }\n'
    )
    monkeypatch.setenv("LVM_SYSTEM_DIR", str(tmp_path))
    made = Group(f"test{os.urandom(4).hex()}")
    made.lvm("vgcreate", "-y", "-s", "1m", made.name, *devices)
    yield made
    made.lvm("vgremove", "-ff", made.name)


@pytest.fixture
def state(tmp_path):
    return {"state_dir": tmp_path / "state"}


def test_the_role_extends_before_and_reduces_after_as_forecast(group, ansible, engine, state):
    small, large = group.volume("small", M).create(8 * M), group.volume("large", 8 * M).create(8 * M)
    middles = [
        group.overlay(f"middle{n}", 3 * M, base).put(0, pattern(n, 2 * M)) for n, base in enumerate((small, large))
    ]
    tops = [group.overlay(f"top{n}", M, middle).write(0, K, 1) for n, middle in enumerate(middles)]
    contents, before = [top.content() for top in tops], group.sizes()
    disks = [
        {"path": tops[0], "base": small, "allowed_paths": [middles[0]], **state},
        {"path": tops[1], "top": middles[1], "allowed_paths": [large], "base": large, **state},
    ]
    ansible.environment["LVM_SYSTEM_DIR"] = os.environ["LVM_SYSTEM_DIR"]

    forecast = [engine("disk_merge", **disk, lvm_reduce=True, check_mode=True) for disk in disks]
    assert group.sizes() == before
    real = ansible.merge(disks, cold_merge_lvm_reduce=True, cold_merge_timeout=0, ansible_pipelining=True)

    assert real.table[:-1] == disk_table(forecast)  # The last line names the sandbox.
    assert real.table[2].split() == [str(tops[1]), "3", "->", "2", "2", "MiB", "5", "MiB", "merged"]
    assert f"{tops[0]} - {middles[0]} is left behind" in real.table
    assert group.sizes() == {**before, "small": 3 * M, "large": 3 * M}
    for base, top, content in zip((small, large), tops, contents):
        assert base.check().clean
        assert_same(top.content(), content)


def test_a_domain_on_volumes(group, libvirt, pool, engine, state):
    base = group.volume("base", M).create(8 * M)
    lower = group.overlay("lower", 3 * M, base).put(0, pattern(1, 2 * M))
    upper = group.overlay("upper", M, lower).write(0, K, 1)
    top = group.overlay("top", M, upper).write(K, K, 2)
    web = libvirt.define("web", pool.folder, disk_xml(top, more=stores_xml(upper, lower, base)))
    content = web.content()

    assert engine("disk_merge", domain="web", keep=2, **state).disks[0]["obsolete"] == [str(lower)]
    result = engine("disk_merge", domain="web", keep=0, lvm_reduce=True, lvm_headroom="0", **state)

    assert result.disks[0]["obsolete"] == [str(top), str(upper)]
    assert web.named_files() == {base.path}
    assert group.sizes() == {"base": 3 * M, "lower": 3 * M, "upper": M, "top": M}
    assert_same(web.content(), content)


def test_a_merge_in_two_rounds_leaves_the_headroom_as_forecast(group, libvirt, pool, engine, state):
    base = group.volume("base", M).create(8 * M)
    lower = group.overlay("lower", 3 * M, base).put(0, pattern(1, 2 * M))
    top = group.overlay("top", M, lower).write(K, K, 2)
    web = libvirt.define("web", pool.folder, disk_xml(top, more=stores_xml(lower, base)))
    content, options = web.content(), {"domain": "web", "keep": 0, "lvm_headroom": "2M", **state}

    forecast = engine("disk_merge", **options, check_mode=True)
    result = engine("disk_merge", **options)

    assert group.sizes()["base"] == 5 * M
    assert disk_table([result]) == disk_table([forecast])
    assert_same(web.content(), content)


def test_a_guest_never_sees_old_bytes_in_a_raw_base(group, qemu, engine, state):
    class Killed(BaseException):
        pass

    base = group.volume("base", M, "raw").write(0, M, 1)
    top = Disk(qemu.folder / "top").create(3 * M, backing_file=base, backing_fmt="raw").write(2 * M, K, 2)
    content, options, output = top.content(), {"path": top, "base": base, "keep": 0, **state}, programs.output
    points = ["lvremove", "lvextend", "after lvextend"]

    def run_until(point, *arguments, **keywords):
        if point in arguments:
            raise Killed
        answer = output(*arguments, **keywords)
        if point == f"after {arguments[1]}":
            raise Killed
        return answer

    for point in points:
        with mock.patch.object(programs, "output", functools.partial(run_until, point)), pytest.raises(Killed):
            engine("disk_merge", **options)
        assert_same(top.content(), content, point)
    engine("disk_merge", **options)

    assert group.sizes() == {"base": 3 * M}
    assert_same(base.path.read_bytes(), content)


@pytest.mark.parametrize("layout", ["striped", "thin"])
def test_a_raw_volume_grows_by_zeroed_extents(group, engine, layout):
    shape = ["-i", "2", "-L"] if layout == "striped" else ["--type=thin", "--thinpool=pool", "-L", "8m", "-V"]
    disk = group.volume("disk", 2 * M, "raw", *shape).write(0, 2 * M, 1)
    options = {"path": disk, "format": "raw", "size": "3.5M"}

    forecast = engine("disk_resize", **options, check_mode=True)
    assert engine("disk_resize", **options).disks == forecast.disks

    assert_same(disk.path.read_bytes(), b"\1" * 2 * M + bytes(2 * M))
    assert not engine("disk_resize", **options).changed


def test_a_qcow2_volume_is_extended_for_a_resize_only_if_there_is_room(group, engine):
    disk = group.volume("disk", M).create(M)
    options = {"path": disk, "preallocation": "full"}

    engine.refused("no_space", "disk_resize", **options, size="3M", lvm_extend=False)
    assert "Its group has" in engine.refused("no_space", "disk_resize", **options, size="64M", check_mode=True).msg
    assert engine("disk_resize", **options, size="3M").bytes_extended == 2 * M

    assert_same(disk.content(), bytes(3 * M))


def test_only_a_clean_declared_qcow2_is_reduced_and_with_its_lock_held(group, engine, state):
    base = group.volume("base", 6 * M).create(M).write(0, K, 1)
    options = {"path": base, "base": base, "lvm_reduce": True, **state}
    refcount = base.peek(base.peek(48)) + 2 * 20
    writers, reduce = [], lvm.LogicalVolume.reduce

    def race(volume, size):
        writers.append(subprocess.run(["qemu-io", "-c", "write 64k 1k", base], capture_output=True, check=False))
        reduce(volume, size)

    assert not engine("disk_merge", **options, format="raw").changed
    assert "nothing but its own first bytes" in engine("disk_merge", **options).warnings[0]
    base.poke(refcount, b"\0\1")
    assert "not clean" in engine("disk_merge", **options, format="qcow2").warnings[0]
    assert group.sizes() == {"base": 6 * M}
    base.poke(refcount, b"\0\0")
    assert "Set lvm_headroom" in engine("disk_merge", **options, format="qcow2").warnings[0]
    with mock.patch.object(lvm.LogicalVolume, "reduce", race):
        assert engine("disk_merge", **options, format="qcow2", lvm_headroom="2M").bytes_freed == 3 * M

    assert [b"lock" in writer.stderr for writer in writers] == [True]
    assert group.sizes() == {"base": 3 * M}
    assert base.check().clean


def for_qemu(*volumes):
    """Without udev, each volume's node is the test's own, and goes with it."""
    for volume in volumes:
        volume.path.parent.chmod(0o755)
        volume.path.chmod(0o666)


@pytest.mark.parametrize("format", ["qcow2", "raw"])
def test_a_live_merge_extends_its_base(large_group, libvirt, pool, engine, state, format):
    group = large_group
    base = group.volume("base", 4 * M, format)
    base.create(SIZE) if format == "qcow2" else base.write(0, 4 * M, 0)
    middle = group.overlay("middle", 8 * M, base, SIZE).write(FREE, 6 * M, 5)
    top = group.overlay("top", 40 * M, middle)
    for_qemu(base, middle, top)
    web = Writer(libvirt, pool, 0, bases=[top])
    web.expected[0] = {**dict.fromkeys(range(FREE, FREE + 6 * M, 64 * K), 5), **web.expected[0]}
    live = {"domain": "web", "if_running": "live", "max_pause": 60, "lvm_headroom": "40M", **state}

    inner = engine("disk_merge", **live).disks[0]
    web.work(7)
    active = engine("disk_merge", **live, keep=0).disks[0]

    assert (inner["obsolete"], active["obsolete"]) == ([str(middle)], [str(top)])
    assert 0 < inner["bytes_extended"] + active["bytes_extended"] == group.sizes()["base"] - 4 * M
    web.assert_merged(base)


def test_a_running_raw_volume_grows_and_shows_zeros(large_group, libvirt, pool, engine):
    volume = large_group.volume("disk", SIZE, "raw").write(0, SIZE, 0)
    for_qemu(volume)
    web = Writer(libvirt, pool, 0, bases=[volume])

    assert engine("disk_resize", domain="web", target="vda", size="80M", if_running="live").bytes_extended == 16 * M

    assert int(web.virsh("domblkinfo", "vda").split()[1]) == 80 * M
    web.assert_nothing_lost()
    assert volume.holds(SIZE, 16 * M, 0)


@pytest.mark.parametrize("layout", ["linear", "thin"])
def test_snapshots_make_and_remove_volumes_of_their_own(large_group, libvirt, pool, engine, state, layout):
    group = large_group
    if layout == "thin":
        group.lvm("lvcreate", "-y", "-T", "-L", "64m", f"{group.name}/pool")
    base = group.volume("disk", 4 * M, "raw", *(["--thinpool", "pool", "-V"] if layout == "thin" else []))
    for_qemu(base.write(0, 4 * M, 0))
    web, before = Machine(libvirt, pool, engine, bases=[base]), group.sizes()

    web.take("cold", **state)
    web.start(paused=True)
    web.take("live_tmeta", "small", lvm_headroom="1M", **state)
    assert group.sizes() == {**before, "web-vda.cold": 9 * M, "web-vda.live-tmeta": 3 * M, "web-vda.small": 3 * M}
    web.delete("cold", **state)
    web.revert("small", **state)
    web.write()
    web.assert_sound()
    web.delete("small", **state)
    web.stop()
    web.delete("live_tmeta", **state)

    assert (web.chain(), group.sizes()) == ([base.path], before)
    web.assert_sound()


def test_a_snapshot_that_the_group_has_no_room_for_is_refused(group, libvirt, pool, engine):
    web = Machine(libvirt, pool, engine, bases=[group.volume("disk", 16 * M, "raw")])

    assert "set lvm_headroom" in web.refused("no_space", name="a").msg
    assert list(group.sizes()) == ["disk"]
