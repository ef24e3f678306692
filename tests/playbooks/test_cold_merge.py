"""The role cold_merge, through its playbook."""

import os
import re

import pytest
from fleet.text import HARD, failure_of, unsafe
from support.qemu import K, M, Qemu, assert_same, fingerprint

PLAYBOOK = "hermetic.disk.merge_snapshots"
QUICK = {"cold_merge_timeout": 0, "ansible_pipelining": True}


def test_with_nothing_set_it_says_what_to_set(ansible):
    output = ansible.playbook(PLAYBOOK)

    assert output.changed == 0
    assert "Set cold_merge_disks" in output.text


def test_each_disk_has_its_own_outcome_as_forecast_and_the_play_fails_last(ansible, engine, tmp_path):
    busy, good, deferred, resumed = (Qemu(tmp_path / name).chain(3) for name in ("busy", "b", "c", "d"))
    engine("image_merge", path=resumed[2], defer_delete=True)
    content, before, untouched = good[2].content(), fingerprint(tmp_path), fingerprint(tmp_path / "busy")
    disks = [{"path": busy[2]}, {"path": tmp_path / "none"}, {"path": good[2], "keep": 0}]
    disks += [{"path": deferred[2], "defer_delete": True}, {"path": resumed[2]}]

    with busy[2].served():
        forecast = ansible.merge(disks, "--check", "--diff", status=2, **QUICK)
        assert fingerprint(tmp_path) == before
        real = ansible.merge(disks, "--diff", status=2, **QUICK)

    assert [re.sub(r"  merged$", "  would merge", line) for line in real.table] == forecast.table
    assert [(row[0], " ".join(row[1:4]), row[-1]) for row in map(str.split, real.table[1:6])] == [
        (str(busy[2]), "- - -", "(in_use)"),
        (str(tmp_path / "none"), "- - -", "(not_found)"),
        (str(good[2]), "3 -> 1", "merged"),
        (str(deferred[2]), "3 -> 2", "merged"),
        (str(resumed[2]), "2 -> 2", "merged"),
    ]
    assert real.table[-3:-1] == [
        f"{good[2]} - the VM must use {good[0]} from now on",
        f"{deferred[2]} - {deferred[1]} is left behind",
    ]
    for output in (forecast, real):
        removed = "".join(line for line in output.stdout.splitlines() if line.startswith("- "))
        assert str(good[1]) in removed
        assert str(good[0]) not in removed
        assert output.changed == 1
        assert f"2 of 5 disks failed: {busy[2]}, {tmp_path / 'none'}" in output.stdout.split("Show the table")[1]
    assert [chain[1].path.exists() for chain in (good, deferred, resumed)] == [False, True, False]
    assert_same(good[0].content(), content)
    assert fingerprint(tmp_path / "busy") == untouched


def test_misspelled_option_fails_before_any_disk_is_touched(ansible, qemu):
    top = qemu.chain(3)[-1]
    before = fingerprint(qemu.folder)

    output = ansible.merge([{"path": top}, {"path": top, "kepe": 2}], status=2)

    assert "kepe" in output.text
    assert fingerprint(qemu.folder) == before


def test_names_stay_text(ansible, qemu):
    inner = HARD + os.fsdecode(b"\xff\n")  # Only an image can give such a name.
    base = qemu.create(inner, M)
    top = base.overlay(HARD).write(0, K, 1)
    lost = qemu.create(f"other/{inner}", M)
    orphan = lost.overlay(HARD)
    lost.path.unlink()
    progress = qemu.folder / f"other/{HARD}.json"
    variables = ansible.home / "disks.yml"
    variables.write_text(f"""
        cold_merge_disks:
          - {{path: {unsafe(top)}, keep: 0, progress_file: {unsafe(progress)}}}
          - {{path: {unsafe(orphan)}}}
    """)

    output = ansible.playbook(PLAYBOOK, "-e", f"@{variables}", status=2, ansible_pipelining=True)

    switch, failure = output.table[4:6]
    assert switch == f"{top} - the VM must use {top}\\xff\\n from now on"
    assert failure.startswith(f"{orphan} - The backing file ")
    assert failure.count("{{ 6 * 7 }} $(id) <&>") == 3
    assert failure_of(output) == f"1 of 2 disks failed: {orphan}"
    assert '"done"' in progress.read_text()
    assert base.holds(0, K, 1)


def test_options_as_yaml_delivers_them(ansible):
    chains = [Qemu(ansible.home / name).chain(3) for name in "abc"]
    content = chains[0][2].content()
    variables = ansible.home / "disks.yml"
    variables.write_text("""
        cold_merge_timeout: off
        cold_merge_lvm_extend: "no"
        cold_merge_disks:
          - {path: ~/a/2.qcow2/, base: ~/a/0.qcow2, keep: off, format: QCOW2, state_dir: ~/state/, rate_limit: 1.5g}
          - {path: ~/b/2.qcow2, keep: "01", allowed_paths: ~/b/, prune_bitmaps: on}
          - {path: ~/c/2.qcow2, rate_limit: 1.5}
    """)

    output = ansible.playbook(PLAYBOOK, "-e", f"@{variables}", status=2, ansible_pipelining=True)

    assert [sum(layer.path.exists() for layer in chain) for chain in chains] == [1, 2, 3], output.table
    assert_same(chains[0][0].content(), content)
    complaint = "~/c/2.qcow2 - rate_limit: 1.5 is not a whole number of bytes. Add a unit, as in 1.5G."
    assert complaint in [line.replace("'", "") for line in output.table]  # Before 2.19, a template gives a text.


@pytest.mark.parametrize(
    ("inventory", "variables", "hosts"),
    [("one,two", {}, ["one", "two"]), ("one,two", {"target": "two"}, ["two"]), ("misspelled.ini", {}, [])],
)
def test_named_inventory_decides_the_hosts(ansible, inventory, variables, hosts):
    listing = ansible.playbook(PLAYBOOK, "--list-hosts", "-i", inventory, **variables).stdout

    assert sorted(listing.split(f"hosts ({len(hosts)}):")[1].split()) == hosts
