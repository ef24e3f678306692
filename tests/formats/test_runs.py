"""The table arithmetic, against plain loops."""

import random
import struct
import zlib
from collections import Counter
from itertools import groupby
from unittest import mock

from ansible_collections.hermetic.disk.plugins.module_utils._formats import runs
from ansible_collections.hermetic.disk.plugins.module_utils._formats.qcow2.counts import CHUNK, Counts
from hypothesis import example, given
from hypothesis import strategies as st

FIRSTS = st.sampled_from([0, 1, 512, 1 << 40, (1 << 64) - 2048, (1 << 64) - 1])
LENGTHS = st.one_of(st.integers(1, 20), st.integers(1, 10_000))


def step_after(word):
    return None if word == 1 else 512 if word else 0


@given(st.lists(st.tuples(FIRSTS, st.sampled_from([0, 512]), LENGTHS), max_size=8))
def test_runs(pieces):
    words = [(first + step * i) % (1 << 64) for first, step, length in pieces for i in range(length)]
    expected = []
    for index, word in enumerate(words):
        step = step_after(expected[-1][2]) if expected else None
        if step is not None and word == words[index - 1] + step:
            expected[-1][1] += 1
        else:
            expected.append([index, 1, word])

    assert [list(run) for run in runs.runs(struct.pack(f">{len(words)}Q", *words), step_after)] == expected


@given(st.integers(0, 1 << 63), st.one_of(st.just(0), st.integers(0, 28).map(lambda bits: 1 << bits)), LENGTHS)
@example((1 << 63) + (1 << 32) - 200 * 65536 + 1, 65536, 9000)  # The cycle ends on the way.
@example(511, 512, 200)  # Flags share a byte with it.
def test_progression(first, step, count):
    assert runs.progression(first, step, count) == b"".join((first + step * i).to_bytes(8, "big") for i in range(count))


@given(st.lists(st.integers(0, 63).map(lambda bit: 1 << bit), max_size=3), st.integers(0, 28))
def test_is_aligned(words, bits):
    table = struct.pack(f">{len(words)}Q", *words)

    assert runs.is_aligned(table, 1 << bits) == all(word % (1 << bits) == 0 for word in words)


@given(st.lists(st.sampled_from([0, 0, 1, 1 << 32, 1 << 63])))
def test_used_words(words):
    table = struct.pack(f">{len(words)}Q", *words)

    assert runs.used_words(table) == b"".join(word.to_bytes(8, "big") for word in words if word)


@given(st.integers(0, (1 << 32) - 1))
def test_bit_runs(mask):
    found = list(runs.bit_runs(mask))

    assert [bit for low, high in found for bit in range(low, high)] == [bit for bit in range(32) if mask >> bit & 1]
    assert all(high < low for (_, high), (low, _) in zip(found, found[1:]))


@given(st.lists(st.tuples(st.integers(0, 3 * CHUNK), LENGTHS, st.sampled_from([1, 1, 200, 70_000])), max_size=8))
def test_counts_survive_widening_and_deflation(additions):
    counts, model = Counts(budget=1), Counter()
    for first, clusters, delta in additions:
        counts.add(first, clusters, delta)
        model.update(dict.fromkeys(range(first, first + clusters), delta))

    assert {c: count for first, length, count in counts.used() for c in range(first, first + length)} == model
    assert counts.end() == max(model, default=-1) + 1
    for first, _clusters, _delta in additions:
        assert counts.next_free(first) == next(c for c in range(first, 5 * CHUNK) if c not in model)


@given(st.lists(st.tuples(st.sampled_from([0, 1, 255]), LENGTHS), max_size=8))
def test_equal_runs(pieces):
    values = [value for value, length in pieces for _ in range(length)]

    assert list(runs.equal_runs(bytearray(values))) == [(len(list(run)), value) for value, run in groupby(values)]


@given(st.lists(st.integers(0, (1 << 64) - 1), min_size=1), st.booleans())
def test_fields(words, all_allowed):
    allowed, mask = (1 << 63) | (1 << 56) - 512, (1 << 56) - 65536
    words = [word & allowed for word in words] if all_allowed else words

    found = runs.fields(struct.pack(f">{len(words)}Q", *words), allowed, mask, 16)

    expected = None if any(word & ~allowed for word in words) else [(word & mask) >> 16 for word in words]
    assert (found and list(found)) == expected


def test_scattered_counts_beyond_the_budget_are_added_in_bulk(monkeypatch):
    monkeypatch.setattr(f"{Counts.__module__}._MOST_POSTPONED", 5000)
    clusters = random.Random(1).choices(range(8 * CHUNK), k=20_000) + [7] * 300
    random.Random(2).shuffle(clusters)
    counts = Counts(2)

    with mock.patch.object(zlib, "compress", wraps=zlib.compress) as compress:
        for start in range(0, len(clusters), 100):
            counts.add_each(clusters[start : start + 100], 1)

    assert compress.call_count < 50
    assert {at: count for at, count in enumerate(counts.read(0, 8 * CHUNK)) if count} == Counter(clusters)
