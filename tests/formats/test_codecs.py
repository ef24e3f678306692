"""Inflating gives the same answers with libdeflate as without it."""

import random
import zlib

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._formats import codecs
from ansible_collections.hermetic.disk.plugins.module_utils._formats.codecs import libraries
from support.qemu import pattern

DATA = pattern(1, 4096)
PACKED = zlib.compress(DATA)[2:-4]


@pytest.fixture(params=["libdeflate", "zlib"], autouse=True)
def library(request, monkeypatch):
    if request.param == "zlib":
        monkeypatch.setattr(libraries, "deflate", None)
    else:
        assert libraries.deflate, "libdeflate is not installed"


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


def by_zlib(packed, size):
    try:
        plain = zlib.decompressobj(-zlib.MAX_WBITS).decompress(packed, size)
    except zlib.error:
        return None
    return plain if len(plain) == size else None


@pytest.mark.parametrize(
    ("strategy", "blocks"),
    [(zlib.Z_DEFAULT_STRATEGY, 1), (zlib.Z_FIXED, 1), (zlib.Z_DEFAULT_STRATEGY, 2)],
    ids=["own codes", "fixed codes", "two blocks"],
)
def test_each_flipped_bit_is_judged_as_zlib_and_so_qemu_would(strategy, blocks):
    for seed in (*range(8), 39):  # The last one's header ends in a repeat, which a flip makes too long.
        text = bytes(random.Random(seed).choices(b"aaaabbc \n", k=300)) + b"x" * 600
        deflater = zlib.compressobj(wbits=-12, strategy=strategy)
        ends = [*[zlib.Z_BLOCK] * (blocks - 1), zlib.Z_FINISH]
        packed, size = b"".join(deflater.compress(text) + deflater.flush(end) for end in ends), len(text) * blocks
        assert inflate(packed, size) == text * blocks
        for bit in range(8 * len(packed)):
            flipped = (int.from_bytes(packed, "little") ^ 1 << bit).to_bytes(len(packed), "little")
            assert inflate(flipped, size) == by_zlib(flipped, size), (seed, bit)
