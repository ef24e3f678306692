"""Whenever the power fails, the guest sees the old VMDK or the new one, and the same task finishes the job."""

import pytest
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st
from support.chains import fitted, scratch, sizes
from support.crashes import LONG, Recording, blamed_on, survive
from support.qemu import K, M, pattern
from support.vmdk import Vmdk, build, draw_vmdk_chain, small_extents


@pytest.fixture(autouse=True, scope="module")
def _small_extents():
    with small_extents(64 * K):
        yield


class Case:
    """A task on the last of `disks`. `also` are further sizes that a crash may show, as docs/vmdk.md explains."""

    def __init__(self, engine, module, disks, also=(), **options):
        self.folder, self.top, self.engine = disks[0].path.parent, disks[-1], engine
        self.action = lambda: engine(module, path=self.top, **options)
        old = self.top.content()
        self.new = fitted(old, options.get("size", len(old)))
        self.views = [old, self.new, *(fitted(old, size) for size in also)]
        self.target = self.top if module == "image_resize" else disks[0]
        self.disks = [disk for disk in disks if disk.format == "vmdk"]
        self.outcome, self.judged = None, set()

    def intact(self):
        if self.top.format == "vmdk":
            self.top.assert_reads_as(*self.views)
        else:
            assert self.top.content() == self.new
        for disk in self.disks if LONG else ():  # Running the task again also verifies what it writes to.
            if disk.path.exists():  # A merge deletes the layers in between.
                assert not self.engine("image_check", path=disk).corruptions

    def finished(self):
        """Down to the bytes of the descriptors, and with no file left over."""
        assert len({path.stat().st_mode for path in self.target.files}) == 1, "an extent has a mode of its own"
        files = frozenset((path, path.read_bytes()) for path in self.folder.iterdir() if path.is_file())
        if files in self.judged:
            return
        self.judged.add(files)
        assert self.top.content() == self.new
        self.target.assert_in_step()
        outcome = self.target.content(), [disk.text for disk in {self.target, self.top} & set(self.disks)]
        outcome += (sorted(self.folder.glob(f"{self.target.path.stem}*")),)
        self.outcome = self.outcome or outcome
        assert outcome[1:] == self.outcome[1:]
        assert outcome[0] == self.outcome[0], "the target differs"

    def survive(self, without_sync=None):
        return survive(self.folder, self.action, intact=self.intact, finished=self.finished, without_sync=without_sync)


def filled(path, subformat, size, **options):
    return build(path, subformat, size, grain=8 * K, **options).put(0, pattern(size, size))


def grow_and_move_the_directory_over_a_longer_parent(folder, engine):
    base = filled(folder / "base.vmdk", "monolithicSparse", 60 * K)
    top = build(folder / "top.vmdk", "monolithicSparse", 21 * K, parent=base, grain=8 * K, entries=1)
    return Case(engine, "image_resize", [base, top.put(17 * K, pattern(2, 4 * K))], size=1032 * K)


def grow_a_descriptor_of_two_sectors(folder, engine):
    return Case(engine, "image_resize", [filled(folder / "disk.vmdk", "vmfs", 40 * K)], size=600 * K)


def grow_by_sparse_extents(folder, engine):
    disk = filled(folder / "disk.vmdk", "twoGbMaxExtentSparse", 96 * K, split=64 * K)
    return Case(engine, "image_resize", [disk], size=200 * K, preallocation="full")


def grow_within_a_grain_that_has_a_stale_tail(folder, engine):
    disk = filled(folder / "disk.vmdk", "monolithicSparse", 4 * K)
    disk.poke(disk.tables()[0][0] * 512 + 4 * K, pattern(2, 4 * K))
    return Case(engine, "image_resize", [disk], size=8 * K)


def grow_less_than_an_interrupted_run_did(folder, engine):
    """Only the first run's journal says that the end of the extent's file is ours to cut off."""
    disk = filled(folder / "disk.vmdk", "monolithicFlat", 8 * K)
    Recording(folder, lambda: engine("image_resize", path=disk, size=64 * K)).kill_before(sync=1)
    assert (disk.size, disk.lines[0][2].stat().st_size) == (8 * K, 64 * K)
    return Case(engine, "image_resize", [disk], size=16 * K)


