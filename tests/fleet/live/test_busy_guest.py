"""A guest that writes faster than its layer is merged."""

import contextlib
import itertools
import threading
from pathlib import Path
from unittest import mock

from ansible_collections.hermetic.disk.plugins.module_utils._fleet import programs
from ansible_collections.hermetic.disk.plugins.module_utils._fleet.libvirt.live import convergence
from fleet.live.steps import LIVE
from fleet.writer import FREE, SIZE, Writer
from support.qemu import Disk, M


@contextlib.contextmanager
def outrun(web, *, can_lift_the_cap):
    """The guest writes new data much faster than an active layer is copied."""
    real, stop = programs.output, threading.Event()

    def capped(*arguments, **options):
        if not can_lift_the_cap and "--bandwidth=0" in arguments:
            return ""
        is_inner = "blockcommit" in arguments and "--active" not in arguments
        return real(
            *(each for each in arguments if not (is_inner and each.startswith(("--band", "--bytes")))), **options
        )

    def write():
        for number in itertools.count():
            if stop.wait(0.05):
                return
            web.write(FREE + number % 3 * 8 * M, 8 * M, number % 250 + 1)

    writer = threading.Thread(target=write)
    web.write(FREE, 24 * M, 1)
    writer.start()
    try:
        with mock.patch.object(programs, "output", capped), mock.patch.object(convergence, "WINDOW", 1.0):
            yield
    finally:
        stop.set()
        writer.join()


class TestABusyGuest:
    def test_the_rate_limit_is_lifted(self, libvirt, pool, engine):
        web = Writer(libvirt, pool, 1)

        with outrun(web, can_lift_the_cap=True):
            result = engine("disk_merge", **{**LIVE, "rate_limit": "8M"}, keep=0)

        assert any("faster than rate_limit" in warning for warning in result.warnings)
        web.assert_merged(web.layers[0])

    def test_it_is_merged_in_rounds_until_the_deadline(self, libvirt, pool, engine):
        """The domain reaches its disk through a link in another folder."""
        base = pool.create("real/base", SIZE)
        (pool.folder / "current").symlink_to(top := base.overlay("top", absolute=True).path)
        web = Writer(libvirt, pool, 0, bases=[Disk(pool.folder / "current")])
        options = {**LIVE, "max_pause": 0.5, "rate_limit": "8M", "keep": 0}

        with outrun(web, can_lift_the_cap=False):
            result = engine.refused("not_converging", "disk_merge", **options, deadline=18)

        assert not top.exists()
        assert (web.domain.state, web.job, len(web.running_chain)) == ("running", "", 2)
        assert [Path(name) for name in result.disks[0]["chain"]] == web.running_chain
        engine("disk_merge", **LIVE, keep=0)
        assert (web.running_chain, list(base.path.parent.iterdir())) == ([base.path], [base.path])
        web.assert_nothing_lost()
