"""Whenever the power fails, each judge sees the old disk or the new one, and the same task finishes the job."""

import os
from unittest import mock

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._formats.vhd import intake
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from support.chains import fitted, scratch, sizes
from support.crashes import LONG, Recording, survive
from support.long import long_for
from support.qemu import K, M, assert_same, pattern
from support.vhd import Vhd, build, draw_vhd_chain, model


class Case:
    """A task on the last of `disks`, which changes that one (a resize) or the first."""

    def __init__(self, engine, module, disks, **options):
        self.folder, self.top = disks[0].path.parent, disks[-1]
        self.action = lambda: engine(module, path=self.top, **options)
        self.check = lambda disk: engine("image_check", path=disk)
        self.vhds = [disk for disk in disks if disk.format == "vpc"]
        self.old = self.top.content()
        self.new = fitted(self.old, options.get("size", len(self.old)))
        self.target = self.top if module == "image_resize" else disks[0]
        self.before = self.target.content()
        self.after = disks[-2].content() if module == "image_merge" else self.new
        if module != "image_resize":
            self.after += self.before[len(self.after) :]

    def intact(self):
        for disk in self.vhds:
            if disk.path.exists():
                disk.assert_valid()
        if self.top.path.exists():
            for view in self.top.views() if self.top in self.vhds else [self.top.content()]:
                assert_same(view, self.new if len(view) == len(self.new) else self.old)
        for view in self.target.views() if self.target is not self.top else ():
            assert len(view) in (len(self.before), len(self.after))
            for at in range(0, len(view), 512):
                assert view[at : at + 512] in (self.before[at : at + 512], self.after[at : at + 512]), "a stale sector"

    def finished(self):
        assert_same(self.target.content(), self.after, "the target")
        self.target.assert_tidy()
        assert self.check(self.target).clean
        if self.top.path.exists() and self.top is not self.target:
            assert_same(self.top.content(), self.new)

    def survive(self, without_sync=None):
        return survive(self.folder, self.action, intact=self.intact, finished=self.finished, without_sync=without_sync)


def full(path, size, **options):
    return build(path, size, [(0, pattern(1, size))], **options)


def grow_fixed(folder, engine):
    return Case(engine, "image_resize", [full(folder / "a.vhd", 100 * K, kind="fixed")], size=301 * K)


def grow_fixed_by_a_sector(folder, engine):
    disk = Vhd(folder / "a.vhd").create(68 * K, subformat="fixed").put(0, pattern(1, 68 * K))
    return Case(engine, "image_resize", [disk], size=68 * K + 512, preallocation="full")


def shrink_fixed(folder, engine):
    disk = full(folder / "a.vhd", 100 * K, kind="fixed")
    return Case(engine, "image_resize", [disk], size=33 * K, shrink=True, discard_data=True)


def grow_and_move_the_table(folder, engine):
    return Case(engine, "image_resize", [full(folder / "a.vhd", 12 * K, block=4 * K)], size=M)


def grow_with_preallocation(folder, engine):
    return Case(engine, "image_resize", [full(folder / "a.vhd", 70 * K)], size=200 * K, preallocation="falloc")


def shrink_and_move_the_table_back(folder, engine):
    disk = full(folder / "a.vhd", 60 * K, block=4 * K)
    engine("image_resize", path=disk, size=M)
    return Case(engine, "image_resize", [disk], size=9 * K, shrink=True, discard_data=True)


def grow_over_a_longer_parent(folder, engine):
    base = full(folder / "base.vhd", 150 * K, kind="fixed")
    top = build(folder / "top.vhd", 9 * K, [(0, pattern(2, 4 * K))], parent=base)
    return Case(engine, "image_resize", [base, top], size=140 * K)


def commit_qcow2_into_a_growing_fixed_disk(folder, engine):
    base = full(folder / "base.vhd", 64 * K, kind="fixed")
    top = base.overlay("top.qcow2", 128 * K, cluster_size=K).put(60 * K, pattern(2, 2 * K)).put(70 * K, pattern(3, K))
    return Case(engine, "image_commit", [base, top])


