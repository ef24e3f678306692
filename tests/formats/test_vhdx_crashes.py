"""Whenever the power fails, the guest sees the old disk or the new one, and the same task finishes the job."""

from unittest import mock

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._formats.vhdx import journal
from support import libvhdi
from support.chains import fitted, scratch
from support.crashes import LONG, Recording, blamed_on, survive
from support.long import long_for
from support.qemu import G, K, M, assert_same, pattern
from support.vhdx import BAT, FULL, ZERO, Vhdx, log_entry


class Case:
    """A task on the last of `disks`, which changes that one (a resize) or the first."""

    def __init__(self, engine, module, disks, **options):
        self.disks, self.top, self.module = disks, disks[-1], module
        self.action = lambda: engine(module, path=self.top, **options)
        self.is_emptied = module == "image_commit" and "overlay" not in options
        self.old = self.view()
        self.new = fitted(self.old, options.get("size", len(self.old)))
        self.target = disks[0] if module in ("image_commit", "image_merge") else self.top
        self.after = disks[-2].content() if module == "image_merge" else self.new

    def view(self):
        if self.top.format == "vhdx":
            return self.top.content(ask_qemu=LONG)
        with scratch() as folder:  # qemu does not replay the log of a backing file.
            base = self.disks[0].replayed(folder)
            source = f'json:{{"file.filename": "{self.top}", "backing.file.filename": "{base}"}}'
            self.top.img("convert", "-O", "raw", source, folder / "flat")
            return (folder / "flat").read_bytes()

    def intact(self):
        content = self.view()
        assert_same(content, self.new if len(content) == len(self.new) else self.old)

    def finished(self):
        assert not self.target.has_open_log
        assert_same(self.target.content(ask_qemu=LONG)[: len(self.after)], self.after, "the target")
        self.target.assert_sound()
        if self.top is not self.target:
            assert_same(self.view(), self.new)
        if self.top.format == "vhdx":
            assert not self.top.has_open_log
            assert self.top is self.target or "parent_linkage2" not in self.top.locator
        if self.is_emptied:
            assert self.top.length <= 5 * M

    def survive(self, without_sync=None):
        folder = self.top.path.parent
        return survive(folder, self.action, intact=self.intact, finished=self.finished, without_sync=without_sync)


class Shrink(Case):
    def finished(self):
        super().finished()
        assert self.top.length == 5 * M


class Relocation(Case):
    """The disks are too large to read whole, so only their ends are compared."""

    def __init__(self, engine, disk, size):
        self.top, self.sizes = disk, (disk.size, size)
        self.action = lambda: engine("image_resize", path=disk, size=size)
        self.old = libvhdi.content(disk)

    def intact(self):
        with scratch() as folder:
            disk = self.top.replayed(folder)
            size = libvhdi.size(disk)
            assert size in self.sizes
            assert_same(libvhdi.content(disk, length=M), fitted(self.old, min(size, M)))
            assert size == len(self.old) or libvhdi.content(disk, offset=size - K) == bytes(K)

    def finished(self):
        self.intact()
        self.top.assert_sound()
        assert (self.top.size, self.top.region(BAT)[1]) == (self.sizes[1], 2 * M)


def filled(folder, size, **options):
    return Vhdx(folder / "base.vhdx").build(size, **options).store(0, pattern(1, min(size, 64 * K)))


def commit_a_differencing_disk(folder, engine):
    base = filled(folder, M + 64 * K)
    top = base.child("top.avhdx").store(60 * K, pattern(2, 9 * K)).store(M, pattern(3, 2 * K))
    return Case(engine, "image_commit", [base, top])


def commit_a_larger_qcow2_and_keep_it(folder, engine):
    base = filled(folder, 64 * K)
    top = base.overlay("top.qcow2", M + 8 * K, cluster_size=4 * K).put(M, pattern(2, 8 * K)).zero(0, 4 * K)
    return Case(engine, "image_commit", [base, top], overlay="keep")


def grow_a_fixed_disk_with_a_stale_tail(folder, engine):
    disk = filled(folder, 64 * K, fixed=True).poke(4 * M + 64 * K, b"stale")
    return Case(engine, "image_resize", [disk], size=M + 4 * K)


def grow_past_the_bat(folder, engine):
    return Relocation(engine, filled(folder, 64 * K), 130 * G)


def shrink(folder, engine):
    disk = filled(folder, M + 8 * K).store(M, pattern(2, 8 * K))
    return Shrink(engine, "image_resize", [disk], size=32 * K, shrink=True, discard_data=True)