def shrink_into_a_grain(folder, engine):
    disk = filled(folder / "disk.vmdk", "monolithicSparse", 100 * K, entries=4)
    return Case(engine, "image_resize", [disk], size=41 * K, shrink=True, discard_data=True)


def shrink_by_flat_extents(folder, engine):
    disk = filled(folder / "disk.vmdk", "twoGbMaxExtentFlat", 200 * K, split=64 * K)
    return Case(engine, "image_resize", [disk], size=70 * K, shrink=True, discard_data=True)


def shrink_by_sparse_extents(folder, engine):
    disk = filled(folder / "disk.vmdk", "twoGbMaxExtentSparse", 200 * K, split=64 * K)
    return Case(engine, "image_resize", [disk], [128 * K], size=70 * K, shrink=True, discard_data=True)


def commit_into_missing_tables(folder, engine):
    base = build(folder / "base.vmdk", "monolithicSparse", 128 * K, grain=8 * K, entries=4, missing={1, 3})
    top = build(folder / "top.vmdk", "monolithicSparse", 128 * K, parent=base.put(0, pattern(1, 9 * K)), grain=8 * K)
    return Case(engine, "image_commit", [base, top.put(4 * K, pattern(2, 40 * K))])


def commit_qcow2_that_adds_extents(folder, engine):
    base = filled(folder / "base.vmdk", "twoGbMaxExtentFlat", 64 * K)
    top = base.overlay("top.qcow2", 150 * K, cluster_size=4 * K).put(60 * K, pattern(2, 80 * K))
    return Case(engine, "image_commit", [base, top], overlay="keep")


def merge_under_a_split_child(folder, engine):
    base = filled(folder / "base.vmdk", "monolithicFlat", 96 * K)
    middle = build(folder / "middle-000001.vmdk", "monolithicSparse", 96 * K, parent=base).write(K, K, 2)
    top = build(folder / "top.vmdk", "twoGbMaxExtentSparse", 96 * K, parent=middle, split=8 * K, grain=8 * K)
    return Case(engine, "image_merge", [base, middle, top])


def commit_that_lengthens_the_hint(folder, engine):
    base = filled(folder / "base-with-a-longer-name.vmdk", "monolithicFlat", 64 * K)
    middle = build(folder / "1.vmdk", "monolithicSparse", 64 * K, parent=base, grain=8 * K).write(K, K, 2)
    top = build(folder / "top.vmdk", "monolithicSparse", 64 * K, parent=middle, grain=8 * K).write(30 * K, K, 3)
    return Case(engine, "image_commit", [base, middle, top], base=base)


CASES = [
    grow_and_move_the_directory_over_a_longer_parent,
    grow_a_descriptor_of_two_sectors,
    grow_by_sparse_extents,
    grow_within_a_grain_that_has_a_stale_tail,
    grow_less_than_an_interrupted_run_did,
    shrink_into_a_grain,
    shrink_by_flat_extents,
    shrink_by_sparse_extents,
    commit_into_missing_tables,
    commit_qcow2_that_adds_extents,
    merge_under_a_split_child,
    commit_that_lengthens_the_hint,
]


@pytest.mark.power_failure
@pytest.mark.parametrize("make", CASES)
def test_every_crash_state(engine, make, record_states):
    with scratch() as folder:
        record_states(make(folder, engine).survive())


@pytest.mark.parametrize(
    ("make", "sync"),
    [(commit_into_missing_tables, 3), (grow_a_descriptor_of_two_sectors, 3)],
    ids=["between grains and tables", "before the gate opens"],
)
def test_the_simulator_catches_a_removed_sync(engine, make, sync):
    with scratch() as folder, pytest.raises(AssertionError, match=f"after {sync} syncs"):
        make(folder, engine).survive(without_sync=sync)


