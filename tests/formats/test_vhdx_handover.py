"""A child's link to its parent, while that parent takes a new DataWriteGuid."""

from unittest import mock

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._host.session.executor import Executor
from support.chains import scratch
from support.operations import assert_settled
from support.qemu import K, assert_same, pattern
from support.vhdx import LOCATOR, Vhdx, braced


@pytest.mark.parametrize("guid", [b"g" * 16, bytes(16)], ids=["ordinary", "nil"])
def test_a_second_run_ends_the_handover(engine, guid):
    """From the first and the last state in which the child lists two GUIDs, before and after the copying."""
    with scratch() as folder:
        base = Vhdx(folder / "base.vhdx").build(64 * K).store(0, pattern(1, 64 * K)).set_header(32, guid)
        top = base.child("top.avhdx").store(K, pattern(2, K))
        content, original, states = top.content(), top.locator, []
        options, sync = {"path": top, "overlay": "keep"}, Executor.sync

        def watched_sync(executor):
            sync(executor)
            if not top.has_open_log and top.locator != original and "parent_linkage2" in top.locator:
                states[1:] = [{disk.path: disk.path.read_bytes() for disk in (base, top)}]

        with mock.patch.object(Executor, "sync", watched_sync):
            engine("image_commit", **options)
        assert [state[base.path].count(guid + bytes(18) + b"\1") for state in states] == [2, 0]  # Old headers.

        for state in states:
            for path, data in state.items():
                path.write_bytes(data)
            assert_same(top.content(), content)
            assert engine("image_commit", **options).changed
            assert top.locator["parent_linkage"] == braced(base.guid)
            assert "parent_linkage2" not in top.locator
            assert_same(base.content(), content)
            assert_settled(engine, folder, "image_commit", **options)


def test_a_second_guid_that_another_program_left_stays(engine, tmp_path):
    base = Vhdx(tmp_path / "base.vhdx").build(64 * K)
    top = base.child("top.avhdx")
    offset, length = top.item(LOCATOR)
    other = braced(b"o" * 16).encode("utf-16-le")
    top.poke(offset + length - len(other), other)
    assert top.locator["parent_linkage2"] == braced(b"o" * 16)
    assert_settled(engine, tmp_path, "image_resize", path=top, size=64 * K)
    assert_settled(engine, tmp_path, "image_commit", path=top, overlay="keep")
