"""The option `verify` on domains, running or not."""

import pytest
from fleet.hypervisor import disk_xml
from fleet.live.steps import LIVE, LONG, kill_before
from fleet.snapshots.machine import Machine
from fleet.writer import FREE, Writer
from support.flips import before_the_check, flip
from support.qemu import K, Qemu, assert_same

long = pytest.mark.skipif(not LONG, reason="it is left to make test-long")

AT = FREE + 2 * 64 * K
"""The writer's second layer has data here, which no later one hides."""


def flip_in(base, offset):
    """A raw base has each byte where the guest sees it."""
    return lambda: flip(base, [offset + 600])


def test_inner_layers_are_verified_and_the_active_one_is_not(libvirt, pool, engine):
    web = Writer(libvirt, pool, 3)
    assert not engine("disk_merge", **LIVE, keep=2, verify=True, check_mode=True).verified

    inner = engine("disk_merge", **LIVE, keep=2, verify=True)
    forecast = engine("disk_merge", **LIVE, keep=0, verify=True, check_mode=True)
    active = engine("disk_merge", **LIVE, keep=0, verify=True)

    assert (inner.verified, inner.disks[0]["verified"], inner.warnings) == (True, True, [])
    assert (active.verified, active.disks[0]["verified"], active.warnings) == (False, False, forecast.warnings)
    assert f"{web.layers[-1]} is not verified" in active.warnings[0]
    assert sum(line.endswith("phase verify") for line in active.log) == 1
    web.assert_merged(web.layers[0])


@pytest.mark.parametrize("keep", [1, 0] if LONG else [0])
def test_a_flip_keeps_the_layers_until_a_cold_run_has_mended_it(libvirt, pool, engine, keep):
    web = Writer(libvirt, pool, format="raw")
    base, middle, top = web.layers
    task = {**LIVE, "keep": keep, "verify": True}

    with before_the_check(flip_in(base, AT)):
        failure = engine.refused("corrupt", "disk_merge", **task)

    assert (failure.verified, failure.disks[0]["first_difference"]) == (False, AT + 512)
    assert "if_running: restart" in engine.refused("corrupt", "disk_merge", **task).msg
    engine.refused("would_lose_data", "disk_merge", **LIVE, keep=keep)
    assert (middle.path.exists(), web.running_chain) == (True, [top.path, base.path])
    web.wait_for_more()
    web.virsh("destroy")
    result = engine("disk_merge", **task)
    assert (result.verified, "copied again" in result.warnings[0]) == (True, True)
    web.assert_merged(*([top, base] if keep else [base]))


@long
def test_a_job_that_an_earlier_run_has_started_is_verified(libvirt, pool, engine):
    web = Writer(libvirt, pool)
    kill_before(engine, "inner copy started", **LIVE, rate_limit="64K")

    assert engine("disk_merge", **LIVE, verify=True).verified

    web.assert_merged(web.layers[2], web.layers[0])


def test_each_round_of_a_stopped_domain_is_verified(libvirt, pool, engine):
    base = pool.create("base", "4M", "raw")
    top = base.overlay("middle").write(0, K, 1).overlay("top").write(64 * K, K, 2)
    web = libvirt.define("web", pool.folder, disk_xml(top))
    content, task = web.content(), {"domain": "web", "keep": 0, "verify": True}

    with before_the_check(lambda: flip(base, [0])):
        assert not engine.refused("corrupt", "disk_merge", **task).verified

    assert_same(web.content(), content)
    assert engine("disk_merge", **task).verified
    assert_same(base.content(), content)
    assert not engine("disk_merge", **task).verified


class TestDeletingSnapshots:
    def test_a_flip_is_caught_and_the_next_run_mends_it(self, libvirt, pool, engine):
        web = Machine(libvirt, pool, engine, bases=[pool.create("base", "4M", "raw")])
        assert not web.take("a", "b", verify=True).verified

        with before_the_check(flip_in(web.bases[0], 64 * K)):
            engine.refused("corrupt", "domain_snapshot", domain="web", name="a", state="absent", verify=True)

        web.assert_true()
        assert web.delete("a", verify=True).verified
        web.assert_sound()

    def test_data_that_goes_up_is_not_called_verified(self, libvirt, pool, engine):
        web = Machine(libvirt, pool, engine)
        web.take("a")
        web.clone("a")

        result = web.delete("a", verify=True)

        assert (result.verified, any("is not verified" in warning for warning in result.warnings)) == (False, True)
        web.assert_true()


@long
def test_the_roles_pass_it_on(ansible, libvirt, pool, engine):
    ansible.environment["LIBVIRT_DEFAULT_URI"] = libvirt.uri
    libvirt.define("web", pool.folder, disk_xml(pool.create("base", "1M")))
    engine("domain_snapshot", domain="web", name="auto-20000101-000000")
    disks = [{"path": Qemu(pool.folder / name).chain(3)[-1]} for name in "ab"]
    disks[1]["verify"] = False
    rotate = {"snapshots_domains": ["web"], "snapshots_keep_last": 1, "snapshots_min_interval": 0}
    results = "{{ (cold_merge_result.results + snapshots_pruned.results) | map(attribute='verified') | join(' ') }}"
    tasks = [
        {"include_role": {"name": "hermetic.disk.cold_merge"}, "vars": {"cold_merge_disks": disks}},
        {"include_role": {"name": "hermetic.disk.snapshots"}, "vars": rotate},
        {"debug": {"msg": f"Verified: {results}"}},
    ]
    variables = {"cold_merge_verify": True, "cold_merge_timeout": 0, "snapshots_verify": True, "snapshots_timeout": 0}

    assert "Verified: True False True" in ansible.play(tasks, ansible_pipelining=True, **variables).text
