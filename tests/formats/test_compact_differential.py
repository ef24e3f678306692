"""Random chains with waste in them: after image_compact, qemu sees the same bytes in a file without gaps."""

from hypothesis import given, settings
from hypothesis import strategies as st
from support.chains import draw_chain, scratch
from support.compaction import add_waste, assert_tight
from support.crashes import LONG
from support.operations import assert_settled, predicted_and_run
from support.qemu import fingerprint


@settings(max_examples=600 if LONG else 10)
@given(st.data())
def test_compact(engine, data):
    with scratch() as folder:
        *parents, top = draw_chain(data.draw, folder, data.draw(st.integers(1, 3)))
        add_waste(data.draw, top, parents)
        disk = top.disk
        dirty = {name: disk.dirty_ranges(name) for name in top.bitmaps}
        described = [disk.info().get("snapshots"), disk.details().get("bitmaps")]
        others = {path: state for path, state in fingerprint(folder).items() if f"/{disk.path.stem}." not in path}
        length = disk.length

        result = predicted_and_run(engine, folder, "image_compact", path=disk)

        assert (result.old_file_size, result.new_file_size) == (length, disk.length)
        top.verify()
        assert disk.check().clean
        assert {name: disk.dirty_ranges(name) for name in top.bitmaps} == dirty
        assert [disk.info().get("snapshots"), disk.details().get("bitmaps")] == described
        assert others.items() <= fingerprint(folder).items()
        if disk.format == "qcow2":
            assert_tight(disk)
        assert_settled(engine, folder, "image_compact", path=disk)
