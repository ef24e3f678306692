import os
import signal
import subprocess
import time
from unittest import mock

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._fleet.snapshots import quiesce
from fleet import guests
from fleet.hypervisor import wait_for
from fleet.snapshots import linux
from fleet.snapshots.machine import LONG, at_each_step
from fleet.test_interruptions import Killed


def test_an_agent_that_is_not_running_is_a_warning_or_a_refusal(machine):
    channel = "<channel type='unix'><target type='virtio' name='org.qemu.guest_agent.0'/></channel>"
    web = machine(state="running", devices=[channel])

    assert "guest agent is not running" in web.refused("unsupported", name="a", quiesce="require").msg
    assert "guest agent is not running" in web.take("a").warnings[0]
    assert web.take("b", quiesce=False).warnings == []  # As YAML reads a bare off.


def test_a_killed_task_leaves_a_process_that_thaws(machine, tmp_path):
    web, thawed = machine(state="running"), tmp_path / "thawed"

    def die(step):
        if step == "snapshot-create":
            raise Killed

    with (
        mock.patch.object(quiesce, "obstacle", return_value=None),
        mock.patch.object(quiesce, "thaw", lambda _domain: thawed.write_text(str(os.getpid()))),
        at_each_step(die),
        pytest.raises(Killed),
    ):
        web.task(name="a")

    assert int(wait_for(lambda: thawed.exists() and thawed.read_text(), "the thaw")) != os.getpid()


@pytest.fixture(scope="session")
def boot_files(daemon):
    return linux.build(daemon.home / "linux")


@pytest.mark.skipif(not LONG, reason="it downloads and boots Linux, so only make test-long runs it")
class TestRealAgent:
    @pytest.fixture
    def web(self, libvirt, pool, boot_files):
        return linux.Linux(libvirt, pool, boot_files)

    def test_a_frozen_filesystem_is_clean_and_has_what_was_only_cached(self, web, engine):
        engine("domain_snapshot", domain="web", name="unfrozen", quiesce="off")
        written = web.last_number
        frozen = engine("domain_snapshot", domain="web", name="frozen", quiesce="require")
        web.wait_for_writes()
        last = web.last_number
        saved = engine("domain_snapshot", domain="web", name="frozen", state="reverted", save_as="saved")

        assert (frozen.consistency, saved.consistency) == ("filesystem", "filesystem")
        assert web.read(guests.state_of(web.domain, "unfrozen"))[0]
        for name, number in (("frozen", written), ("saved", last)):
            needs_recovery, newest = web.read(guests.state_of(web.domain, name))
            assert (needs_recovery, newest >= number) == (False, True)
        web.wait_for_agent()

    def test_a_freeze_that_fails(self, web, engine):
        web.tell_hook("fail")

        refusal = engine.refused("io_error", "domain_snapshot", domain="web", name="a", quiesce="require")
        assert ("hook" in refusal.msg, web.domain.snapshots, len(list(web.disk.path.parent.iterdir()))) == (True, [], 2)
        result = engine("domain_snapshot", domain="web", name="a")

        assert (result.consistency, "were not frozen" in result.warnings[0]) == ("crash", True)
        web.wait_for_writes()

    def test_a_guest_that_someone_else_has_frozen_stays_so(self, web, engine):
        web.domain.virsh("domfsfreeze")

        result = engine("domain_snapshot", domain="web", name="a")

        assert ("does not answer" in result.warnings[0], result.consistency) == (True, "crash")
        assert "frozen" in web.domain.virsh("qemu-agent-command", '{"execute": "guest-fsfreeze-status"}')

    @pytest.mark.parametrize("victims", ["task", "libvirtd", "task and libvirtd"])
    @pytest.mark.parametrize(
        "options", [{"name": "b"}, {"name": "a", "state": "reverted", "save_as": "b"}], ids=["take", "revert"]
    )
    def test_it_is_thawed_whoever_is_killed(self, web, libvirt, engine, run, tmp_path, victims, options):
        engine("domain_snapshot", domain="web", name="a", quiesce="off")
        web.tell_hook("slow")
        command = run.command("domain_snapshot", tmp_path, domain="web", **options)
        with subprocess.Popen(command, start_new_session=True, stdout=subprocess.DEVNULL) as task:
            wait_for(lambda: "FREEZING" in web.console, "the freeze")
            if "task" in victims:
                os.killpg(task.pid, signal.SIGKILL)
            if "libvirtd" in victims:
                libvirt.kill_daemon()
        time.sleep(4)  # Until the hook has ended, and the agent has frozen the filesystem.
        libvirt.wait_for_daemon()

        web.wait_for_agent()
        web.tell_hook("none")
        engine("domain_snapshot", domain="web", **options)
        assert web.domain.snapshots == ["a", "b"]
        web.wait_for_agent()