def commit_qcow2_into_a_growing_dynamic_disk(folder, engine):
    base = build(folder / "base.vhd", 20 * K, [(0, pattern(1, 4 * K))], block=4 * K)
    top = base.overlay("top.qcow2", M, cluster_size=K).put(3 * K, pattern(2, 3 * K)).put(900 * K, pattern(3, K))
    return Case(engine, "image_commit", [base, top], overlay="keep")


def commit_qcow2_into_sectors_that_a_bitmap_leaves_out(folder, engine):
    """qemu, and so the second run's comparison, sees such a sector as soon as it is written."""
    base = build(folder / "base.vhd", 64 * K, [(0, pattern(1, 4 * K))])
    top = base.overlay("top.qcow2", cluster_size=K).put(8 * K, pattern(2, K))
    return Case(engine, "image_commit", [base, top], overlay="keep")


def commit_into_a_differencing_disk(folder, engine):
    root = full(folder / "root.vhd", 128 * K)
    base = build(folder / "base.vhd", 128 * K, [(0, pattern(2, 4 * K))], parent=root)
    top = build(folder / "top.vhd", 128 * K, [(60 * K, pattern(3, 8 * K))], parent=base)
    return Case(engine, "image_commit", [base, top])


def commit_past_a_layer(folder, engine):
    base = full(folder / "base.vhd", 16 * K, block=4 * K)
    middle = build(folder / "middle.vhd", 16 * K, [(0, pattern(2, 8 * K))], parent=base, block=4 * K)
    top = build(folder / "top.vhd", 16 * K, [(4 * K, pattern(3, 8 * K))], parent=middle)
    return Case(engine, "image_commit", [base, middle, top], base=base)


def merge_under_a_child(folder, engine):
    base = full(folder / f"{'long' * 58}.vhd", 16 * K, kind="fixed")
    middle = build(folder / "middle.vhd", 16 * K, [(0, pattern(2, 8 * K))], parent=base, block=4 * K)
    top = build(folder / "top.vhd", 16 * K, [(4 * K, pattern(3, 8 * K))], parent=middle, block=4 * K)
    return Case(engine, "image_merge", [base, middle, top])


CASES = [
    grow_fixed,
    grow_fixed_by_a_sector,
    shrink_fixed,
    grow_and_move_the_table,
    grow_with_preallocation,
    shrink_and_move_the_table_back,
    grow_over_a_longer_parent,
    commit_qcow2_into_a_growing_fixed_disk,
    commit_qcow2_into_a_growing_dynamic_disk,
    commit_qcow2_into_sectors_that_a_bitmap_leaves_out,
    commit_into_a_differencing_disk,
    commit_past_a_layer,
    merge_under_a_child,
]


@pytest.mark.power_failure
@pytest.mark.parametrize(
    "make",
    long_for(
        CASES,
        commit_past_a_layer,
        commit_qcow2_into_a_growing_dynamic_disk,
        commit_qcow2_into_a_growing_fixed_disk,
        grow_over_a_longer_parent,
        grow_with_preallocation,
        merge_under_a_child,
        shrink_and_move_the_table_back,
    ),
)
def test_every_crash_state(engine, make, record_states):
    with scratch() as folder:
        record_states(make(folder, engine).survive())


@pytest.mark.power_failure
def test_with_a_batch_for_every_bitmap(engine, record_states):
    with scratch() as folder, mock.patch.object(intake, "_PENDING_BITMAPS", 1):
        root = full(folder / "root.vhd", 16 * K)
        base = build(folder / "base.vhd", 16 * K, [(0, pattern(2, 4 * K))], parent=root)
        top = build(folder / "top.vhd", 16 * K, [(8 * K, pattern(3, 4 * K))], parent=base)
        record_states(Case(engine, "image_commit", [base, top], overlay="keep").survive())


