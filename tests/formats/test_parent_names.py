"""How VMDK, VHD and VHDX children name their parents, and which file such a name leads to."""

import shutil

import pytest
from support import libvhdi, vhd
from support.operations import assert_settled, predicted_and_run
from support.qemu import K, M, assert_same, fingerprint, pattern
from support.vhd import Vhd, model
from support.vhdx import Vhdx
from support.vmdk import Vmdk

KINDS = {"vmdk": Vmdk, "vhd": Vhd, "vhdx": Vhdx}
BELOW, ABOVE = (0, pattern(1, 128 * K)), (64 * K, pattern(2, 4 * K))
CONTENT = model(M, [BELOW, ABOVE])


def base_at(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".vmdk":
        return Vmdk(path).create(M).put(*BELOW)
    return vhd.build(path, M, [BELOW]) if path.suffix == ".vhd" else Vhdx(path).build(M).store(*BELOW)


def child_of(base, name, file="top"):
    """Beside `base`, with `name` as its only name for it."""
    path, windows = base.path.with_stem(file), str(name).replace("/", "\\")
    if isinstance(base, Vmdk):
        return base.child(path.name).put(*ABOVE).edit(f'"{base.path.name}"'.encode(), f'"{name}"'.encode())
    if isinstance(base, Vhd):
        code = b"W2ru" if windows.startswith(".") else b"W2ku"
        return vhd.build(path, M, [ABOVE], parent=base, locators={code: windows.encode("utf-16-le")}, name="")
    return base.child(path.name, paths={"relative_path": windows}).store(*ABOVE)


def first_name(child):
    if isinstance(child, Vmdk):
        return child.value("parentFileNameHint")
    return child.locators()[b"W2ru"].decode("utf-16-le") if isinstance(child, Vhd) else child.locator["relative_path"]


def exported(engine, path, **options):
    dest = path.parent / "export"
    engine("image_convert", path=path, dest=dest, target_format="raw", force=True, **options)
    return dest.read_bytes()


@pytest.mark.parametrize("format", KINDS)
class TestNamesakes:
    @pytest.fixture
    def copied(self, tmp_path, format):
        base = base_at(tmp_path / "vm" / f"base.{format}")
        child_of(base, base.path)
        shutil.copytree(tmp_path / "vm", tmp_path / "copy")
        return base, KINDS[format](tmp_path / "copy" / f"top.{format}")

    def test_none_stands_in_for_a_parent_that_is_there(self, engine, tmp_path, copied):
        base, top = copied
        base.poke(base.path.read_bytes().index(BELOW[1][:512]), b"changed")
        before = fingerprint(tmp_path)
        for module, options in (("image_convert", {"dest": tmp_path / "out"}), ("image_commit", {})):
            assert str(base) in engine.refused("not_allowed", module, path=top, **options).msg
        assert fingerprint(tmp_path) == before
        assert_same(exported(engine, top.path, allowed_paths=[tmp_path]), b"changed" + CONTENT[7:])

    def test_a_commit_into_one_links_to_it(self, engine, tmp_path, copied):
        """The original may come back, as a share does that was not mounted. It lacks the committed data."""
        _base, top = copied
        (tmp_path / "vm").rename(tmp_path / "away")
        predicted_and_run(engine, tmp_path, "image_commit", path=top)
        (tmp_path / "away").rename(tmp_path / "vm")
        assert_same(top.content(), CONTENT)
        assert_settled(engine, tmp_path, "image_commit", path=top)


@pytest.mark.parametrize("format", KINDS)
class TestLetterCase:
    @pytest.mark.parametrize("name", ["./BÄSE.{}", "../VM/Bäse.{}", "C:\\VMs\\BÄSE.{}"])
    def test_any_will_do(self, engine, tmp_path, format, name):
        base = base_at(tmp_path / "vm" / f"bäse.{format}")
        top = child_of(base, name.format(format.upper()))
        assert_same(exported(engine, top.path), CONTENT)
        assert engine("image_commit", path=top).base == str(base)
        assert_same(top.content(), CONTENT)

    def test_an_exact_match_wins_and_a_guess_is_refused(self, engine, tmp_path, format):
        base = base_at(tmp_path / f"base.{format}")
        top = child_of(base, f"./Base.{format}")
        (tmp_path / f"BASE.{format}").write_bytes(b"another")
        message = engine.refused("invalid_argument", "image_commit", path=top).msg
        assert f"BASE.{format} or base.{format}" in message
        base.path.rename(tmp_path / f"Base.{format}")
        assert_same(exported(engine, top.path), CONTENT)

    def test_such_a_child_is_a_dependent(self, engine, tmp_path, format):
        base = base_at(tmp_path / f"base.{format}")
        top = child_of(base, f"./BASE.{format}")
        assert str(top) in engine.refused("has_dependents", "image_resize", path=base, size=2 * M).msg

    def test_a_child_is_not_its_own_parent(self, engine, tmp_path, format):
        base = base_at(tmp_path / f"base.{format}")
        engine.refused("not_found", "image_measure", path=child_of(base, f"C:\\VMs\\DISK.{format}", "disk"))


def test_qcow2_names_are_exact_as_for_qemu(qemu, engine):
    base, top = qemu.chain(2)
    base.path.rename(qemu.folder / "0.QCOW2")
    top.img("map", top, ok=(1,))
    engine.refused("not_found", "image_measure", path=top)


@pytest.mark.parametrize("format", ["vhd", "vhdx"])
class TestRelativeLocators:
    def test_a_new_child_of_an_absolute_name(self, run, engine, tmp_path, format):
        base = base_at(tmp_path / "site" / "bases" / f"base.{format}")
        (tmp_path / "site" / "vms" / "a").mkdir(parents=True)
        (tmp_path / "link").symlink_to("site/vms/a")
        task = {"path": tmp_path / "link" / f"top.{format}", "format": format, "backing_file": base}

        run("image_create", **task)

        assert first_name(KINDS[format](task["path"])) == f"..\\..\\bases\\base.{format}"
        assert_settled(engine, tmp_path, "image_create", **task)
        alone = tmp_path / f"alone.{format}"
        shutil.copy(task["path"], alone)
        assert_same(exported(engine, alone), libvhdi.content(base))
        moved = (tmp_path / "site").rename(tmp_path / "moved")
        assert_same(KINDS[format](moved / "vms" / "a" / f"top.{format}").content(), model(M, [BELOW]))

    def test_emptying_adds_one(self, engine, tmp_path, format):
        base = base_at(tmp_path / f"base.{format}")
        top = child_of(base, base.path)
        task = {"path": top, "format": format, "backing_file": base}
        assert_settled(engine, tmp_path, "image_create", **task)

        engine("image_commit", path=top)

        assert first_name(top) == f".\\base.{format}"
        assert_same(top.content(), CONTENT)
        assert_settled(engine, tmp_path, "image_commit", path=top)
        assert_settled(engine, tmp_path, "image_create", **task)
