"""Power failures with images that hold the disk as it is, and so have no table whose barriers also cover their data."""

import pytest
from support import vhd, vmdk
from support.chains import fitted, scratch
from support.crashes import survive
from support.qemu import K, Qemu, assert_same, pattern

OLD = pattern(1, 68 * K)
BASES = {
    "raw": lambda folder: Qemu(folder).create("base.raw", len(OLD), "raw").put(0, OLD),
    "vhd": lambda folder: vhd.build(folder / "base.vhd", len(OLD), [(0, OLD)], kind="fixed"),
    "vmdk": lambda folder: vmdk.build(folder / "base.vmdk", "monolithicFlat", len(OLD)).put(0, OLD),
}


@pytest.mark.power_failure
@pytest.mark.parametrize(
    ("format", "size"), [("raw", len(OLD)), ("vmdk", len(OLD)), ("vhd", len(OLD)), ("vhd", 2 * len(OLD))]
)
def test_a_base_holds_a_layer_before_the_link_passes_it_by(engine, record_states, format, size):
    with scratch() as folder:
        base = BASES[format](folder)
        middle = base.overlay("middle.qcow2", size, cluster_size=4 * K).put(size - 4 * K, pattern(2, 4 * K))
        top = middle.overlay("top.qcow2", cluster_size=4 * K)
        content = top.content()

        def finished():
            assert top.info()["backing-filename"] == base.path.name
            assert_same(base.content(), content, "the base")

        judges = {"intact": lambda: assert_same(top.content(), content), "finished": finished}
        record_states(survive(folder, lambda: engine("image_commit", path=top, base=base), **judges))


@pytest.mark.power_failure
@pytest.mark.parametrize(
    "options",
    [{"size": 1000 * K, "preallocation": "full"}, {"size": 4 * K, "shrink": True, "discard_data": True}],
    ids=["grow", "shrink"],
)
def test_a_raw_disk_has_the_old_size_or_the_new_one(engine, record_states, options):
    with scratch() as folder:
        disk, new = BASES["raw"](folder), fitted(OLD, options["size"])

        def intact():
            content = disk.content()
            assert_same(content, OLD if len(content) == len(OLD) else new)

        judges = {"intact": intact, "finished": lambda: assert_same(disk.content(), new)}
        record_states(survive(folder, lambda: engine("image_resize", path=disk, **options), **judges))
