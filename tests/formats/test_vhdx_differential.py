"""Random VHDX chains: after each operation, libvhdi and qemu must see what a plain byte model says."""

from hypothesis import given, settings
from hypothesis import strategies as st
from support.chains import Layer, draw_chain, draw_range, fitted, scratch, sizes
from support.crashes import LONG
from support.operations import assert_settled, predicted_and_run
from support.qemu import Disk, G, K, M, option_text, pattern
from support.vhdx import FULL, UNDEFINED, UNMAPPED, ZERO, Vhdx

examples = settings(max_examples=300 if LONG else 4)
BLOCKS = st.sampled_from([M, M, 2 * M])


def rounded(size, sector):
    return -(-size // sector) * sector


def draw_by_qemu(draw, folder, size):
    subformat = draw(st.sampled_from(["dynamic", "fixed"]))
    options = {"block_size": draw(BLOCKS), "subformat": subformat, "block_state_zero": draw(st.booleans())}
    return Vhdx(folder / "0.vhdx").create(size, **options)


def draw_layers(draw, folder, depth):
    """Oldest first. Sizes and block sizes differ from layer to layer."""
    layers, sector, size = [], draw(st.sampled_from([512, 4 * K])), draw(sizes())
    for number in range(depth):
        size = rounded(size if draw(st.integers(0, 2)) else draw(sizes()), sector)
        if number:
            disk = layers[-1].disk.child(f"{number}{'x' * draw(st.integers(0, 9))}.avhdx", size, block=draw(BLOCKS))
        else:
            disk = Vhdx(folder / "0.vhdx").build(size, block=draw(BLOCKS), sector=sector, fixed=draw(st.booleans()))
        content = bytearray(fitted(layers[-1].content if layers else b"", size))
        for state in draw(st.lists(st.sampled_from([FULL] * 7 + [ZERO, UNMAPPED, UNDEFINED]), min_size=1, max_size=5)):
            offset, length = draw_range(draw, size)
            unit = sector if state == FULL else disk.block
            start, end = offset // unit * unit, min(size, rounded(offset + length, unit))
            if state == FULL:
                content[start:end] = data = pattern(draw(st.integers(0, 1 << 16)), end - start)
                disk.store(start, data)
            else:
                content[start:end] = bytes(end - start)
                for index in range(start // unit, rounded(end, unit) // unit):
                    disk.set_entry(index, state)
        layers.append(Layer(disk, content))
    return layers


def assert_good(engine, layer, content=None):
    layer.verify(content)
    layer.disk.assert_sound()
    assert engine("image_check", path=layer.disk).clean


@examples
@given(st.data())
def test_resize(engine, data):
    with scratch() as folder:
        if depth := data.draw(st.integers(0, 3)):
            top = draw_layers(data.draw, folder, depth)[-1]
        else:
            (top,) = draw_chain(data.draw, folder, 1, draw_base=draw_by_qemu)
        for wanted in data.draw(st.lists(sizes(7 * M), min_size=2, max_size=3)):
            preallocation = data.draw(st.sampled_from(["off", "off", "falloc", "full"]))
            options = {"path": top.disk, "size": wanted, "shrink": True, "preallocation": preallocation}
            size, guid = rounded(wanted, top.disk.sector), top.disk.guid
            if top.content[size:].strip(b"\0"):
                engine.refused("would_lose_data", "image_resize", **options)
                options["discard_data"] = True
            result = predicted_and_run(engine, folder, "image_resize", **options)
            assert (result.new_virtual_size, result.new_file_size) == (size, top.disk.length)
            assert result.changed == (size != len(top.content)) == (top.disk.guid != guid)
            top.content = fitted(top.content, size)
            top.verify()
            if result.changed:
                assert_good(engine, top)
            assert_settled(engine, folder, "image_resize", **options)


@examples
@given(st.data())
def test_commit_within_a_chain(engine, data):
    with scratch() as folder:
        layers = draw_layers(data.draw, folder, data.draw(st.integers(2, 4)))
        top, base = layers[-1], layers[data.draw(st.integers(0, len(layers) - 2))]
        overlay, guid = data.draw(st.sampled_from(["empty", "keep", "delete"])), top.disk.guid
        options = {"path": top.disk, "base": base.disk, "overlay": overlay}
        result = predicted_and_run(engine, folder, "image_commit", **options)

        assert_good(engine, base, top.content + base.content[len(top.content) :])
        assert result.required_size == base.disk.length
        if overlay == "delete":
            assert not top.disk.path.exists()
        else:
            assert_good(engine, top)
            assert top.disk.guid == guid
        if overlay == "empty":
            assert set(top.disk.states()) == {0}
            assert top.disk.length <= 5 * M
            assert top.disk.locator["relative_path"] == f".\\{base.disk.path.name}"
        assert_settled(engine, folder, "image_commit", **options)


@examples
@given(st.data())
def test_merge(engine, data):
    with scratch() as folder:
        layers = draw_layers(data.draw, folder, data.draw(st.integers(3, 5)))
        low = data.draw(st.integers(0, len(layers) - 3))
        high = data.draw(st.integers(low + 1, len(layers) - 2))
        base, merged, kept = layers[low], layers[low + 1 : high + 1], layers[high + 1 :]
        options = {"path": layers[-1].disk, "base": base.disk, "keep": len(kept)}
        result = predicted_and_run(engine, folder, "image_merge", **options)

        assert result.removed == [str(layer.disk) for layer in reversed(merged)]
        for layer in kept:
            assert_good(engine, layer)
        base.disk.assert_sound()
        assert_settled(engine, folder, "image_merge", **options)


@examples
@given(st.data())
def test_commit_from_qcow2_into_what_qemu_made(engine, data):
    with scratch() as folder:
        layers = draw_chain(data.draw, folder, data.draw(st.integers(2, 3)), draw_base=draw_by_qemu)
        base, top = layers[0], layers[-1]
        overlay = data.draw(st.sampled_from(["empty", "keep"]))
        options = {"path": top.disk, "base": base.disk, "overlay": overlay, "ignore_snapshots": True}
        result = predicted_and_run(engine, folder, "image_commit", **options)

        base.verify(top.content + base.content[len(top.content) :])
        assert result.required_size == base.disk.length
        assert engine("image_check", path=base.disk).clean
        top.snapshots = {}
        top.verify()
        assert_settled(engine, folder, "image_commit", **options)


@examples
@given(st.data())
def test_commit_from_qcow2_into_what_qemu_cannot_open(engine, data):
    """The overlay is filled while it stands alone. Its 512-byte clusters cover 4096-byte sectors in part."""
    with scratch() as folder:
        base = draw_layers(data.draw, folder, data.draw(st.integers(1, 3)))[-1]
        size = data.draw(st.one_of(st.just(len(base.content)), sizes()))
        top = Disk(folder / "top.qcow2").create(size, cluster_size=512)
        content = bytearray(fitted(base.content, max(len(base.content), rounded(size, base.disk.sector))))
        commands = []
        for byte in data.draw(st.lists(st.integers(0, 3), min_size=1, max_size=6)):
            offset, length = draw_range(data.draw, size)
            start, end = offset // 512 * 512, rounded(offset + length, 512)
            content[start:end] = bytes([byte]) * (end - start)
            commands.append(f"write -P {byte} {start} {end - start}")
            if not byte:
                commands.append(f"write -z {start} {end - start}")
        top.io(*commands).img("rebase", "-u", "-b", base.disk.path.name, "-F", "vhdx", top)
        options = {"path": top, "overlay": data.draw(st.sampled_from(["empty", "keep"]))}
        predicted_and_run(engine, folder, "image_commit", **options)

        assert_good(engine, base, content)
        assert_settled(engine, folder, "image_commit", **options)


@examples
@given(st.data())
def test_required_is_enough_for_a_conversion(engine, data):
    with scratch() as folder:
        draw_base = data.draw(st.sampled_from([None, draw_by_qemu]))
        source = draw_chain(data.draw, folder, data.draw(st.integers(1, 2)), draw_base=draw_base)[-1].disk
        choices = {
            "subformat": st.sampled_from(["dynamic", "fixed"]),
            "block_size": st.sampled_from([M, "2M", 0]),
            "log_size": st.sampled_from([M, 2500 * K]),
            "block_state_zero": st.booleans(),
        }
        options = data.draw(st.fixed_dictionaries({}, optional=choices))
        chosen = ["-o", option_text(options)] if options else []
        for target, its_options, arguments in (("vhdx", options, chosen), ("qcow2", {}, [])):
            result = engine("image_measure", path=source, target_format=target, target_options=its_options)
            source.img("convert", "-f", source.format, "-O", target, *arguments, source, folder / "converted")
            assert (folder / "converted").stat().st_size <= result.required <= result.fully_allocated


@examples
@given(st.sampled_from([M, G, G + 512, 100 * G, 101 * G, 130 * G, 33 << 40, 64 << 40]), st.sampled_from([0, 32 * M]))
def test_required_is_exact_for_scattered_data(engine, size, block_size):
    with scratch() as folder:
        source = Disk(folder / "source.qcow2").create(size, cluster_size=2 * M)
        source.io(*(f"write {offset} 512" for offset in (0, 9 * M, 17 * M, 33 * M, size - 512) if offset < size))
        options = {"block_size": block_size}
        result = engine("image_measure", path=source, target_format="vhdx", target_options=options)
        empty = Vhdx(folder / "empty.vhdx").create(size, **options)
        blocks = {offset // empty.block for offset in (0, 9 * M, 17 * M, 33 * M, size - 512) if offset < size}
        assert result.required == empty.length + len(blocks) * empty.block
        assert result.fully_allocated == empty.length + rounded(size, empty.block)
