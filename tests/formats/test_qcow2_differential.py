"""Random qcow2 and raw chains: after each operation, qemu must see what a plain byte model says."""

from hypothesis import assume, given, settings
from hypothesis import strategies as st
from support.chains import assert_covers, draw_chain, fitted, qcow2_options, scratch, sizes
from support.crashes import LONG
from support.edits import Editor
from support.operations import assert_settled, predicted_and_run


def assert_measure_agrees(engine, disk, snapshot=None, **target):
    ours = engine("image_measure", path=disk, snapshot=snapshot, target_options=target)
    assert (ours.required, ours.fully_allocated, ours.bitmaps) == disk.measure(snapshot=snapshot, **target)


def has_frozen_size(layer):
    return layer.snapshots and layer.disk.details()["compat"] == "0.10"


@given(st.data())
def test_measure_and_check(engine, data):
    with scratch() as folder:
        layers = draw_chain(data.draw, folder, data.draw(st.integers(1, 3)))
        top = layers[-1]
        target = data.draw(qcow2_options()) | {"preallocation": data.draw(st.sampled_from(["off", "metadata", "full"]))}
        assert_measure_agrees(engine, top.disk, **target)
        for name in top.snapshots:
            assert_measure_agrees(engine, top.disk, name)
        for layer in (layer for layer in layers if layer.disk.format == "qcow2"):
            ours = engine.attempt("image_check", path=layer.disk)
            assert (ours.corruptions, ours.leaks, ours.image_end_offset) == layer.disk.check()
            predicted_and_run(engine, folder, "image_check", path=layer.disk, repair="all")
            assert layer.disk.check().clean
            layer.verify()


@given(st.data())
def test_resize(engine, data):
    with scratch() as folder:
        top = draw_chain(data.draw, folder, data.draw(st.integers(1, 3)))[-1]
        modes = ["off", "off", "falloc", "full"] + (["metadata"] if top.disk.format == "qcow2" else [])
        for size in data.draw(st.lists(sizes(9 << 20), min_size=2, max_size=3)):
            options = {
                "path": top.disk,
                "size": size,
                "shrink": True,
                "preallocation": data.draw(st.sampled_from(modes)),
            }
            dirty = {name: top.disk.dirty_ranges(name) for name in top.bitmaps}
            kept = min(size, len(top.content))
            if top.content[size:].strip(b"\0"):
                engine.refused("would_lose_data", "image_resize", **options)
                options["discard_data"] = True
            result = predicted_and_run(engine, folder, "image_resize", **options)
            if has_frozen_size(top) and size != len(top.content):
                assert result.error_code == "unsupported"
                continue
            assert (result.new_virtual_size, result.new_file_size) == (size, top.disk.length)
            top.content = fitted(top.content, size)
            top.verify()
            assert top.disk.check().clean or not result.changed
            for name, ranges in dirty.items():
                now = [(start, min(end, kept)) for start, end in top.disk.dirty_ranges(name) if start < kept]
                assert now == [(start, min(end, kept)) for start, end in ranges if start < kept]
            assert_measure_agrees(engine, top.disk)
            assert_settled(engine, folder, "image_resize", **options)


@given(st.data())
def test_commit(engine, data):
    with scratch() as folder:
        layers = draw_chain(data.draw, folder, data.draw(st.integers(2, 4)))
        top, base = layers[-1], data.draw(st.sampled_from(layers[:-1]))
        overlay = data.draw(st.sampled_from(["empty", "keep", "delete"]))
        options = {"path": top.disk, "base": base.disk, "overlay": overlay}
        idle = {name: base.disk.dirty_ranges(name) for name, enabled in base.bitmaps.items() if not enabled}
        result = predicted_and_run(engine, folder, "image_commit", **options)
        between = layers[layers.index(base) + 1 : -1]
        if result.get("error_code") == "would_lose_data":
            assert any(layer.snapshots for layer in (top, *between))
            for layer in (top, *between):
                layer.snapshots = {}
            options["ignore_snapshots"] = True
            result = predicted_and_run(engine, folder, "image_commit", **options)
        if has_frozen_size(base) and len(top.content) > len(base.content):
            assert result.error_code == "unsupported"
            return

        after = top.content + base.content[len(top.content) :]
        base.verify(after)
        assert result.required_size == base.disk.length
        assert base.disk.check().clean or base.disk.info()["dirty-flag"]
        for name, enabled in base.bitmaps.items():
            if enabled:
                assert_covers(base.disk.dirty_ranges(name), base.content, after)
            elif len(after) == len(base.content):
                assert base.disk.dirty_ranges(name) == idle[name]
        for layer in between:
            layer.verify(layer.disk.content())
        if overlay == "delete":
            assert not top.disk.path.exists()
        else:
            top.verify()
            assert_measure_agrees(engine, top.disk)
        if overlay == "empty":
            assert top.disk.check().clean or top.disk.info()["dirty-flag"]
            assert not top.disk.own_map() or len(top.content) > len(after)
            assert top.disk.info()["backing-filename"] == base.disk.path.name
        assert_settled(engine, folder, "image_commit", **options)


