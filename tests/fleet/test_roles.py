"""The roles, through ansible-playbook: on the unprivileged user's own qemu:///session, and on loop devices."""

import os
import re
import shlex

import pytest
from fleet.hypervisor import USER, disk_xml
from fleet.text import HARD, failure_of, unsafe
from fleet.writer import Writer
from support.qemu import Disk, K, M, assert_same, fingerprint, pattern


@pytest.fixture
def as_owner(libvirt, tmp_path):
    """The variables that make modules run as the daemon's user. In place of su, which would open a login session."""
    settings = shlex.join(f"{key}={value}" for key, value in libvirt.environment.items())
    switch = f"setpriv --reuid={USER.pw_uid} --regid={USER.pw_gid} --clear-groups" if os.geteuid() == 0 else ""
    su = tmp_path / "su"
    su.write_text(f'#!/bin/sh\ncd / && exec {switch} env -i {settings} sh -c "$3"\n')
    su.chmod(0o755)
    return {
        "ansible_become": True,
        "ansible_become_method": "su",
        "ansible_become_exe": su,
        "ansible_become_user": USER.pw_name,
        "ansible_async_dir": libvirt.home / "async",
        "ansible_remote_tmp": "/tmp",
        "ansible_python_interpreter": "/usr/bin/python3",
    }


def test_a_domain_is_merged_and_starts_and_a_running_one_is_left_alone(ansible, libvirt, pool, as_owner):
    web, busy = libvirt.with_snapshots(HARD, pool, label=HARD), libvirt.with_snapshots("busy", pool, 2)
    busy.start()
    content, before, identity = web.content(), fingerprint(pool.folder), (busy.virsh("domid"), busy.xml)
    usage = sum(layer.usage for layer in web.layers[1:])
    listed = ansible.home / "domains.yml"
    listed.write_text(f"cold_merge_domains: [010, {{name: {unsafe(HARD)}, targets: vda}}, busy]")
    variables = {"cold_merge_domain_defaults": {"keep": 0}, "cold_merge_uri": "qemu:///session", **as_owner}

    forecast = ansible.merge([], "-e", f"@{listed}", "--check", status=2, **variables)
    assert fingerprint(pool.folder) == before
    real = ansible.merge([], "-e", f"@{listed}", status=2, **variables)

    assert [re.sub(r"  merged$", "  would merge", line) for line in real.table] == forecast.table
    assert [" ".join(line.split()) for line in real.table[:4]] == [
        "DISK LAYERS MOVED FREED RESULT",
        "8 - - - FAILED (not_found)",
        f"{HARD}:vda 4 -> 1 448 KiB {usage / M:.4g} MiB merged",
        "busy:vda 3 -> 3 - - skipped",
    ]
    assert f"{HARD}:vda - snapshots dropped: {HARD}1, {HARD}2, {HARD}3" in real.table
    assert "Quote a name such as 010" in real.table[5]
    assert "busy:vda - the domain is running" in real.table
    assert failure_of(real) == "1 of 3 domains failed: 8"
    assert (busy.virsh("domid"), busy.xml) == identity
    assert fingerprint(pool.folder).items() >= {(str(layer), before[str(layer)]) for layer in busy.layers}
    assert set(pool.folder.glob("-*")) == web.named_files() == {web.layers[0].path}
    assert_same(web.content(), content)
    web.start()


def test_a_single_name_passes_for_a_list(ansible, libvirt, pool):
    base, _, top = pool.chain(3)
    libvirt.define("web", pool.folder, disk_xml(top))
    variables = {"cold_merge_uri": libvirt.uri, "cold_merge_timeout": 0}

    ansible.merge([], "-e", "cold_merge_domains=web", ansible_pipelining=True, **variables)

    assert set(pool.folder.iterdir()) == {base.path, top.path}


def test_a_misspelled_option_of_a_domain_fails_before_any_disk_is_touched(ansible, libvirt, qemu):
    top = qemu.chain(3)[-1]
    before = fingerprint(qemu.folder)
    ansible.environment["LIBVIRT_DEFAULT_URI"] = libvirt.uri

    output = ansible.merge([{"path": top}], status=2, cold_merge_domains=["web", {"name": "db", "kepe": 2}])

    assert "kepe" in output.text
    assert fingerprint(qemu.folder) == before


