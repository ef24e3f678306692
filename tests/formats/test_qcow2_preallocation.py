"""With extended L2 entries, a cluster can be set aside without holding data."""

import pytest
from support.chains import fitted
from support.operations import assert_settled, predicted_and_run
from support.qemu import Disk, K, M, assert_same, pattern

MODES = pytest.mark.parametrize("mode", ["metadata", "falloc", "full"])


def set_aside(disk):
    return disk.img("check", disk).splitlines()[1]


@MODES
def test_an_overlay_as_proxmox_makes_it(qemu, engine, mode):
    base = qemu.create("base.qcow2", 8 * M + K).put(100 * K, pattern(1, M))
    options = {"extended_l2": True, "cluster_size": "128k", "preallocation": mode}
    top, theirs = Disk(qemu.folder / "top.qcow2"), base.overlay("theirs.qcow2", **options)
    task = {"path": top, "backing_file": "base.qcow2", "options": options}

    engine("image_create", **task)

    assert top.check().clean and not top.own_map()
    assert set_aside(top) == set_aside(theirs)
    assert (top.usage < M) == (mode == "metadata")
    assert_settled(engine, qemu.folder, "image_create", **task)
    length, expected = top.length, theirs.write(200 * K, K, 7).content()
    assert top.write(200 * K, K, 7).length == length
    theirs.path.unlink()
    assert engine("image_commit", path=top).bytes_committed == 4 * K
    assert_same(base.content(), expected)


@MODES
@pytest.mark.parametrize("parent_size", [4 * M, 6 * M + K])
def test_growth_adds_no_data(qemu, engine, mode, parent_size):
    base = qemu.create("base.qcow2", parent_size).put(parent_size - 64 * K, pattern(1, 64 * K))
    top = base.overlay("top.qcow2", 4 * M, extended_l2=True)
    expected, length = fitted(top.content(), 16 * M), base.length

    predicted_and_run(engine, qemu.folder, "image_resize", path=top, size=16 * M, preallocation=mode)

    assert top.check().clean and top.length > 12 * M
    assert not any(extent["data"] for extent in top.own_map())
    assert_same(top.content(), expected)
    engine("image_commit", path=top)
    assert base.length <= length
    assert_same(base.content(), expected)
