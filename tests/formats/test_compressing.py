"""Whichever libraries are installed, our streams are ones that qemu can read."""

import random
import zlib

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._formats import codecs
from ansible_collections.hermetic.disk.plugins.module_utils._formats.codecs import deflate, libraries
from support.qemu import K

CLUSTER = 64 * K
FAR_REPEATS = b"".join(b"%d," % number for number in random.Random(1).choices(range(999), k=2500))[: 8 * K] * 32
"""A window over 4 KiB would shrink it to an eighth."""


@pytest.fixture(params=["both", "deflate", "isal"])
def installed(request, monkeypatch):
    assert libraries.deflate, "libdeflate is not installed"
    assert libraries.isal, "ISA-L is not installed"
    if request.param != "both":
        monkeypatch.setattr(libraries, request.param, None)


def through_small_window(stream):
    """zlib checks the window only between its steps."""
    inflater, plain = zlib.decompressobj(-12), b""
    while stream:
        plain += inflater.decompress(stream, 64)
        stream = inflater.unconsumed_tail
    return plain + inflater.flush()


@pytest.mark.usefixtures("installed")
def test_clusters_keep_to_qemus_window():
    streams = codecs.compress(FAR_REPEATS, CLUSTER, "zlib")

    assert b"".join(map(through_small_window, streams)) == FAR_REPEATS
    assert len(set(streams)) == (2 if libraries.isal else 1)


def test_an_isal_that_ignores_the_window_is_not_trusted(monkeypatch):
    assert deflate._isal_keeps_to_the_window()

    monkeypatch.setattr(deflate, "_by_isal", lambda data: zlib.compress(data)[2:-4])

    assert not deflate._isal_keeps_to_the_window()


@pytest.mark.usefixtures("installed")
@pytest.mark.parametrize("data", [FAR_REPEATS, random.Random(1).randbytes(2 * CLUSTER)], ids=["text", "noise"])
def test_grains_are_whole_zlib_streams(data):
    assert b"".join(map(zlib.decompress, codecs.compress(data, CLUSTER, "vmdk"))) == data


@pytest.mark.usefixtures("installed")
@pytest.mark.parametrize(
    ("size", "spoiled", "is_sound"),
    [(CLUSTER, b"", True), (CLUSTER - 1, b"", False), (CLUSTER + 1, b"", False), (CLUSTER, b"sum!", False)],
)
def test_a_grain_must_have_its_size_and_checksum(size, spoiled, is_sound):
    stream, output = zlib.compress(FAR_REPEATS[:size]), bytearray(CLUSTER)
    stream = stream[: len(stream) - len(spoiled)] + spoiled + b"what follows"

    assert codecs.decompress(stream, memoryview(output), "vmdk") is is_sound
    assert not is_sound or output == FAR_REPEATS[:CLUSTER]