def grow_with_a_pending_log(folder, engine):
    disk = filled(folder, 64 * K).set_entry(0, 0)
    page = (4 * M | FULL).to_bytes(4 * K, "little")
    disk.open_log(b"g" * 16, {0: log_entry(b"g" * 16, 7, 0, disk.length, [(3 * M, page)])})
    return Case(engine, "image_resize", [disk], size=128 * K)


def grow_over_a_longer_parent(folder, engine):
    base = filled(folder, 64 * K, sector=4 * K)
    return Case(engine, "image_resize", [base, base.child("top.avhdx", 16 * K)], size=64 * K)


def commit_into_a_differencing_base(folder, engine):
    base = filled(folder, M + 8 * K).child("middle.avhdx").store(K, pattern(2, K))
    top = base.child("top.avhdx").set_entry(0, ZERO).store(M, pattern(3, K))
    return Case(engine, "image_commit", [base, top], overlay="keep")


def commit_through_a_layer(folder, engine):
    base = filled(folder, 64 * K)
    middle = base.child("middle.avhdx").store(0, pattern(2, 8 * K))
    return Case(engine, "image_commit", [base, middle, middle.child("top.avhdx").store(K, b"t" * K)], base=base)


def merge_under_a_child(folder, engine):
    base = filled(folder, 64 * K)
    middle = base.child("middle.avhdx").store(0, pattern(2, 8 * K))
    return Case(engine, "image_merge", [base, middle, middle.child("top.avhdx")])


def grow_with_preallocation(folder, engine):
    return Case(engine, "image_resize", [filled(folder, 64 * K)], size=2 * M, preallocation="full")


def grow_what_qemu_made(folder, engine):
    disk = Vhdx(folder / "disk.vhdx").create(100 * K, block_size=M, subformat="fixed", block_state_zero=False)
    return Case(engine, "image_resize", [disk.put(0, pattern(1, 100 * K))], size=M + K)


CASES = [
    commit_a_differencing_disk,
    commit_a_larger_qcow2_and_keep_it,
    grow_past_the_bat,
    shrink,
    grow_with_a_pending_log,
]
MORE_CASES = [
    grow_a_fixed_disk_with_a_stale_tail,
    grow_over_a_longer_parent,
    commit_into_a_differencing_base,
    commit_through_a_layer,
    merge_under_a_child,
    grow_with_preallocation,
    grow_what_qemu_made,
]


@pytest.mark.power_failure
@pytest.mark.parametrize(
    "make", CASES + MORE_CASES if LONG else long_for(CASES, commit_a_differencing_disk, grow_past_the_bat)
)
def test_every_crash_state(engine, make, record_states):
    with scratch() as folder:
        record_states(make(folder, engine).survive())


@pytest.mark.power_failure
@pytest.mark.parametrize("make", CASES if LONG else [shrink])
def test_with_a_transaction_for_every_step(engine, make, record_states):
    with scratch() as folder, mock.patch.object(journal, "_FULL", 1):
        record_states(make(folder, engine).survive())


@pytest.mark.power_failure
def test_an_entry_in_a_log_that_is_already_open_waits_for_its_data(engine, record_states):
    with scratch() as folder, mock.patch.object(journal, "_FULL", 1):
        base = Vhdx(folder / "base.vhdx").build(M + 4 * K)
        top = base.overlay("top.qcow2", cluster_size=4 * K).put(M - 4 * K, pattern(2, 8 * K))
        before, after, count = base.content(), top.content(), 0
        for crash in Recording(folder, lambda: engine("image_commit", path=top, overlay="keep")).crashes():
            count += 1
            with blamed_on(crash):
                content = base.content(ask_qemu=False)
                assert content[:M] in (before[:M], after[:M]) and content[M:] in (before[M:], after[M:]), (
                    "a block lacks data"
                )
        record_states(count)


@pytest.mark.power_failure
def test_a_reader_that_ignores_the_log_finds_every_block_in_the_file(engine, record_states):
    """libvhdi is one. So a transaction is durable in its place before the space that it frees is given back."""
    with scratch() as folder:
        case, count = shrink(folder, engine), 0
        for crash in Recording(folder, case.action).crashes():
            count += 1
            with blamed_on(crash):
                content = libvhdi.content(case.top)
                assert_same(content[: len(case.new)], case.new)
                assert content[M:] in (b"", case.old[M:], bytes(8 * K))
        record_states(count)


def test_the_simulator_catches_a_removed_sync(engine):
    """Without the one after a replay, the log can be closed before its updates have landed."""
    with scratch() as folder, pytest.raises(AssertionError, match=r"after 2 syncs, .*first difference"):
        grow_with_a_pending_log(folder, engine).survive(without_sync=2)