@pytest.mark.power_failure
def test_a_descriptor_that_cannot_stay_readable_is_refused_by_others_and_never_misread(engine, record_states):
    with scratch() as folder:
        base = filled(folder / "base-with-a-longer-name.vmdk", "monolithicFlat", 96 * K)
        middle = build(folder / "1.vmdk", "monolithicSparse", 96 * K, parent=base).write(K, K, 2)
        top = build(folder / "top.vmdk", "twoGbMaxExtentSparse", 96 * K, parent=middle, split=8 * K, grain=8 * K)
        case, refusals = Case(engine, "image_merge", [base, middle, top]), []

        def intact():
            if top.img("info", top, ok=(0, 1)):
                top.assert_reads_as(case.new)
            else:
                refusals.append(top.by_libvmdk((0, K))[0])

        case.intact = intact
        record_states(case.survive())
        assert set(refusals) == {None}


@pytest.mark.power_failure
@pytest.mark.parametrize("size", [40 * K, 200 * K], ids=["shrink", "grow"])
@pytest.mark.parametrize("end", [*range(486, 560, 5), 511, 512, 513] if LONG else [500])
def test_wherever_the_last_extent_line_ends_qemu_never_misreads(engine, record_states, end, size):
    with scratch() as folder:
        disk = build(folder / "disk.vmdk", "twoGbMaxExtentFlat", 128 * K, split=64 * K).write(0, 128 * K, 1)
        disk.edit(b"version=1\n", b"version=1" + b"\n" * (end - disk.text.rindex(b'" 0\n') - 3))
        case = Case(engine, "image_resize", [disk], size=size, shrink=True, discard_data=True)

        def intact():
            if (size < 128 * K and end > 512) and not disk.img("info", disk, ok=(0, 1)):
                return  # The shortened line itself may cross into the next sector.
            assert disk.content() in case.views

        case.intact = intact
        record_states(case.survive())


def test_a_vm_may_run_between_the_crash_and_the_second_attempt(engine):
    with scratch() as folder:
        disk = filled(folder / "disk.vmdk", "monolithicSparse", 40 * K)
        settings_before = disk.text.partition(b"ddb.geometry.heads")[2]
        recording = Recording(folder, lambda: engine("image_resize", path=disk, size=600 * K))
        for _ in recording.crashes():
            content = disk.write(disk.size - K, K, 9).content()
            cid = disk.value("CID")
            engine("image_resize", path=disk, size=600 * K)
            disk.assert_reads_as(fitted(content, 600 * K))
            assert (disk.value("CID"), disk.text.partition(b"ddb.geometry.heads")[2]) == (cid, settings_before)


@pytest.mark.power_failure
def test_a_vm_may_write_as_soon_as_the_primary_directory_has_a_table(engine, record_states):
    """If the redundant one still lacked it, qemu would put that copy's entries over the header."""
    with scratch() as folder:
        base = build(folder / "base.vmdk", "monolithicSparse", 64 * K, grain=8 * K, entries=4, missing={1})
        top, count = base.overlay("top.qcow2").write(0, K, 1), 0
        for crash in Recording(folder, lambda: engine("image_commit", path=top, overlay="keep")).crashes():
            if base.directory()[1]:
                count += 1
                with blamed_on(crash):
                    assert base.write(32 * K, 32 * K, 2).holds(32 * K, 32 * K, 2), "qemu has ruined it"
        record_states(count)


@pytest.mark.power_failure
@settings(max_examples=40 if LONG else 1, phases=[Phase.generate])
@given(st.data())
def test_random_chains(engine, record_states, data):
    with scratch() as folder, small_extents(M):
        disks = [layer.disk for layer in draw_vmdk_chain(data.draw, folder, data.draw(st.integers(2, 3)), 256 * K)]
        if data.draw(st.booleans()):
            module, options = "image_commit", {"base": disks[0]}
        else:
            module, options = "image_resize", {"size": data.draw(sizes(M)), "shrink": True, "discard_data": True}
        assume(engine.attempt(module, path=disks[-1], check_mode=True, **options).changed)
        record_states(Case(engine, module, [Vmdk(disk.path) for disk in disks], **options).survive())
