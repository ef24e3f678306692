"""Whenever the power fails, the guest sees the old disk or the new one, and the same task finishes the job."""

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from support import qcow2
from support.chains import assert_covers, draw_chain, fitted, scratch, sizes
from support.crashes import LONG, survive
from support.long import long_for
from support.qemu import K, M, Qemu, assert_same, pattern


class Case:
    """A task on the last of `disks`, which changes that one (a resize) or the first."""

    def __init__(self, engine, module, disks, **options):
        self.folder, self.top = disks[0].path.parent, disks[-1]
        self.action = lambda: engine(module, path=self.top, **options)
        self.old = self.top.content()
        self.new = fitted(self.old, options.get("size", len(self.old)))
        self.target = target = self.top if module == "image_resize" else disks[0]
        self._left = None
        self.before = target.content()
        self.after = disks[-2].content() if module == "image_merge" else self.new
        self.sound = [disk for disk in disks if not disk.check().corruptions]
        self.snapshots = {s["name"]: target.at_snapshot(s["name"]) for s in target.info().get("snapshots", [])}
        self.bitmaps = [b["name"] for b in target.details().get("bitmaps", []) if b["flags"] == ["auto"]]

    def intact(self):
        if self.top.path.exists():
            content = self.top.content()
            assert_same(content, self.new if len(content) == len(self.new) else self.old)
        else:
            assert_same(self.target.content()[: len(self.old)], self.old)
        for disk in self.sound:
            assert not disk.path.exists() or not disk.check().corruptions, f"{disk} is corrupt"
        for name, expected in self.snapshots.items():
            assert_same(self.target.at_snapshot(name), expected, f"snapshot {name}")
        for name in self.bitmaps:
            assert_covers(self.target.dirty_ranges(name), self.before, self.target.content())

    def finished(self):
        assert_same(self.target.content()[: len(self.after)], self.after, "the target")
        if self.top.path.exists() and self.top is not self.target:
            assert_same(self.top.content(), self.new)
        assert sorted(path.name for path in self.folder.iterdir() if path.is_file()) == self.files_left()
        assert not self.target.check().corruptions or self.target not in self.sound

    def files_left(self):
        """As after the undisturbed run, which is the first to ask."""
        self._left = self._left or sorted(path.name for path in self.folder.iterdir() if path.is_file())
        return self._left

    def survive(self, without_sync=None):
        return survive(self.folder, self.action, intact=self.intact, finished=self.finished, without_sync=without_sync)


class Tidy(Case):
    """The second run also leaves no space wasted."""

    def finished(self):
        super().finished()
        assert self.target.check() == (0, 0, self.target.length), "space is wasted"


def commit_over_a_snapshot(qemu, engine):
    base = qemu.create("base.qcow2", M, cluster_size=4 * K).put(0, pattern(1, 40 * K)).snapshot("before")
    base.put(8 * K, pattern(2, 4 * K))
    top = base.overlay("top.qcow2", cluster_size=K).put(3 * K, pattern(3, 12 * K)).zero(20 * K, 9 * K)
    return Case(engine, "image_commit", [base, top])


def commit_that_grows_everything(qemu, engine):
    """With these widths the refcount table covers 2 MiB, and a cluster of the L1 table 2 MiB too."""
    base = qemu.create("base.qcow2", 2 * M, cluster_size=512, refcount_bits=64).put(0, pattern(1, 1950 * K))
    top = base.overlay("top.qcow2", 3 * M, cluster_size=4 * K).put(2000 * K, pattern(2, 100 * K))
    return Case(engine, "image_commit", [base, top])


def commit_that_adds_refcount_blocks(qemu, engine):
    """A block covers 32 KiB, and the table has room for more of them."""
    base = qemu.create("base.qcow2", 128 * K, cluster_size=512, refcount_bits=64).put(0, pattern(1, K))
    top = base.overlay("top.qcow2").put(0, pattern(2, 96 * K))
    return Case(engine, "image_commit", [base, top], overlay="keep")


def commit_through_a_short_layer(qemu, engine):
    base = (
        qemu.create("base.qcow2", 512 * K, compat="0.10").put(0, pattern(1, 128 * K), "-c").put(400 * K, pattern(2, K))
    )
    middle = base.overlay("middle.qcow2", 256 * K).put(60 * K, pattern(3, 9 * K))
    top = middle.overlay("top.qcow2", 512 * K, extended_l2=True).put(62 * K, pattern(4, 5 * K))
    return Case(engine, "image_commit", [base, middle, top], base=base)