def test_disk_resize_goes_on_after_a_failure(ansible, libvirt, pool):
    web, plain = libvirt.with_snapshots(HARD, pool, 1), Disk(ansible.home / HARD, "raw").create(M)
    content, short = web.content(), unsafe(f"~/{HARD}")
    listed = ansible.home / "disks.yml"
    listed.write_text(f"""
        disk_resize_disks:
          - {{path: {short}, size: +1024}}
          - {{path: {short}, size: 1.5}}
          - {{domain: {unsafe(HARD)}, target: vda, size: 6m, preallocation: off}}
          - {{path: {short}, min_size: 1.5 MiB, format: RAW}}
    """)
    play = ansible.write(
        "play.yml", [{"hosts": "localhost", "gather_facts": False, "roles": ["hermetic.disk.disk_resize"]}]
    )

    output = ansible.playbook(play, "-e", f"@{listed}", status=2, disk_resize_uri=libvirt.uri, ansible_pipelining=True)

    assert [" ".join(line.split()) for line in output.table[1:5]] == [
        f"~/{HARD} - - FAILED (shrink_refused)",
        f"~/{HARD} - - FAILED (invalid_argument)",
        f"{HARD}:vda 4 MiB 6 MiB resized",
        f"{plain} 1 MiB 1.5 MiB resized",
    ]
    assert "more than the requested 1 KiB" in output.table[5]
    assert "Add a unit" in output.table[6]
    assert_same(web.content(), content.ljust(6 * M, b"\0"))
    assert plain.length == 3 * M // 2


def test_disk_resize_grows_a_running_disk(ansible, libvirt, pool):
    web = Writer(libvirt, pool, 0)
    disks = [{"domain": "web", "target": "vda", "min_size": "100M"}]
    role = {"role": "hermetic.disk.disk_resize", "disk_resize_disks": disks, "disk_resize_if_running": "live"}
    play = ansible.write("play.yml", [{"hosts": "localhost", "gather_facts": False, "roles": [role]}])

    ansible.playbook(play, disk_resize_uri=libvirt.uri, ansible_pipelining=True)

    assert int(web.virsh("domblkinfo", "vda").split()[1]) == 100 * M
    web.assert_nothing_lost()


def test_loop_devices_with_the_module_defaults_of_image_merge(ansible, tmp_path, loop_device):
    def device(name, length, size=None, **options):
        (tmp_path / name).write_bytes(b"\xee" * length)
        return Disk(loop_device(tmp_path / name)).create(size, **options)

    small, roomy = device("small", M, 4 * M), device("roomy", 4 * M, 4 * M)
    tops = [
        device(f"top{number}", 3 * M, backing_file=base, backing_fmt="qcow2").put(K, pattern(number, M))
        for number, base in enumerate((small, roomy))
    ]
    content, untouched = tops[1].content(), small.path.read_bytes()
    disks = [{"path": top, "base": base, "keep": 0} for top, base in zip(tops, (small, roomy))]
    defaults = {"hermetic.disk.image_merge": {"state_dir": "{{ state }}"}}
    play = {
        "hosts": "localhost",
        "gather_facts": False,
        "module_defaults": defaults,
        "roles": ["hermetic.disk.cold_merge"],
    }

    output = ansible.playbook(
        ansible.write("play.yml", [play]),
        status=2,
        cold_merge_disks=disks,
        cold_merge_timeout=0,
        ansible_pipelining=True,
        state=tmp_path / "state",
    )

    assert [line.split("  ")[-1].strip() for line in output.table[1:3]] == ["FAILED (no_space)", "merged"]
    assert f"{tops[1]} - {tops[1]} is left behind" in output.table
    assert list((tmp_path / "state").iterdir()) == []
    assert small.path.read_bytes() == untouched
    assert_same(roomy.content(), content)


def test_the_playbook_merges_live_unless_it_is_given_the_variables_of_cold_merge(ansible, libvirt, pool):
    web, playbook = Writer(libvirt, pool), "hermetic.disk.merge_snapshots"
    ansible.environment["LIBVIRT_DEFAULT_URI"] = libvirt.uri

    cold = ansible.playbook(playbook, cold_merge_domains=["web"], cold_merge_timeout=0)
    assert "web:vda - the domain is running" in cold.table

    assert "web:vda - live" in ansible.playbook(playbook, "-e", "disk_merge_domains=all", disk_merge_timeout=0).table
    web.assert_merged(web.layers[2], web.layers[0])


@pytest.mark.long
def test_max_hosts_limits_how_many_hosts_merge_at_once(ansible, qemu):
    """All three are this machine, and have the same disk. Side by side, two would find it in use."""
    top = qemu.chain(3)[-1]
    hosts = {name: {"ansible_connection": "local"} for name in "abc"}
    inventory = ansible.write("inventory.json", {"all": {"hosts": hosts}})
    variables = {"disk_merge_disks": [{"path": top, "rate_limit": "32K"}], "disk_merge_timeout": 0}

    output = ansible.playbook("hermetic.disk.merge_snapshots", "-i", inventory, disk_merge_max_hosts=1, **variables)

    assert sorted(table[1].split()[-1] for table in output.tables.values()) == ["merged", "unchanged", "unchanged"]