@given(st.data())
def test_merge(engine, data):
    with scratch() as folder:
        layers = draw_chain(data.draw, folder, data.draw(st.integers(3, 5)))
        low = data.draw(st.integers(0, len(layers) - 3))
        high = data.draw(st.integers(low + 1, len(layers) - 2))
        base, merged, kept = layers[low], layers[low + 1 : high + 1], layers[high + 1 :]
        choice = {"keep": len(kept)} if data.draw(st.booleans()) else {"top": merged[-1].disk}
        options = {"path": layers[-1].disk, "base": base.disk, **choice}
        if any(layer.snapshots for layer in merged):
            engine.refused("would_lose_data", "image_merge", **options)
            options["ignore_snapshots"] = True
        result = predicted_and_run(engine, folder, "image_merge", **options)
        if has_frozen_size(base) and len(merged[-1].content) > len(base.content):
            assert result.error_code == "unsupported"
            return

        assert result.removed == [str(layer.disk) for layer in reversed(merged)]
        assert {path.stem for path in folder.iterdir()} == {
            layer.disk.path.stem for layer in layers if layer not in merged
        }
        for layer in kept:
            layer.verify()
        assert kept[0].disk.check().clean
        assert base.disk.check().clean or base.disk.info()["dirty-flag"]
        base.verify(after := base.disk.content())
        for name in (name for name, enabled in base.bitmaps.items() if enabled):
            assert_covers(base.disk.dirty_ranges(name), base.content, after)
        assert_settled(engine, folder, "image_merge", **options)


@given(st.data())
def test_rebase(engine, data):
    with scratch() as folder:
        layers = draw_chain(data.draw, folder, data.draw(st.integers(2, 3)))
        top = layers[-1]
        (folder / "other").mkdir()
        stranger = draw_chain(data.draw, folder / "other", 1)[0]
        for data_file in folder.glob("other/*.data"):  # qemu looks for a relative one in its working folder.
            stranger.disk.img("amend", "-o", f"data_file={data_file}", stranger.disk.path)
        name = data.draw(st.sampled_from([layers[0].disk.path.name, f"other/{stranger.disk.path.name}", ""]))
        options = {"path": top.disk, "backing_file": name}
        result = predicted_and_run(engine, folder, "image_rebase", **options)
        if result.get("error_code") == "would_lose_data":
            assert top.snapshots
            top.snapshots, options["ignore_snapshots"] = {}, True
            result = engine("image_rebase", **options)

        assert top.disk.info().get("backing-filename", "") == result.backing_file == name
        for layer in (*layers, stranger):
            layer.verify()
        assert top.disk.check().clean or not result.changed
        assert_settled(engine, folder, "image_rebase", **options)


@settings(max_examples=400 if LONG else 4)
@given(st.data())
def test_snapshots_bitmaps_and_amendments(engine, data):
    with scratch() as folder:
        layers = draw_chain(data.draw, folder, data.draw(st.integers(1, 2)), largest=2 << 20)
        top = layers[-1]
        assume(top.disk.format == "qcow2")
        editor = Editor(engine, data.draw, top)
        for _ in range(data.draw(st.integers(5, 12))):
            editor.step()
        editor.verify()
        engine("image_compact", path=top.disk)
        editor.verify()
        for layer in layers[:-1]:
            layer.verify()
