"""The playbook on several hosts, over real SSH."""

import contextlib
import json
import re
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest
from fleet.hosts import Host
from fleet.hypervisor import wait_for
from support.qemu import M, Qemu, assert_same, pattern


@pytest.fixture
def hosts(tmp_path):
    made = [Host(tmp_path / name) for name in ("one", "two", "three")]
    for host in made:
        host.connect()
    yield made
    for host in made:
        host.disconnect()
        host.signal_jobs(signal.SIGKILL)


def chain_in(folder):
    base, middle, top = Qemu(folder).chain(3)
    middle.put(M, pattern(1, 2 * M))
    return base, middle, top


def start(ansible, disks):
    """Runs the playbook in the background, with a disk for each host."""
    listed = {host.name: {**host.variables, "cold_merge_disks": [disk]} for host, disk in disks.items()}
    inventory = ansible.write("inventory.json", {"all": {"hosts": listed}})
    arguments = ("hermetic.disk.merge_snapshots", "-i", inventory)
    return ThreadPoolExecutor().submit(ansible.playbook, *arguments, status=None, cold_merge_poll=1)


def reports(host):
    found = []
    for file in (host.folder / "async").glob("hermetic.disk.*.json"):
        with contextlib.suppress(FileNotFoundError):
            found.append(json.loads(file.read_text()))
    return found


def is_copying(host):
    return any(report["phase"] == "merge" and 0 < report["done"] < report["total"] for report in reports(host))


def test_the_next_run_completes_what_a_lost_connection_or_host_has_left(ansible, hosts, engine):
    steady, cut_off, crashed = hosts
    chains = {host: chain_in(host.folder / "pool") for host in hosts}
    contents = {host: chain[-1].content() for host, chain in chains.items()}
    rates = {steady: 0, cut_off: "512K", crashed: "16K"}

    running = start(ansible, {host: {"path": chains[host][-1], "rate_limit": rates[host]} for host in hosts})
    wait_for(lambda: is_copying(cut_off), "the merge to begin")
    cut_off.disconnect()
    cut_off.signal_jobs(signal.SIGSTOP)  # So that its job is still under way when the next run comes.
    wait_for(lambda: is_copying(crashed), "the merge to begin")
    crashed.disconnect()
    crashed.signal_jobs(signal.SIGKILL)
    first = running.result()

    assert first.status == 4, first.text
    assert list(first.tables) == [steady.name]
    assert [engine("image_info", path=chains[host][0]).images[0]["illegal"] for host in hosts] == [False, True, True]
    assert_same(chains[crashed][-1].content(), contents[crashed])

    cut_off.connect(), crashed.connect()
    running = start(ansible, {host: {"path": chains[host][-1]} for host in (cut_off, crashed)})
    wait_for(lambda: "wait" in [report["phase"] for report in reports(cut_off)], "the next run to queue")
    cut_off.signal_jobs(signal.SIGCONT)
    second = running.result()

    assert second.status == 0, second.text
    assert {name: table[1].split()[-1] for name, table in second.tables.items()} == {
        "two": "unchanged",
        "three": "merged",
    }
    for host, (base, _, top) in chains.items():
        assert set(top.path.parent.iterdir()) == {base.path, top.path}
        assert_same(top.content(), contents[host])
        assert not base.check().corruptions


@pytest.mark.long
def test_of_two_hosts_that_race_for_a_chain_one_wins(ansible, hosts, tmp_path):
    base, middle, top = chain_in(tmp_path / "shared")
    content, rivals = top.content(), hosts[:2]

    output = start(ansible, {host: {"path": top, "rate_limit": "256K"} for host in rivals}).result()

    outcomes = {table[1].split("  ")[-1].strip(): name for name, table in output.tables.items()}
    assert set(outcomes) == {"merged", "FAILED (in_use)"}, output.text
    shown = re.findall(rf"progress: \[{outcomes['merged']}\] .*: merge, (\d+)% of 2\.\d+ MiB", output.stdout)
    assert len(set(shown)) > 1
    assert output.status == 2
    assert not middle.path.exists()
    assert_same(top.content(), content)
    assert base.check().clean
    assert [reports(host) for host in rivals] == [[], []]
