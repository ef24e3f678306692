"""Random chains with VHDs: after each operation, qemu and libvhdi must see what a plain byte model says."""

from hypothesis import given, settings
from hypothesis import strategies as st
from support import vhd
from support.chains import draw_chain, fitted, scratch, sizes
from support.crashes import LONG
from support.operations import assert_settled, predicted_and_run
from support.qemu import M, assert_same, option_text, qemu_img

examples = settings(max_examples=150 if LONG else 5)


def assert_clean(engine, disk):
    disk.assert_tidy()
    assert engine("image_check", path=disk).clean


def draw_any_chain(draw, folder, depth):
    if draw(st.booleans()):
        return vhd.draw_vhd_chain(draw, folder, depth)
    return draw_chain(draw, folder, depth, largest=3 * M, draw_base=vhd.draw_base)


@examples
@given(st.data())
def test_resize(engine, data):
    with scratch() as folder:
        depth = data.draw(st.integers(1, 3))
        top = (draw_any_chain if depth == 1 else vhd.draw_vhd_chain)(data.draw, folder, depth)[-1]
        for size in data.draw(st.lists(sizes(6 * M), min_size=2, max_size=4)):
            preallocation = data.draw(st.sampled_from(["off", "off", "falloc", "full"]))
            options = {"path": top.disk, "size": size, "shrink": True, "preallocation": preallocation}
            if top.content[size:].strip(b"\0"):
                engine.refused("would_lose_data", "image_resize", **options)
                options["discard_data"] = True
            result = predicted_and_run(engine, folder, "image_resize", **options)
            assert (result.new_virtual_size, result.new_file_size) == (size, top.disk.length)
            top.content = fitted(top.content, size)
            top.verify()
            assert_clean(engine, top.disk)
            assert_settled(engine, folder, "image_resize", **options)


@examples
@given(st.data())
def test_commit(engine, data):
    with scratch() as folder:
        layers = draw_any_chain(data.draw, folder, data.draw(st.integers(2, 4)))
        top = layers[-1]
        base = data.draw(st.sampled_from([layer for layer in layers[:-1] if layer.disk.format == "vpc"]))
        overlay = data.draw(st.sampled_from(["empty", "keep", "delete"]))
        options = {"path": top.disk, "base": base.disk, "overlay": overlay, "ignore_snapshots": True}
        result = predicted_and_run(engine, folder, "image_commit", **options)

        base.verify(top.content + base.content[len(top.content) :])
        assert result.required_size >= base.disk.length
        assert_clean(engine, base.disk)
        if overlay == "delete":
            assert not top.disk.path.exists()
        else:
            assert_same(top.disk.content(), top.content)
        if overlay == "empty" and top.disk.format == "vpc":
            assert (top.disk.parent.path, top.disk.blocks(), top.disk.header_offset) == (base.disk.path, {}, 512)
            assert top.disk.length < 16 << 10
            assert_clean(engine, top.disk)
        assert_settled(engine, folder, "image_commit", **options)


@examples
@given(st.data())
def test_commit_of_qcow2_into_a_differencing_disk(engine, data):
    """qemu cannot read the chain below the overlay, so the overlay is written first and linked afterwards."""
    with scratch() as folder:
        *lower, base = vhd.draw_vhd_chain(data.draw, folder, data.draw(st.integers(2, 3)))
        size = data.draw(sizes(3 * M))
        writes = vhd.draw_writes(data.draw, size, 512)
        top = vhd.Disk(folder / "top.qcow2").create(size, cluster_size=512)
        for offset, content in writes:
            top.put(offset, content) if any(content) else top.write(offset, len(content), 0)
        top.img("rebase", "-u", "-b", base.disk.path.name, "-F", "vpc", top)

        assert not predicted_and_run(engine, folder, "image_commit", path=top).get("failed")

        base.verify(vhd.model(size, writes, base.content) + base.content[size:])
        lower[-1].verify()
        assert_clean(engine, base.disk)


@examples
@given(st.data())
def test_merge(engine, data):
    with scratch() as folder:
        layers = vhd.draw_vhd_chain(data.draw, folder, data.draw(st.integers(3, 5)))
        low = data.draw(st.integers(0, len(layers) - 3))
        high = data.draw(st.integers(low + 1, len(layers) - 2))
        base, merged, kept = layers[low], layers[low + 1 : high + 1], layers[high + 1 :]
        options = {"path": layers[-1].disk, "base": base.disk, "keep": len(kept)}

        result = predicted_and_run(engine, folder, "image_merge", **options)

        assert result.removed == [str(layer.disk) for layer in reversed(merged)]
        assert (kept[0].disk.parent.path, kept[0].disk.header_offset) == (base.disk.path, 512)
        for layer in kept:
            layer.verify()
        for layer in (base, kept[0]):
            assert_clean(engine, layer.disk)
        assert_settled(engine, folder, "image_merge", **options)


@examples
@given(st.data())
def test_measure(engine, data):
    with scratch() as folder:
        top = draw_chain(data.draw, folder, data.draw(st.integers(1, 2)), largest=7 * M, draw_base=vhd.draw_base)[-1]
        ours = engine("image_measure", path=top.disk)
        assert (ours.required, ours.fully_allocated) == top.disk.measure()[:2]

        target = {"subformat": data.draw(st.sampled_from(["dynamic", "fixed"])), "force_size": data.draw(st.booleans())}
        ours = engine("image_measure", path=top.disk, target_format="vhd", target_options=target)
        converted = folder / "converted"
        top.disk.img("convert", "-f", top.disk.format, "-O", "vpc", "-o", option_text(target), top.disk, converted)
        assert converted.stat().st_size <= ours.required <= ours.fully_allocated


@examples
@given(
    st.one_of(st.integers(1, 1 << 21), st.integers(1, 1 << 28), st.integers(1, 2040 << 21)),
    st.sampled_from(["dynamic", "fixed"]),
    st.booleans(),
)
def test_an_empty_target_is_measured_exactly(engine, sectors, subformat, force_size):
    with scratch() as folder:
        target = {"subformat": subformat, "force_size": force_size}
        qemu_img("create", "-f", "vpc", "-o", option_text(target), folder / "new", sectors * 512)
        ours = engine("image_measure", size=sectors * 512, target_format="vhd", target_options=target)
        assert ours.required == (folder / "new").stat().st_size
