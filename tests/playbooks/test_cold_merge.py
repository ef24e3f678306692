"""The role cold_merge, through its playbook."""

import pytest
from support.qemu import Qemu, assert_same, fingerprint

PLAYBOOK = "hermetic.disk.merge_snapshots"


def test_with_nothing_set_it_says_what_to_set(ansible):
    output = ansible.playbook(PLAYBOOK)

    assert output.changed == 0
    assert "Set cold_merge_disks" in output.text


def test_check_mode_predicts_the_diff_and_touches_nothing(ansible, qemu):
    _, middle, top = qemu.chain(3)
    before = fingerprint(qemu.folder)

    predicted = ansible.merge([{"path": top}], "--check", "--diff")
    assert fingerprint(qemu.folder) == before
    real = ansible.merge([{"path": top}], "--diff")

    for output in (predicted, real):
        (removed,) = [line for line in output.stdout.splitlines() if line.startswith("- ")]
        assert str(middle) in removed
        assert output.changed == 1
    assert real.summary[0].startswith(f"{top}: merged 3 layers into 2, ")
    assert predicted.summary == [real.summary[0].replace(": merged", ": would merge")]


def test_one_failure_stops_no_other_disk_and_fails_the_play_last(ansible, tmp_path):
    busy, good, flat = (Qemu(tmp_path / name).chain(layers) for name, layers in (("a", 3), ("b", 3), ("c", 1)))
    content, untouched = good[-1].content(), fingerprint(tmp_path / "a")
    disks = [{"path": busy[-1]}, {"path": tmp_path / "none"}, {"path": good[-1], "keep": 0}, {"path": flat[0]}]

    with busy[-1].served():
        output = ansible.merge(disks, status=2)

    in_use, not_found, merged, switch, unchanged = output.summary
    assert in_use.startswith(f"{busy[-1]}: FAILED (in_use). ")
    assert not_found.startswith(f"{tmp_path / 'none'}: FAILED (not_found). ")
    assert merged.startswith(f"{good[-1]}: merged 3 layers into 1, ")
    assert switch == f"{good[-1]}: the VM must now use {good[0]}"
    assert unchanged == f"{flat[0]}: nothing to merge."
    assert f"2 of 4 disks failed: {busy[-1]}, {tmp_path / 'none'}" in output.stdout.split("Summarize")[1]
    assert_same(good[0].content(), content)
    assert fingerprint(tmp_path / "a") == untouched


def test_summary_tells_of_a_merge_that_was_finished_later(ansible, qemu):
    _, middle, top = qemu.chain(3)

    deferred = ansible.merge([{"path": top, "defer_delete": True}])
    finished = ansible.merge([{"path": top}])

    assert deferred.summary[1] == f"{top}: {middle} is left behind, and no longer part of the chain."
    assert finished.summary == [f"{top}: finished an earlier merge. The VM's layer is {top}"]
    assert not middle.path.exists()


def test_misspelled_option_fails_before_any_disk_is_touched(ansible, qemu):
    top = qemu.chain(3)[-1]
    before = fingerprint(qemu.folder)

    output = ansible.merge([{"path": top}, {"path": top, "kepe": 2}], status=2)

    assert "kepe" in output.text
    assert fingerprint(qemu.folder) == before


def test_names_that_look_like_templates_stay_text(ansible, qemu):
    base = qemu.create("base{{ 6 * 7 }}", "1M")
    top = base.overlay("top{{ 6 * 7 }}").write(0, 512, 1)
    lost = qemu.create("other/lost{{ 6 * 7 }}", "1M")
    orphan = lost.overlay("orphan{{ 6 * 7 }}")
    lost.path.unlink()
    variables = ansible.home / "disks.yml"
    variables.write_text(f"cold_merge_disks: [{{path: !unsafe '{top}', keep: 0}}, {{path: !unsafe '{orphan}'}}]")

    output = ansible.playbook(PLAYBOOK, "-e", f"@{variables}", status=2)

    _, switch, failure = output.summary
    assert switch == f"{top}: the VM must now use {base}"
    assert lost.path.name in failure
    assert f"1 of 2 disks failed: {orphan}" in output.stdout


@pytest.mark.parametrize(
    ("inventory", "variables", "hosts"),
    [("one,two", {}, ["one", "two"]), ("one,two", {"target": "two"}, ["two"]), ("misspelled.ini", {}, [])],
)
def test_named_inventory_decides_the_hosts(ansible, inventory, variables, hosts):
    listing = ansible.playbook(PLAYBOOK, "--list-hosts", "-i", inventory, **variables).stdout

    assert sorted(listing.split(f"hosts ({len(hosts)}):")[1].split()) == hosts
