"""VHDs whose geometry is not their size. libvhdi reads them as Hyper-V does, and qemu as its version has it."""

import pytest
from support import libvhdi
from support.operations import assert_settled, predicted_and_run
from support.qemu import Disk, K, M, assert_same, pattern
from support.vhd import Vhd, build, model

pytestmark = pytest.mark.parametrize("kind", ["fixed", "dynamic"])

SIZE, GEOMETRY = M, (30, 4, 17)
HEAD, TAIL = (0, pattern(1, 4 * K)), (SIZE - 2 * K, pattern(2, 2 * K))
"""The geometry ends 4 KiB before the disk does."""
CONTENT = model(SIZE, [HEAD, TAIL])


def azure(folder, kind, writes=(HEAD, TAIL), creator=b"wa\0\0"):
    return build(folder / "azure.vhd", SIZE, writes, kind=kind, creator=creator, geometry=GEOMETRY)


@pytest.mark.parametrize("creator", [b"wa\0\0", b"dutl", b"vbox"])
def test_other_creators_go_by_the_current_size(engine, tmp_path, kind, creator):
    disk, dest = azure(tmp_path, kind, creator=creator), Disk(tmp_path / "copy.qcow2")
    entry = engine("image_info", path=disk).images[0]
    assert entry["virtual_size"] == libvhdi.size(disk) == engine("image_measure", path=disk).virtual_size
    assert not entry["details"]["size_is_ambiguous"]
    assert_settled(engine, tmp_path, "image_resize", path=disk, size=SIZE)
    engine.refused("would_lose_data", "image_resize", path=disk, size=SIZE - 4 * K, shrink=True)

    engine("image_convert", path=disk, dest=dest)

    assert_same(dest.content(), libvhdi.content(disk, step=4 * K))
    assert_same(dest.content(), CONTENT)


def test_a_copy_keeps_a_blank_tail_that_only_hyper_v_sees(engine, tmp_path, kind):
    """A partition may well reach into it."""
    disk, dest = azure(tmp_path, kind, [HEAD], b"vpc "), tmp_path / "copy.raw"
    task = {"path": disk, "target_format": "raw"}
    engine("image_convert", dest=dest, **task)
    assert_same(dest.read_bytes(), disk.by_libvhdi())
    assert engine("image_measure", **task).required == SIZE > disk.size
    assert_settled(engine, tmp_path, "image_convert", dest=dest, **task)


@pytest.mark.parametrize(("creator", "writes"), [(b"wa\0\0", [HEAD, TAIL]), (b"vpc ", [HEAD])])
def test_an_overlay_covers_the_tail(engine, tmp_path, kind, creator, writes):
    disk, top = azure(tmp_path, kind, writes, creator), Disk(tmp_path / "top.qcow2")
    engine("image_create", path=top, backing_file=disk.path.name)
    engine("image_rebase", path=top, backing_file="")
    assert_same(top.content(), model(SIZE, writes))


def test_no_overlay_hides_data_that_only_hyper_v_sees(engine, tmp_path, kind):
    disk, top = azure(tmp_path, kind, creator=b"vpc "), Disk(tmp_path / "top.qcow2")
    task = {"path": top, "backing_file": disk.path.name}
    assert f"size: {SIZE}" in engine.refused("would_lose_data", "image_create", **task).msg
    engine("image_resize", path=disk, size=SIZE)
    engine("image_create", **task)
    assert_same(top.content(), CONTENT)


def test_an_overlay_of_an_old_qemu_leaves_the_tail_alone(engine, tmp_path, kind):
    disk = azure(tmp_path, kind)
    top = disk.overlay("top.qcow2", SIZE - 4 * K, cluster_size=4 * K).write(K, K, 3)
    footer = disk.tail
    engine("image_merge", path=top, keep=0)
    assert_same(disk.by_libvhdi(), model(SIZE, [HEAD, TAIL, (K, b"\3" * K)]))
    assert disk.tail == footer


def test_what_is_committed_into_the_tail_is_seen_by_every_qemu(engine, tmp_path, kind):
    disk = azure(tmp_path, kind, [HEAD])
    top = disk.overlay("top.qcow2", SIZE).put(*TAIL)
    predicted_and_run(engine, tmp_path, "image_commit", path=top)
    assert_same(top.content(), CONTENT)
    assert_same(disk.content(), CONTENT)
    disk.assert_tidy()
    assert_settled(engine, tmp_path, "image_commit", path=top)


def test_a_rebase_does_not_rely_on_the_tail(qemu, engine, kind):
    disk = azure(qemu.folder, kind)
    top = qemu.create("old.raw", SIZE, "raw").put(0, CONTENT).overlay("top.qcow2", cluster_size=4 * K)
    assert engine("image_rebase", path=top, backing_file=disk.path.name).bytes_copied == 4 * K
    assert_same(top.content(), CONTENT)


@pytest.mark.parametrize(("creator", "writes"), [(b"wa\0\0", [HEAD, TAIL]), (b"vpc ", [HEAD])])
def test_a_repository_takes_in_all_of_it(engine, tmp_path, kind, creator, writes):
    disk, repo = azure(tmp_path, kind, writes, creator), tmp_path / "repo"
    repo.mkdir()
    image = engine("repo_image", repo=repo, name="web", src=disk).image
    assert_same(Disk(image["path"]).content(), model(SIZE, writes))
    assert image["size"] == SIZE


def test_a_copy_keeps_the_geometry(engine, tmp_path, kind):
    disk, dest = build(tmp_path / "a.vhd", SIZE, [TAIL], kind=kind, geometry=(2, 16, 63)), Vhd(tmp_path / "b.vhd")
    engine("image_convert", path=disk, dest=dest, target_format="vhd")
    assert dest.tail[56:60] == disk.tail[56:60]
    assert_same(dest.content(), model(SIZE, [TAIL]))