def commit_with_a_bitmap(qemu, engine):
    base = qemu.create("base.qcow2", 512 * K, cluster_size=16 * K, extended_l2=True).put(0, pattern(1, 9 * K))
    base.add_bitmap("backup", 512)
    top = base.overlay("top.qcow2", M, cluster_size=512).put(8 * K, pattern(2, 3 * K)).put(900 * K, pattern(3, K))
    return Case(engine, "image_commit", [base, top], overlay="keep")


def commit_into_a_dirty_base(qemu, engine):
    base = qemu.create("base.qcow2", M, lazy_refcounts=True).crash_after("write -P 1 0 128k")
    assert base.check().corruptions
    return Case(engine, "image_commit", [base, base.overlay("top.qcow2").write(512 * K, 64 * K, 2)])


def commit_into_raw_and_delete(qemu, engine):
    base = qemu.create("base.raw", 256 * K, "raw").put(0, pattern(1, 200 * K))
    top = base.overlay("top.qcow2", 512 * K).zero(0, 64 * K).put(250 * K, pattern(2, 20 * K))
    return Case(engine, "image_commit", [base, top], base=base, overlay="delete")


def commit_between_data_files(qemu, engine):
    base = qemu.create("base.qcow2", 256 * K, data_file="base.data").put(0, pattern(1, 70 * K))
    top = base.overlay("top.qcow2", 300 * K, data_file="top.data", cluster_size=4 * K).put(250 * K, pattern(2, 20 * K))
    return Case(engine, "image_commit", [base, top])


def merge_under_a_longer_child(qemu, engine):
    base = qemu.create("base-with-a-longer-name.qcow2", 512 * K).put(0, pattern(1, 512 * K))
    first = base.overlay("1.qcow2", 256 * K).put(0, pattern(2, 4 * K))
    second = first.overlay("2.qcow2").put(100 * K, pattern(3, 4 * K))
    return Case(engine, "image_merge", [base, first, second, second.overlay("top.qcow2", 512 * K).write(0, K, 4)])


def grow_over_a_longer_parent(qemu, engine):
    base = qemu.create("base.raw", 3 * M, "raw").put(0, pattern(1, 100 * K)).put(2 * M, pattern(2, 2 * K))
    top = base.overlay("top.qcow2", 90 * K, cluster_size=512, compat="0.10").write(0, K, 2)
    return Case(engine, "image_resize", [base, top], size=3 * M)


def grow_with_bitmaps_and_preallocation(qemu, engine):
    disk = qemu.create("disk.qcow2", 129 * K).add_bitmap("backup", 512).put(100 * K, pattern(1, 29 * K)).snapshot("old")
    return Case(engine, "image_resize", [disk], size=512 * K, preallocation="full")


def grow_the_table_of_a_bitmap(qemu, engine):
    disk = qemu.create("disk.qcow2", M, cluster_size=512).add_bitmap("backup", 512).put(0, pattern(1, 2 * K))
    return Case(engine, "image_resize", [disk], size=5 * M)


def grow_the_l1_table_over_stale_bytes(qemu, engine):
    """The rest of a table's last cluster need not be zeros."""
    disk = qemu.create("disk.qcow2", 32 * K, cluster_size=512).put(0, pattern(1, K))
    disk.poke(qcow2.l1(disk) + 8, qcow2.word(disk.peek(qcow2.l1(disk))))
    return Case(engine, "image_resize", [disk], size=64 * K)


def grow_out_of_a_shared_table(qemu, engine):
    """Once the size has changed, a second run has nothing to do. So the old table's refcount must fall before."""
    base = qemu.create("base.raw", 16 * K, "raw").put(0, pattern(1, 16 * K))
    top = base.overlay("top.qcow2", 8 * K, cluster_size=4 * K).write(0, K, 2).snapshot("old")
    return Tidy(engine, "image_resize", [base, top], size=16 * K)


def shrink_and_cut_the_file(qemu, engine):
    disk = qemu.create("disk.qcow2", 16 * K, cluster_size=4 * K).put(0, pattern(1, 16 * K))
    return Tidy(engine, "image_resize", [disk], size=4 * K, shrink=True, discard_data=True)


def shrink_and_drop_refcount_blocks(qemu, engine):
    disk = qemu.create("disk.qcow2", 3 * M, cluster_size=512, refcount_bits=64).add_bitmap("backup", 512)
    disk.put(0, pattern(1, 150 * K))
    return Case(engine, "image_resize", [disk], size=10 * K, shrink=True, discard_data=True)


def shrink_and_move_the_tables_down(qemu, engine):
    disk = qemu.create("disk.qcow2", 2 * M, cluster_size=4 * K).put(0, pattern(1, 40 * K))
    engine("image_resize", path=disk, size="2G")
    disk.img("resize", "--shrink", disk, M)
    return Case(engine, "image_resize", [disk], size=4 * K, shrink=True, discard_data=True)


