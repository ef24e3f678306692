"""Differencing VHDs, and how they find and keep their parents."""

import shutil

import pytest
from support import libvhdi
from support.chains import fitted
from support.operations import assert_settled, predicted_and_run
from support.qemu import K, M, assert_same, fingerprint, pattern
from support.vhd import Vhd, build, model


def pair(folder, **options):
    base = build(folder / "bäse 盘.vhd", M, [(0, pattern(1, 200 * K))])
    return base, build(folder / "top.vhd", M, [(64 * K, pattern(2, 8 * K))], parent=base, **options)


def test_single_sectors_of_a_differencing_disk(engine, tmp_path):
    base = build(tmp_path / "base.vhd", M, [(0, pattern(1, M))], kind="fixed")
    writes = [(sector * 512, pattern(sector, 512)) for sector in (0, 2, 7, 8, 127, 128, 1001, 2047)]
    top = build(tmp_path / "top.vhd", M, writes, parent=base)
    assert engine("image_commit", path=top).bytes_committed == 8 * 512
    assert_same(base.content(), model(M, writes, pattern(1, M)))


def test_growth_clears_what_libvhdi_would_take_for_data(engine, tmp_path):
    top = build(tmp_path / "top.vhd", K, [(0, pattern(1, K))], parent=build(tmp_path / "base.vhd", M))
    engine("image_resize", path=top, size=M)
    assert_same(top.content(), fitted(pattern(1, K), M))


def test_a_parent_is_read_by_its_bitmaps(engine, tmp_path):
    base = build(tmp_path / "base.vhd", 64 * K, [(0, pattern(1, 4 * K))])
    base.poke(base.blocks()[0] + 512 + 8 * K, pattern(2, 4 * K))
    top = build(tmp_path / "top.vhd", 64 * K, [(8 * K, pattern(2, 4 * K))], parent=base)
    expected = top.content()
    engine("image_commit", path=top, overlay="keep")
    assert_same(base.content(), expected)


def wide(name):
    return name.encode("utf-16-le")


@pytest.mark.parametrize(
    "link",
    [
        {"locators": {b"W2ru": wide(".\\bäse 盘.vhd\0")}, "name": ""},
        {"locators": {b"W2ku": wide("C:\\VMs\\bäse 盘.vhd")}, "name": ""},
        {"locators": {b"W2ku": wide("\\\\server\\share\\bäse 盘.vhd"), b"W2ru": wide("..\\gone\\x.vhd")}, "name": ""},
        {"locators": {b"MacX": "file://./bäse 盘.vhd".encode()}, "name": ""},
        {"locators": {b"MacX": b"file://localhost/Users/a/b%C3%A4se%20%E7%9B%98.vhd"}, "name": ""},
        {"locators": {b"Wi2r": ".\\bäse 盘.vhd".encode()}, "name": ""},
        {"locators": {}, "name": "D:\\bäse 盘.vhd"},
    ],
)
def test_ways_to_name_a_parent(engine, tmp_path, link):
    base, top = pair(tmp_path, **link)
    expected = libvhdi.content(top, base, step=4 * K)
    assert engine("image_commit", path=top).base == str(base)
    assert_same(libvhdi.content(top, base), expected)
    assert_settled(engine, tmp_path, "image_commit", path=top)


def test_every_operation_in_the_sandbox(run, tmp_path):
    base, middle = pair(tmp_path, locators={b"MacX": b"file://b%C3%A4se%20%E7%9B%98.vhd"}, name="")
    top = build(tmp_path / "new.vhd", M, [(0, pattern(3, 4 * K))], parent=middle)
    expected = libvhdi.content(top, middle, base, step=4 * K)
    entry = run("image_info", path=top).images[0]
    assert (entry["subformat"], entry["backing_file"], entry["cluster_size"]) == ("differencing", ".\\top.vhd", 64 * K)
    assert entry["details"]["parent_uuid"] == entry["chain"][0]["details"]["uuid"]
    assert run("image_measure", path=top, target_format="vhd").allocated_bytes == 200 * K
    assert run("image_merge", path=top).removed == [str(middle)]
    assert run("image_resize", path=top, size=3 * M).changed
    assert run("image_commit", path=top).changed
    assert run("image_check", path=top).clean
    assert_same(base.content(), fitted(expected, 3 * M))


