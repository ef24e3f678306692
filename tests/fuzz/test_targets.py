"""The fuzz targets without atheris: a seeded sample of scripts, and proof that each property can fail."""

import functools
from unittest import mock

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._host.session import executor, session
from ansible_collections.hermetic.disk.plugins.module_utils._operations import planning
from ansible_collections.hermetic.disk.plugins.module_utils._protocol.patches import Truncate, Write, Zero
from hypothesis import given, settings
from hypothesis import strategies as st

from fuzz.bounds import Fault, bounded
from fuzz.targets import READ_ONLY, TARGETS, WRITABLE


@functools.cache
def target(name):
    return TARGETS[name]()


def run_openings(name, seconds=10):
    run = target(name)
    with bounded(seconds):
        return [run(script) for script in run.openings()]


@pytest.mark.parametrize("name", TARGETS)
def test_the_properties_hold(name):
    run, outcomes = target(name), set()

    # Few random messages are so harmless that the decoder gets to its end.
    @settings(max_examples=max(1000 if name == "decoder" else 200, 5 * settings().max_examples))
    @given(st.randoms(use_true_random=True), st.integers(8, 32))
    def attempt(random, length):
        with bounded(seconds=10):
            outcomes.add(run(random.randbytes(length)))

    attempt()

    assert {"done", "sandbox_failed" if name == "decoder" else "corrupt"} <= outcomes


@pytest.mark.parametrize("name", [*WRITABLE, *READ_ONLY])
def test_the_seeds_are_sound(name):
    """A commit needs a parent, and a stream cannot be resized."""
    assert set(run_openings(name)) <= {"done", "invalid_argument", "unsupported"}


def after_each_plan(patch, *, in_rehearsal):
    """Plants a last patch, for the top image, in every change that writes."""
    real = planning._change

    def change(host, request):
        made, top = real(host, request), host.device(request.image.file)
        plan = made.patches

        def patches():
            planned = None
            for planned in plan():
                yield planned
            if planned is not None and (in_rehearsal or host.is_performing):
                yield patch(made.images[0], top)

        made.patches = patches
        return made

    return mock.patch.object(planning, "_change", change)


def wipe_data(image, _top):
    data = next(extent for extent in image.extents(0, image.size) if extent.source)
    return Zero(data.source.number, data.offset, 512)


def spin(*_):
    while True:
        pass


PLANTED = {
    "oversteps the forecast": lambda: after_each_plan(
        lambda _, top: Write(top.number, 1 << 40, b"x"), in_rehearsal=False
    ),
    "not the one that was forecast": lambda: after_each_plan(
        lambda _, top: Truncate(top.number, 9), in_rehearsal=False
    ),
    "does not parse again": lambda: after_each_plan(lambda _, top: Truncate(top.number, 9), in_rehearsal=True),
    "sees something else": lambda: after_each_plan(wipe_data, in_rehearsal=True),
    "too much memory": lambda: mock.patch.object(planning, "_change", lambda *_: bytes(300 << 20)),
}


@pytest.mark.parametrize("name", WRITABLE)
@pytest.mark.parametrize("fault", PLANTED)
def test_a_planted_fault_is_caught(name, fault):
    with PLANTED[fault](), pytest.raises(Fault, match=fault):
        run_openings(name)


@pytest.mark.parametrize("name", [*WRITABLE, "decoder"])
@pytest.mark.parametrize(("planted", "caught"), [(lambda *_: [][0], IndexError), (spin, Fault)])
def test_a_planted_crash_or_hang_is_caught(name, planted, caught):
    with mock.patch.object(session, "_total", planted), pytest.raises(caught):
        run_openings(name, seconds=0.1 if planted is spin else 10)


def test_an_executor_that_ignores_allowances_is_caught():
    write_at_64k = bytes([1, 11, 1, 5, 1, 16])
    assert target("decoder")(write_at_64k) == "sandbox_failed"
    with mock.patch.object(executor, "end_of", lambda _: 0), pytest.raises(Fault, match="past its allowance"):
        target("decoder")(write_at_64k)
