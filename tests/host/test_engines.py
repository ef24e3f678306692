"""The merge flow with an engine that is not ours: qemu-img, which takes its own locks."""

from unittest import mock

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._host.jobs import merge
from ansible_collections.hermetic.disk.plugins.module_utils._host.merge.commit_plan import CommitPlan
from ansible_collections.hermetic.disk.plugins.module_utils._host.merge.engine import Forecast
from ansible_collections.hermetic.disk.plugins.module_utils._host.storage import locks
from support.qemu import assert_same, fingerprint, qemu_img


class QemuImgEngine:
    lock = locks.NONE

    def __init__(self, task):
        self._task = task

    def prepare(self, span, rules, folders_of):
        self._span = span
        plan = CommitPlan(self._task, span, rules, folders_of).plan
        return Forecast(plan, plan.required_size(span.base_layer), has_work=True)

    def begin(self, journal):
        pass

    def copy(self):
        qemu_img("commit", "-b", self._span.base_layer.name, self._span.merged[0].name)

    def switch(self):
        qemu_img("rebase", "-u", "-F", "qcow2", "-b", self._span.base_layer.name, self._span.child.name)


@pytest.fixture(autouse=True)
def foreign_engine():
    with mock.patch.object(merge, "OfflineEngine", QemuImgEngine):
        yield


def test_the_flow_forecasts_journals_and_cleans_up(qemu, engine):
    base, lower, upper, top = qemu.chain(4)
    content = top.content()

    forecast = engine("image_merge", path=top, check_mode=True)
    result = engine("image_merge", path=top)

    assert (result, result.removed) == (forecast, [str(upper), str(lower)])
    assert sorted(qemu.folder.iterdir()) == [base.path, top.path]
    assert_same(top.content(), content)


def test_the_guards_work_while_another_process_writes_to_the_chain(qemu, engine):
    _base, middle, top = qemu.chain(3)
    sibling = middle.overlay("sibling")
    before = fingerprint(qemu.folder)

    with top.served():
        assert engine("image_info", paths=[top]).images[0]["in_use"]
        assert str(sibling) in engine.refused("has_dependents", "image_merge", path=top).msg

    assert fingerprint(qemu.folder) == before