@pytest.mark.parametrize("absolute", [False, True])
def test_a_link_to_another_folder(engine, tmp_path, absolute):
    base = build(tmp_path / "bases" / "base.vhd", M)
    middle = build(tmp_path / "vm" / "middle.vhd", M, [(0, pattern(1, 4 * K))], parent=base)
    locators = {b"MacX": f"file://{middle}".encode()} if absolute else None
    top = build(tmp_path / "vm" / "top.vhd", M, parent=middle, locators=locators)
    engine.refused("not_allowed", "image_info", path=top)

    engine("image_merge", path=top, base=base)

    also = {b"W2ku": wide(str(base).replace("/", "\\"))} if absolute else {}
    assert top.locators() == {b"W2ru": wide("..\\bases\\base.vhd"), **also}
    assert engine("image_info", path=top, allowed_paths=[tmp_path]).images[0]["chain"][0]["path"] == str(base)
    assert_same(top.content(), fitted(pattern(1, 4 * K), M))


def test_a_parent_with_another_uuid_is_refused(engine, tmp_path):
    base, top = pair(tmp_path)
    base.edit_footers(68, bytes(16))
    assert "UUID" in engine.refused("corrupt", "image_commit", path=top).msg


@pytest.mark.parametrize("size", [2 * M, 512 * K])
def test_resizing_a_parent(engine, tmp_path, size):
    base, top = pair(tmp_path)
    before = fingerprint(tmp_path)
    assert str(top) in engine.refused("has_dependents", "image_resize", path=base, size=size, shrink=True).msg
    assert fingerprint(tmp_path) == before
    assert engine("image_resize", path=base, size=size, shrink=True, ignore_dependents=True).changed


def test_a_qcow2_child_does_not_mind_growth_but_a_sibling_does(engine, tmp_path):
    base = build(tmp_path / "base.vhd", M)
    larger = base.overlay("larger.qcow2", 4 * M)
    assert engine("image_resize", path=base, size=2 * M).changed
    sibling = build(tmp_path / "sibling.vhd", 2 * M, parent=base)
    assert str(sibling) in engine.refused("has_dependents", "image_commit", path=larger).msg


def test_a_commit_into_a_copy_of_the_parent_links_to_that_copy(engine, tmp_path):
    """The original has the same UUID, so nothing would tell a reader that it lacks the committed data."""
    original = build(tmp_path / "bases" / "base.vhd", M, [(0, pattern(1, 8 * K))])
    top = build(tmp_path / "vm" / "top.vhd", M, [(0, pattern(2, 4 * K))], parent=original)
    copy, expected = Vhd(shutil.copy(original, top.path.parent)), top.content()
    away = original.path.rename(tmp_path / "away")

    assert predicted_and_run(engine, top.path.parent, "image_commit", path=top).base == str(copy)

    away.rename(original)
    assert_same(top.content(), expected)
    assert_settled(engine, top.path.parent, "image_commit", path=top, allowed_paths=[tmp_path])


@pytest.mark.parametrize(
    ("locator", "code", "cause"),
    [
        ({b"W2ru": wide("..\\bases\\disk.vhd")}, "not_allowed", "allowed_paths"),
        ({b"W2ru": wide(".\\gone\\disk.vhd")}, "not_found", "gone"),
        ({b"W2ku": wide("C:\\bases\\disk.vhd")}, "not_found", "C:/bases/disk.vhd"),
        ({b"W2ru": wide(".\\disk.vhd")}, "corrupt", "loop"),
    ],
)
def test_a_child_is_not_taken_for_a_parent_of_the_same_name(engine, tmp_path, locator, code, cause):
    top = build(tmp_path / "vm" / "disk.vhd", M, parent=build(tmp_path / "bases" / "disk.vhd", M), locators=locator)
    assert cause in engine.refused(code, "image_measure", path=top).msg
