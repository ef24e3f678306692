"""The diff of disk_fix, for each finding that it mends."""

from fleet import guests
from fleet.hypervisor import disk_xml
from support.qemu import M


def diff_of(engine, finding):
    """It is the same in check mode, and shows no change on a second run."""
    options = {"domain": "web", "target": "vda", "finding": finding}
    forecast, result, again = (engine("disk_fix", check_mode=each, **options) for each in (True, False, False))
    assert forecast.diff == result.diff
    assert not again.get("diff") or again.diff["before"] == again.diff["after"]
    return result.diff["before"], result.diff["after"]


def paused(libvirt, pool):
    base = pool.create("base", M)
    web = libvirt.define("web", pool.folder, disk_xml(base))
    web.virsh("start", "--paused")
    return web, base


def test_a_broken_checkpoint(libvirt, pool, engine):
    web, base = paused(libvirt, pool)
    for name in ("broken", "sound"):
        web.virsh("checkpoint-create-as", name)
    web.virsh("destroy")
    base.img("bitmap", "--remove", base, "broken")

    before, after = diff_of(engine, "broken_checkpoint")

    assert (before, after) == ({"checkpoints": ["broken", "sound"]}, {"checkpoints": guests.checkpoints(web)})
    assert guests.checkpoints(web) == ["sound"]


def test_a_stuck_job(libvirt, pool, engine):
    web, _ = paused(libvirt, pool)
    guests.snapshot(web, "mon")
    web.virsh("blockcommit", "vda", "--active", "--wait")

    before, after = diff_of(engine, "stuck_job")

    assert (before, after) == ({"job": "active-commit", "snapshots": ["mon"]}, {"job": None, "snapshots": []})
    assert web.snapshots == []


def test_a_definition_that_differs(libvirt, pool, engine):
    web, base = paused(libvirt, pool)
    top = guests.snapshot(web, "mon")
    guests.define_on(web, base)

    before, after = diff_of(engine, "definition_differs")

    assert (before, after) == ({"vda": f"{base} (qcow2)"}, {"vda": f"{top} (qcow2) > {base} (qcow2)"})
