"""VHDX images that Hyper-V, Disk2vhd and an old qemu wrote."""

import hashlib
from unittest import mock

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._formats.extents import split
from ansible_collections.hermetic.disk.plugins.module_utils._operations import measure
from support import libvhdi, vhdx
from support.long import long_for
from support.operations import assert_settled
from support.qemu import Disk, G, K, M, assert_same
from support.vhdx import Vhdx

CORPUS = {
    "qemu-iotests/iotest-dynamic-1G.vhdx": (G, "d3d112d8dab7fd360609f7d5a7b769904b7a2a7d7b6b8c535f65a23293c05478"),
    "qemu-iotests/test-disk2vhd.vhdx": (256 * M, "96d964042be9b58dda1725567abfb0cf9fd8380e2118754afa979c2ad445938a"),
    "dissect/dynamic.vhdx": (10 * M, "8e2b5e9265d694b42b81819e3bff29770eff4ed0f4f9f311693ff3dbdc93efac"),
    "dissect/fixed.vhdx": (10 * M, "bc0be4623b15aa84216fb31ba24e3b621ec7f1c72d198c990ac0eced222d9f62"),
}


def digest_as_we_read(engine, disk):
    """No module prints a disk. So the real planner's view is hashed when it is asked to measure."""
    digest, count = hashlib.sha256(), measure.usage_of

    def spy(extents, unit):
        for extent in split(extents, 4 * M):
            digest.update(extent.read())
        return count([], unit)

    with mock.patch.object(measure, "usage_of", spy):
        engine("image_measure", path=disk)
    return digest.hexdigest()


@pytest.mark.parametrize("name", long_for(CORPUS, "qemu-iotests/iotest-dynamic-1G.vhdx"))
def test_corpus_content_and_resize(engine, corpus, tmp_path, name):
    size, digest = CORPUS[name]
    disk = Vhdx(corpus(name))
    assert engine("image_info", path=disk).images[0]["virtual_size"] == size
    assert engine("image_check", path=disk).clean
    assert digest_as_we_read(engine, disk) == digest
    original = Disk(tmp_path / "original.qcow2")
    disk.img("convert", "-O", "qcow2", disk, original)

    engine("image_resize", path=disk, size=size + 33 * M)
    disk.img("compare", "-f", "vhdx", disk, original)
    assert disk.write(size + 32 * M, K, 5).holds(size + 32 * M, K, 5)
    engine("image_resize", path=disk, size=size, shrink=True, discard_data=True)
    disk.img("compare", "-f", "vhdx", disk, original)
    assert libvhdi.size(disk) == size
    disk.assert_sound()


def test_corpus_dirty_log(engine, corpus, tmp_path):
    disk = Vhdx(corpus("qemu-iotests/iotest-dirtylog-10G-4M.vhdx"))
    (info,) = engine("image_info", path=disk).images
    assert (info["virtual_size"], info["dirty"]) == (10 * G, True)
    theirs = disk.replayed(tmp_path)
    assert theirs.read(2 * M, M) != disk.read(2 * M, M)
    assert engine("image_measure", path=disk) == engine("image_measure", path=theirs)
    engine("image_resize", path=disk, size=11 * G)
    assert disk.read(2 * M, M) == theirs.read(2 * M, M)
    assert_same(libvhdi.content(disk, length=32 * M), libvhdi.content(theirs, length=32 * M))
    assert disk.info()["virtual-size"] == 11 * G


def test_corpus_checkpoint(engine, corpus, tmp_path):
    """Its parent is not public, so an empty one with the right name and GUID stands in."""
    child = Vhdx(corpus("dissect/differencing.avhdx"))
    name = child.locator["relative_path"][2:]
    assert name in engine.refused("not_found", "image_resize", path=child, size=9 * G).msg
    assert engine("image_check", path=child).clean
    parent = Vhdx(tmp_path / name).build(8 * G).set_header(32, vhdx.unbraced(child.locator["parent_linkage"]))
    places = [index * 2 * M for index in range(4096) if child.entry(index)]

    def seen(*paths):
        return [hashlib.sha256(libvhdi.content(*paths, offset=at, length=2 * M)).digest() for at in places]

    before = seen(child, parent)
    engine("image_resize", path=child, size=9 * G)
    assert seen(child, parent) == before
    engine("image_commit", path=child)
    assert seen(parent) == before
    child.assert_sound()
    assert_settled(engine, tmp_path, "image_commit", path=child)
