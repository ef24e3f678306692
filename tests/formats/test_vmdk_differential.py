"""Random VMDK chains: after each operation, qemu and libvmdk must see what a plain byte model says."""

import random

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from support.chains import draw_chain, fitted, scratch, sizes
from support.crashes import LONG
from support.operations import assert_settled, predicted_and_run
from support.qemu import Disk, G, K, M, option_text
from support.vmdk import draw_base, draw_vmdk_chain, small_extents

some = settings(max_examples=300 if LONG else 7, phases=[Phase.generate])  # Shrinking a chain takes minutes.


@pytest.fixture(autouse=True, scope="module")
def _small_extents():
    with small_extents(M):
        yield


def assert_sound(engine, disk, content):
    disk.assert_reads_as(content)
    disk.assert_in_step()
    assert engine("image_check", path=disk).clean


@some
@given(st.data())
def test_resize(engine, data):
    with scratch() as folder:
        layers = draw_vmdk_chain(data.draw, folder, data.draw(st.integers(1, 3)))
        top = layers[-1]
        for size in data.draw(st.lists(sizes(7 * M), min_size=2, max_size=3)):
            mode = data.draw(st.sampled_from(["off", "off", "falloc", "full"]))
            options = {"path": top.disk, "size": size, "shrink": True, "preallocation": mode}
            if top.content[size:].strip(b"\0"):
                engine.refused("would_lose_data", "image_resize", **options)
                options["discard_data"] = True
            result = predicted_and_run(engine, folder, "image_resize", **options)
            assert (result.new_virtual_size, result.new_file_size) == (size, top.disk.length)
            top.content = fitted(top.content, size)
            assert_sound(engine, top.disk, top.content)
            assert set(folder.iterdir()) == {file for layer in layers for file in layer.disk.files}
            assert_settled(engine, folder, "image_resize", **options)


@some
@given(st.data())
def test_commit(engine, data):
    with scratch() as folder:
        if data.draw(st.integers(0, 2)):
            layers = draw_vmdk_chain(data.draw, folder, data.draw(st.integers(2, 4)))
            base = data.draw(st.sampled_from(layers[:-1]))
        else:
            base, *_ = layers = draw_chain(data.draw, folder, 2, largest=3 * M, draw_base=draw_base)
        top, overlay = layers[-1], data.draw(st.sampled_from(["empty", "keep", "delete"]))
        options = {"path": top.disk, "base": base.disk, "overlay": overlay, "ignore_snapshots": True}
        assert not predicted_and_run(engine, folder, "image_commit", **options).get("failed")

        assert_sound(engine, base.disk, top.content + base.content[len(top.content) :])
        if overlay == "delete":
            assert not list(folder.glob(f"{top.disk.path.stem}*"))
        elif top.disk.format == "vmdk":
            assert_sound(engine, top.disk, top.content)
        else:
            assert top.disk.content() == top.content
        if overlay == "empty":
            assert not top.disk.own_map()
            assert top.disk.info()["backing-filename"] == base.disk.path.name
        assert_settled(engine, folder, "image_commit", **options)


@some
@given(st.data())
def test_merge(engine, data):
    with scratch() as folder:
        layers = draw_vmdk_chain(data.draw, folder, data.draw(st.integers(3, 4)))
        low = data.draw(st.integers(0, len(layers) - 3))
        high = data.draw(st.integers(low + 1, len(layers) - 2))
        base, kept = layers[low], layers[high + 1 :]
        options = {"path": layers[-1].disk, "base": base.disk, "keep": len(kept)}
        assert predicted_and_run(engine, folder, "image_merge", **options).changed

        assert set(folder.iterdir()) == {file for layer in (*layers[: low + 1], *kept) for file in layer.disk.files}
        for layer in kept:
            assert_sound(engine, layer.disk, layer.content)
        base.disk.assert_in_step()
        assert_settled(engine, folder, "image_merge", **options)


@some
@given(st.data())
def test_measure_of_a_source_is_that_of_qemu(engine, data):
    with scratch() as folder:
        top = draw_vmdk_chain(data.draw, folder, data.draw(st.integers(1, 3)))[-1].disk
        ours = engine("image_measure", path=top, target_options={"cluster_size": 4 * K})
        assert (ours.required, ours.fully_allocated, 0) == top.measure(cluster_size=4 * K)


@pytest.mark.parametrize(
    "subformat", ["monolithicSparse", "streamOptimized", "monolithicFlat", "twoGbMaxExtentSparse", "twoGbMaxExtentFlat"]
)
@settings(max_examples=60 if LONG else 4)
@given(st.data())
def test_required_is_enough_for_a_conversion_and_not_much_more(engine, subformat, data):
    with scratch() as folder, small_extents(2047 * M):
        size = data.draw(st.sampled_from([0, 0, 2 * G, 9 * G])) + data.draw(sizes())
        source = Disk(folder / "source.qcow2").create(size, cluster_size=data.draw(st.sampled_from([4 * K, 64 * K])))
        for seed in data.draw(st.lists(st.integers(0, size - 1), max_size=3)):
            source.put(seed, random.Random(seed).randbytes(min(size - seed, 1 + seed % (300 * K))))
        options = {"subformat": subformat, "zeroed_grain": "Flat" not in subformat and data.draw(st.booleans())}
        ours = engine("image_measure", path=source, target_format="vmdk", target_options=options)
        source.img("convert", "-O", "vmdk", "-o", option_text(options), source, "target.vmdk")
        real = sum(path.stat().st_size for path in folder.glob("target*"))
        assert real <= ours.required <= min(ours.fully_allocated, real + 400 * K + size // (64 * K))
