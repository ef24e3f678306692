from support import excess
from support.qemu import K, M, assert_same, fingerprint, pattern


def test_an_upward_merge_writes_only_the_image(qemu, run):
    base, middle, top = qemu.chain(3)
    content, parents = top.content(), [disk.path.read_bytes() for disk in (base, middle)]

    result = run("image_rebase", path=top, backing_file="0.qcow2")

    assert (result.old_backing_file, result.backing_file, result.backing_format) == ("1.qcow2", "0.qcow2", "qcow2")
    assert result.bytes_copied == 128 * K
    assert [disk.path.read_bytes() for disk in (base, middle)] == parents
    middle.path.unlink()
    assert_same(top.content(), content)
    assert not run("image_rebase", path=top, backing_file="0.qcow2").changed


def test_only_what_differs_is_copied(qemu, engine):
    top = qemu.create("old", 4 * M).put(0, pattern(1, 4 * M)).overlay("top")
    qemu.create("new", 4 * M, "raw").put(0, pattern(1, 4 * M)).write(M, K, 0)

    assert engine("image_rebase", path=top, backing_file="new").bytes_copied == 64 * K

    assert top.info()["backing-filename-format"] == "raw"
    assert_same(top.content(), pattern(1, 4 * M))


def test_standing_alone(qemu, engine):
    base, top = qemu.chain(2)
    content = top.content()

    engine("image_rebase", path=top, backing_file="")

    base.path.unlink()
    assert_same(top.content(), content)


def test_unsafe_follows_a_parent_that_has_moved(qemu, engine):
    base, top = qemu.chain(2)
    content = top.content()
    base.path.rename(qemu.folder / "moved")

    engine.refused("not_found", "image_rebase", path=top, backing_file="moved")
    engine.refused("not_found", "image_rebase", path=top, backing_file="later", unsafe=True)
    assert engine("image_rebase", path=top, backing_file="later", backing_format="vpc", unsafe=True).changed
    assert top.info()["backing-filename-format"] == "vpc"
    assert engine("image_rebase", path=top, backing_file="moved", unsafe=True).bytes_copied == 0

    assert_same(top.content(), content)


def test_refusals(qemu, engine):
    _base, middle, top = qemu.chain(3)
    raw, small = qemu.create("raw", M, "raw"), qemu.create("small", M, cluster_size=512)
    before = fingerprint(qemu.folder)

    for unsafe in (False, True):
        assert (
            "loop"
            in engine.refused("invalid_argument", "image_rebase", path=middle, backing_file=top, unsafe=unsafe).msg
        )
    engine.refused("unsupported", "image_rebase", path=raw, backing_file=top)
    engine.refused("unsupported", "image_rebase", path=top, backing_file="nbd:host:1")
    engine.refused("limit_exceeded", "image_rebase", path=small, backing_file="./" * 300 + "raw")
    with raw.served():
        engine.refused("in_use", "image_rebase", path=top, backing_file=raw)
    assert fingerprint(qemu.folder) == before


def test_a_loop_through_an_extent_is_found_in_a_broken_chain(qemu, engine):
    disk = qemu.create("disk", M)
    excess.descriptor(qemu.folder, b'RW 8 FLAT "disk" 0\n', "parent", parent=b"lost")
    options = {"backing_file": "parent", "backing_format": "vmdk", "unsafe": True}

    assert "loop" in engine.refused("invalid_argument", "image_rebase", path=disk, **options).msg


def test_the_format_that_the_chain_records_beats_detection(qemu, engine):
    base = qemu.create("base", M, "raw").poke(0, qemu.create("inner", M).path.read_bytes())
    top = base.overlay("middle").overlay("top")

    assert engine("image_rebase", path=top, backing_file="base").backing_format == "raw"
