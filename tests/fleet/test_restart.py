"""A domain is not shut down if it would come back on other disks, or is in the middle of a job."""

from fleet.guests import define_on, with_live_snapshots
from fleet.hypervisor import disk_xml, wait_for
from fleet.test_domains import before_virsh
from support.qemu import M, assert_same


def assert_left_running(engine, web, reason):
    identity, xml, snapshots = web.virsh("domid"), web.xml, web.snapshots
    options = {"domain": "web", "if_running": "restart", "shutdown_timeout": 0}

    for result in (
        engine("disk_merge", **options, targets=["vda"], keep=0),
        engine("disk_merge", **options, targets=["vda"], keep=0, check_mode=True),
        engine("disk_resize", **options, target="vda", size="64M"),
    ):
        assert (result.changed, result.disks[0]["status"]) == (False, "skipped")
        assert reason in result.disks[0]["msg"]
    assert (web.virsh("domid"), web.xml, web.snapshots) == (identity, xml, snapshots)


def test_running_and_defined_disks_that_differ(libvirt, pool, engine):
    web = with_live_snapshots(libvirt, pool)
    content, spare = web.content(), pool.create("spare", M)
    libvirt.hand_over(pool.folder)

    define_on(web, *web.layers[2::-1])
    assert_left_running(engine, web, f"but is defined with {web.layers[2]} ")
    define_on(web, web.layers[3], web.layers[0])
    assert_left_running(engine, web, f"but is defined with {web.layers[3]} (qcow2) > {web.layers[0]} ")
    define_on(web, web.layers[3])
    assert engine("disk_merge", domain="web", if_running="restart", check_mode=True).changed
    web.virsh("attach-disk", spare, "vdb", "--subdriver=qcow2", "--live")
    assert_left_running(engine, web, "as vdb, but is defined with no disk")

    assert_same(web.content(), content)


def test_saved_and_defined_disks_that_differ(libvirt, pool, engine):
    web = with_live_snapshots(libvirt, pool)
    web.virsh("managedsave")
    define_on(web, *web.layers[2::-1])

    result = engine("disk_merge", domain="web", if_saved="restart", shutdown_timeout=0)

    assert (result.changed, web.state) == (False, "shut off")
    assert f"was saved with {web.layers[3]} " in result.disks[0]["msg"]


def test_an_ejected_cdrom_is_no_obstacle(libvirt, pool, engine):
    cdrom = disk_xml(pool.create("cd", M, "raw"), "hdc", device="cdrom")
    web = libvirt.define("web", pool.folder, disk_xml(pool.chain(3)[-1]), cdrom)
    web.virsh("start", "--paused")  # The firmware would close the tray again.
    web.virsh("change-media", "hdc", "--eject", "--live", "--force")
    web.virsh("resume")

    assert engine("disk_merge", domain="web", if_running="restart", check_mode=True).changed


def test_jobs(libvirt, pool, engine):
    web = with_live_snapshots(libvirt, pool, names=("mon", "tue"), targets=("vda", "vdb"))
    server = f"<server transport='unix' socket='{pool.folder}/nbd'/>"

    for commit in (["--active"], ["--top", web.layers_in_xml("vdb")[1], "--bandwidth=1", "--bytes"]):
        web.virsh("blockcommit", "vdb", *commit)
        assert_left_running(engine, web, "a block job is under way on vdb")
        web.virsh("blockjob", "vdb", "--abort")
    libvirt.virsh("backup-begin", "web", "/dev/stdin", stdin=f"<domainbackup mode='pull'>{server}</domainbackup>")
    assert_left_running(engine, web, "a job is under way (backup)")
    web.virsh("domjobabort")
    wait_for(lambda: "None" in web.virsh("domjobinfo"), "the backup to end")


def test_a_job_that_starts_during_the_search_for_other_users(libvirt, pool, engine):
    web = with_live_snapshots(libvirt, pool, names=("mon", "tue"))

    with before_virsh("--with-managed-save", lambda: web.virsh("blockcommit", "vda", "--active")):
        refusal = engine.refused("in_use", "disk_merge", domain="web", if_running="restart", shutdown_timeout=0)

    assert "was not shut down, because a block job" in refusal.msg
    assert (refusal.changed, web.state) == (False, "running")