def rebase_onto_a_stranger(qemu, engine):
    qemu.create("stranger.raw", 512 * K, "raw").put(0, pattern(1, 512 * K))
    base = qemu.create("base.qcow2", 256 * K).put(0, pattern(1, 100 * K)).put(200 * K, pattern(2, K))
    top = base.overlay("top.qcow2", 512 * K).write(0, K, 3)
    return Case(engine, "image_rebase", [top], backing_file="stranger.raw")


def shrink_into_a_shared_table(qemu, engine):
    disk = qemu.create("disk.qcow2", M).put(0, pattern(1, 300 * K)).snapshot("old")
    return Case(engine, "image_resize", [disk], size=100 * K, shrink=True, discard_data=True)


CASES = [
    commit_over_a_snapshot,
    commit_that_grows_everything,
    commit_that_adds_refcount_blocks,
    commit_through_a_short_layer,
    commit_with_a_bitmap,
    commit_into_a_dirty_base,
    commit_into_raw_and_delete,
    commit_between_data_files,
    merge_under_a_longer_child,
    grow_over_a_longer_parent,
    grow_with_bitmaps_and_preallocation,
    grow_the_table_of_a_bitmap,
    grow_the_l1_table_over_stale_bytes,
    grow_out_of_a_shared_table,
    shrink_and_cut_the_file,
    shrink_and_drop_refcount_blocks,
    shrink_and_move_the_tables_down,
    shrink_into_a_shared_table,
    rebase_onto_a_stranger,
]


@pytest.mark.power_failure
@pytest.mark.parametrize(
    "make",
    long_for(
        CASES,
        commit_that_grows_everything,
        commit_through_a_short_layer,
        commit_with_a_bitmap,
        grow_with_bitmaps_and_preallocation,
        shrink_and_drop_refcount_blocks,
    ),
)
def test_every_crash_state(engine, make, record_states):
    with scratch() as folder:
        record_states(make(Qemu(folder), engine).survive())


@pytest.mark.power_failure
def test_a_refcount_block_that_another_new_one_counts(engine, record_states):
    """A block covers 32 KiB. The new L1 table fills all that one of them covers, which so has to lie elsewhere."""
    with scratch() as folder:
        disk = Qemu(folder).create("disk.qcow2", 32 * K, cluster_size=512, refcount_bits=64).write(0, K, 1)

        def intact():
            assert not disk.check().corruptions, "it is corrupt"
            assert disk.holds(0, K, 1)

        def finished():
            intact()
            assert disk.size == 256 * M

        record_states(
            survive(folder, lambda: engine("image_resize", path=disk, size=256 * M), intact=intact, finished=finished)
        )


@pytest.mark.power_failure
def test_an_image_is_marked_corrupt_until_its_flags_are_right(engine, record_states):
    """Or qemu would write into a cluster that a snapshot shares."""
    with scratch() as folder:
        disk = Qemu(folder).create("disk.qcow2", 4 * K, cluster_size=4 * K).put(0, pattern(1, 4 * K)).snapshot("old")
        disk.poke(qcow2.l2(disk), qcow2.word(qcow2.data(disk) | qcow2.COPIED)).poke(72, qcow2.word(2))

        def intact():
            assert_same(disk.content(), pattern(1, 4 * K))
            assert disk.details()["corrupt"] or disk.check().clean, "it is corrupt, and no longer says so"

        def finished():
            assert disk.check().clean and not disk.details()["corrupt"]

        record_states(
            survive(folder, lambda: engine("image_check", path=disk, repair="all"), intact=intact, finished=finished)
        )


@pytest.mark.parametrize("sync", [0, 1], ids=["before the pointers", "before the refcounts fall"])
def test_the_simulator_catches_a_removed_sync(engine, sync):
    with (
        scratch() as folder,
        pytest.raises(AssertionError, match=f"after {sync} syncs, .*(first difference|is corrupt)"),
    ):
        commit_over_a_snapshot(Qemu(folder), engine).survive(without_sync=sync)


@pytest.mark.power_failure
@settings(max_examples=60 if LONG else 3)
@given(st.data())
@pytest.mark.long
def test_random_chains(engine, record_states, data):
    with scratch() as folder:
        layers = draw_chain(data.draw, folder, data.draw(st.integers(2, 3)), largest=256 * K)
        disks = [layer.disk for layer in layers]
        if data.draw(st.booleans()):
            module, options = "image_commit", {"base": disks[0], "ignore_snapshots": True}
        else:
            module, options = "image_resize", {"size": data.draw(sizes(M)), "shrink": True, "discard_data": True}
        assume(engine.attempt(module, path=disks[-1], check_mode=True, **options).changed)
        record_states(Case(engine, module, disks, **options).survive())
