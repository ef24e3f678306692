"""Acting between the steps of a live merge."""

import contextlib
import os
from unittest import mock

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._fleet import programs
from ansible_collections.hermetic.disk.plugins.module_utils._host.storage.files import File
from ansible_collections.hermetic.disk.plugins.module_utils._host.storage.journal import MergeJournal
from fleet.test_interruptions import Killed

LONG = bool(os.environ.get("LONG"))
LIVE = {"domain": "web", "if_running": "live", "max_pause": 5}
SLOW = {**LIVE, "rate_limit": "64K"}
STEPS = ("snapshot-delete", "snapshot-create", "blockcommit", "--pivot", "define", "checkpoint-delete")


@contextlib.contextmanager
def at_each_step(callback):
    """Before each change, with its name. A journal's name tells its phase, and whether it has fingerprints."""
    own = os.getpid()

    def spy(owner, name, label):
        original = getattr(owner, name)

        def call(*arguments, **options):
            if os.getpid() == own and (found := label(arguments)):
                callback(found)
            return original(*arguments, **options)

        return mock.patch.object(owner, name, call)

    def saving(journal):
        live = journal.live
        stage = f"{live.phase}{' started' * (live.phase == 'copy' and not live.retired)}" if live else "cold"
        return f"{'inner' if journal.child else 'active'} {stage}{' copied' * journal.is_copied}"

    with (
        spy(programs, "output", lambda arguments: next((step for step in STEPS if step in arguments), None)),
        spy(MergeJournal, "save", lambda arguments: saving(arguments[0])),
        spy(MergeJournal, "remove", lambda _: "remove journal"),
        spy(File, "delete", lambda _: "delete"),
    ):
        yield


def kill_before(engine, step, **options):
    def stop(name):
        if name == step:
            raise Killed

    with at_each_step(stop), pytest.raises(Killed):
        engine("disk_merge", **options)
