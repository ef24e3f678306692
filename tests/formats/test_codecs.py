"""Inflating gives the same answers with libdeflate as without it."""

import zlib

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._formats import codecs
from support.qemu import pattern

DATA = pattern(1, 4096)
PACKED = zlib.compress(DATA)[2:-4]


@pytest.fixture(params=["libdeflate", "zlib"], autouse=True)
def library(request, monkeypatch):
    if request.param == "zlib":
        monkeypatch.setattr(codecs, "_inflater", None)
    else:
        assert codecs._inflater, "libdeflate is not installed"


def inflate(packed, size):
    output = bytearray(size)
    return output if codecs.decompress(packed, memoryview(output), "zlib") else None


def test_what_follows_a_stream_is_ignored():
    assert inflate(PACKED + b"\xff" * 300, len(DATA)) == DATA


def test_a_longer_stream_is_cut_as_qemu_does():
    assert inflate(PACKED, 1024) == DATA[:1024]


@pytest.mark.parametrize("packed", [PACKED[:-40], zlib.compress(DATA[:-1])[2:-4], b"\xff" * 100, b""])
def test_damage_and_too_few_bytes_are_noticed(packed):
    assert inflate(packed, len(DATA)) is None
