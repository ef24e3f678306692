"""VHDs written by other tools."""

import hashlib
from unittest import mock

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._formats.extents import split
from ansible_collections.hermetic.disk.plugins.module_utils._operations import measure
from support import libvhdi
from support.chains import fitted
from support.qemu import G, K, M
from support.vhd import Vhd, build


def hash_of_our_reading(engine, disk):
    """Of the extents that image_measure walks."""
    digest, count = hashlib.sha256(), measure.usage_of

    def spy(extents, unit):
        extents = list(extents)
        for piece in split(extents, 2 * M):
            digest.update(piece.read())
        return count(extents, unit)

    with mock.patch.object(measure, "usage_of", spy):
        engine("image_measure", path=disk)
    return digest.hexdigest()


@pytest.mark.parametrize(
    ("name", "size", "sha256"),
    [
        ("qemu-iotests/virtualpc-dynamic.vhd", 136363130880, None),
        ("qemu-iotests/hyperv2012r2-dynamic.vhd", 136365211648, None),
        (
            "qemu-iotests/d2v-zerofilled.vhd",
            263454720,
            "1ba076be94a8a64541c25aae8d5a5f8b0da758c3797af597e03acb431ff8d143",
        ),
        ("dissect/dynamic.vhd", 10485760, "ecff2ef6615a3cddc6a6885f1c6d9cf13a232697e1dc6575f2c2f01f57247784"),
        ("dissect/fixed.vhd", 10485760, "459325ab1fcd1d5ec9854cba790ee26378317cda177ffc1072008a1df88e6463"),
        ("dfvfs/ext2.vhd", 4212736, "870be7ae16c1fa8faab05c6eb9205dc9a7ae35c5f552c5cf8a267c0bc6a5cb99"),
    ],
)
def test_corpus(engine, corpus, name, size, sha256):
    disk = Vhd(corpus(name))
    assert engine("image_info", path=disk).images[0]["virtual_size"] == size
    assert engine("image_check", path=disk).clean
    assert engine("image_measure", path=disk).required == disk.measure()[0]
    assert not sha256 or hash_of_our_reading(engine, disk) == sha256

    engine("image_resize", path=disk, size=size + 300 * G)
    disk.write(size + 300 * G - K, K, 9).assert_valid()
    assert disk.holds(size, 4 * M, 0)
    assert libvhdi.content(disk, offset=size + 300 * G - K) == b"\x09" * K
    engine("image_resize", path=disk, size=size, shrink=True, discard_data=True)
    assert disk.size == libvhdi.size(disk) == size
    assert not sha256 or hashlib.sha256(disk.by_qemu()).hexdigest() == sha256


@pytest.mark.parametrize(
    ("names", "code", "cause"),
    [
        (["dfvfs/image.vhd"], "corrupt", "footer has a wrong checksum"),
        (["dfvfs/image-differential.vhd", "dfvfs/image.vhd"], "corrupt", "footer has a wrong checksum"),
        (["dfvfs/fat-differential.vhd"], "not_found", "fat-parent.vhd"),
    ],
)
def test_corpus_refusals(engine, corpus, names, code, cause):
    assert cause in engine.refused(code, "image_resize", path=corpus(*names), size=G).msg


def test_the_differencing_disk_from_windows_on_a_parent_of_ours(engine, corpus, tmp_path):
    top = Vhd(corpus("dfvfs/fat-differential.vhd"))
    assert engine("image_check", path=top).clean
    base = build(tmp_path / "fat-parent.vhd", 4 * M, kind="fixed").edit_footers(68, top.bytes_at(512 + 40, 16))
    expected = top.content()

    engine("image_resize", path=top, size=6 * M)
    engine("image_commit", path=top)

    assert any(expected) and base.content() == top.content() == fitted(expected, 6 * M)
    top.assert_tidy()