@pytest.mark.parametrize(
    ("make", "sync", "harm"),
    [
        (grow_fixed, 0, "the footer is invalid"),
        (shrink_fixed, 0, "first difference"),
        (shrink_fixed, 1, "the footer is invalid"),
        (grow_and_move_the_table, 1, "an overlap|past the footer|first difference"),
        (commit_into_a_differencing_disk, 1, "a stale sector"),
    ],
)
def test_the_simulator_catches_a_removed_sync(engine, make, sync, harm):
    with scratch() as folder, pytest.raises(AssertionError, match=f"after {sync} syncs, .*({harm})"):
        make(folder, engine).survive(without_sync=sync)


@pytest.mark.parametrize("stale", [b"\0", b"\xee"], ids=["zeros", "stale bytes"])
@pytest.mark.parametrize(
    "make", [grow_fixed, grow_fixed_by_a_sector, grow_and_move_the_table, commit_qcow2_into_a_growing_fixed_disk]
)
def test_a_length_that_lands_without_its_footer(engine, make, stale):
    """The simulator lengthens a file together with the sector that does it. Not every filesystem does."""
    with scratch() as folder:
        case = make(folder, engine)
        recording = Recording(folder, case.action)
        recording.rewind()
        (append,) = recording.cuts[0].unsynced
        assert append.offset >= case.target.length
        case.target.poke(append.offset, stale * 512)

        (entry,) = engine("image_info", path=case.target).images
        assert (entry["format"], entry["virtual_size"], entry["dirty"]) == ("vhd", len(case.before), True)
        assert "last sector" in engine.refused("corrupt", "image_check", path=case.target).msg
        case.action()
        case.finished()


def test_a_fixed_disk_that_lost_its_footer_is_repaired(engine, tmp_path):
    case = grow_fixed(tmp_path, engine)
    recording = Recording(tmp_path, case.action)
    recording.rewind()
    os.truncate(case.top, recording.cuts[0].unsynced[0].offset + 512)

    assert engine("image_check", path=case.top, repair="all").corruptions_fixed == 1

    assert_same(case.top.content(), case.old)
    case.top.assert_tidy()


@pytest.mark.power_failure
def test_a_fixed_disk_that_lost_its_footer_survives_a_second_power_failure(engine, record_states):
    with scratch() as folder:
        case = grow_fixed(folder, engine)
        recording = Recording(folder, case.action)
        recording.rewind()
        os.truncate(case.top, recording.cuts[0].unsynced[0].offset + 512)

        def intact():
            assert_same(case.top.bytes_at(0, len(case.old)), case.old)  # No judge opens it without its footer.

        case.intact = intact
        record_states(case.survive())


def test_a_fixed_disk_that_lost_its_footer_is_not_taken_for_a_vhd_of_its_guest(engine, tmp_path):
    writes = [(0, build(tmp_path / "inner", 8 * K).path.read_bytes()), (60 * K, pattern(1, K))]
    disk = build(tmp_path / "a.vhd", 64 * K, writes, kind="fixed")
    recording = Recording(tmp_path, lambda: engine("image_resize", path=disk, size=M))
    recording.rewind()
    os.truncate(disk, recording.cuts[0].unsynced[0].offset + 512)

    engine("image_resize", path=disk, size=M)

    assert_same(disk.by_libvhdi(), model(M, writes))


@pytest.mark.power_failure
@settings(max_examples=30 if LONG else 1)
@given(st.data())
def test_random_chains(engine, record_states, data):
    with scratch() as folder:
        layers = draw_vhd_chain(data.draw, folder, data.draw(st.integers(1, 3)), largest=256 * K)
        disks = [layer.disk for layer in layers]
        if len(disks) > 1 and data.draw(st.booleans()):
            module, options = "image_commit", {"base": disks[0]}
        else:
            module, options = "image_resize", {"size": data.draw(sizes(M)), "shrink": True, "discard_data": True}
        assume(engine(module, path=disks[-1], check_mode=True, **options).changed)
        record_states(Case(engine, module, disks, **options).survive())
